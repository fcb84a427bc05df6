"""Moves an alignment's boundaries so that chords last about as long as the sheet says, or as they do elsewhere.

An HMM favours no length for a chord. Where a riff keeps touching the next chord, the sound alone leaves the change
seconds in doubt.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from chordnet.inference.align.sheet_graph import Slot
from chordnet.theory.chords import NO_CHORD
from chordnet.theory.segments import runs

_REACH = 60  # frames by which a boundary may move
# Nats for each unit of the log of a length's ratio to the one expected, up to 1.
_WRITTEN, _AS_ELSEWHERE, _AS_USUAL = 60.0, 25.0, 8.0
_LEAST_PLACES = 3


def _expected(visited: Sequence[Slot], lengths: np.ndarray) -> list[tuple[float, float]]:
    """Each visit's length in frames, and its weight."""
    labels, elsewhere = [NO_CHORD, *(slot.label for slot in visited), NO_CHORD], defaultdict(list)
    places = list(zip(labels, labels[1:], labels[2:], strict=False))
    for place, length in zip(places, lengths, strict=True):
        elsewhere[place].append(length)
    bars = [length / slot.bars for slot, length in zip(visited, lengths, strict=True) if slot.bars]
    bar, usual, expected = float(np.median(bars or [1])), float(np.median(lengths)), []
    for slot, place in zip(visited, places, strict=True):
        if slot.label == NO_CHORD:
            expected.append((usual, 0.0))
        elif slot.bars:
            expected.append((slot.bars * bar, _WRITTEN))
        elif len(elsewhere[place]) >= _LEAST_PLACES:
            expected.append((float(np.median(elsewhere[place])), _AS_ELSEWHERE))
        else:
            expected.append((usual, _AS_USUAL))
    return expected


def with_likely_lengths(path: np.ndarray, emission: np.ndarray, slots: Sequence[Slot], shortest: int) -> np.ndarray:
    """A path (T,) through the same slots in the same order, given their log ``emission`` (T, slots)."""
    visits = np.array(runs(path))
    order, lengths = path[visits[:, 0]], visits[:, 1] - visits[:, 0]
    sums = np.pad(emission.cumsum(0, dtype=float), ((1, 0), (0, 0)))
    starts, best, trail = np.zeros(1, int), np.zeros(1), []
    for slot, end, before, (expected, weight) in zip(
        order, visits[:, 1], lengths, _expected([slots[x] for x in order], lengths), strict=True
    ):
        ends = np.arange(max(1, end - _REACH), min(len(path), end + _REACH + 1)) if end < len(path) else np.array([end])
        length = ends[:, None] - starts
        misfit = np.abs(np.log(length.clip(1) / expected)).clip(max=1)
        totals = best + sums[ends, slot, None] - sums[starts, slot] - weight * misfit
        totals[length < min(shortest, before)] = -np.inf
        trail.append((ends, totals.argmax(1)))
        starts, best = ends, totals.max(1)
    edges, choice = [], 0
    for ends, origins in reversed(trail):
        edges.append(ends[choice])
        choice = origins[choice]
    return order.repeat(np.diff([0, *edges[::-1]]))
