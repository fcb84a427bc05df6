"""Passages that a recording cuts or adds, against the edition that was labelled.

Both are divided into short steps. The best alignment runs along diagonals of the table of their agreement, and may
jump forwards in the labels, in the recording or in both, at a cost. That is sequence alignment with a constant cost for
a gap.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from chordnet.inference.fit.agreement import Heard, Written, transposed
from chordnet.inference.fit.placement import Passage, Placement
from chordnet.inference.fit.search import STEP

EDIT_COST = 7.0  # seconds of agreement that an edit must gain
_MOST_STEPS = 4000  # of the labels or the recording; beyond that the steps grow, to bound the table


class _Diagonal(NamedTuple):
    """The labels' steps from ``first`` up to ``last``, which lie ``shift`` steps later in the recording."""

    first: int
    last: int
    shift: int


def _best_totals(gains: np.ndarray) -> np.ndarray:
    """For each cell of ``gains`` (label steps, recording steps), the best total of an alignment that ends in it.

    An alignment may begin at no cost in the first row or column. To begin anywhere else is a jump.
    """
    totals = gains.copy()
    best_before = np.zeros(gains.shape[1] - 1, gains.dtype)  # for each column, the best in earlier rows up to there
    for row in range(1, len(gains)):
        diagonal = totals[row - 1, :-1]
        np.maximum(best_before, np.maximum.accumulate(diagonal), out=best_before)
        totals[row, 1:] += np.maximum(diagonal, best_before - EDIT_COST)
    return totals


def _best_end(totals: np.ndarray) -> tuple[int, int]:
    """The cell in which the best alignment ends. To end before the last row or column is a jump."""
    merits = totals - EDIT_COST
    merits[-1] = totals[-1]
    merits[:, -1] = totals[:, -1]
    row, column = np.unravel_index(merits.argmax(), merits.shape)
    return int(row), int(column)


def _diagonals(gains: np.ndarray, totals: np.ndarray) -> list[_Diagonal]:
    """Follow the best alignment back to its beginning."""
    row, column = _best_end(totals)

    diagonals = []
    while True:
        last = row + 1
        while row and column and totals[row, column] == gains[row, column] + totals[row - 1, column - 1]:
            row -= 1
            column -= 1
        diagonals.append(_Diagonal(row, last, column - row))

        earlier = totals[:row, :column]
        if not earlier.size or earlier.max() <= 0:
            return diagonals[::-1]
        row, column = map(int, np.unravel_index(earlier.argmax(), earlier.shape))


def with_edits(heard: Heard, written: Written, placement: Placement) -> Placement:
    """The best placement in any number of passages, to within a step, at the speed and key of ``placement``."""
    speed = placement.speed
    label_seconds = speed * written.ends[-1]
    step = max(STEP, max(heard.duration, label_seconds) / _MOST_STEPS)

    times = step * (np.arange(math.ceil(label_seconds / step)) + 0.5) / speed
    gains = transposed(written.at(times), placement.semitones) @ heard.gain_by_step(step).T
    diagonals = _diagonals(gains, _best_totals(gains))

    passages = [Passage(step * shift, step * first / speed, step * last / speed) for first, last, shift in diagonals]
    passages[0] = passages[0]._replace(start=0.0)
    passages[-1] = passages[-1]._replace(end=math.inf)
    return placement._replace(passages=tuple(passages))
