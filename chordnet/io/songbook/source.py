"""A sheet's text without its markup: what every kind of text file is turned into."""

from __future__ import annotations

from typing import NamedTuple

from chordnet.io.songbook.reading import Doubt

# Where the markup says that something is a chord, it is put between these.
CHORD_OPENS = "⟦"
CHORD_CLOSES = "⟧"


class SourceLine(NamedTuple):
    """The ``text`` at line ``number`` of the file, from 1. If it ``is_aside``, the markup puts it outside the song."""

    number: int
    text: str
    is_aside: bool = False


class Source(NamedTuple):
    """A sheet's lines, and what its markup says of them.

    Attributes:
        lines: In the file's order.
        format: The name of the markup, if there was any.
        order: The names of the sections in playing order, if the file lists them.
        doubts: What was unclear in the markup.
    """

    lines: list[SourceLine]
    format: str | None = None
    order: tuple[str, ...] = ()
    doubts: tuple[Doubt, ...] = ()


def marked(symbol: str) -> str:
    """Mark ``symbol`` as a chord."""
    return f"{CHORD_OPENS}{symbol}{CHORD_CLOSES}"


def unmarked(text: str) -> str:
    """Take off the marks that ``marked`` put on."""
    return text.replace(CHORD_OPENS, "").replace(CHORD_CLOSES, "")
