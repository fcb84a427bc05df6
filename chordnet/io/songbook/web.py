"""The text of a web page, or of a piece of one, with the chords that its tags point out."""

from __future__ import annotations

import html
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

from chordnet.io.songbook.source import CHORD_OPENS, SourceLine, marked
from chordnet.io.songbook.words import ANY_SPELLING, Kind, Word, chords_among, words_of

_TAG = re.compile(r"<!--|<[!?][^<>]*+>|<(?P<closes>/?)(?P<name>[a-zA-Z][\w:-]*+)(?P<attributes>(?:[\s/][^<>]*+)?)>")
_IS_HTML = re.compile(r"</[a-zA-Z][a-zA-Z1-6]{0,20}>|(?i:<(?:br ?/?|html|body|pre|div|p|!doctype html)[ >])")
_CLASS = re.compile(r"""class=["']?([^"'>]*)""")
_CHORD_CLASS = re.compile(r"(?i)chord|acorde|akk?ord|accord|cifra|crd")
_CHORD_ATTRIBUTE = re.compile(r"""data-(?:chord|name)=["']([^"']{1,30})["']""")

_BREAKS = {"br", "p", "div", "pre", "tr", "li", "table", "section", "article", "h1", "h2", "h3", "h4", "h5", "h6"}
_CELLS = {"td", "th"}
_HIDDEN = {"script", "style", "title", "select", "nav", "svg", "template", "rp"}
_CHORD_TAGS = {"rt", "chord"}
_LONGEST_CHORD = 30  # characters
_MOST_PIECES = 6  # of text in one chord, as in C<sup>7</sup>/<i>E</i>


class _Tag(NamedTuple):
    name: str
    closes: bool
    attributes: str


@dataclass
class _Text:
    """A run of text on one line of the file. ``style`` is the tag and class of an element that holds just a chord."""

    number: int
    text: str
    is_preformatted: bool
    style: str | None = None


def is_html(text: str) -> bool:
    """Whether the text has tags of HTML."""
    return bool(_IS_HTML.search(text))


def _end_of_hidden(text: str, start: int, closing: str, missing: set[str]) -> int:
    """Where ``closing`` ends, or ``start`` if it never comes. Then it joins ``missing``, and is not sought again."""
    found = None if closing in missing else re.compile(closing, re.IGNORECASE).search(text, start)
    if found is None:
        missing.add(closing)
        return start
    return found.end()


def _pieces(text: str) -> Iterator[tuple[int, _Tag | str]]:
    """Tags and the text between them, each with its line. Comments, scripts and menus are left out."""
    number = 1
    place = 0
    missing: set[str] = set()
    while tag := _TAG.search(text, place):
        start = tag.start()
        end = tag.end()
        name = (tag["name"] or "").lower()
        if tag[0] == "<!--":
            end = _end_of_hidden(text, end, "-->", missing)
        elif name in _HIDDEN and not tag["closes"]:
            end = _end_of_hidden(text, end, f"</{name}>", missing)

        yield number, text[place:start]
        number += text.count("\n", place, start)
        if name:
            yield number, _Tag(name, bool(tag["closes"]), tag["attributes"])
        number += text.count("\n", start, end)
        place = end
    yield number, text[place:]


def _lone_chord(text: str) -> Word | None:
    words = words_of(text, ANY_SPELLING) if 0 < len(text.strip()) <= _LONGEST_CHORD else []
    return words[0] if len(words) == 1 and words[0].kind in (Kind.CHORD, Kind.MISSPELT) else None


