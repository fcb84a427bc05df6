"""Chord models: each maps observations (..., D) to log scores (..., C)."""

from __future__ import annotations

import torch
from torch import Tensor, nn
from torch.nn import functional

from chordnet import hmm
from chordnet.errors import UsageError, one_of, within
from chordnet.hmm.numerics import full_precision, widest
from chordnet.model.frontends import FrontEnd, centroid_projection
from chordnet.registry import register
from chordnet.theory.vocabulary import Vocabulary

# The HMM adds up the scores of frames that share their context, so each is weaker than a frame-wise classifier's
# would be, by this factor.
FRAMES_PER_OBSERVATION = 8
_WARM_UP_PASSES = 5
_CODEBOOK_SPARSITY = 4  # uniform noise to this power has a few peaks, as a chroma does
_SHARE_FLOOR = 0.01  # of each pitch class's share, under the divergences, whose logarithms cannot take a zero
_NO_CHORD_PENALTY = 50.0  # nats below the worst chord, which rules N out


class Emissions(nn.Module):
    """The base class of chord models.

    A subclass takes ``(vocabulary, frontend)`` and then its settings as keywords. Its ``forward`` maps
    observations (..., frontend.size) to log scores (..., len(vocabulary)). Joint training fits its parameters.

    Attributes:
        estimated: True if it is first fitted by EM: ``statistics`` are summed over the data, then given to
            ``update``.
        warm_up_passes: How many steps of EM on a sample it takes to leave a random start behind.
    """

    estimated = False
    warm_up_passes = 0

    def statistics(self, observations: Tensor, states: Tensor) -> Tensor:
        """Return the sufficient statistics of some frames, as one tensor that can be summed over batches.

        Args:
            observations: (N, D).
            states: (N,) chord indices with -1 for no label, or (N, C) posteriors.
        """
        raise NotImplementedError

    def update(self, statistics: Tensor, iteration: int) -> None:
        """Set the parameters from the summed ``statistics``. ``iteration`` counts from 0, which starts afresh."""
        raise NotImplementedError


def rotations(vocabulary: Vocabulary, frontend: FrontEnd) -> hmm.Tying:
    """Tie the chords of each quality: every chord sees the observations transposed so that its root is C."""
    if not frontend.pitched or frontend.size % 12:
        raise UsageError(
            "the front end's outputs are not pitch classes, so they cannot be tied; set emissions.tied=false"
        )

    dimension = torch.arange(frontend.size)
    band_start = dimension // 12 * 12
    root = torch.from_numpy(vocabulary.root)[:, None]
    permutation = band_start + (dimension + root) % 12
    return hmm.Tying(torch.from_numpy(vocabulary.family), permutation)


@register("emissions", "gaussian")
class Gaussian(Emissions):
    """A Gaussian mixture for each chord.

    Args:
        vocabulary: The chords.
        frontend: The front end whose observations are scored.
        components: The number of Gaussians in a mixture.
        covariance: The form of the covariances, as for ``hmm.GaussianMixture``.
        tied: Whether all chords of one quality share a mixture.
        variance_floor: The least variance.
        prior: As for ``hmm.GaussianMixture.update``.
        bias: Whether each score also has the log frequency of its chord. A network that mostly misses a rare quality
            gives it the same outputs as a common one, and the densities alone cannot tell the two apart.
    """

    estimated = True

    def __init__(
        self,
        vocabulary: Vocabulary,
        frontend: FrontEnd,
        *,
        components: int = 1,
        covariance: str = "diagonal",
        tied: bool = True,
        variance_floor: float = 1e-4,
        prior: float = 1.0,
        bias: bool = False,
    ) -> None:
        super().__init__()
        within("prior", prior, 0)
        self.prior = prior
        self.warm_up_passes = _WARM_UP_PASSES if components > 1 else 0

        self.mixture = hmm.GaussianMixture(
            len(vocabulary),
            frontend.size,
            components=components,
            covariance=covariance,
            variance_floor=variance_floor,
            tying=rotations(vocabulary, frontend) if tied else None,
        )
        self.bias = nn.Parameter(torch.zeros(len(self.mixture.mean))) if bias else None

    def forward(self, observations: Tensor) -> Tensor:
        """Map observations (..., D) to log densities (..., C), plus the bias if there is one."""
        scores = self.mixture(observations)
        if self.bias is None:
            return scores
        return scores + self.bias[self.mixture.family]

    def statistics(self, observations: Tensor, states: Tensor) -> Tensor:
        """Return the mixture's statistics of observations (N, D), given labels (N,) or posteriors (N, C)."""
        return self.mixture.statistics(observations, states)

    def update(self, statistics: Tensor, iteration: int) -> None:
        """Take a step of EM, or initialise the mixture at iteration 0, and set the bias from the counts."""
        if iteration == 0:
            self.mixture.initialise(statistics, prior=self.prior)
        else:
            self.mixture.update(statistics, prior=self.prior)

        if self.bias is not None:
            family = self.mixture.family
            family_sizes = torch.zeros_like(self.bias).index_add_(0, family, torch.ones_like(self.bias)[family])
            family_frames = statistics[..., 0].sum(1) + 1
            frames_per_chord = family_frames / family_sizes
            self.bias.data.copy_((frames_per_chord / frames_per_chord.max()).log())


