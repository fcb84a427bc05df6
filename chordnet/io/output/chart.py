"""Lead sheets as text: chordnet's own chart, and ChordPro."""

from __future__ import annotations

import itertools
from typing import NamedTuple

from chordnet.io.output.bars import Bar, in_bars, in_lines, metre_of, opening_key
from chordnet.io.output.results import Result
from chordnet.io.songbook.chordpro_names import chordpro_definitions, chordpro_name
from chordnet.io.text import clock
from chordnet.theory.chords import NO_CHORD, UNKNOWN
from chordnet.theory.keys import Key, roman_with_bass
from chordnet.theory.metre import tempo
from chordnet.theory.symbols import to_symbol

PUSH = "^"  # before a chord that comes in half a beat early
_CHORDS_A_LINE = 8  # in free time
_NARROWEST_BAR = 6  # characters
_PAGE_WIDTH = 80  # characters


class _FreeLine(NamedTuple):
    """A line of chords in free time, with the start of the first in seconds."""

    start: float
    names: list[str]
    labels: list[str]


def _chord_name(label: str, numeral_key: Key | None) -> str:
    """A chord's symbol or, if a key is given, its Roman numeral in that key."""
    if numeral_key is None or label in (NO_CHORD, UNKNOWN):
        return to_symbol(label)
    return roman_with_bass(label, numeral_key)


def _free_lines(result: Result, numeral_key: Key | None = None) -> list[_FreeLine]:
    played = [segment for segment in result.segments if segment.label != NO_CHORD]
    if not played:
        return [_FreeLine(0.0, [to_symbol(NO_CHORD)], [NO_CHORD])]

    lines = []
    for first in range(0, len(played), _CHORDS_A_LINE):
        segments = played[first : first + _CHORDS_A_LINE]
        labels = [segment.label for segment in segments]
        names = [_chord_name(label, numeral_key) for label in labels]
        lines.append(_FreeLine(segments[0].start, names, labels))
    return lines


def _bar_text(bar: Bar, numeral_key: Key | None) -> str:
    """Chords of equal length share the bar. Otherwise a slash holds a chord for one more beat."""
    is_even = len({chord.beats for chord in bar.chords}) == 1 and not bar.is_pick_up
    words = [f"({bar.metre})"] if bar.metre else []
    for chord in bar.chords:
        push = PUSH if chord.pushed else ""
        words.append(push + _chord_name(chord.label, numeral_key))
        if not is_even:
            words += ["/"] * (chord.beats - 1)
    return " ".join(words)


def _line_heading(first: Bar, key_so_far: Key | None) -> str:
    """What stands over the line that begins with this bar. For most lines it is empty."""
    marks = []
    if first.section:
        marks.append(f"[{first.section}]")
    if first.key and first.key != key_so_far:
        marks.append(f"Key: {first.key}")
    if first.is_pick_up:
        marks.append("Pick-up:")
    return "  ".join(marks)


def _bar_row(cells: list[str], widths: list[int]) -> str:
    padded = [cell.ljust(width) for cell, width in zip(cells, widths, strict=False)]
    return "| " + " | ".join(padded) + " |"


def _column_widths(lines: list[list[str]]) -> list[int]:
    """Widths in characters that hold every cell, so that the bar lines of the whole chart stand below each other.

    All columns are equally wide if that fits the page. Otherwise each is as wide as its own longest cell.
    """
    columns = itertools.zip_longest(*lines, fillvalue="")
    own_widths = [max(_NARROWEST_BAR, *map(len, column)) for column in columns]
    equal_widths = [max(own_widths)] * len(own_widths)

    fits_page = all(len(_bar_row(cells, equal_widths)) <= _PAGE_WIDTH for cells in lines)
    return equal_widths if fits_page else own_widths


