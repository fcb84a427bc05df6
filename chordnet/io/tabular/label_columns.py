"""Which columns of a table hold the chords' times, and in what unit.

A header settles this. Without one, each way to read the numbers is a ``Reading``, and the one is taken whose chords
follow each other and which leaves no column unexplained. Where two are equally good, the user is asked for a header.
"""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from chordnet.errors import InputError, warn
from chordnet.io.tabular import columns
from chordnet.io.tabular.chord_names import chord_column, harte_labels, part_columns
from chordnet.io.tabular.tables import Column, Table
from chordnet.io.tabular.time_units import chosen_unit, possible_units
from chordnet.theory.symbols import read_symbol

MAX_OVERLAP = 0.1  # seconds; up to here an overlap is taken for rounding

# Choosing a reading
_MOST_NUMERIC_COLUMNS = 12  # in a table with no header
_MIN_CHAINED = 0.5  # the share of chords that must end where the next begins
_CHAINED_MARGIN = 0.1  # a reading whose share is this near to the best is its rival
_END_TOLERANCE = 0.2  # of the audio's length, for the end of a rival reading
_SAME_TIME = 0.011  # seconds; two decimals may be rounded either way
_LARGEST_COUNT = 12  # of a column such as the beat in the bar

# Choosing a unit
_SHORTEST_USUAL_CHORD = 0.2  # seconds
_LONGEST_USUAL_CHORD = 20.0  # seconds
_IMPLAUSIBLE_CHORD = 200  # seconds; whole numbers this far apart are in another unit
_IMPLAUSIBLE_FACTOR = 8  # so are labels this many times as long as their audio,
_IMPLAUSIBLE_MARGIN = 5  # and this many seconds more
_CLOSE_FIT = 0.03  # of the audio's length; this tells 44.1 kHz from 48 kHz

# Reporting the columns that are not read
_MIN_RIVAL_CHORD_SHARE = 0.8  # of the cells in a second column of chords
_FILE_SUFFIX = re.compile(r"\.[a-z\d]{3,4}$")
_ROMAN_OUTPUT = re.compile(  # the cells that --roman adds
    r"""
      [b\#]? [IViv]+ .*               # a numeral: bVII7
    | [A-G][b\#]? [ ] (major|minor)   # a key: F# minor
    | major | minor                   # the rest of a key that was split at its space
    | [NX-]                           # no chord, or no key
    """,
    re.VERBOSE,
)


class Reading(NamedTuple):
    """One way to read a table's times. Its values are in the columns' own unit, which is usually seconds.

    Attributes:
        start: The column of starts.
        other: The column of ends or durations. Without one, each chord lasts until the next starts.
        lasts: Whether ``other`` holds durations.
    """

    start: Column
    other: Column | None = None
    lasts: bool = False

    def __str__(self) -> str:
        if self.other is None:
            return f"{self.start} as starts"
        return f"{self.start} as starts and {self.other} as {'durations' if self.lasts else 'ends'}"

    @property
    def ends(self) -> np.ndarray:
        """Each row's end (rows,). With no column for them, these are the starts."""
        if self.other is None:
            return self.start.numbers
        origin = self.start.numbers if self.lasts else 0
        return self.other.numbers + origin

    def gaps(self) -> np.ndarray:
        """The time from each chord's end to the next one's start. Repeated rows and points do not count."""
        spans = np.stack([self.start.numbers, self.ends], axis=1)
        starts, ends = np.unique(spans, axis=0).T
        is_region = ends > starts
        return starts[is_region][1:] - ends[is_region][:-1]

    @property
    def is_possible(self) -> bool:
        """Whether no chord ends before it starts or overlaps the next. Starts without ends must rise."""
        if self.other is None:
            return bool((np.diff(self.start.numbers) > 0).all())
        if (self.ends < self.start.numbers - MAX_OVERLAP).any():
            return False
        return not (self.gaps() < -MAX_OVERLAP - 1e-9).any()

    @property
    def chained(self) -> float:
        """The share of chords that end where the next begins, or that of points if it is larger.

        It is 0 if the reading is impossible.
        """
        if not self.is_possible:
            return 0.0

        gaps = self.gaps()
        meeting = float(np.mean(np.abs(gaps) <= MAX_OVERLAP)) if len(gaps) else 0.0
        points = 0.0 if self.lasts else float(np.mean(self.ends == self.start.numbers))
        return max(points, meeting)


