"""The first pass: a bigram search over chord segments that leaves a pruned lattice."""

from __future__ import annotations

import numpy as np

from chordnet.language.tables import Lattice


def first_pass(
    scores: np.ndarray, stay: np.ndarray, switch: np.ndarray, *, shortest: int = 1, beam: float = np.inf
) -> Lattice:
    """Keep the segments whose best path is within ``beam`` nats of the best of all.

    ``scores`` is (T, C) and finite. A chord lasts ``shortest`` frames, pays ``stay`` (C,) for each one more,
    and then ``switch`` (C, C). Under a finite beam, a chord may begin only where that is better than a frame
    earlier or later; near-copies of one boundary would otherwise fill the lattice.
    """
    from chordnet.language import kernels

    count, free = len(scores), np.zeros(len(stay))
    sums = np.vstack([free, scores.astype(np.float64).cumsum(0)])
    stay, switch = stay.astype(np.float64), switch.astype(np.float64)
    entering, _ = kernels.best_prefixes(sums, stay, switch, free, shortest)
    # The same search backwards gives the best score after a chord ends, and from where it begins.
    leaving, onward = (
        x[::-1] for x in kernels.best_prefixes(sums[-1] - sums[::-1], stay, switch.T.copy(), free, shortest)
    )
    floor = max(onward[0].max() - beam - 1e-6, -1e300)
    begins = entering + onward
    useful = begins >= floor
    if beam < np.inf:
        useful[1:-1] &= begins[1:-1] >= np.maximum(begins[:-2], begins[2:]) - 1e-6
    times = np.union1d(np.flatnonzero(useful.any(1)), [0, count])
    gathered = sums[times] + times[:, None] * stay
    opening = np.where(useful[times], entering[times] - gathered - shortest * stay, -np.inf)
    first, last, chord = kernels.arcs_within(times, opening, leaving[times] + gathered, shortest, floor).T.copy()
    return Lattice(times, first, last, chord, gathered[last, chord] - gathered[first, chord] - shortest * stay[chord])
