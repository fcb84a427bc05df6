"""The first pass: a bigram search over chord segments that leaves a pruned lattice."""

from __future__ import annotations

import numpy as np

from chordnet.language.tables import Lattice

_ROUNDING = 1e-6  # nats by which two sums of the same terms may differ


def _useful_beginnings(through: np.ndarray, floor: float, only_peaks: bool) -> np.ndarray:
    """(T + 1, C) where each chord may begin, given the best score of a path ``through`` each such beginning."""
    useful = through >= floor
    if only_peaks:
        best_neighbour = np.maximum(through[:-2], through[2:])
        useful[1:-1] &= through[1:-1] >= best_neighbour - _ROUNDING
    return useful


def first_pass(
    scores: np.ndarray,
    stay: np.ndarray,
    switch: np.ndarray,
    *,
    shortest: int = 1,
    beam: float = np.inf,
    log_entry: np.ndarray | None = None,
) -> Lattice:
    """Keep the segments whose best path is within ``beam`` nats of the best of all.

    Under a finite beam, a chord may begin only where that is better than a frame earlier or later. Near-copies of
    one boundary would otherwise fill the lattice.

    Args:
        scores: (T, C) each chord's finite score in each frame, in nats.
        stay: (C,) what a chord pays for each frame beyond the first ``shortest``.
        switch: (C, C) what a change pays, [from, to].
        shortest: The least length of a chord, in frames.
        beam: In nats.
        log_entry: (T,) what a change of chord gains in each frame, in nats.
    """
    from chordnet.language import kernels

    frames = len(scores)
    zeros = np.zeros(len(stay))
    sums = np.vstack([zeros, scores.astype(np.float64).cumsum(0)])
    stay = stay.astype(np.float64)
    switch = switch.astype(np.float64)

    change = np.zeros(frames + 1)  # the first chord's beginning and the last one's end are no changes
    if log_entry is not None:
        change[1:frames] = log_entry[1:]

    # The best score up to each chord's beginning, at each time.
    before_beginning, _ = kernels.best_prefixes(sums, stay, switch, zeros, shortest, change)

    # The same search backwards gives the best score from each chord's end, and from its beginning.
    sums_from_end = sums[-1] - sums[::-1]
    backwards = kernels.best_prefixes(sums_from_end, stay, switch.T.copy(), zeros, shortest, change[::-1].copy())
    after_end, after_beginning = (table[::-1] for table in backwards)

    floor = max(after_beginning[0].max() - beam - _ROUNDING, -1e300)
    useful = _useful_beginnings(before_beginning + after_beginning, floor, only_peaks=beam < np.inf)
    times = np.union1d(np.flatnonzero(useful.any(1)), [0, frames])

    # An arc scores held[last] - held[first] - refund, so the best path through it has a term for each of its ends.
    held = sums[times] + times[:, None] * stay
    refund = shortest * stay
    opening = np.where(useful[times], before_beginning[times] - held - refund, -np.inf)
    closing = after_end[times] + held

    first, last, chord = kernels.arcs_within(times, opening, closing, shortest, floor).T.copy()
    arc_scores = held[last, chord] - held[first, chord] - refund[chord] + change[times[first]]
    return Lattice(times, first, last, chord, arc_scores)