def _is_complete(column: Column) -> bool:
    """Whether every row has a number in this column."""
    return not np.isnan(column.numbers).any()


def _is_explained(column: Column, reading: Reading) -> bool:
    """Whether a numeric column that a reading leaves over says nothing more about the chords' times."""
    numbers = column.numbers
    durations = reading.ends - reading.start.numbers
    repeats_times = any(np.allclose(numbers, times, atol=_SAME_TIME) for times in (durations, reading.ends))

    is_small_count = columns.is_whole(numbers) and 1 <= numbers.min() <= numbers.max() <= _LARGEST_COUNT
    is_bar_number = columns.is_whole(numbers) and bool((np.diff(numbers) >= 0).all())
    return repeats_times or columns.is_share(numbers) or is_small_count or is_bar_number or np.ptp(numbers) == 0


def _paired_readings(complete: list[Column]) -> list[Reading]:
    """Every pair of columns as starts and ends, and then as starts and durations."""
    pairs = list(itertools.permutations(complete, 2))
    with_ends = [Reading(start, end) for start, end in pairs]
    with_durations = [Reading(start, duration, lasts=True) for start, duration in pairs]

    if len(complete) > 2:  # bars 1, 2, 3 and a beat that is always 1 would meet as starts and durations do
        with_durations = [reading for reading in with_durations if not columns.is_running_index(reading.start.numbers)]
    return with_ends + with_durations


def _candidates(complete: list[Column], plain: Reading, before_chord: list[Column]) -> Iterator[list[Reading]]:
    """Yield groups of rival readings, from the likeliest kind to the least. ``plain`` is that of a .lab file."""
    paired = _paired_readings(complete)
    most_chained = max(reading.chained for reading in paired)
    looks_like_lab = len(before_chord) == 2 or len(complete) == 2

    # Chords that follow each other without a gap: in the usual columns, or else in any.
    if looks_like_lab and plain.chained >= _MIN_CHAINED:
        yield [plain]
    needed = max(_MIN_CHAINED, most_chained - _CHAINED_MARGIN)
    yield [reading for reading in paired if reading.chained >= needed]

    # Chords with gaps between them.
    if looks_like_lab and len(before_chord) != 1 and plain.is_possible:
        yield [plain]

    # Starts alone: a column that rises, or else the only one before the chord.
    onsets = [Reading(column) for column in complete]
    yield [reading for reading in onsets if reading.is_possible and np.ptp(reading.start.numbers)]
    if len(before_chord) == 1:
        yield [Reading(before_chord[0])]


def _explaining_every_column(readings: list[Reading], complete: list[Column], chord: Column) -> list[Reading]:
    """Keep the readings that account for each numeric column.

    A column that a rival reading uses is taken to hold the same times, perhaps in beats.
    """
    used = [column for reading in readings for column in (reading.start, reading.other)]

    def explains(reading: Reading, column: Column) -> bool:
        is_trailing = reading.start.place < chord.place < column.place
        return column in used or is_trailing or _is_explained(column, reading)

    return [reading for reading in readings if all(explains(reading, column) for column in complete)]


def _choose(table: Table, readings: list[Reading], duration: float | None) -> Reading:
    """Pick one of several rival readings, or raise if nothing tells them apart."""

    def times_of(reading: Reading) -> tuple[bytes, bytes]:
        return reading.start.numbers.tobytes(), reading.ends.round(2).tobytes()

    rivals = columns.without_copies(readings, key=times_of)
    if len(rivals) > 1 and duration is not None:
        rivals = columns.prefer(rivals, lambda reading: abs(reading.ends.max() / duration - 1) < _END_TOLERANCE)

    # Row numbers and beats are whole, and seconds seldom are.
    rivals = columns.prefer(rivals, lambda reading: not columns.is_running_index(reading.start.numbers))
    rivals = columns.prefer(rivals, lambda reading: not columns.is_whole(reading.start.numbers))

    if len(rivals) > 1:
        raise InputError(
            f"{table.where(0)}: its times can be read in two ways: {columns.either(map(str, rivals))}. "
            "To choose, add a header that names the columns in seconds (start, end, chord)"
        )
    return rivals[0]


