"""Back-off models over a graph of contexts: n-grams, and factored models of chord and duration.

A history has two factors for each earlier chord, most recent first: ``[C1, D1, C2, D2, ...]``. A node of the graph
conditions on some of them, and their values are its context. In a context that it has seen, a node lists
probabilities for some chords; every other chord gets ``weight`` times the mean of the node's children. The last node
has none, and falls back on the uniform distribution.

``size`` is the number of chords, and a model of ``order`` n looks back on n - 1 of them.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from chordnet.errors import UsageError
from chordnet.language.tables import BackoffTables
from chordnet.theory.beats import DURATIONS

NO_DURATION = len(DURATIONS)

# Which of an earlier chord's two factors a node conditions on.
_BOTH = (1, 1)
_CHORD = (1, 0)
_DURATION = (0, 1)
_NEITHER = (0, 0)

_NO_CHILD = -1


class Sentence(NamedTuple):
    """A song's chords (N,) as vocabulary indices, and the index in ``DURATIONS`` of each one's length."""

    chords: np.ndarray
    durations: np.ndarray


class BackoffModel(BackoffTables):
    """A language model: its tables, and the probabilities that they give."""

    __slots__ = ()

    @property
    def size(self) -> int:
        """The number of chords."""
        return int(self.shape[0])

    @property
    def order(self) -> int:
        """One more than the number of earlier chords that the model looks at."""
        return int(self.shape[1])

    @property
    def start(self) -> np.ndarray:
        """The history (2 * (order - 1),) before a song's first chord."""
        return np.array([self.size, NO_DURATION] * (self.order - 1))

    def distribution(self, history: np.ndarray) -> np.ndarray:
        """The probability (size + 1,) of each chord after ``history``, and last that of the song's end."""
        from chordnet.language.kernels import distribution

        rows = np.empty((len(self.radix), self.size + 1))
        return distribution(BackoffTables(*self), history, rows).copy()

    def cross_entropy(self, sentences: Sequence[Sentence]) -> float:
        """The mean surprise of each chord and each song's end, in nats. Its exponential is the perplexity."""
        histories, symbols = events(sentences, self.size, self.order)
        logs = [np.log(self.distribution(history)[symbol]) for history, symbol in zip(histories, symbols, strict=True)]
        return -float(np.mean(logs))


class Table(NamedTuple):
    """What one node has learnt.

    Attributes:
        contexts: (contexts,) the codes of the contexts that it has seen, sorted.
        weights: (contexts,) their back-off weights.
        pairs: (entries, 2) the index of a context and a symbol that was seen in it, sorted.
        probabilities: (entries,) the probability of that symbol in that context.
    """

    contexts: np.ndarray
    weights: np.ndarray
    pairs: np.ndarray
    probabilities: np.ndarray


def graph(size: int, order: int, *, factored: bool = False, parallel: bool = False) -> tuple[np.ndarray, np.ndarray]:
    """Each node's ``radix`` (nodes, factors) and ``children`` (nodes, 2), as ``BackoffTables`` defines them.

    The oldest chord is forgotten first. A ``factored`` model drops its duration and then the chord itself.
    ``parallel`` back-off also takes the other way, which drops the chord and then its duration.
    """
    depth = order - 1
    if ((size + 1) * (NO_DURATION + 1)) ** depth >= 2**62:
        raise UsageError(f"order {order} is too high for {size} chords")

    masks = []
    children = []

    def add_node(recent: int, oldest: tuple[int, int], child: int, other_child: int = _NO_CHILD) -> None:
        """Add a node that sees the ``recent`` latest chords in full, and the ``oldest`` factors of the one before."""
        in_full = _BOTH if factored else _CHORD
        masks.append(in_full * recent + oldest + _NEITHER * (depth - recent - 1))
        children.append([child, other_child])

    for recent in reversed(range(depth)):
        top = len(masks)
        if not factored:
            add_node(recent, _CHORD, top + 1)
        elif not parallel:
            add_node(recent, _BOTH, top + 1)
            add_node(recent, _CHORD, top + 2)
        else:
            add_node(recent, _BOTH, top + 1, top + 2)
            add_node(recent, _CHORD, top + 3)
            add_node(recent, _DURATION, top + 3)
    add_node(0, _NEITHER, _NO_CHILD)

    bases = np.array([size + 1, NO_DURATION + 1] * depth)
    place_values = np.cumprod(bases) // bases
    return np.array(masks) * place_values, np.array(children)


def events(sentences: Sequence[Sentence], size: int, order: int) -> tuple[np.ndarray, np.ndarray]:
    """Every history (N, 2 * (order - 1)) of the ``sentences``, and the symbol (N,) that followed it."""
    depth = order - 1
    padding = [[size, NO_DURATION]] * depth

    histories = []
    symbols = []
    for sentence in sentences:
        words = np.vstack([padding, np.stack(sentence, 1)])
        count = len(sentence.chords) + 1  # the song's end is predicted too
        earlier_words = [words[depth - back :][:count] for back in range(1, depth + 1)]
        histories.append(np.hstack(earlier_words))
        symbols.append([*sentence.chords, size])

    return np.vstack(histories).astype(np.int64), np.concatenate(symbols).astype(np.int64)


def assemble(size: int, order: int, radix: np.ndarray, children: np.ndarray, tables: Sequence[Table]) -> BackoffModel:
    """Join the ``tables``, one for each node of a ``graph``, into a model."""
    first = np.cumsum([0, *(len(table.contexts) for table in tables)])
    context_of_entry = np.concatenate([first[node] + table.pairs[:, 0] for node, table in enumerate(tables)])

    return BackoffModel(
        shape=np.array([size, order]),
        radix=radix,
        children=children,
        first=first,
        contexts=np.concatenate([table.contexts for table in tables]),
        weights=np.concatenate([table.weights for table in tables]).astype(np.float32),
        offsets=np.searchsorted(context_of_entry, np.arange(first[-1] + 1)).astype(np.int32),
        symbols=np.concatenate([table.pairs[:, 1] for table in tables]).astype(np.int16),
        probabilities=np.concatenate([table.probabilities for table in tables]).astype(np.float32),
    )


