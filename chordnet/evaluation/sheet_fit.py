"""Scoring recognised chords against a sheet, which has no times."""

from __future__ import annotations

import itertools
from collections import defaultdict
from collections.abc import Hashable, Iterable, Sequence

from chordnet.evaluation.metrics import SHEET_FIT, TrackScore
from chordnet.theory import chords
from chordnet.theory.segments import Segment
from chordnet.theory.sheet import Sheet
from chordnet.theory.vocabulary import triad


def _triads(labels: Iterable[str], semitones: int = 0) -> list[Hashable]:
    """The root and the triad of each chord, without N and X, and with equal neighbours joined."""
    parsed = filter(None, map(chords.parse, labels))
    triads = (((chord.root + semitones) % 12, triad(chord)) for chord in parsed)
    return [one for one, _ in itertools.groupby(triads)]


def longest_common_subsequence(first: Sequence[Hashable], second: Sequence[Hashable]) -> int:
    """Its length, by the method of Crochemore and others (2001), which keeps a row of the table in one integer."""
    places: dict[Hashable, int] = defaultdict(int)
    for place, item in enumerate(first):
        places[item] |= 1 << place

    # A bit of the row is 0 where the length grows by one.
    every_place = (1 << len(first)) - 1
    row = every_place
    for item in second:
        matches = row & places[item]
        row = ((row + matches) | (row - matches)) & every_place
    return len(first) - row.bit_count()


def score_against_sheet(sheet: Sheet, estimate: Sequence[Segment]) -> TrackScore:
    """Give the one score ``sheet_fit``: the share of the triads of both sides that can be paired in order.

    The sheet is taken in the key that suits the estimate best. Missed chords and added ones both lower the score.
    """
    heard = _triads(segment.label for segment in estimate)

    shares = []
    for semitones in range(12):
        written = _triads(sheet.labels, semitones)
        shares.append(2 * longest_common_subsequence(written, heard) / max(1, len(written) + len(heard)))
    return TrackScore({SHEET_FIT: max(shares)}, estimate[-1].end, {}, {})