def _infer_reading(table: Table, numeric: list[Column], chord: Column, duration: float | None) -> Reading:
    """Find the times in a table whose header does not name them."""
    before_chord = [column for column in numeric if column.place < chord.place]
    for column in before_chord[:2]:
        table.times(column)  # raises, with the line, for a cell that is no time

    complete = [column for column in numeric if _is_complete(column)] or numeric[:1]
    if len(complete) > _MOST_NUMERIC_COLUMNS:
        raise InputError(f"{table.where(0)}: {len(complete)} numbers in a row; add a header (start, end, chord)")
    if len(complete) == 1:
        return Reading(complete[0])

    usual_columns = before_chord if len(before_chord) == 2 else complete
    plain = Reading(usual_columns[0], usual_columns[1])

    for candidates in _candidates(complete, plain, before_chord):
        rivals = _explaining_every_column(candidates, complete, chord)
        if not rivals:
            continue
        reading = _choose(table, rivals, duration)

        # Two numbers before the chord are a start and an end, even with a mistake in them, unless one counts the rows.
        has_start_and_end = len(before_chord) == 2 and not columns.is_running_index(before_chord[0].numbers)
        return plain if reading.other is None and has_start_and_end else reading

    if len(complete) > 2:
        raise InputError(
            f"{table.where(0)}: {len(complete)} numbers beside the chord; add a header (start, end, chord)"
        )
    return plain  # what is wrong with it is later told with its line


def _find_reading(table: Table, chord: Column, parts: dict[str, Column], duration: float | None) -> Reading:
    """Find the times by their headings, or else by their values."""
    # "Position" can be a time, while the other headings of that role count beats.
    positions = [column for column in table.named("position") if (column.name or "").lower().startswith("pos")]
    if starts := table.named("start") or positions:
        if ends := table.named("end"):
            return Reading(starts[0], ends[0])
        durations = table.named("duration")
        return Reading(starts[0], durations[0] if durations else None, lasts=True)

    if musical := table.named("musical"):
        raise InputError(f"{table.path}: {musical[0]} is in beats, bars or ticks, and no column is in seconds")

    naming = [chord, *parts.values()]
    numeric = [column for column in table.columns if column.is_numeric and column not in naming]
    if not numeric:
        raise InputError(f"{table.where(0)}: expected a time and a chord")
    return _infer_reading(table, numeric, chord, duration)


def _units_by_audio(reading: Reading, end: float, duration: float) -> dict[str, float]:
    """The units in which labels that stop at ``end`` fit audio of ``duration`` seconds."""
    units = possible_units(reading.start)
    if reading.other is None:  # the last chord starts somewhere in the second half
        return {name: unit for name, unit in units.items() if duration / 2 <= unit * end <= duration + MAX_OVERLAP}

    fitting = {name: unit for name, unit in units.items() if columns.fits_audio(unit * end, duration)}
    close = {name: unit for name, unit in fitting.items() if abs(unit * end / duration - 1) < _CLOSE_FIT}
    return close or fitting


def _units_by_chord_length(reading: Reading, median_length: float) -> dict[str, float]:
    """The units in which the chords have a usual length. Milliseconds win whenever they are among these."""
    units = {
        name: unit
        for name, unit in possible_units(reading.start).items()
        if _SHORTEST_USUAL_CHORD <= unit * median_length <= _LONGEST_USUAL_CHORD
    }
    if "milliseconds" in units:
        return {"milliseconds": units["milliseconds"]}
    return units


