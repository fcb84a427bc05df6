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

# No transition is less likely than this, which keeps the HMM on its fast path.
_FLOOR = 1 - MIXING_RANGE


class Segmental(NamedTuple):
    """A chord lasts ``shortest`` frames, pays ``stay`` (C,) for each one more, then ``switch`` (C, C)."""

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

    def matrix(self) -> Tensor:
        """(C, C) log probabilities between chords."""
        raise NotImplementedError

    def forward(self) -> tuple[Structure, Tensor]:
        matrix = self.matrix().clamp_min(_FLOOR)
        return hmm.Dense(matrix, mixing=True), torch.full_like(matrix[0], -math.log(self.chords))

    def update(self, counts: Tensor) -> None:
        raise NotImplementedError

    def segmental(self) -> Segmental:
        matrix = self.matrix().clamp_min(_FLOOR)
        return Segmental(matrix.diagonal(), matrix.clone().fill_diagonal_(-math.inf), 1)

    def expand(self, values: Tensor) -> Tensor:
        """From (..., C) by chord to (..., S) by state."""
        return values if len(self.chord) == self.chords else values.index_select(-1, self.chord)


def _smoothed(counts: Tensor, smoothing: float) -> Tensor:
    """Add ``smoothing`` frames to each row of (C, C), which stay and switch as the whole table does."""
    same = torch.eye(len(counts), dtype=counts.dtype, device=counts.device)
    stay = ((counts * same).sum() + 0.9) / (counts.sum() + 1)
    entered = ((counts * (1 - same)).sum(0) + 0.5) * (1 - same)
    counts = counts + smoothing * (stay * same + (1 - stay) * entered / entered.sum(1, keepdim=True))
    return counts / counts.sum(1, keepdim=True)


def _shifts(vocabulary: Vocabulary) -> Tensor:
    return torch.from_numpy(np.stack([vocabulary.transposition(steps) for steps in range(12)]))


@register("transitions", "uniform")
class Uniform(Transitions):
    """A chord stays with probability ``stay``, and all changes are alike."""

    table: Tensor

    def __init__(self, vocabulary: Vocabulary, *, stay: float = 0.9) -> None:
        super().__init__(vocabulary)
        within("stay", stay, 1e-6, 1 - 1e-6)
        changes = self._affinity(vocabulary).fill_diagonal_(0)
        table = (changes / changes.sum(1, keepdim=True) * (1 - stay)).fill_diagonal_(stay)
        self.register_buffer("table", table.log(), persistent=False)

    def _affinity(self, vocabulary: Vocabulary) -> Tensor:
        return torch.ones(self.chords, self.chords)

    def matrix(self) -> Tensor:
        return self.table


@register("transitions", "circle_of_fifths")
class CircleOfFifths(Uniform):
    """Changes fall off linearly with the distance on the doubly nested circle of fifths.

    Each minor chord sits beside its relative major, one step away. Other chords count as their triad, and
    N is at a middling distance from all.
    """

    def _affinity(self, vocabulary: Vocabulary) -> Tensor:
        minor = torch.tensor([3 in triad(chord) for chord in vocabulary.chords])
        place = 7 * (torch.from_numpy(vocabulary.root[:-1]) + 3 * minor) % 12
        around = (place[:, None] - place) % 12
        distance = torch.minimum(around, 12 - around) + (minor[:, None] != minor)
        return nn.functional.pad(1 - distance / 8, (0, 1, 0, 1), value=0.5)


@register("transitions", "counted")
class Counted(Transitions):
    """Counted from labels, and trainable. If ``invariant``, all transpositions of a change share one value."""

    estimated = True
    index: Tensor

    def __init__(self, vocabulary: Vocabulary, *, invariant: bool = True, smoothing: float = 20.0) -> None:
        super().__init__(vocabulary)
        within("smoothing", smoothing, 1e-6)
        self.smoothing = smoothing
        pairs = torch.arange(self.chords**2).view(self.chords, -1)
        if invariant:
            shifts = _shifts(vocabulary)
            pairs = pairs[shifts[:, :, None], shifts[:, None]].amin(0)
        kinds, index = pairs.unique(return_inverse=True)
        self.register_buffer("index", index, persistent=False)
        self.logit = nn.Parameter(torch.zeros(len(kinds)))
        self.update(torch.zeros(1, self.chords, self.chords))

    def matrix(self) -> Tensor:
        return self.logit.index_select(0, self.index.flatten()).view(self.index.shape).log_softmax(1)

    def _shared(self, table: Tensor) -> Tensor:
        """The mean of (C, C) within each group of tied entries."""
        means = table.new_zeros(len(self.logit))
        return means.scatter_reduce(0, self.index.flatten(), table.flatten(), "mean", include_self=False)

    @torch.no_grad()
    def update(self, counts: Tensor) -> None:
        self.logit.copy_(self._shared(_smoothed(self._shared(counts.sum(0))[self.index], self.smoothing)).log())


