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
_SPARSITY = 4  # uniform noise to this power has a few peaks, as a chroma does
_FLOOR = 0.01  # of each pitch class's share, under the divergences, whose logarithms cannot take a zero
_FAR_BELOW = 50.0  # nats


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
        """From (N, D) observations, and (N,) labels with -1 for none or (N, C) posteriors."""
        raise NotImplementedError

    def update(self, statistics: Tensor, iteration: int) -> None:
        """``iteration`` counts from 0, which starts afresh."""
        raise NotImplementedError


def rotations(vocabulary: Vocabulary, frontend: FrontEnd) -> hmm.Tying:
    """Every chord sees the observations turned so that its root is C."""
    if not frontend.pitched or frontend.size % 12:
        raise UsageError(
            "the front end's outputs are not pitch classes, so they cannot be tied; set emissions.tied=false"
        )
    dimension = torch.arange(frontend.size)
    root = torch.from_numpy(vocabulary.root)[:, None]
    return hmm.Tying(torch.from_numpy(vocabulary.family), dimension // 12 * 12 + (dimension + root) % 12)


@register("emissions", "gaussian")
class Gaussian(Emissions):
    """A mixture for each chord or, if ``tied``, for each quality. ``prior``: see ``GaussianMixture.update``.

    With ``bias``, each score also has the log frequency of its chord. A network that mostly misses a rare
    quality gives it the same outputs as a common one, and the densities alone cannot tell the two apart.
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
        scores = self.mixture(observations)
        return scores if self.bias is None else scores + self.bias[self.mixture.family]

    def statistics(self, observations: Tensor, states: Tensor) -> Tensor:
        return self.mixture.statistics(observations, states)

    def update(self, statistics: Tensor, iteration: int) -> None:
        if iteration == 0:
            self.mixture.initialise(statistics, prior=self.prior)
        else:
            self.mixture.update(statistics, prior=self.prior)
        if self.bias is not None:
            family = self.mixture.family
            members = torch.zeros_like(self.bias).index_add_(0, family, torch.ones_like(self.bias)[family])
            frames = (statistics[..., 0].sum(1) + 1) / members
            self.bias.data.copy_((frames / frames.max()).log())


@register("emissions", "linear")
class Linear(Emissions):
    """A weighted sum for each chord. Trained by conditional likelihood, this is a linear-chain CRF."""

    family: Tensor
    place: Tensor

    def __init__(self, vocabulary: Vocabulary, frontend: FrontEnd, *, tied: bool = True) -> None:
        super().__init__()
        untied = torch.arange(len(vocabulary)), torch.arange(frontend.size).repeat(len(vocabulary), 1)
        family, permutation = rotations(vocabulary, frontend) if tied else untied
        self.register_buffer("family", family, persistent=False)
        self.register_buffer("place", permutation.argsort(1), persistent=False)
        self.weight = nn.Parameter(torch.zeros(int(family.max()) + 1, frontend.size))
        self.bias = nn.Parameter(torch.zeros(len(self.weight)))

    def forward(self, observations: Tensor) -> Tensor:
        with full_precision(observations.device):
            return functional.linear(
                observations, self.weight[self.family].gather(1, self.place), self.bias[self.family]
            )


@register("emissions", "discrete")
class Discrete(Emissions):
    """Counts of the nearest of ``symbols`` prototypes. Each EM iteration is also a step of k-means."""

    estimated = True
    warm_up_passes = _WARM_UP_PASSES
    codebook: Tensor

    def __init__(self, vocabulary: Vocabulary, frontend: FrontEnd, *, symbols: int = 256, prior: float = 10.0) -> None:
        super().__init__()
        within("symbols", symbols, 2, 8192, whole=True)
        within("prior", prior, 0)
        self.prior, self.table = prior, hmm.Categorical(len(vocabulary), symbols)
        self.register_buffer("codebook", functional.normalize(torch.rand(symbols, frontend.size) ** _SPARSITY))

    def _symbols(self, observations: Tensor) -> Tensor:
        with full_precision(observations.device):
            return (2 * observations @ self.codebook.T - self.codebook.square().sum(1)).argmax(-1)

    def forward(self, observations: Tensor) -> Tensor:
        return self.table(self._symbols(observations))

    def statistics(self, observations: Tensor, states: Tensor) -> Tensor:
        symbols, wide = self._symbols(observations), widest(observations.device)
        weight = states.sum(1) if states.is_floating_point() else states >= 0
        sums = torch.zeros_like(self.codebook, dtype=wide).index_add_(
            0, symbols, (observations * weight[:, None]).to(wide)
        )
        return torch.cat([self.table.statistics(symbols, states), sums.T])

    def update(self, statistics: Tensor, iteration: int) -> None:
        counts, sums = statistics.split([len(self.table.logit), self.codebook.shape[1]])
        self.table.update(counts, prior=self.prior)
        sizes = counts.sum(0)[:, None]
        self.codebook.copy_(torch.where(sizes > 0, sums.T / sizes, self.codebook))


@register("emissions", "template")
class Template(Emissions):
    """Compares the treble chroma with each chord's notes.

    Every note brings ``harmonics`` partials, the h-th with weight ``decay ** (h - 1)``. Silence is N; with
    ``flat_none``, N also competes everywhere with a flat template.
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
        notes = [[float(pc in chord.pitch_classes) for pc in range(12)] for chord in vocabulary.chords]
        steps = (12 * torch.arange(1, harmonics + 1).log2()).round().long().tolist()
        partials = [decay**h * torch.tensor([*notes, [1.0] * 12]).roll(step, 1) for h, step in enumerate(steps)]
        templates = torch.stack(partials).sum(0)
        self.register_buffer("templates", templates if frontend.pitched else templates @ centroid_projection())

    def _match(self, chroma: Tensor) -> Tensor:
        if self.measure in ("cosine", "euclidean"):
            cosine = functional.normalize(chroma, dim=-1) @ functional.normalize(self.templates, eps=1e-3).T
            if self.measure == "euclidean":  # minus the squared distance of the unit vectors
                return 2 * cosine - 2
            return (cosine / cosine[..., :-1].sum(-1, keepdim=True).clamp_min(1e-12)).clamp_min(1e-12).log()
        # Both divergences go from the template to the chroma, each summing to 1 above a floor.
        seen, model = (functional.normalize(x, 1, -1) * (1 - 12 * _FLOOR) + _FLOOR for x in (chroma, self.templates))
        if self.measure == "kullback_leibler":
            return seen.log() @ model.T - (model * model.log()).sum(1)
        return 12 + model.log().sum(1) - seen.log().sum(-1, keepdim=True) - seen.reciprocal() @ model.T

    def forward(self, observations: Tensor) -> Tensor:
        chroma = observations[..., -self.templates.shape[1] :]
        with full_precision(chroma.device):
            scores = self._match(chroma)
        chord, none = scores[..., :-1], scores[..., -1:]
        none = none if self.flat_none else chord.amin(-1, keepdim=True) - _FAR_BELOW
        silent = chroma.abs().amax(-1, keepdim=True) == 0
        return torch.cat([chord, torch.where(silent, chord.amax(-1, keepdim=True) + 1, none)], -1)
