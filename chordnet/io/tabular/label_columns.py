"""Which columns of a table are a chord's times and its name."""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from chordnet.errors import InputError, warn
from chordnet.io.tabular import columns
from chordnet.io.tabular.tables import Column, Table
from chordnet.io.tabular.time_units import chosen_unit, possible_units
from chordnet.theory.chords import NO_CHORD, UNKNOWN
from chordnet.theory.symbols import read_symbol, to_harte

MAX_OVERLAP = 0.1  # seconds; up to here an overlap is taken for rounding
_NOTE = re.compile(r"[A-G][b#♭♯]*")
_NUMBERED_QUALITIES = ("5", "6", "7", "9", "11", "13", "69")
_QUALITY_WORDS = {"major": "maj", "minor": "min", "diminished": "dim", "augmented": "aug", "dominant": "7", "M": "maj"}
_BLANK = ("", "-", "none", "nan", "null", "n/a")
_HARMLESS = re.compile(r"[b#]?[IViv]+.*|[A-G][b#]? (major|minor)|major|minor|[NX-]")  # what --roman adds
_USUAL_CHORD = (0.2, 20.0)  # seconds
_MOST_NUMBERS = 12  # columns, in a table with no header


class Reading(NamedTuple):
    """``other`` holds ends or, if ``lasts``, durations. Without it the starts are onsets."""

    start: Column
    other: Column | None = None
    lasts: bool = False

    def __str__(self) -> str:
        if self.other is None:
            return f"{self.start} as starts"
        return f"{self.start} as starts and {self.other} as {'durations' if self.lasts else 'ends'}"

    @property
    def ends(self) -> np.ndarray:
        starts = self.start.numbers
        return starts if self.other is None else self.other.numbers + (starts if self.lasts else 0)

    def gaps(self) -> np.ndarray:
        """From each chord's end to the next one's start. Repeated rows and points do not count."""
        spans = np.unique(np.stack([self.start.numbers, self.ends], 1), axis=0)
        spans = spans[spans[:, 1] > spans[:, 0]]
        return spans[1:, 0] - spans[:-1, 1]

    @property
    def is_possible(self) -> bool:
        if self.other is None:
            return bool((np.diff(self.start.numbers) > 0).all())
        is_backwards = (self.ends < self.start.numbers - MAX_OVERLAP).any()
        return not is_backwards and not (self.gaps() < -MAX_OVERLAP - 1e-9).any()

    @property
    def chained(self) -> float:
        """The share of chords that end where the next begins, or are points; 0 if the reading is impossible."""
        gaps, points = self.gaps(), 0.0 if self.lasts else float(np.mean(self.ends == self.start.numbers))
        return self.is_possible * max(points, float(np.mean(np.abs(gaps) <= MAX_OVERLAP)) if len(gaps) else 0.0)


def _is_explained(column: Column, reading: Reading) -> bool:
    """Whether a column that a reading leaves over says nothing more of the chords."""
    numbers, lengths = column.numbers, reading.ends - reading.start.numbers
    repeats_times = any(np.allclose(numbers, x, atol=0.011) for x in (lengths, reading.ends))
    is_small_count = columns.is_whole(numbers) and 1 <= numbers.min() <= numbers.max() <= 12
    is_bar = columns.is_whole(numbers) and bool((np.diff(numbers) >= 0).all())
    return repeats_times or columns.is_share(numbers) or is_small_count or is_bar or np.ptp(numbers) == 0


def _choose(table: Table, readings: list[Reading], duration: float | None) -> Reading:
    distinct = list({(x.start.numbers.tobytes(), x.ends.round(2).tobytes()): x for x in reversed(readings)}.values())
    if len(distinct) > 1 and duration is not None:
        distinct = [x for x in distinct if abs(x.ends.max() / duration - 1) < 0.2] or distinct
    distinct = [x for x in distinct if not columns.is_running_index(x.start.numbers)] or distinct
    distinct = [x for x in distinct if not columns.is_whole(x.start.numbers)] or distinct  # beats are whole
    if len(distinct) > 1:
        raise InputError(
            f"{table.where(0)}: its times can be read in two ways: {columns.either(map(str, distinct[::-1]))}. "
            "To choose, add a header that names the columns in seconds (start, end, chord)"
        )
    return distinct[0]


def _plausible(whole: list[Column], plain: Reading, before: list[Column]) -> Iterator[list[Reading]]:
    """Readings of the columns that have no gap, from the likeliest kind to the least. ``before`` precede the chord."""
    pairs = [Reading(a, b, lasts) for lasts in (False, True) for a, b in itertools.permutations(whole, 2)]
    if len(whole) > 2:  # bars 1, 2, 3 and a beat that is always 1 would meet as starts and durations do
        pairs = [x for x in pairs if not (x.lasts and columns.is_running_index(x.start.numbers))]
    is_usual, best = len(before) == 2 or len(whole) == 2, max(reading.chained for reading in pairs)
    if is_usual and plain.chained >= 0.5:
        yield [plain]
    yield [reading for reading in pairs if reading.chained >= max(0.5, best - 0.1)]
    if is_usual and len(before) != 1 and plain.is_possible:  # chords with gaps between them
        yield [plain]
    yield [onsets for onsets in map(Reading, whole) if onsets.is_possible and np.ptp(onsets.start.numbers)]
    if len(before) == 1:
        yield [Reading(before[0])]


