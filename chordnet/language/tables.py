"""The arrays that the compiled kernels read."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np


class BackoffTables(NamedTuple):
    """Chord ``size`` stands for the start of a song in a history, and for its end in a prediction.

    Node ``n`` finds its context as ``history @ radix[n]`` in ``contexts[first[n]:first[n + 1]]``. Context
    ``k`` lists ``symbols[offsets[k]:offsets[k + 1]]``. ``children`` is (nodes, 2), padded with -1.
    """

    shape: np.ndarray  # [size, order]
    radix: np.ndarray
    children: np.ndarray
    first: np.ndarray
    contexts: np.ndarray
    weights: np.ndarray
    offsets: np.ndarray
    symbols: np.ndarray
    probabilities: np.ndarray


class Lattice(NamedTuple):
    """Nodes are frame numbers ``times``. Arc ``a`` holds ``chord[a]`` from node ``first[a]`` to ``last[a]``.

    ``score`` is its acoustic and duration score. Arcs are sorted by ``first``.
    """

    times: np.ndarray
    first: np.ndarray
    last: np.ndarray
    chord: np.ndarray
    score: np.ndarray

    def frames(self, arcs: np.ndarray) -> np.ndarray:
        """The chord in each frame along a path of arcs."""
        return np.repeat(self.chord[arcs], self.times[self.last[arcs]] - self.times[self.first[arcs]])
