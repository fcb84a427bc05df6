"""Musical priors on how chords follow each other. Probabilities are per frame."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from chordnet import hmm
from chordnet.errors import UsageError, within
from chordnet.hmm.structure import MIXING_RANGE, Structure
from chordnet.registry import register
from chordnet.theory.vocabulary import Vocabulary, triad

# No log probability of a transition is lower than this, which keeps the HMM on its fast path.
_FLOOR = 1 - MIXING_RANGE
_KEYS = 24  # the major keys from C, and then the minor ones
_USUAL_STAY = 0.9  # the probability that a chord goes on for another frame, before anything is counted
_PRIOR_STATE_FRAMES = 10  # the length of each state in the one visit that is added to a left-to-right chord's counts
_SETTLING_FRAMES = 256  # after which a chain of chords has all but forgotten where it began


class Segmental(NamedTuple):
    """Transitions as scores of whole segments, in nats.

    Attributes:
        stay: (C,) the score of each frame that a chord lasts beyond ``shortest``.
        switch: (C, C) the score of a change from the row's chord to the column's. The diagonal is minus infinity.
        shortest: The least length of a chord, in frames.
    """

    stay: Tensor
    switch: Tensor
    shortest: int


class Transitions(nn.Module):
    """The base class of transitions.

    A subclass takes ``vocabulary`` and then its settings as keywords, passes the vocabulary to this constructor,
    and defines ``matrix``. One with several states for a chord also passes ``chord``, and defines ``forward``,
    which gives the transitions and the initial distribution over the states.

    Attributes:
        chord: (S,) each state's chord.
        estimated: True if ``update`` fits it to counts (24, C, C) of neighbouring frames, by the song's key.
    """

    estimated = False
    chord: Tensor

    def __init__(self, vocabulary: Vocabulary, chord: Tensor | None = None) -> None:
        super().__init__()
        self.chords = len(vocabulary)
        self.register_buffer("chord", torch.arange(self.chords) if chord is None else chord, persistent=False)

    @property
    def has_one_state_a_chord(self) -> bool:
        """Whether there are as many states as chords."""
        return len(self.chord) == self.chords

    @property
    def begins_chord(self) -> Tensor:
        """Whether each state (S,) is the first of a run of states that have one chord."""
        return self.chord != self.chord.roll(1)

    def matrix(self) -> Tensor:
        """Return the log probabilities (C, C) of going from the row's chord to the column's."""
        raise NotImplementedError

    def forward(self) -> tuple[Structure, Tensor]:
        """Return the transitions between the S states as ``hmm`` takes them, and the initial log probabilities (S,)."""
        matrix = self.matrix().clamp_min(_FLOOR)
        transition = hmm.Dense(matrix, mixing=True)
        initial = torch.full_like(matrix[0], -math.log(self.chords))
        return transition, initial

    def update(self, counts: Tensor) -> None:
        """Fit the transitions to counts (24, C, C) of the chords of neighbouring frames, by the song's key."""
        raise NotImplementedError

    def segmental(self) -> Segmental:
        """Return the transitions as scores of segments, which is how the second pass reads them."""
        matrix = self.matrix().clamp_min(_FLOOR)
        return Segmental(stay=matrix.diagonal(), switch=matrix.clone().fill_diagonal_(-math.inf), shortest=1)

    def expand(self, values: Tensor) -> Tensor:
        """Map values (..., C) by chord to (..., S) by state."""
        if len(self.chord) == self.chords:
            return values
        return values.index_select(-1, self.chord)

    def entry(self, log_entry: Tensor | None) -> Tensor | None:
        """Map the scores (..., 1) of beginning a chord to the HMM's ``log_entry``, which broadcasts to (..., S)."""
        if log_entry is None or self.has_one_state_a_chord:
            return log_entry
        return log_entry * self.begins_chord


def _smoothed(counts: Tensor, smoothing: float) -> Tensor:
    """Turn counts (C, C) into probabilities.

    Each row first gets ``smoothing`` more frames, which stay and switch as those of the whole table do.
    """
    same = torch.eye(len(counts), dtype=counts.dtype, device=counts.device)
    different = 1 - same

    stay = ((counts * same).sum() + _USUAL_STAY) / (counts.sum() + 1)
    entries = ((counts * different).sum(0) + 0.5) * different  # how often each chord is entered, and never zero
    prior = stay * same + (1 - stay) * entries / entries.sum(1, keepdim=True)

    counts = counts + smoothing * prior
    return counts / counts.sum(1, keepdim=True)


def _transpositions(vocabulary: Vocabulary) -> Tensor:
    """Return the index (12, C) of each chord when it is raised by 0 to 11 semitones."""
    return torch.from_numpy(np.stack([vocabulary.transposition(semitones) for semitones in range(12)]))