def _leaving_nothing(readings: list[Reading], whole: list[Column], chord: Column) -> list[Reading]:
    """Those under which no column is a riddle. One that a rival reading uses is the same times, perhaps in beats."""
    used = [column for reading in readings for column in (reading.start, reading.other)]

    def explains(reading: Reading, column: Column) -> bool:
        is_afterthought = column.place > chord.place > reading.start.place
        return column in used or is_afterthought or _is_explained(column, reading)

    return [reading for reading in readings if all(explains(reading, column) for column in whole)]


def _inferred(table: Table, numeric: list[Column], chord: Column, duration: float | None) -> Reading:
    """For a table with no header."""
    before = [column for column in numeric if column.place < chord.place]
    for column in before[:2]:
        table.times(column)  # raises, with the line, for a cell that is no time
    whole = [column for column in numeric if not np.isnan(column.numbers).any()] or numeric[:1]
    if len(whole) > _MOST_NUMBERS:
        raise InputError(f"{table.where(0)}: {len(whole)} numbers in a row; add a header (start, end, chord)")
    if len(whole) == 1:
        return Reading(whole[0])
    first, second, *_ = before if len(before) == 2 else whole
    plain = Reading(first, second)
    for readings in _plausible(whole, plain, before):
        if explained := _leaving_nothing(readings, whole, chord):
            reading = _choose(table, explained, duration)
            is_doubtful = reading.other is None and len(before) == 2 and not columns.is_running_index(before[0].numbers)
            return plain if is_doubtful else reading
    if len(whole) > 2:
        raise InputError(f"{table.where(0)}: {len(whole)} numbers beside the chord; add a header (start, end, chord)")
    return plain  # what is wrong with it is told with its line


def _unit(table: Table, reading: Reading, duration: float | None) -> float:
    """For times whose heading gives none. Seconds, unless that makes no sense and one other unit does."""
    starts, end = reading.start.numbers, float(np.nanmax([reading.start.numbers, reading.ends]))
    usual = float(np.median(np.diff(np.unique(np.append(starts, end))))) if end > starts.min() else 0.0
    too_long = end > 8 * duration + 5 if duration else usual >= 200 and columns.is_whole(starts)
    if not (too_long or reading.start.heading.counted):
        return 1.0
    units = possible_units(reading.start)
    if duration and reading.other:
        fitting = {name: unit for name, unit in units.items() if columns.fits_audio(unit * end, duration)}
        units = {name: unit for name, unit in fitting.items() if abs(unit * end / duration - 1) < 0.03} or fitting
    elif duration:
        units = {name: unit for name, unit in units.items() if 0.5 * duration <= unit * end <= duration + MAX_OVERLAP}
    else:
        units = {name: unit for name, unit in units.items() if _USUAL_CHORD[0] <= unit * usual <= _USUAL_CHORD[1]}
    if "milliseconds" in units and not duration:
        units = {"milliseconds": units["milliseconds"]}
    return chosen_unit(table, reading.start, units)


def _is_quality(cell: str) -> bool:
    if cell[0].isdigit() and cell.replace(".", "").replace(",", "").isdigit():
        return cell in _NUMBERED_QUALITIES
    return cell.lower() in _BLANK or (not _NOTE.fullmatch(cell) and _joined("C", cell) is not None)


def _joined(root: str, quality: str) -> str | None:
    words = re.split(r"[\s_-]+(?=[^\W\d]|7)", quality.lstrip(":"))
    short = "".join(_QUALITY_WORDS.get(word, _QUALITY_WORDS.get(word.lower(), word)) for word in words).replace(
        "77", "7"
    )
    return read_symbol(f"{root}:{short}") or (None if short[:1] in "b#" else read_symbol(root + short))


def _chord_column(table: Table) -> Column:
    def share(column: Column) -> float:
        return column.share(lambda cell: read_symbol(cell) not in (None, UNKNOWN))

    named, roots = table.named("chord"), table.named("root")
    if roots and not any(share(column) >= 0.5 for column in named):
        return roots[0]
    if named:
        return next((column for column in named if share(column) >= 0.5), named[0])
    texts = [column for column in table.columns if column.filled and not column.is_numeric]
    if not texts:
        raise InputError(f"{table.path}: it has times but no chords")
    return max(
        texts, key=lambda column: (share(column) >= 0.5, 2 * len(column.filled) > len(column.cells), -column.place)
    )