def _bar_rows(bars: list[Bar], key: Key | None, roman: bool) -> list[str]:
    """The rows of a chart that opens in ``key``."""
    headings = []
    lines = []
    for line in in_lines(bars):
        headings.append(_line_heading(line[0], key))
        key = line[0].key or key  # a key changes only at the start of a line
        lines.append([_bar_text(bar, key if roman else None) for bar in line])

    widths = _column_widths(lines)
    rows: list[str] = []
    for heading, cells in zip(headings, lines, strict=True):
        if heading:
            rows += ["", heading] if rows else [heading]
        rows.append(_bar_row(cells, widths))
    return rows


def _chart_heading(result: Result, key: Key | None) -> str:
    facts = [f"Key: {key or 'none'}"]
    if result.beats:
        facts.append(f"Tempo: {tempo(result.beats):.0f} beats a minute")
        facts.append(f"Metre: {metre_of(result)}")
    else:
        facts.append("Free time: no steady pulse")

    if result.capo:
        facts.append(f"Capo: {result.capo}")
    if result.tuning and abs(result.tuning - 440) >= 2:
        facts.append(f"Tuning: A = {result.tuning:.0f} Hz")
    return "    ".join(facts)


def as_chart(result: Result, *, roman: bool = False) -> str:
    """A chart with four bars to a line or, if there are no beats, with the chords in free time.

    With ``roman``, the chords are Roman numerals in the key that the chart last named.
    """
    if result.beats:
        bars = in_bars(result)
        key = opening_key(result, bars)
        rows = _bar_rows(bars, key, roman)
    else:
        key = result.key
        lines = _free_lines(result, key if roman else None)
        rows = ["  ".join([clock(line.start), *line.names]) for line in lines]
    return "\n".join([result.title, _chart_heading(result, key), "", *rows, ""])


def _grid_bar(bar: Bar) -> str:
    """A bar of a grid has a cell for each beat, and a dot holds the chord."""
    return " ".join(chordpro_name(chord.label) + " ." * (chord.beats - 1) for chord in bar.chords)


def _grid(lines: list[list[Bar]]) -> list[str]:
    most_bars = max(len(line) for line in lines)
    most_beats = max(bar.beats for line in lines for bar in line)
    rows = ["| " + " | ".join(map(_grid_bar, line)) + " |" for line in lines]
    return [f"{{start_of_grid: {most_bars}x{most_beats}}}", *rows, "{end_of_grid}"]


def _grids(bars: list[Bar], key: Key | None) -> list[str]:
    """The rows of a grid for each section and each key, in a song that opens in ``key``."""
    passages: list[list[list[Bar]]] = []
    for line in in_lines(bars):
        if not passages or line[0].section or line[0].key:
            passages.append([])
        passages[-1].append(line)

    rows = []
    for lines in passages:
        first = lines[0][0]
        rows.append("")
        if first.key and first.key != key:
            key = first.key
            rows.append(f"{{key: {key.symbol}}}")
        if first.section or first.is_pick_up:
            rows.append(f"{{comment: {first.section or 'Pick-up'}}}")
        rows += _grid(lines)
    return rows


def as_chordpro(result: Result) -> str:
    """A ChordPro file, with its bars in grids or, if there are no beats, with lines of chords."""
    bars = in_bars(result) if result.beats else []
    key = opening_key(result, bars)

    title = result.title.replace("{", "(").replace("}", ")")  # a brace would end the directive
    rows = [f"{{title: {title}}}"]
    if key:
        rows.append(f"{{key: {key.symbol}}}")
    if result.capo:
        rows.append(f"{{capo: {result.capo}}}")
    rows += chordpro_definitions(segment.label for segment in result.segments)

    if result.beats:
        rows.append(f"{{time: {metre_of(result)}}}")
        rows.append(f"{{tempo: {tempo(result.beats):.0f}}}")
        rows += _grids(bars, key)
    else:
        rows.append("{comment: Free time}")
        for line in _free_lines(result):
            rows.append(" ".join(f"[{chordpro_name(label)}]" for label in line.labels))
    return "\n".join([*rows, ""])