@register("transitions", "uniform")
class Uniform(Transitions):
    """A chord stays with probability ``stay``, and all changes are alike."""

    table: Tensor

    def __init__(self, vocabulary: Vocabulary, *, stay: float = 0.9) -> None:
        super().__init__(vocabulary)
        within("stay", stay, 1e-6, 1 - 1e-6)

        affinity = self._affinity(vocabulary).fill_diagonal_(0)
        table = affinity / affinity.sum(1, keepdim=True) * (1 - stay)
        table.fill_diagonal_(stay)
        self.register_buffer("table", table.log(), persistent=False)

    def _affinity(self, vocabulary: Vocabulary) -> Tensor:
        """Return the relative weight (C, C) of each change."""
        return torch.ones(self.chords, self.chords)

    def matrix(self) -> Tensor:
        """Return the fixed log probabilities (C, C)."""
        return self.table


@register("transitions", "circle_of_fifths")
class CircleOfFifths(Uniform):
    """Changes fall off linearly with the distance on the doubly nested circle of fifths.

    Each minor chord sits beside its relative major, one step away. Other chords count as their triad, and
    N is at a middling distance from all.
    """

    def _affinity(self, vocabulary: Vocabulary) -> Tensor:
        is_minor = torch.tensor([3 in triad(chord) for chord in vocabulary.chords])
        root = torch.from_numpy(vocabulary.root[:-1])
        major_root = torch.where(is_minor, root + 3, root)
        place = 7 * major_root % 12

        clockwise = (place[:, None] - place) % 12
        fifths = torch.minimum(clockwise, 12 - clockwise)
        distance = torch.where(is_minor[:, None] != is_minor, fifths + 1, fifths)

        affinity = 1 - distance / 8  # the greatest distance is 7, so every change stays possible
        return nn.functional.pad(affinity, (0, 1, 0, 1), value=0.5)  # a last row and column for N


@register("transitions", "counted")
class Counted(Transitions):
    """Transitions that are counted from labels, and can then be trained.

    Args:
        vocabulary: The chords.
        invariant: Whether all transpositions of a change share one value.
        smoothing: How many frames are added to each chord's counts. They stay and switch as the whole table does.

    Attributes:
        index: (C, C) the entry of ``logit`` that each transition uses.
    """

    estimated = True
    index: Tensor

    def __init__(self, vocabulary: Vocabulary, *, invariant: bool = True, smoothing: float = 20.0) -> None:
        super().__init__(vocabulary)
        within("smoothing", smoothing, 1e-6)
        self.smoothing = smoothing

        # Number the pairs of chords. Tied pairs all take the lowest number among their transpositions.
        pairs = torch.arange(self.chords**2).view(self.chords, -1)
        if invariant:
            transposed = _transpositions(vocabulary)
            pairs = pairs[transposed[:, :, None], transposed[:, None]].amin(0)
        groups, index = pairs.unique(return_inverse=True)
        self.register_buffer("index", index, persistent=False)

        self.logit = nn.Parameter(torch.zeros(len(groups)))
        self.update(torch.zeros(1, self.chords, self.chords))

    def matrix(self) -> Tensor:
        """Return the log probabilities (C, C), which are differentiable in ``logit``."""
        logits = self.logit.index_select(0, self.index.flatten()).view(self.index.shape)
        return logits.log_softmax(1)

    def _group_means(self, table: Tensor) -> Tensor:
        """Return the mean of (C, C) within each group of tied entries."""
        means = table.new_zeros(len(self.logit))
        return means.scatter_reduce(0, self.index.flatten(), table.flatten(), "mean", include_self=False)

    @torch.no_grad()
    def update(self, counts: Tensor) -> None:
        """Set ``logit`` from counts (24, C, C), which are summed over the keys, tied and smoothed."""
        tied_counts = self._group_means(counts.sum(0))[self.index]
        probabilities = _smoothed(tied_counts, self.smoothing)
        self.logit.copy_(self._group_means(probabilities).log())