@register("transitions", "left_to_right")
class LeftToRight(Transitions):
    """``states`` states in a row for each chord, which share its emissions (Khadkevich and Omologo).

    Every chord may follow every other, at a cost of ``insertion_penalty`` nats.
    """

    estimated = True
    stay: Tensor

    def __init__(self, vocabulary: Vocabulary, *, states: int = 3, insertion_penalty: float = 0.0) -> None:
        within("states", states, 1, 16, whole=True)
        within("insertion_penalty", insertion_penalty, -10, 1000)
        super().__init__(vocabulary, torch.arange(len(vocabulary)).repeat_interleave(states))
        self.states, self.insertion_penalty = states, insertion_penalty
        self.register_buffer("stay", torch.full((len(vocabulary),), 0.9))
        family = torch.from_numpy(vocabulary.family)
        self.register_buffer("alike", (family[:, None] == family).float(), persistent=False)

    def update(self, counts: Tensor) -> None:
        """With shared emissions, Baum-Welch's fixed point is one step forward for each state of each visit."""
        counts, alike = counts.sum(0).float(), self.get_buffer("alike")
        frames, visits = alike @ counts.sum(1), alike @ (counts.sum(1) - counts.diagonal())
        self.stay.copy_((1 - self.states * (visits + 1) / (frames + 10 * self.states)).clamp(0.01, 0.999))

    def segmental(self) -> Segmental:
        leave = self.states * (1 - self.stay).log() - math.log(self.chords - 1) - self.insertion_penalty
        return Segmental(self.stay.log(), leave[:, None].repeat(1, self.chords).fill_diagonal_(-math.inf), self.states)

    def matrix(self) -> Tensor:
        stay, switch, _ = self.segmental()
        return switch.diagonal_scatter(stay).log_softmax(1)

    def forward(self) -> tuple[Structure, Tensor]:
        state = torch.arange(len(self.chord), device=self.stay.device)
        step, stay = state % self.states, self.stay[self.chord, None]
        same = self.chord[:, None] == self.chord
        matrix = torch.where(same & (state[:, None] + 1 == state), (1 - stay).log(), -math.inf)
        leave = (1 - stay).log() - math.log(self.chords - 1) - self.insertion_penalty
        matrix = torch.where(~same & (step[:, None] == self.states - 1) & (step == 0), leave, matrix)
        initial = torch.where(step == 0, -math.log(self.chords), -math.inf)
        return hmm.Dense(matrix.diagonal_scatter(stay[:, 0].log()), mixing=False), initial


@register("transitions", "key_chord")
class KeyChord(Transitions):
    """State ``key * C + chord``, with one chord table for major keys and one for minor, turned to each tonic.

    The key changes with probability ``key_change``, likelier to near keys. At 0 these are 24 separate
    key-dependent HMMs, and the best of them gives the global key.
    """

    estimated = True
    home: Tensor
    keys: Tensor

    def __init__(self, vocabulary: Vocabulary, *, key_change: float = 1e-5, smoothing: float = 20.0) -> None:
        super().__init__(vocabulary, torch.arange(len(vocabulary)).repeat(24))
        within("key_change", key_change, 0, 0.5)
        within("smoothing", smoothing, 1e-6)
        self.smoothing = smoothing
        # home[tonic, chord] is that chord when the tonic is moved to C.
        self.register_buffer("home", _shifts(vocabulary).argsort(1), persistent=False)
        self.register_buffer("keys", CircleOfFifths(Vocabulary("majmin")).table[:24, :24].clone(), persistent=False)
        changes = self.keys.fill_diagonal_(-math.inf).softmax(1) * key_change
        self.keys = changes.fill_diagonal_(1 - key_change).log()
        self.logit = nn.Parameter(torch.zeros(2, self.chords, self.chords))
        self.update(torch.zeros(24, self.chords, self.chords))

    @torch.no_grad()
    def update(self, counts: Tensor) -> None:
        away, tonic = self.home.argsort(1), torch.arange(12, device=counts.device)[:, None, None]
        for mode, table in zip(self.logit, counts.unflatten(0, (2, 12)), strict=True):
            mode.copy_(_smoothed(table[tonic, away[:, :, None], away[:, None]].sum(0), self.smoothing).log())

    def _by_key(self) -> Tensor:
        return self.logit.log_softmax(2)[:, self.home[:, :, None], self.home[:, None]].flatten(0, 1)

    def matrix(self) -> Tensor:
        return self._by_key().logsumexp(0) - math.log(24)

    def segmental(self) -> Segmental:
        raise UsageError("a language model replaces the key-dependent transitions; choose other transitions")

    def forward(self) -> tuple[Structure, Tensor]:
        tables = self._by_key()
        # Where the chain is after a while says which chords are usual in each key.
        usual = torch.linalg.matrix_power(tables.exp(), 256).mean(1)
        return hmm.factored(self.keys, tables), (usual / 24).log().flatten()
