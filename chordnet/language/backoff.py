"""Back-off models over a graph of contexts: n-grams, and factored models of chord and duration.

A history has two factors for each earlier chord, most recent first: ``[C1, D1, C2, D2, ...]``. A node of
the graph conditions on some of them. In a context that it has seen, a node lists probabilities for some
chords; every other chord gets ``weight`` times the mean of the node's children. The last node has none,
and falls back on the uniform distribution.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from chordnet.errors import UsageError
from chordnet.language.tables import BackoffTables
from chordnet.theory.beats import DURATIONS

NO_DURATION = len(DURATIONS)


class Sentence(NamedTuple):
    """A song's chords (N,) as vocabulary indices, and the index in ``DURATIONS`` of each one's length."""

    chords: np.ndarray
    durations: np.ndarray


class BackoffModel(BackoffTables):
    """A language model: its tables, and the probabilities that they give."""

    __slots__ = ()

    @property
    def size(self) -> int:
        return int(self.shape[0])

    @property
    def order(self) -> int:
        return int(self.shape[1])

    @property
    def start(self) -> np.ndarray:
        return np.array([self.size, NO_DURATION] * (self.order - 1))

    def distribution(self, history: np.ndarray) -> np.ndarray:
        """(size + 1,) the probability of each chord, and of the end."""
        from chordnet.language.kernels import distribution

        return distribution(BackoffTables(*self), history, np.empty((len(self.radix), self.size + 1))).copy()

    def cross_entropy(self, sentences: Sequence[Sentence]) -> float:
        """Nats for each chord and each song's end. Its exponential is the perplexity."""
        histories, symbols = events(sentences, self.size, self.order)
        return -float(np.mean([np.log(self.distribution(h)[s]) for h, s in zip(histories, symbols, strict=True)]))


class Table(NamedTuple):
    """One node: sorted ``contexts`` with their ``weights``; sorted ``pairs`` (context index, symbol)."""

    contexts: np.ndarray
    weights: np.ndarray
    pairs: np.ndarray
    probabilities: np.ndarray


def graph(size: int, order: int, *, factored: bool = False, parallel: bool = False) -> tuple[np.ndarray, np.ndarray]:
    """Each node's ``radix`` and ``children``. The oldest chord's factors go first.

    Standard back-off drops its duration and then the chord. Parallel back-off also takes the other way.
    """
    if (size + 1) ** (order - 1) * (NO_DURATION + 1) ** (order - 1) >= 2**62:
        raise UsageError(f"order {order} is too high for {size} chords")
    bases = np.array([size + 1, NO_DURATION + 1] * (order - 1))
    place = np.cumprod(bases) // bases
    masks: list[list[int]] = []
    children = []
    for kept in range(order - 2, -1, -1):
        oldest = [(1, 1), (1, 0), (0, 1)][: 2 + parallel] if factored else [(1, 0)]
        top, below = len(masks), len(masks) + len(oldest)
        for index, factors in enumerate(oldest):
            masks.append([1, int(factored)] * kept + list(factors) + [0, 0] * (order - 2 - kept))
            children.append([top + 1, top + 2 if parallel else -1] if factored and index == 0 else [below, -1])
    return np.array([*masks, [0] * len(place)]) * place, np.array([*children, [-1, -1]])


def events(sentences: Sequence[Sentence], size: int, order: int) -> tuple[np.ndarray, np.ndarray]:
    """Every history (N, 2 * (order - 1)) with the symbol (N,) that followed it."""
    histories = []
    for sentence in sentences:
        words = np.vstack([[[size, NO_DURATION]] * (order - 1), np.stack(sentence, 1)]).astype(np.int64)
        count = len(sentence.chords) + 1
        histories.append(np.hstack([words[order - 2 - back :][:count] for back in range(order - 1)]))
    return np.vstack(histories), np.concatenate([[*sentence.chords, size] for sentence in sentences]).astype(np.int64)