def _parts(table: Table, chord: Column) -> dict[str, Column]:
    """The columns that complete a chord: its quality, extension and bass."""
    parts = {role: found[0] for role in ("quality", "extension", "bass") if (found := table.named(role))}
    unnamed = [x for x in table.columns if x is not chord and x.filled and not x.name]
    if chord.share(lambda cell: _NOTE.fullmatch(cell) or read_symbol(cell) == NO_CHORD) < 1:
        parts.pop("quality", None)
        unnamed = [column for column in unnamed if column.place == chord.place + 1]
    for column in [x for x in unnamed if not x.is_numeric or x.place == chord.place + 1]:
        if "quality" not in parts and column.share(_is_quality) >= 0.5 + 0.4 * column.is_numeric:
            parts["quality"] = column
        elif "quality" in parts and "bass" not in parts and column.share(lambda x: _NOTE.fullmatch(x.lstrip("/"))) == 1:
            parts["bass"] = column
    return parts


def _label(chord: str, parts: dict[str, str], notation: str | None) -> str:
    filled = {role: cell for role, cell in parts.items() if cell.lower() not in _BLANK}
    quality = "min" if parts.get("quality") == "-" else filled.get("quality")
    extension, bass = filled.get("extension"), filled.get("bass")
    if not chord or (label := read_symbol(chord)) == UNKNOWN:
        return UNKNOWN
    if label == NO_CHORD:
        return NO_CHORD
    if quality and _NOTE.fullmatch(chord):
        chord = _joined(chord, quality) or f"{chord} {quality}"
    elif quality:
        chord = f"{chord} {quality}"
    if extension:
        chord = chord.replace(":", "") + (extension if extension in ("6", "7") else f"({extension.strip('()')})")
    label = to_harte(chord, notation)
    return label if not bass or "/" in label else to_harte(f"{label}/{bass.lstrip('/')}")


def _labels(table: Table, chord: Column, parts: dict[str, Column]) -> list[str]:
    notation = "english" if any(read_symbol(cell) and cell[:2] not in ("Do", "N") for cell in chord.filled) else None
    labels = []
    for row, cell in enumerate(chord.cells):
        try:
            labels.append(_label(cell, {role: column.cells[row] for role, column in parts.items()}, notation))
        except InputError as error:
            raise InputError(f"{table.where(row)}: {error}") from None
    return labels


def _report_unused(table: Table, reading: Reading, chord: Column, parts: dict[str, Column]) -> None:
    """Columns that may say something of the chords, and are not read."""
    for column in table.columns:
        if column in (reading.start, reading.other, chord, *parts.values()) or not column.filled:
            continue
        if (
            column.place == 0
            and column.share(lambda cell: re.search(r"\.[a-z\d]{3,4}$", cell)) == 1
            and not column.is_numeric
        ):
            if len(set(column.filled)) > 1:
                raise InputError(f"{table.path}: it has the chords of several files, in {column}; split it")
        elif column.is_numeric:
            if not column.name and not np.isnan(column.numbers).any() and not _is_explained(column, reading):
                warn(f"{table.path}: {column} is not read. A header (start, end, chord) says which are")
        elif column.name:
            is_chord = column.share(read_symbol) >= 0.8 and column.name.lower() not in ("key", "symbol", "roman")
            if is_chord and (chord.name or "").lower() != "chord" and column.heading.role in (None, "chord"):
                warn(f"{table.path}: the chords are those of {chord}, not of {column}. To choose, name one 'chord'")
                return
        elif column.place > chord.place and column.share(_HARMLESS.fullmatch) < 1:
            warn(f"{table.path}: {column}, with {column.filled[0][:40]!r}, is not read. A header says which are")


def chord_rows(table: Table, duration: float | None) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """Each row's start and end in seconds, and its label. A row with no end has its start there."""
    chord = _chord_column(table)
    parts = _parts(table, chord)
    starts = table.named("start") or [x for x in table.named("position") if (x.name or "").lower().startswith("pos")]
    if starts:
        ends, durations = table.named("end"), table.named("duration")
        reading = Reading(starts[0], next(iter(ends + durations), None), lasts=not ends)
    elif musical := table.named("musical"):
        raise InputError(f"{table.path}: {musical[0]} is in beats, bars or ticks, and no column is in seconds")
    elif numeric := [x for x in table.columns if x.is_numeric and x is not chord and x not in parts.values()]:
        reading = _inferred(table, numeric, chord, duration)
    else:
        raise InputError(f"{table.where(0)}: expected a time and a chord")
    times, others = table.times(reading.start), np.full(len(table.rows), np.nan)
    labels, unit = _labels(table, chord, parts), reading.start.heading.unit
    if reading.other:
        unit = unit or reading.other.heading.unit if not reading.lasts else unit
        others = table.times(reading.other, optional=bool(reading.other.name))
    times = times * (unit := unit or _unit(table, reading, duration))
    if reading.other:
        others = others * (reading.other.heading.unit or unit) + (times if reading.lasts else 0)
    _report_unused(table, reading, chord, parts)
    return times, np.where(np.isnan(others), times, others), labels
