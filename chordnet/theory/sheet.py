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
_MAX_REPEATED_MEASURES = 1_000_000  # empty and skipped ones count too


class Opens(enum.IntEnum):
    """What a chord is the first of."""

    NOTHING = 0
    LINE = 1
    SECTION = 2


class Written(NamedTuple):
    """A chord in Harte's syntax, its length in ``bars`` where the sheet shows it, and what it ``opens``."""

    label: str
    bars: float | None = None
    opens: Opens = Opens.NOTHING


class Sheet(NamedTuple):
    """A song's ``chords``, in playing order and at the pitch that sounds. So the fret ``capo`` is already applied."""

    chords: list[Written]
    capo: int = 0

    @classmethod
    def of_labels(cls, labels: Sequence[str]) -> Sheet:
        """Make a sheet of chords in Harte's syntax, with no lengths, lines or sections."""
        return cls([Written(label) for label in labels])

    @property
    def labels(self) -> list[str]:
        """The chords in playing order, in Harte's syntax."""
        return [chord.label for chord in self.chords]

    def with_capo(self, fret: int) -> Sheet:
        """Return the sheet as it sounds with a capo on ``fret``, which is that many semitones higher."""
        if fret == 0:
            return self
        return Sheet(transposed(self.chords, fret), fret)

    def timed(self, bar_seconds: float = 2.0) -> list[Segment]:
        """Give the chords times in seconds, at a steady tempo. A chord whose length is not shown gets a bar."""
        segments = []
        start = 0.0
        for chord in self.chords:
            end = start + bar_seconds * (chord.bars or 1)
            segments.append(Segment(start, end, chord.label))
            start = end
        return segments


@dataclass
class Measure:
    """A bar, or any run of chords between repeat signs.

    Attributes:
        chords: Those that are written in it.
        starts_repeat: A repeat opens before it.
        times: How often a repeat that closes after it is played, and 0 if none does.
        endings: The passes on which it is played. If there are none, it is played on all.
    """

    chords: list[Written] = field(default_factory=list)
    starts_repeat: bool = False
    times: int = 0
    endings: frozenset[int] = frozenset()


def transposed(written: Sequence[Written], semitones: int) -> list[Written]:
    """Move chords up by ``semitones``. Those that end where they began keep their spelling."""
    if semitones % 12 == 0:
        return list(written)
    return [chord._replace(label=chords.transpose(chord.label, semitones)) for chord in written]


def check_length(count: int) -> None:
    """Refuse a sheet that has ``count`` chords, if that is more than ``MAX_CHORDS``."""
    if count > MAX_CHORDS:
        raise InputError(f"with its repeats the sheet has more than {MAX_CHORDS} chords")


def unfolded(measures: Sequence[Measure]) -> list[Written]:
    """Return the chords in playing order.

    A repeat with no opening sign goes back to the start, or to the end of the last repeat. Every measure is played
    at least once, even an ending that no repeat leads to.
    """
    played: list[Written] = []
    place = 0
    turns_of: list[frozenset[int]] = []  # for each measure that has been reached, the passes on which it is played
    repeat_start = 0
    turn = 1
    steps = 0

    while place < len(measures):
        measure = measures[place]
        follows_endings = place > 0 and bool(measures[place - 1].endings) and not measure.endings
        if (measure.starts_repeat or follows_endings) and place != repeat_start:
            repeat_start = place
            turn = 1

        steps += 1
        if steps > len(measures) + _MAX_REPEATED_MEASURES:
            raise InputError(f"its repeats add more than {_MAX_REPEATED_MEASURES} bars")

        if place == len(turns_of):
            is_misnumbered = bool(measure.endings) and turn not in measure.endings
            turns_of.append(frozenset([turn]) if is_misnumbered else measure.endings)
        is_skipped = bool(turns_of[place]) and turn not in turns_of[place]
        place += 1
        if is_skipped:
            continue

        played += measure.chords
        check_length(len(played))

        if measure.times and (measure.endings or turn < measure.times):
            place = repeat_start
            turn += 1
        elif measure.times:
            repeat_start = place
            turn = 1
    return played