def _discounts(counts: np.ndarray) -> np.ndarray:
    """What to take from each of ``counts``: Chen and Goodman's three discounts, for counts of 1, 2 and more."""
    counts_of_counts = np.array([(counts == count).sum() for count in (1, 2, 3, 4)]) + 1.0
    ratio = counts_of_counts[0] / (counts_of_counts[0] + 2 * counts_of_counts[1])

    count = np.arange(1, 4)
    discount = count - (count + 1) * ratio * counts_of_counts[1:] / counts_of_counts[:-1]
    discount = np.clip(discount, 0.1, count - 0.05)
    return discount[np.minimum(counts, 3) - 1]


def _count_different(entry: np.ndarray, source: np.ndarray) -> np.ndarray:
    """For each entry, how many different sources its events have. Both are (N,), with values below N."""
    base = len(entry)
    different_pairs = np.unique(entry * base + source)
    return np.bincount(different_pairs // base)


def _train_node(
    codes: np.ndarray, symbols: np.ndarray, sources: np.ndarray, lower: np.ndarray, size: int
) -> tuple[Table, np.ndarray]:
    """One node's table, and the probability (N,) that it gives each event.

    Args:
        codes: (N,) the code of each event's context.
        symbols: (N,) the symbol that followed.
        sources: (N,) where each event comes from. Equal events count once for each source.
        lower: (N,) each event's probability under the node's children.
        size: The number of chords.
    """
    contexts, context_of_event = np.unique(codes, return_inverse=True)
    entries, first_event, entry_of_event = np.unique(
        context_of_event * (size + 1) + symbols, return_index=True, return_inverse=True
    )
    context, symbol = np.divmod(entries, size + 1)

    counts = _count_different(entry_of_event, sources)
    discounts = _discounts(counts)
    totals = np.bincount(context, counts)
    weights = np.bincount(context, discounts) / totals
    probabilities = (counts - discounts) / totals[context] + weights[context] * lower[first_event]

    table = Table(contexts, weights, np.stack([context, symbol], 1), probabilities)
    return table, probabilities[entry_of_event]


def train(
    sentences: Sequence[Sentence], size: int, order: int, *, factored: bool = False, parallel: bool = False
) -> BackoffModel:
    """Train by interpolated modified Kneser-Ney, with every event counted once for each song that has it.

    A song repeats its few progressions many times, and plain counts would take each repeat for new
    evidence. Lower nodes count the different contexts, in the node above, that an event was seen in.
    """
    radix, children = graph(size, order, factored=factored, parallel=parallel)
    histories, symbols = events(sentences, size, order)
    song = np.repeat(np.arange(len(sentences)), [len(sentence.chords) + 1 for sentence in sentences])
    uniform = np.full(len(symbols), 1 / (size + 1))

    tables: list[Table] = []
    event_probabilities: dict[int, np.ndarray] = {}  # by node
    for node in reversed(range(len(radix))):
        sources = song
        parents = np.flatnonzero((children == node).any(1))
        if len(parents):
            _, sources = np.unique(histories @ radix[parents[0]], return_inverse=True)

        by_children = [event_probabilities[child] for child in children[node] if child != _NO_CHILD]
        lower = np.mean(by_children, 0) if by_children else uniform

        table, event_probabilities[node] = _train_node(histories @ radix[node], symbols, sources, lower, size)
        tables.insert(0, table)

    return assemble(size, order, radix, children, tables)


def _has_right_types(model: BackoffModel) -> bool:
    integers = (model.shape, model.radix, model.children, model.first, model.contexts, model.offsets, model.symbols)
    lists = (model.contexts, model.weights, model.symbols, model.probabilities)
    return all(array.dtype.kind == "i" for array in integers) and all(array.ndim == 1 for array in lists)


def _has_sound_graph(model: BackoffModel) -> bool:
    nodes = len(model.radix)
    if not (2 <= model.order <= 8 and 0 < nodes < 64):
        return False
    if model.radix.shape != (nodes, 2 * (model.order - 1)) or model.children.shape != (nodes, 2):
        return False

    is_later_node = (model.children > np.arange(nodes)[:, None]) & (model.children < nodes)
    return bool((is_later_node | (model.children == _NO_CHILD)).all())


def _divides(bounds: np.ndarray, parts: int, items: int) -> bool:
    """Whether ``bounds`` cuts a list of so many ``items`` into so many ``parts``."""
    if bounds.shape != (parts + 1,):
        return False
    return bool(bounds[0] == 0 and bounds[-1] == items and (np.diff(bounds) >= 0).all())


def _has_sound_lists(model: BackoffModel) -> bool:
    contexts = len(model.contexts)
    entries = len(model.symbols)
    return (
        len(model.weights) == contexts
        and len(model.probabilities) == entries
        and bool(((model.symbols >= 0) & (model.symbols <= model.size)).all())
        and _divides(model.first, len(model.radix), contexts)
        and _divides(model.offsets, contexts, entries)
    )


def check(model: BackoffModel, size: int) -> None:
    """Raise ValueError unless ``model`` is a consistent model of ``size`` chords.

    Compiled code indexes its arrays unchecked, so those from a file are looked at first.
    """
    if not (_has_right_types(model) and model.size == size and _has_sound_graph(model) and _has_sound_lists(model)):
        raise ValueError("its language model is inconsistent")