@register("emissions", "linear")
class Linear(Emissions):
    """A weighted sum of the observations for each chord. Trained by conditional likelihood, this is a linear-chain CRF.

    If ``tied``, all chords of one quality share their weights, transposed to each root.

    Attributes:
        family: (C,) the row of ``weight`` and ``bias`` that each chord uses.
        place: (C, D) the column of that row by which the chord weighs each value of an observation.
    """

    family: Tensor
    place: Tensor

    def __init__(self, vocabulary: Vocabulary, frontend: FrontEnd, *, tied: bool = True) -> None:
        super().__init__()
        if tied:
            family, permutation = rotations(vocabulary, frontend)
        else:
            family = torch.arange(len(vocabulary))
            permutation = torch.arange(frontend.size).repeat(len(vocabulary), 1)
        self.register_buffer("family", family, persistent=False)
        self.register_buffer("place", permutation.argsort(1), persistent=False)

        families = int(family.max()) + 1
        self.weight = nn.Parameter(torch.zeros(families, frontend.size))
        self.bias = nn.Parameter(torch.zeros(families))

    def forward(self, observations: Tensor) -> Tensor:
        """Map observations (..., D) to scores (..., C) in nats."""
        with full_precision(observations.device):
            weight = self.weight[self.family].gather(1, self.place)
            return functional.linear(observations, weight, self.bias[self.family])


@register("emissions", "discrete")
class Discrete(Emissions):
    """Replaces an observation by the nearest of ``symbols`` prototypes, and counts the symbols under each chord.

    Each EM iteration is also a step of k-means. ``prior`` is as for ``hmm.Categorical.update``.

    Attributes:
        codebook: (symbols, D) the prototypes.
    """

    estimated = True
    warm_up_passes = _WARM_UP_PASSES
    codebook: Tensor

    def __init__(self, vocabulary: Vocabulary, frontend: FrontEnd, *, symbols: int = 256, prior: float = 10.0) -> None:
        super().__init__()
        within("symbols", symbols, 2, 8192, whole=True)
        within("prior", prior, 0)

        self.prior = prior
        self.table = hmm.Categorical(len(vocabulary), symbols)
        prototypes = torch.rand(symbols, frontend.size) ** _CODEBOOK_SPARSITY
        self.register_buffer("codebook", functional.normalize(prototypes))

    def _symbols(self, observations: Tensor) -> Tensor:
        """Return the index (...) of the prototype that is nearest to each observation (..., D)."""
        with full_precision(observations.device):
            # -|x - c|^2 = 2 x.c - |c|^2 - |x|^2, and the last term is the same for every prototype c.
            closeness = 2 * observations @ self.codebook.T - self.codebook.square().sum(1)
            return closeness.argmax(-1)

    def forward(self, observations: Tensor) -> Tensor:
        """Map observations (..., D) to the log probability (..., C) of their symbol under each chord."""
        return self.table(self._symbols(observations))

    def statistics(self, observations: Tensor, states: Tensor) -> Tensor:
        """Return (C + D, symbols): each chord's counts of the symbols, and then each symbol's summed observations."""
        symbols = self._symbols(observations)
        dtype = widest(observations.device)

        frame_weight = states.sum(1) if states.is_floating_point() else states >= 0
        weighted = (observations * frame_weight[:, None]).to(dtype)
        sums = torch.zeros_like(self.codebook, dtype=dtype).index_add_(0, symbols, weighted)
        return torch.cat([self.table.statistics(symbols, states), sums.T])

    def update(self, statistics: Tensor, iteration: int) -> None:
        """Set the table from the counts, and move each prototype that was used to the mean of its observations."""
        counts, sums = statistics.split([len(self.table.logit), self.codebook.shape[1]])
        self.table.update(counts, prior=self.prior)

        cluster_sizes = counts.sum(0)[:, None]
        self.codebook.copy_(torch.where(cluster_sizes > 0, sums.T / cluster_sizes, self.codebook))