def assemble(size: int, order: int, radix: np.ndarray, children: np.ndarray, tables: Sequence[Table]) -> BackoffModel:
    first = np.cumsum([0, *(len(table.contexts) for table in tables)])
    owners = np.concatenate([table.pairs[:, 0] + start for table, start in zip(tables, first, strict=False)])
    contexts, weights, pairs, probabilities = (np.concatenate(column) for column in zip(*tables, strict=True))
    offsets = np.searchsorted(owners, np.arange(first[-1] + 1)).astype(np.int32)
    listed = (weights.astype(np.float32), offsets, pairs[:, 1].astype(np.int16), probabilities.astype(np.float32))
    return BackoffModel(np.array([size, order]), radix, children, first, contexts, *listed)


def _discounts(counts: np.ndarray) -> np.ndarray:
    """Chen and Goodman's three discounts, for counts of 1, 2 and more."""
    seen = np.array([(counts == k).sum() for k in (1, 2, 3, 4)]) + 1.0
    ratio, k = seen[0] / (seen[0] + 2 * seen[1]), np.arange(1, 4)
    return np.clip(k - (k + 1) * ratio * seen[1:] / seen[:-1], 0.1, k - 0.05)[np.minimum(counts, 3) - 1]


def train(
    sentences: Sequence[Sentence], size: int, order: int, *, factored: bool = False, parallel: bool = False
) -> BackoffModel:
    """Interpolated modified Kneser-Ney, with every event counted once for each song that has it.

    A song repeats its few progressions many times, and plain counts would take each repeat for new
    evidence. Lower nodes count the different contexts, in the node above, that an event was seen in.
    """
    radix, children = graph(size, order, factored=factored, parallel=parallel)
    histories, symbols = events(sentences, size, order)
    song = np.repeat(np.arange(len(sentences)), [len(sentence.chords) + 1 for sentence in sentences])
    tables: list[Table] = []
    of_event: dict[int, np.ndarray] = {}
    for node in reversed(range(len(radix))):
        contexts, context = np.unique(histories @ radix[node], return_inverse=True)
        codes, example, pair = np.unique(context * (size + 1) + symbols, return_index=True, return_inverse=True)
        parents = np.flatnonzero((children == node).any(1))
        variety = np.unique(histories @ radix[parents[0]], return_inverse=True)[1] if len(parents) else song
        counts = np.bincount(np.unique(pair * len(symbols) + variety) // len(symbols))
        owner, discount = codes // (size + 1), _discounts(counts)
        totals = np.bincount(owner, counts)
        weights = np.bincount(owner, discount) / totals
        below = [of_event[child][example] for child in children[node] if child >= 0]
        lower = np.mean(below, 0) if below else 1 / (size + 1)
        probabilities = (counts - discount) / totals[owner] + weights[owner] * lower
        of_event[node] = probabilities[pair]
        tables.insert(0, Table(contexts, weights, np.stack([owner, codes % (size + 1)], 1), probabilities))
    return assemble(size, order, radix, children, tables)


def check(model: BackoffModel, size: int) -> None:
    """Compiled code indexes these arrays unchecked, so those from a file are looked at first."""
    nodes, contexts = len(model.radix), len(model.contexts)
    integers = (model.shape, model.radix, model.children, model.first, model.contexts, model.offsets, model.symbols)
    lists = (model.contexts, model.weights, model.symbols, model.probabilities)
    sound = (
        all(array.dtype.kind == "i" for array in integers)
        and all(array.ndim == 1 for array in lists)
        and model.size == size
        and 2 <= model.order <= 8
        and 0 < nodes < 64
        and model.radix.shape == (nodes, 2 * (model.order - 1))
        and model.children.shape == (nodes, 2)
        and ((model.children == -1) | ((model.children > np.arange(nodes)[:, None]) & (model.children < nodes))).all()
        and len(model.weights) == contexts
        and len(model.probabilities) == len(model.symbols)
        and ((model.symbols >= 0) & (model.symbols <= size)).all()
        and all(
            edges.shape == (count + 1,) and edges[0] == 0 and edges[-1] == end and (np.diff(edges) >= 0).all()
            for edges, count, end in ((model.first, nodes, contexts), (model.offsets, contexts, len(model.symbols)))
        )
    )
    if not sound:
        raise ValueError("its language model is inconsistent")
