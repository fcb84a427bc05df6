"""The account of how a sheet was read: what each line is, and what is in doubt."""

from __future__ import annotations

import enum
from collections.abc import Iterable
from typing import NamedTuple

from chordnet.errors import warn
from chordnet.theory.sheet import Sheet

_MOST_WARNINGS = 30  # for one sheet
_MOST_QUOTED = 8  # words in one message
_LONGEST_QUOTE = 40  # characters


class Role(enum.StrEnum):
    """What a line of a sheet is."""

    BLANK = "blank"
    CHORDS = "chords"
    CHORDS_AND_LYRICS = "chords+lyrics"
    LYRICS = "lyrics"  # or any other prose
    HEADING = "heading"
    HEADER = "header"
    CAPO = "capo"
    REPEAT = "repeat"
    DIRECTIVE = "directive"
    COMMENT = "comment"
    TABLATURE = "tablature"
    FINGERING = "fingering"
    STRUMMING = "strumming"


class Line(NamedTuple):
    """A line of a text, or a bar of a score.

    Attributes:
        number: Its place in the file, from 1. Markup may put several lines in one place.
        text: What it says, without markup.
        role: What it was taken for.
        labels: The chords that were taken from it, in Harte's syntax, before any capo or transposition.
    """

    number: int
    text: str
    role: Role
    labels: tuple[str, ...] = ()


class Topic(enum.StrEnum):
    """What a doubt is about."""

    UNUSED = "unused"  # it looks like a chord, and is not in the result
    REMARK = "remark"  # words among chords were passed over
    ROLE = "role"  # chords were taken from a line that may be something else
    SYMBOL = "symbol"
    NOTATION = "notation"
    PITCH = "pitch"  # a capo, a tuning or a transposition
    ORDER = "order"


class Doubt(NamedTuple):
    """Something on the ``line`` of that number that may have been misread. The ``message`` says how to settle it."""

    line: int
    topic: Topic
    message: str


class Reading(NamedTuple):
    """A sheet, and how it was read.

    Attributes:
        sheet: The chords that result.
        source: The name of the file or text.
        format: How it is written, such as ``chords over lyrics`` or ``MusicXML``.
        notation: One of ``NOTATIONS``.
        lines: Every line, or every bar of a score.
        doubts: In the order of the lines.
        unit: What the numbers of the lines and doubts count: ``line`` or ``bar``.
    """

    sheet: Sheet
    source: str
    format: str
    notation: str
    lines: list[Line]
    doubts: list[Doubt]
    unit: str = "line"

    @property
    def warnings(self) -> list[str]:
        """Each doubt as a sentence that names the source and the line."""
        return [f"{self.source}, {self.unit} {doubt.line}: {doubt.message}" for doubt in self.doubts]

    def warn(self) -> None:
        """Issue a ``ChordnetWarning`` for each doubt. Beyond thirty, one warning counts the rest."""
        messages = self.warnings
        for message in messages[:_MOST_WARNINGS]:
            warn(message)

        if rest := self.doubts[_MOST_WARNINGS:]:
            where = f"from {self.unit} {rest[0].line} on"
            warn(f"{self.source}: there are {len(rest)} more warnings {where}; 'chordnet sheet' shows them all")


def quoted(words: Iterable[str]) -> str:
    """List words for a message, each once and in quotes. A long list is cut short."""
    distinct = list(dict.fromkeys(words))
    listed = ", ".join(repr(word[:_LONGEST_QUOTE]) for word in distinct[:_MOST_QUOTED])
    more = len(distinct) - _MOST_QUOTED
    return f"{listed} and {more} more" if more > 0 else listed
