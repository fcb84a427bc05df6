"""Lead sheets as text: chordnet's own chart, and ChordPro."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from chordnet.io.output.bars import Bar, in_bars, in_lines, metre_of, opening_key
from chordnet.io.output.results import Result
from chordnet.io.text import clock
from chordnet.theory.chords import NO_CHORD
from chordnet.theory.keys import Key
from chordnet.theory.metre import tempo
from chordnet.theory.symbols import to_symbol

PUSH = "^"  # before a chord that comes in half a beat early
_CHORDS_A_LINE = 8  # in free time
_BAR_WIDTHS = (6, 17)  # a line then fits 80 columns; a rare longer bar pushes the rest aside


class _FreeLine(NamedTuple):
    """A line of chords in free time, with the start of the first in seconds."""

    start: float
    symbols: list[str]


def _free_lines(result: Result) -> list[_FreeLine]:
    played = [segment for segment in result.segments if segment.label != NO_CHORD]
    if not played:
        return [_FreeLine(0.0, [to_symbol(NO_CHORD)])]

    lines = []
    for first in range(0, len(played), _CHORDS_A_LINE):
        segments = played[first : first + _CHORDS_A_LINE]
        lines.append(_FreeLine(segments[0].start, [to_symbol(segment.label) for segment in segments]))
    return lines


def _bar_text(bar: Bar) -> str:
    """Chords of equal length share the bar. Otherwise a slash holds a chord for one more beat."""
    is_even = len({chord.beats for chord in bar.chords}) == 1 and not bar.is_pick_up
    words = [f"({bar.metre})"] if bar.metre else []
    for chord in bar.chords:
        push = PUSH if chord.pushed else ""
        words.append(push + to_symbol(chord.label))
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


def _bar_rows(bars: list[Bar], key: Key | None) -> list[str]:
    """The rows of a chart that opens in ``key``."""
    lengths = [len(_bar_text(bar)) for bar in bars]
    width = int(np.clip(np.quantile(lengths, 0.97, method="higher"), *_BAR_WIDTHS))

    rows: list[str] = []
    for line in in_lines(bars):
        if heading := _line_heading(line[0], key):
            rows += ["", heading] if rows else [heading]
        key = line[0].key or key
        rows.append("| " + " | ".join(_bar_text(bar).ljust(width) for bar in line) + " |")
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


def as_chart(result: Result) -> str:
    """A chart with four bars to a line or, if there are no beats, with the chords in free time."""
    if result.beats:
        bars = in_bars(result)
        key = opening_key(result, bars)
        rows = _bar_rows(bars, key)
    else:
        key = result.key
        rows = ["  ".join([clock(line.start), *line.symbols]) for line in _free_lines(result)]
    return "\n".join([result.title, _chart_heading(result, key), "", *rows, ""])


def _grid_bar(bar: Bar) -> str:
    """A bar of a grid has a cell for each beat, and a dot holds the chord."""
    return " ".join(to_symbol(chord.label) + " ." * (chord.beats - 1) for chord in bar.chords)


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

    if result.beats:
        rows.append(f"{{time: {metre_of(result)}}}")
        rows.append(f"{{tempo: {tempo(result.beats):.0f}}}")
        rows += _grids(bars, key)
    else:
        rows.append("{comment: Free time}")
        for line in _free_lines(result):
            rows.append(" ".join(f"[{symbol}]" for symbol in line.symbols))
    return "\n".join([*rows, ""])