@register("transitions", "left_to_right")
class LeftToRight(Transitions):
    """Each chord has ``states`` states in a row, which share its emissions (Khadkevich and Omologo).

    Every chord may follow every other, at a cost of ``insertion_penalty`` nats.

    Attributes:
        stay: (C,) the probability that a state of each chord goes on for another frame.
    """

    estimated = True
    stay: Tensor

    def __init__(self, vocabulary: Vocabulary, *, states: int = 3, insertion_penalty: float = 0.0) -> None:
        within("states", states, 1, 16, whole=True)
        within("insertion_penalty", insertion_penalty, -10, 1000)
        super().__init__(vocabulary, torch.arange(len(vocabulary)).repeat_interleave(states))
        self.states = states
        self.insertion_penalty = insertion_penalty

        family = torch.from_numpy(vocabulary.family)
        self.register_buffer("stay", torch.full((len(vocabulary),), _USUAL_STAY))
        self.register_buffer("alike", (family[:, None] == family).float(), persistent=False)

    def update(self, counts: Tensor) -> None:
        """Set ``stay`` from counts (24, C, C), pooled over the chords of each quality.

        With shared emissions, Baum-Welch's fixed point is one step forward for each state of each visit.
        """
        counts = counts.sum(0).float()
        same_quality = self.get_buffer("alike")
        frames = same_quality @ counts.sum(1)
        visits = same_quality @ (counts.sum(1) - counts.diagonal())

        advance = self.states * (visits + 1) / (frames + _PRIOR_STATE_FRAMES * self.states)
        self.stay.copy_((1 - advance).clamp(0.01, 0.999))

    def segmental(self) -> Segmental:
        """Return the scores of segments. A chord lasts ``states`` frames or more, and pays for each step at its end."""
        leave = self.states * (1 - self.stay).log() - math.log(self.chords - 1) - self.insertion_penalty
        switch = leave[:, None].repeat(1, self.chords).fill_diagonal_(-math.inf)
        return Segmental(self.stay.log(), switch, self.states)

    def matrix(self) -> Tensor:
        """Return log probabilities (C, C) between chords: the scores of ``segmental``, normalised in each row."""
        stay, switch, _ = self.segmental()
        return switch.diagonal_scatter(stay).log_softmax(1)

    def forward(self) -> tuple[Structure, Tensor]:
        """Return the transitions between the S = C * states states, and the initial log probabilities (S,)."""
        state = torch.arange(len(self.chord), device=self.stay.device)
        position = state % self.states
        is_first = position == 0
        is_last = position == self.states - 1
        same_chord = self.chord[:, None] == self.chord
        stay = self.stay[self.chord, None]

        # A state goes on to the next of its chord, or from the last to the first of another chord, or it stays.
        advance = (1 - stay).log()
        leave = advance - math.log(self.chords - 1) - self.insertion_penalty
        matrix = torch.where(same_chord & (state[:, None] + 1 == state), advance, -math.inf)
        matrix = torch.where(~same_chord & is_last[:, None] & is_first, leave, matrix)
        matrix = matrix.diagonal_scatter(stay[:, 0].log())

        initial = torch.where(is_first, -math.log(self.chords), -math.inf)
        return hmm.Dense(matrix, mixing=False), initial


def _key_transitions(key_change: float) -> Tensor:
    """Return log probabilities (24, 24) between keys, which are as near as their tonic triads on the circle."""
    between_triads = CircleOfFifths(Vocabulary("majmin")).table[:_KEYS, :_KEYS].clone()
    changes = between_triads.fill_diagonal_(-math.inf).softmax(1) * key_change
    return changes.fill_diagonal_(1 - key_change).log()


@register("transitions", "key_chord")
class KeyChord(Transitions):
    """Each state is a key and a chord, numbered ``key * C + chord``.

    There is one table of chords for major keys and one for minor, transposed to each tonic.

    Args:
        vocabulary: The chords.
        key_change: The probability that the key changes, which is likelier to near keys. At 0 these are 24 separate
            key-dependent HMMs, and the best of them gives the global key.
        smoothing: As for ``Counted``.

    Attributes:
        home: (12, C) for each tonic, what each chord becomes when that tonic is moved to C.
        keys: (24, 24) log probabilities between keys.
    """

    estimated = True
    home: Tensor
    keys: Tensor

    def __init__(self, vocabulary: Vocabulary, *, key_change: float = 1e-5, smoothing: float = 20.0) -> None:
        super().__init__(vocabulary, torch.arange(len(vocabulary)).repeat(_KEYS))
        within("key_change", key_change, 0, 0.5)
        within("smoothing", smoothing, 1e-6)
        self.smoothing = smoothing

        self.register_buffer("home", _transpositions(vocabulary).argsort(1), persistent=False)
        self.register_buffer("keys", _key_transitions(key_change), persistent=False)

        self.logit = nn.Parameter(torch.zeros(2, self.chords, self.chords))
        self.update(torch.zeros(_KEYS, self.chords, self.chords))

    @torch.no_grad()
    def update(self, counts: Tensor) -> None:
        """Set the major and the minor table from counts (24, C, C), with every key transposed to C."""
        transposed = self.home.argsort(1)
        tonic = torch.arange(12, device=counts.device)[:, None, None]
        for mode_logit, mode_counts in zip(self.logit, counts.unflatten(0, (2, 12)), strict=True):
            counts_in_c = mode_counts[tonic, transposed[:, :, None], transposed[:, None]].sum(0)
            mode_logit.copy_(_smoothed(counts_in_c, self.smoothing).log())

    def _by_key(self) -> Tensor:
        """Return the log probabilities (24, C, C) between chords in each key."""
        in_c = self.logit.log_softmax(2)
        return in_c[:, self.home[:, :, None], self.home[:, None]].flatten(0, 1)

    def matrix(self) -> Tensor:
        """Return the log probabilities (C, C) between chords, averaged over the keys."""
        return self._by_key().logsumexp(0) - math.log(_KEYS)

    def segmental(self) -> Segmental:
        """Raise ``UsageError``, since scores of segments have no place for the key."""
        raise UsageError("a language model replaces the key-dependent transitions; choose other transitions")

    def forward(self) -> tuple[Structure, Tensor]:
        """Return the factored transitions between the S = 24 * C states, and the initial log probabilities (S,)."""
        tables = self._by_key()
        # Where the chain is after a while says which chords are usual in each key.
        usual_chords = torch.linalg.matrix_power(tables.exp(), _SETTLING_FRAMES).mean(1)
        transition = hmm.factored(self.keys, tables)
        initial = (usual_chords / _KEYS).log().flatten()
        return transition, initial
