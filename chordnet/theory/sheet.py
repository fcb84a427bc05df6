"""A chord sheet: chords in order with no times, and the repeats that a player unfolds."""

from __future__ import annotations

import enum
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from chordnet.errors import InputError
from chordnet.theory import chords
from chordnet.theory.segments import Segment

MAX_CHORDS = 100_000  # once the repeats are unfolded


class Opens(enum.IntEnum):
    """What a chord is the first of."""

    NOTHING = 0
    LINE = 1
    SECTION = 2


class Written(NamedTuple):
    """A chord in Harte's syntax, and its length in ``bars`` where the sheet shows it."""

    label: str
    bars: float | None = None
    opens: Opens = Opens.NOTHING


class Sheet(NamedTuple):
    """``chords`` are in playing order and at the pitch that sounds, so a ``capo`` is already applied."""

    chords: list[Written]
    capo: int = 0

    @classmethod
    def of_labels(cls, labels: Sequence[str]) -> Sheet:
        return cls([Written(label) for label in labels])

    @property
    def labels(self) -> list[str]:
        return [chord.label for chord in self.chords]

    def with_capo(self, fret: int) -> Sheet:
        if fret == 0:
            return self
        return Sheet([chord._replace(label=chords.transpose(chord.label, fret)) for chord in self.chords], fret)

    def timed(self, bar_seconds: float = 2.0) -> list[Segment]:
        """At a steady tempo. A chord whose length is not shown gets a bar."""
        segments: list[Segment] = []
        for chord in self.chords:
            start = segments[-1].end if segments else 0.0
            segments.append(Segment(start, start + bar_seconds * (chord.bars or 1), chord.label))
        return segments


@dataclass
class Measure:
    """A bar, or any run of chords between repeat signs.

    ``times`` is how often a repeat that closes here is played, and 0 if none does. ``endings`` are the passes on
    which it is played; it is on all if there are none.
    """

    chords: list[Written] = field(default_factory=list)
    starts_repeat: bool = False
    times: int = 0
    endings: frozenset[int] = frozenset()


def check_length(count: int) -> None:
    if count > MAX_CHORDS:
        raise InputError(f"with its repeats the sheet has more than {MAX_CHORDS} chords")


def unfolded(measures: Sequence[Measure]) -> list[Written]:
    """In playing order. A repeat with no opening sign goes back to the start, or to the end of the last repeat."""
    played: list[Written] = []
    place, back, turn = 0, 0, 1
    while place < len(measures):
        measure = measures[place]
        has_left_endings = place > 0 and bool(measures[place - 1].endings) and not measure.endings
        if (measure.starts_repeat or has_left_endings) and place != back:
            back, turn = place, 1
        place += 1
        if measure.endings and turn not in measure.endings:
            continue
        played += measure.chords
        check_length(len(played))
        if measure.times and (measure.endings or turn < measure.times):
            place, turn = back, turn + 1
        elif measure.times:
            back, turn = place, 1
    return played
