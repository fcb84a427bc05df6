"""Moves an alignment's boundaries so that chords last about as long as the sheet says, or as they do elsewhere.

An HMM favours no length for a chord. Where a riff keeps touching the next chord, the sound alone leaves the change
seconds in doubt.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from chordnet.inference.align.sheet_graph import Slot
from chordnet.theory.chords import NO_CHORD
from chordnet.theory.segments import runs

_REACH = 60  # frames by which a boundary may move
_LEAST_OCCURRENCES = 3  # of a chord between the same neighbours, from which their median length is expected

# What a wrong length costs, by where the expected one comes from. These are nats for each unit of the log of the two
# lengths' ratio, up to one unit.
_WRITTEN_WEIGHT = 60.0
_ELSEWHERE_WEIGHT = 25.0
_USUAL_WEIGHT = 8.0


class _Expectation(NamedTuple):
    """How many frames a visit to a slot should last, and the weight of that belief."""

    frames: float
    weight: float

    def cost(self, lengths: np.ndarray) -> np.ndarray:
        """Return the cost in nats of each of ``lengths``, which are in frames."""
        log_ratio = np.log(lengths.clip(1) / self.frames)
        return self.weight * np.abs(log_ratio).clip(max=1)


class _Candidates(NamedTuple):
    """The K frames at which a visit may end, each with the index of its best start among the last visit's ends."""

    ends: np.ndarray
    best_start: np.ndarray


def _expectations(visited: Sequence[Slot], lengths: np.ndarray) -> list[_Expectation]:
    """Return what to expect of each visit, given the ``lengths`` in frames that the HMM gave them."""
    # A visit's context is the chord before it, its own, and the one after.
    labels = [NO_CHORD, *(slot.label for slot in visited), NO_CHORD]
    contexts = list(zip(labels, labels[1:], labels[2:], strict=False))
    lengths_by_context = defaultdict(list)
    for context, length in zip(contexts, lengths, strict=True):
        lengths_by_context[context].append(length)

    bar_lengths = [length / slot.bars for slot, length in zip(visited, lengths, strict=True) if slot.bars]
    usual_bar = float(np.median(bar_lengths or [1]))
    usual_length = float(np.median(lengths))

    expectations = []
    for slot, context in zip(visited, contexts, strict=True):
        elsewhere = lengths_by_context[context]
        if slot.label == NO_CHORD:
            expectations.append(_Expectation(usual_length, weight=0.0))
        elif slot.bars:
            expectations.append(_Expectation(slot.bars * usual_bar, _WRITTEN_WEIGHT))
        elif len(elsewhere) >= _LEAST_OCCURRENCES:
            expectations.append(_Expectation(float(np.median(elsewhere)), _ELSEWHERE_WEIGHT))
        else:
            expectations.append(_Expectation(usual_length, _USUAL_WEIGHT))
    return expectations


def _possible_ends(end: int, frame_count: int) -> np.ndarray:
    """Return the frames to which a visit's ``end`` may move. The last visit's stays at the end of the recording."""
    if end == frame_count:
        return np.array([end])
    return np.arange(max(1, end - _REACH), min(frame_count, end + _REACH + 1))


def _trace_back(candidates: list[_Candidates]) -> list[int]:
    """Return the frame at which each visit ends on the best path."""
    ends = []
    choice = 0  # the last visit has one end only
    for visit in reversed(candidates):
        ends.append(visit.ends[choice])
        choice = visit.best_start[choice]
    return ends[::-1]


def with_likely_lengths(
    path: np.ndarray, emission: np.ndarray, slots: Sequence[Slot], shortest: int, entry: np.ndarray | None = None
) -> np.ndarray:
    """Return a path (T,) that visits the same slots in the same order, with the best boundaries for sound and length.

    Args:
        path: (T,) the slot of each frame.
        emission: (T, slots) the score of each slot in each frame, in nats.
        slots: The sheet's.
        shortest: The least length of a visit in frames. One that is shorter already may keep its length.
        entry: (T,) what a visit gains by beginning in each frame, in nats.
    """
    old_starts, old_ends = np.array(runs(path)).T
    old_lengths = old_ends - old_starts
    visited = path[old_starts]
    expectations = _expectations([slots[slot] for slot in visited], old_lengths)

    # Row t is the sum over the frames before t, so a visit's emissions are the difference of two rows.
    cumulative = np.pad(emission.cumsum(0, dtype=float), ((1, 0), (0, 0)))

    # A Viterbi search over visits: ``best_totals`` scores the best way to reach each of the next visit's ``starts``.
    starts = np.zeros(1, int)
    best_totals = np.zeros(1)
    candidates = []
    for visit, slot in enumerate(visited):
        ends = _possible_ends(old_ends[visit], len(path))
        lengths = ends[:, None] - starts

        totals = best_totals + cumulative[ends, slot, None] - cumulative[starts, slot]
        totals -= expectations[visit].cost(lengths)
        if entry is not None:
            totals += entry[starts]
        totals[lengths < min(shortest, old_lengths[visit])] = -np.inf

        candidates.append(_Candidates(ends, totals.argmax(1)))
        starts = ends
        best_totals = totals.max(1)

    new_lengths = np.diff([0, *_trace_back(candidates)])
    return visited.repeat(new_lengths)