class _Page:
    """Collects a page's runs of text. A run of None ends a line."""

    def __init__(self) -> None:
        self.runs: list[_Text | None] = []
        self.chord_styles: set[str] = set()
        self._open: dict[str, list[tuple[int, _Tag]]] = {}  # by name: the first run of each open element
        self._has_text = False
        self._has_tags = False

    def _append(self, number: int, text: str, style: str | None = None) -> None:
        self.runs.append(_Text(number, text, bool(self._open.get("pre")), style))
        self._has_text = self._has_text or bool(text.strip())

    def _end_line(self, number: int, keeps_blank: bool) -> None:
        if self._has_text or keeps_blank:
            self._append(number, "")
            self.runs.append(None)
        self._has_text = False

    def add_text(self, number: int, text: str) -> None:
        """The file's own line breaks count too, since a piece of a page may have lost its ``pre``."""
        for offset, line in enumerate(text.split("\n")):
            if offset:
                self._end_line(number + offset - 1, keeps_blank=not self._has_tags)
                self._has_tags = False
            if line:
                self._append(number + offset, html.unescape(line))

    def add_tag(self, number: int, tag: _Tag) -> None:
        """Open or close an element."""
        self._has_tags = True
        if not tag.closes:
            self._open.setdefault(tag.name, []).append((len(self.runs), tag))
        elif self._open.get(tag.name):
            self._close(number, *self._open[tag.name].pop())

        if tag.name in _BREAKS:
            self._end_line(number, keeps_blank=tag.name == "br")
        elif tag.name in _CELLS and tag.closes:
            self._append(number, "\t")

    def _close(self, number: int, first: int, tag: _Tag) -> None:
        """If the element holds one chord, make that one run, and note whether its style is surely that of chords."""
        if not 0 <= len(self.runs) - first <= _MOST_PIECES:
            return
        inside = [run for run in self.runs[first:] if run is not None]
        if len(inside) < len(self.runs) - first or tag.name == "pre":
            return

        text = "".join(run.text for run in inside)
        classes = _CLASS.search(tag.attributes)
        style = f"{tag.name} {classes[1] if classes else ''}"
        is_named = tag.name in _CHORD_TAGS or bool(_CHORD_CLASS.search(style))

        chord = _lone_chord(text)
        in_attribute = _CHORD_ATTRIBUTE.search(tag.attributes)
        if in_attribute and _lone_chord(in_attribute[1]) and not chord:
            self.runs.insert(first, _Text(number, marked(in_attribute[1]), bool(self._open.get("pre"))))
            self._has_text = True
        elif chord and (is_named or tag.name not in _BREAKS):
            if inside[0].style in self.chord_styles and len(inside) == 1:
                return
            del self.runs[first:]
            self._append(number, text, style)
            if is_named or chord.is_firm:
                self.chord_styles.add(style)


def _line(runs: list[_Text], chord_styles: set[str]) -> SourceLine:
    parts = []
    for run in runs:
        symbol = run.text.strip()
        parts.append(run.text.replace(symbol, marked(symbol)) if run.style in chord_styles else run.text)

    with_text = [run for run in runs if run.text.strip()] or runs
    return SourceLine(with_text[0].number, "".join(parts), is_aside=not with_text[0].is_preformatted)


def _has_chords(line: SourceLine) -> bool:
    return CHORD_OPENS in line.text or any(word.is_firm for word in chords_among(words_of(line.text, ANY_SPELLING)))


def lines_of_html(text: str) -> list[SourceLine]:
    """Return the lines that a browser would show.

    An element that holds one chord is marked as a chord, if its class says so or others like it hold sure chords. So
    a bold first letter is not. If the page has chords in a ``pre`` element, all outside of those is set aside.
    """
    page = _Page()
    for number, piece in _pieces(text):
        if isinstance(piece, _Tag):
            page.add_tag(number, piece)
        else:
            page.add_text(number, piece)

    lines = []
    runs: list[_Text] = []
    for run in [*page.runs, None]:
        if run is not None:
            runs.append(run)
        elif runs:
            lines.append(_line(runs, page.chord_styles))
            runs = []

    if any(_has_chords(line) for line in lines if not line.is_aside):
        return lines
    return [line._replace(is_aside=False) for line in lines]
