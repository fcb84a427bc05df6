"""Whether labels fit a recording as they are, fit once they are moved, or belong to another song.

The labels are placed in several ways, from leaving them alone to cutting them into passages at another speed and in
another key. Each freedom has a price, so the simplest placement that explains the recording wins.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from chordnet.inference.fit.agreement import Heard, Match, Written, gain, match
from chordnet.inference.fit.edits import EDIT_COST, with_edits
from chordnet.inference.fit.placement import Placement
from chordnet.inference.fit.search import at_speed, coarse_placement, refined
from chordnet.theory.segments import Segment

OK = "ok"
MOVED = "moved"
MISMATCH = "mismatch"

TOLERANCE = 0.15  # seconds by which labels may be off, on average, and still be left alone

# What each freedom must gain, as a share of the labelled time. An edit costs EDIT_COST.
_PRICE_OF_AN_OFFSET = 0.007
_PRICE_OF_A_SPEED = 0.001
_PRICE_OF_A_KEY = 0.04
_SHORT_CLIP_SECONDS = 60.0  # added to the labelled time in those prices, since a short clip fits by chance more easily

# Another song's labels seldom reach this correlation, wherever they are put. Cut into passages, they reach more.
_LEAST_CORRELATION = 0.33
_LEAST_CORRELATION_WITH_EDITS = 0.5
# A song that keeps to one chord has no changes to correlate. Its labels fit if they reach this agreement.
_AGREEMENT_WITHOUT_CHANGES = 0.65


class Fit(NamedTuple):
    """How a song's labels fit its recording.

    Attributes:
        verdict: ``ok`` if they fit as they are, ``moved`` if they fit at ``placement``, and otherwise ``mismatch``.
        placement: Where they belong. It changes nothing unless the verdict is ``moved``.
        before: How well they match as they are.
        after: How well they match at the best placement that was found.
    """

    verdict: str
    placement: Placement
    before: Match
    after: Match

    def describe(self) -> str:
        """Say what is wrong with the labels, or nothing if they are ok."""
        if self.verdict == MISMATCH:
            return "they fit at no time, speed or key, and may be another song's"
        return self.placement.describe()


def _mean_shift(written: Written, placement: Placement) -> float:
    """By how many seconds a placement in one passage moves the labels, on average."""
    shifts = placement.offset + (placement.speed - 1) * written.starts
    return float(np.average(abs(shifts), weights=written.ends - written.starts))


def _is_timed_as_written(written: Written, placement: Placement) -> bool:
    return len(placement.passages) == 1 and _mean_shift(written, placement) <= TOLERANCE


def _price(written: Written, placement: Placement) -> float:
    """What a placement must gain over leaving the labels alone, in seconds of agreement."""
    share = (
        _PRICE_OF_AN_OFFSET * (placement.offset != 0)
        + _PRICE_OF_A_SPEED * (placement.speed != 1)
        + _PRICE_OF_A_KEY * (placement.semitones != 0)
    )
    return share * (written.seconds + _SHORT_CLIP_SECONDS) + EDIT_COST * len(placement.edits)


def _merit(heard: Heard, written: Written, placement: Placement) -> float:
    return gain(heard, written, placement) - _price(written, placement)


def _candidates(heard: Heard, written: Written) -> list[Placement]:
    """The best placement of each kind."""
    steady = refined(heard, written, coarse_placement(heard, written, np.ones(1)), keep_speed=True)
    stretched = refined(heard, written, coarse_placement(heard, written))
    moves = [steady, stretched]

    for whole in (steady, stretched):
        edited = with_edits(heard, written, whole)
        if edited.edits:
            edited = refined(heard, written, edited)
            moves.append(edited)
            moves.append(refined(heard, written, at_speed(written, edited, 1.0), keep_speed=True))

    transpositions = [Placement(semitones=whole.semitones) for whole in (steady, stretched)]
    return [Placement(), *transpositions, *(move for move in moves if not _is_timed_as_written(written, move))]


def _keeps_times(placement: Placement) -> bool:
    return placement._replace(semitones=0) == Placement()


def _is_same_song(placement: Placement, found: Match) -> bool:
    if placement.edits:
        return found.correlation >= _LEAST_CORRELATION_WITH_EDITS
    if _keeps_times(placement) and found.agreement >= _AGREEMENT_WITHOUT_CHANGES:
        return True
    return found.correlation >= _LEAST_CORRELATION


def fit_labels(heard: Heard, labels: Sequence[Segment]) -> Fit:
    """Find where ``labels`` belong in a recording, and judge them. Labels that are all X fit anything."""
    written = Written(labels)
    as_written = Placement()
    before = match(heard, written, as_written)
    if not written.seconds:
        return Fit(OK, as_written, before, before)

    ranked = sorted(_candidates(heard, written), key=partial(_merit, heard, written), reverse=True)

    # The more freedom a placement has, the more easily chance looks like a fit. So simpler ones get their turn too.
    best_unedited = next(placement for placement in ranked if not placement.edits)
    best_unmoved = next(placement for placement in ranked if _keeps_times(placement))
    for placement in (ranked[0], best_unedited, best_unmoved):
        after = match(heard, written, placement)
        if _is_same_song(placement, after):
            return Fit(OK if placement == as_written else MOVED, placement, before, after)

    return Fit(MISMATCH, as_written, before, match(heard, written, best_unedited))


def plain_fit(heard: Heard, labels: Sequence[Segment]) -> Fit | None:
    """A quick look, which tries few speeds: the fit of labels that plainly need no change, and otherwise None."""
    written = Written(labels)
    as_written = Placement()
    before = match(heard, written, as_written)
    if before.correlation < _LEAST_CORRELATION:
        return None

    steady = coarse_placement(heard, written, np.ones(1))
    moves = [refined(heard, written, steady), with_edits(heard, written, steady)]
    moves = [move for move in moves if move.semitones or not _is_timed_as_written(written, move)]

    best = max([as_written, *moves], key=partial(_merit, heard, written))
    return Fit(OK, as_written, before, before) if best == as_written else None
