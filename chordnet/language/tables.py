"""The arrays that the compiled kernels read."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np


class BackoffTables(NamedTuple):
    """A back-off model as flat arrays. ``backoff`` says what its nodes, factors and contexts are.

    The symbol ``size``, one past the last chord, is the start of a song in a history, and its end in a prediction.

    Attributes:
        shape: (2,) ``size``, which is the number of chords, and the order.
        radix: (nodes, factors) place values. Node ``n`` knows a history by the code ``history @ radix[n]``.
        children: (nodes, 2) the nodes that each one backs off to, padded with -1.
        first: (nodes + 1,) node ``n`` owns the contexts from ``first[n]`` up to ``first[n + 1]``.
        contexts: (contexts,) the codes of the contexts that were seen, sorted within each node.
        weights: (contexts,) each context's back-off weight.
        offsets: (contexts + 1,) context ``k`` owns the entries from ``offsets[k]`` up to ``offsets[k + 1]``.
        symbols: (entries,) the symbol of each entry.
        probabilities: (entries,) the probability of that symbol in that context.
    """

    shape: np.ndarray
    radix: np.ndarray
    children: np.ndarray
    first: np.ndarray
    contexts: np.ndarray
    weights: np.ndarray
    offsets: np.ndarray
    symbols: np.ndarray
    probabilities: np.ndarray


class Lattice(NamedTuple):
    """The chord segments that a search may choose from. A node is a time, and an arc is a chord between two nodes.

    Attributes:
        times: (nodes,) the frame of each node, rising.
        first: (arcs,) the node at which each arc begins. Arcs are sorted by it.
        last: (arcs,) the node at which it ends.
        chord: (arcs,) its chord.
        score: (arcs,) its acoustic and duration score, in nats.
    """

    times: np.ndarray
    first: np.ndarray
    last: np.ndarray
    chord: np.ndarray
    score: np.ndarray

    def frames(self, arcs: np.ndarray) -> np.ndarray:
        """The chord in each frame (T,) along a path of ``arcs``."""
        lengths = self.times[self.last[arcs]] - self.times[self.first[arcs]]
        return np.repeat(self.chord[arcs], lengths)
