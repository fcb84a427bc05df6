"""The XML of two programs that show songs in churches, OpenSong and OpenLyrics, as the lines of a sheet."""

from __future__ import annotations

import re
from typing import NamedTuple
from xml.parsers import expat

from chordnet.errors import InputError
from chordnet.io.songbook.markup import in_plain_characters, without_opensong
from chordnet.io.songbook.reading import Doubt, Topic
from chordnet.io.songbook.source import Source, SourceLine, marked
from chordnet.theory.symbols import label_of_degrees, to_symbol

# OpenLyrics names a chord's structure, or lists its intervals: m3-5-m7. Other names are read as a symbol's suffix.
_STRUCTURES = {
    "power": "5",
    "dom7": "7",
    "dom9": "9",
    "dom9b": "7b9",
    "halfdim7": "m7b5",
    "halfdim9": "m9b5",
    "maj6b": "(b6)",
    "min6b": "m(b6)",
}
_INTERVALS = re.compile(r"[mda]?\d\d?(?:-[mda]?\d\d?)+")
_PERFECT = ("4", "5", "11", "12")


class _Event(NamedTuple):
    """An element ``opens``, ``closes`` or has ``text``. ``value`` is its name, or the text."""

    kind: str
    number: int
    value: str
    attributes: dict[str, str]


def _events(text: str) -> list[_Event]:
    """ElementTree would lose the numbers of the lines."""
    parser = expat.ParserCreate()
    events: list[_Event] = []
    skipped_lines = text[: text.index("<")].count("\n")

    def add(kind: str, value: str, attributes: dict[str, str] | None = None) -> None:
        events.append(_Event(kind, parser.CurrentLineNumber + skipped_lines, value, attributes or {}))

    parser.StartElementHandler = lambda name, attributes: add("opens", name, attributes)
    parser.EndElementHandler = lambda name: add("closes", name)
    parser.CharacterDataHandler = lambda data: add("text", data)
    try:
        parser.Parse(text.lstrip(), True)
    except expat.ExpatError as error:
        raise InputError(f"its XML is broken ({error})") from None
    return events


def _content(events: list[_Event], name: str) -> tuple[int, str]:
    """The line of the first element of that name, and its text."""
    number = 0
    parts = []
    for event in events:
        if event.kind == "opens" and event.value == name:
            number = event.number
        elif number and event.kind == "text":
            parts.append(event.value)
        elif number and event.kind == "closes" and event.value == name:
            break
    return number, "".join(parts)


def source_of_opensong(text: str) -> Source:
    """Return the lines of an OpenSong file, and the order of its ``presentation``.

    OpenSong stores chords as they sound, and works out the shapes for a capo when it prints. So its capo moves nothing.
    """
    events = _events(text)
    first, lyrics = _content(events, "lyrics")
    if not first:
        raise InputError("it is XML about a song, but has no <lyrics> as OpenSong and OpenLyrics do")

    lines = [SourceLine(number, line) for number, line in enumerate(lyrics.split("\n"), first)]
    lines = [without_opensong(in_plain_characters(line)) for line in lines]

    doubts = []
    number, capo = _content(events, "capo")
    if capo.strip("+0 \n") and "{capo" not in lyrics:
        fret = capo.strip("+ \n")[:2]
        message = (
            f"OpenSong stores chords as they sound, so the capo on fret {fret} does not move them. If they are shapes, "
            f"put the line {{capo: {fret}}} into the lyrics; {{capo: 0}} keeps them"
        )
        doubts.append(Doubt(number, Topic.PITCH, message))

    order = _content(events, "presentation")[1].split()
    return Source(lines, "OpenSong", tuple(order), tuple(doubts))


def _degree(interval: str) -> str:
    """``m3`` is ``b3``, ``d5`` is ``b5`` and ``d7`` is ``bb7``."""
    number = interval.lstrip("mda")
    diminished = "b" if number in _PERFECT else "bb"
    return {"m": "b", "d": diminished, "a": "#"}.get(interval[0], "") + number


def _symbol(attributes: dict[str, str]) -> str:
    if "root" not in attributes:
        return attributes.get("name", "?")

    root = attributes["root"]
    structure = attributes.get("structure", "")
    bass = f"/{attributes['bass']}" if attributes.get("bass") else ""
    if _INTERVALS.fullmatch(structure):
        label = label_of_degrees(root, {_degree(interval) for interval in structure.split("-")})
        if label:
            return to_symbol(label) + bass
    return root + _STRUCTURES.get(structure, structure) + bass


class _Verses:
    """Turns the elements inside OpenLyrics' ``lyrics`` into lines."""

    def __init__(self) -> None:
        self.lines: list[SourceLine] = []
        self._parts: list[str] = []
        self._number = 0
        self._with_chords: set[str] = set()
        self._verse = ""
        self._is_translation = False
        self._repeat = ""

    def _add(self, number: int, text: str) -> None:
        if text.strip() and not self._number:
            self._number = number
        self._parts.append(text)

    def _end_line(self, is_comment: bool = False) -> None:
        if self._number:
            text = " ".join("".join(self._parts).split())
            self.lines.append(SourceLine(self._number, text, is_comment or self._is_translation))
        self._parts = []
        self._number = 0

    def _open(self, event: _Event) -> None:
        if event.value in ("verse", "instrument"):
            self._verse = event.attributes.get("name", "verse")
            self._is_translation = self._verse in self._with_chords
            if not self._is_translation:
                self.lines.append(SourceLine(event.number, f"{{start_of_part: {self._verse}}}"))
        elif event.value == "chord":
            self._add(event.number, marked(_symbol(event.attributes)))
            self._with_chords.add(self._verse)
        elif event.value == "lines" and event.attributes.get("repeat"):
            self._repeat = event.attributes["repeat"]
            self._add(event.number, "|: ")
        elif event.value in ("br", "comment"):
            self._end_line()

    def take(self, event: _Event) -> None:
        """Take the next event."""
        if event.kind == "opens":
            self._open(event)
        elif event.kind == "text":
            self._add(event.number, event.value)
        elif event.value in ("lines", "line", "comment"):
            if self._repeat and event.value == "lines":
                self._add(event.number, f" :| x{self._repeat}")
                self._repeat = ""
            self._end_line(is_comment=event.value == "comment")


def source_of_openlyrics(text: str) -> Source:
    """Return the lines of an OpenLyrics file with its transposition, and the order of its verses."""
    events = _events(text)
    verses = _Verses()
    is_inside = False
    for event in events:
        if event.kind != "text" and event.value == "lyrics":
            is_inside = event.kind == "opens"
        elif is_inside:
            verses.take(event)

    lines = [in_plain_characters(line) for line in verses.lines]
    number, semitones = _content(events, "transposition")
    if semitones.strip():
        lines.insert(0, SourceLine(number, f"{{transpose: {semitones.strip()}}}"))
    return Source(lines, "OpenLyrics", tuple(_content(events, "verseOrder")[1].split()))
