"""Lead sheets as text: chordnet's own chart, and ChordPro."""

from __future__ import annotations

import numpy as np

from chordnet.io.output.bars import Bar, in_bars, in_lines, metre_of
from chordnet.io.output.results import Result
from chordnet.io.text import clock
from chordnet.theory.chords import NO_CHORD
from chordnet.theory.keys import Key
from chordnet.theory.metre import tempo
from chordnet.theory.symbols import to_symbol

PUSH = "^"
_CHORDS_A_LINE = 8  # in free time
_BAR_WIDTHS = (6, 17)  # a line then fits 80 columns; a rare longer bar pushes the rest aside


def _opening_key(result: Result, bars: list[Bar]) -> Key | None:
    return next((bar.key for bar in bars if bar.key), result.key)


def _free_lines(result: Result) -> list[list[tuple[float, str]]]:
    chords = [(s.start, to_symbol(s.label)) for s in result.segments if s.label != NO_CHORD] or [(0.0, "N.C.")]
    return [chords[first : first + _CHORDS_A_LINE] for first in range(0, len(chords), _CHORDS_A_LINE)]


def _bar_text(bar: Bar) -> str:
    """Chords of equal length share the bar. Otherwise a slash holds a chord for one more beat."""
    is_even = len({chord.beats for chord in bar.chords}) == 1 and not bar.is_pick_up
    words = [f"({bar.metre})"] if bar.metre else []
    for chord in bar.chords:
        words.append(f"{PUSH if chord.pushed else ''}{to_symbol(chord.label)}")
        if not is_even:
            words += ["/"] * (chord.beats - 1)
    return " ".join(words)


def _rows(bars: list[Bar], opening: Key | None) -> list[str]:
    lines = in_lines(bars)
    rows: list[str] = []
    texts = [[_bar_text(bar) for bar in line] for line in lines]
    width = int(
        np.clip(np.quantile([len(cell) for line in texts for cell in line], 0.97, method="higher"), *_BAR_WIDTHS)
    )
    for line, text in zip(lines, texts, strict=True):
        marks = [f"[{line[0].section}]"] if line[0].section else []
        if line[0].key and line[0].key != opening:
            marks.append(f"Key: {line[0].key}")
        opening = line[0].key or opening
        if line[0].is_pick_up:
            marks.append("Pick-up:")
        if marks:
            rows += ["", "  ".join(marks)] if rows else ["  ".join(marks)]
        rows.append("| " + " | ".join(cell.ljust(width) for cell in text) + " |")
    return rows


def as_chart(result: Result) -> str:
    """Four bars a line; or, with no beats, the chords in free time."""
    bars = in_bars(result) if result.beats else []
    key = _opening_key(result, bars)
    heading = [f"Key: {key or 'none'}"]
    if result.beats:
        heading += [f"Tempo: {tempo(result.beats):.0f} beats a minute", f"Metre: {metre_of(result)}"]
        rows = _rows(bars, key)
    else:
        heading.append("Free time: no steady pulse")
        rows = [f"{clock(x[0][0])}  {'  '.join(name for _, name in x)}" for x in _free_lines(result)]
    if result.capo:
        heading.append(f"Capo: {result.capo}")
    if result.tuning and abs(result.tuning - 440) >= 2:
        heading.append(f"Tuning: A = {result.tuning:.0f} Hz")
    return "\n".join([result.title, "    ".join(heading), "", *rows, ""])


def _grid(lines: list[list[Bar]], beats: int) -> list[str]:
    """A grid has a cell for each beat, and a dot holds the chord."""
    rows = []
    for line in lines:
        cells = [" ".join(to_symbol(chord.label) + " ." * (chord.beats - 1) for chord in bar.chords) for bar in line]
        rows.append("| " + " | ".join(cells) + " |")
    return [f"{{start_of_grid: {max(map(len, lines))}x{beats}}}", *rows, "{end_of_grid}"]


def as_chordpro(result: Result) -> str:
    bars = in_bars(result) if result.beats else []
    key = _opening_key(result, bars)
    rows = [f"{{title: {result.title.replace('{', '(').replace('}', ')')}}}"]
    if key:
        rows.append(f"{{key: {key.symbol}}}")
    if result.capo:
        rows.append(f"{{capo: {result.capo}}}")
    if not result.beats:
        lines = [" ".join(f"[{name}]" for _, name in line) for line in _free_lines(result)]
        return "\n".join([*rows, "{comment: Free time}", *lines, ""])
    rows += [f"{{time: {metre_of(result)}}}", f"{{tempo: {tempo(result.beats):.0f}}}"]
    passages: list[list[list[Bar]]] = []
    for line in in_lines(bars):
        if not passages or line[0].section or line[0].key:
            passages.append([])
        passages[-1].append(line)
    for passage in passages:
        first = passage[0][0]
        rows.append("")
        if first.key and first.key != key:
            key = first.key
            rows.append(f"{{key: {key.symbol}}}")
        if first.section or first.is_pick_up:
            rows.append(f"{{comment: {first.section or 'Pick-up'}}}")
        rows += _grid(passage, max(bar.beats for line in passage for bar in line))
    return "\n".join([*rows, ""])