def _infer_unit(table: Table, reading: Reading, duration: float | None) -> float:
    """The unit of times whose heading gives none: seconds, unless that makes no sense and one other unit does."""
    starts = reading.start.numbers
    end = float(np.nanmax([starts, reading.ends]))
    changes = np.unique(np.append(starts, end))
    median_length = float(np.median(np.diff(changes))) if end > starts.min() else 0.0

    if duration:
        is_too_long = end > _IMPLAUSIBLE_FACTOR * duration + _IMPLAUSIBLE_MARGIN
    else:
        is_too_long = median_length >= _IMPLAUSIBLE_CHORD and columns.is_whole(starts)
    if not is_too_long and not reading.start.heading.counted:
        return 1.0

    units = _units_by_audio(reading, end, duration) if duration else _units_by_chord_length(reading, median_length)
    return chosen_unit(table, reading.start, units)


def _starts_and_ends(table: Table, reading: Reading, duration: float | None) -> tuple[np.ndarray, np.ndarray]:
    """Convert a reading to starts and ends (rows,) in seconds. A row with no end has its start there."""
    unit = reading.start.heading.unit
    other = reading.other
    if other is None:
        starts = reading.start.numbers * (unit or _infer_unit(table, reading, duration))
        return starts, starts.copy()

    other_times = table.times(other, optional=bool(other.name))
    if not reading.lasts:  # starts are in the unit of their ends, but need not be in that of durations
        unit = unit or other.heading.unit
    unit = unit or _infer_unit(table, reading, duration)

    starts = reading.start.numbers * unit
    origin = starts if reading.lasts else 0
    ends = other_times * (other.heading.unit or unit) + origin
    return starts, np.where(np.isnan(ends), starts, ends)


def _holds_file_names(column: Column) -> bool:
    """Sonic Annotator writes the audio file's name in the first column."""
    return column.place == 0 and column.share(_FILE_SUFFIX.search) == 1 and not column.is_numeric


def _is_rival_chord_column(column: Column, chord: Column) -> bool:
    """Whether a column with a heading may be the one that the user meant, in place of ``chord``."""
    if (chord.name or "").lower() == "chord" or (column.name or "").lower() in ("key", "symbol", "roman"):
        return False
    return column.heading.role in (None, "chord") and column.share(read_symbol) >= _MIN_RIVAL_CHORD_SHARE


def _report_unused(table: Table, reading: Reading, chord: Column, parts: dict[str, Column]) -> None:
    """Warn of columns that are not read, though they may say something about the chords."""
    used = (reading.start, reading.other, chord, *parts.values())
    for column in table.columns:
        if column in used or not column.filled:
            continue

        if _holds_file_names(column):
            if len(set(column.filled)) > 1:
                raise InputError(f"{table.path}: it has the chords of several files, in {column}; split it")
        elif column.is_numeric:
            if not column.name and _is_complete(column) and not _is_explained(column, reading):
                warn(f"{table.path}: {column} is not read. A header (start, end, chord) says which are")
        elif column.name:
            if _is_rival_chord_column(column, chord):
                warn(f"{table.path}: the chords are those of {chord}, not of {column}. To choose, name one 'chord'")
                return
        elif column.place > chord.place and column.share(_ROMAN_OUTPUT.fullmatch) < 1:
            warn(f"{table.path}: {column}, with {column.filled[0][:40]!r}, is not read. A header says which are")


def chord_rows(table: Table, duration: float | None) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """Read a table as timed chords.

    Args:
        table: A table with at least one row.
        duration: The length of the audio in seconds, if it is known. It helps to choose the columns and their unit.

    Returns:
        The starts (rows,) and ends (rows,) in seconds, and the labels in Harte's syntax, all in the table's order.
        A row with no end has its start there.
    """
    chord = chord_column(table)
    parts = part_columns(table, chord)
    reading = _find_reading(table, chord, parts, duration)

    table.times(reading.start)  # raises, with the line, for a start that is no time
    labels = harte_labels(table, chord, parts)
    starts, ends = _starts_and_ends(table, reading, duration)

    _report_unused(table, reading, chord, parts)
    return starts, ends, labels