def _chord_templates(vocabulary: Vocabulary, harmonics: int, decay: float) -> Tensor:
    """Return each chord's chroma (C, 12), with the harmonics of its notes. The last row, N's, is flat."""
    rows = []
    for chord in vocabulary.chords:
        rows.append([float(pitch_class in chord.pitch_classes) for pitch_class in range(12)])
    rows.append([1.0] * 12)
    fundamentals = torch.tensor(rows)

    intervals = (12 * torch.arange(1, harmonics + 1).log2()).round().long().tolist()
    partials = [decay**number * fundamentals.roll(semitones, 1) for number, semitones in enumerate(intervals)]
    return torch.stack(partials).sum(0)


def _floored_shares(chroma: Tensor) -> Tensor:
    """Scale chroma (..., 12) to sum to 1, with no share below the floor."""
    return functional.normalize(chroma, p=1, dim=-1) * (1 - 12 * _SHARE_FLOOR) + _SHARE_FLOOR


@register("emissions", "template")
class Template(Emissions):
    """Compares the treble chroma with a template of each chord's notes. Silence is N.

    Args:
        vocabulary: The chords.
        frontend: The front end whose observations are scored.
        measure: ``cosine``, ``euclidean``, ``kullback_leibler`` or ``itakura_saito``. Tonal centroids can be compared
            by ``euclidean`` only.
        harmonics: How many partials each note brings.
        decay: The h-th partial has the weight ``decay ** (h - 1)``.
        flat_none: Whether N also competes outside silence, with a flat template.
    """

    templates: Tensor

    def __init__(
        self,
        vocabulary: Vocabulary,
        frontend: FrontEnd,
        *,
        measure: str = "cosine",
        harmonics: int = 1,
        decay: float = 0.6,
        flat_none: bool = False,
    ) -> None:
        super().__init__()
        within("harmonics", harmonics, 1, 32, whole=True)
        within("decay", decay, 0, 1)
        measures = ("cosine", "euclidean", "kullback_leibler", "itakura_saito")
        self.measure = one_of("measure", measure, measures if frontend.pitched else ("euclidean",))
        self.flat_none = flat_none

        templates = _chord_templates(vocabulary, harmonics, decay)
        if not frontend.pitched:
            templates = templates @ centroid_projection()
        self.register_buffer("templates", templates)

    def _match(self, chroma: Tensor) -> Tensor:
        """Score chroma against every template, N's too, giving (..., C)."""
        if self.measure in ("cosine", "euclidean"):
            cosine = functional.normalize(chroma, dim=-1) @ functional.normalize(self.templates, eps=1e-3).T
            if self.measure == "euclidean":  # minus the squared distance of the unit vectors
                return 2 * cosine - 2
            sum_over_chords = cosine[..., :-1].sum(-1, keepdim=True).clamp_min(1e-12)
            return (cosine / sum_over_chords).clamp_min(1e-12).log()

        # The score is minus the divergence from the template to the chroma.
        observed = _floored_shares(chroma)
        templates = _floored_shares(self.templates)
        if self.measure == "kullback_leibler":
            return observed.log() @ templates.T - (templates * templates.log()).sum(1)
        return 12 + templates.log().sum(1) - observed.log().sum(-1, keepdim=True) - observed.reciprocal() @ templates.T

    def forward(self, observations: Tensor) -> Tensor:
        """Map observations (..., D), which end with the treble chroma or its tonal centroid, to scores (..., C)."""
        chroma = observations[..., -self.templates.shape[1] :]
        with full_precision(chroma.device):
            scores = self._match(chroma)

        chords = scores[..., :-1]
        no_chord = scores[..., -1:]
        if not self.flat_none:
            no_chord = chords.amin(-1, keepdim=True) - _NO_CHORD_PENALTY

        is_silent = chroma.abs().amax(-1, keepdim=True) == 0
        no_chord = torch.where(is_silent, chords.amax(-1, keepdim=True) + 1, no_chord)
        return torch.cat([chords, no_chord], -1)
