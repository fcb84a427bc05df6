"""Which column of a table holds the beats' times, and which tells where the bars begin."""

from __future__ import annotations

import re

import numpy as np

from chordnet.errors import InputError, warn
from chordnet.io.tabular import columns
from chordnet.io.tabular.tables import Column, Table
from chordnet.io.tabular.time_units import chosen_unit, possible_units

_BAR_AND_BEAT = re.compile(  # 3.1, 3:1 or 3|1|000, for the first beat of bar 3
    r"""
    (?P<bar> \d+ ) [.:|] (?P<beat> \d{1,2} )
    (?: [.:|] 0+ )?  # a sequencer's ticks, which are 0 on a beat
    """,
    re.VERBOSE,
)
_POSITION_OF_TOTAL = re.compile(r"\d{1,2}/\d{1,2}")  # 3/4 for the third of four
_DOWNBEAT_WORDS = ("true", "yes", "downbeat", "db", "d", "x", "*")
_OTHER_BEAT_WORDS = ("false", "no", "beat", "b", "br", "")

_SHORTEST_USUAL_BEAT = 0.2  # seconds
_LONGEST_USUAL_BEAT = 1.6  # seconds
_LONGEST_BEAT = 12.0  # seconds; times that are further apart are in another unit

# RWC gives a beat's position in ticks, with codes for the downbeat and for a position that is not known.
_RWC_STEP = 48
_RWC_DOWNBEAT = 384
_RWC_UNKNOWN = -1

_BAR_FRACTIONS = (1 / 3, 1 / 4, 1 / 6)  # steps of a half are rather times, at 120 beats a minute
_FRACTION_TOLERANCE = 0.002  # bars; a third is written as 0.333
_MIN_FRACTION_STEPS = 5

# The share of the rows that must agree, since real files have slips.
_MIN_BAR_AND_BEAT_SHARE = 0.8  # cells of the form bar.beat
_MIN_NEW_BAR_SHARE = 0.9  # the bar goes up exactly when the beat is 1
_MIN_RISING_SHARE = 0.9  # a time is later than the one before
_MIN_ENDS_SHARE = 0.8  # an end is the next row's start


def _finite(numbers: np.ndarray) -> np.ndarray:
    return numbers[np.isfinite(numbers)]


def _downbeats_of_positions(positions: np.ndarray) -> np.ndarray:
    """Beats count from 0 if zeros usually lead to 1 and then 2. Otherwise 1 is the downbeat, also in a flag column."""
    is_zero_one_two = (positions[:-2] == 0) & (positions[1:-1] == 1) & (positions[2:] == 2)
    runs_from_zero = np.count_nonzero(is_zero_one_two)
    ones = np.count_nonzero(positions == 1)

    counts_from_zero = runs_from_zero > 0 and runs_from_zero >= ones / 2
    return positions == (0 if counts_from_zero else 1)


def _downbeats_of_bar_and_beat(column: Column) -> np.ndarray | None:
    """Read cells such as 3.1, for bar 3 and beat 1. None if the column is not of this form."""
    matches = [_BAR_AND_BEAT.fullmatch(cell) for cell in column.cells]
    bars = np.array([match["bar"] for match in matches if match], float)
    positions = np.array([match["beat"] for match in matches if match], float)
    if len(bars) < _MIN_BAR_AND_BEAT_SHARE * len(matches):
        return None
    if not columns.counts_in_bars(positions) or positions.min() != 1:
        return None

    is_new_bar = np.diff(bars) == 1
    is_first_beat = positions[1:] == 1
    if np.mean(is_new_bar == is_first_beat) < _MIN_NEW_BAR_SHARE:
        return None
    return np.array([match is not None and int(match["beat"]) == 1 for match in matches])


def _is_rwc(numbers: np.ndarray) -> bool:
    if _RWC_DOWNBEAT not in numbers or numbers.max() != _RWC_DOWNBEAT:
        return False
    return bool(((numbers % _RWC_STEP == 0) | (numbers == _RWC_UNKNOWN)).all())


def _marked_downbeats(column: Column) -> np.ndarray | None:
    """The downbeats (rows,) by a column of words, flags or positions in the bar. None for any other column."""
    words = [cell.lower().partition(",")[0] for cell in column.cells]  # ASAP adds the metre and key: db,3/4,-2
    if all(word in _DOWNBEAT_WORDS + _OTHER_BEAT_WORDS for word in words):
        return np.isin(words, _DOWNBEAT_WORDS)

    downbeats = _downbeats_of_bar_and_beat(column)
    if downbeats is not None:
        return downbeats
    if column.share(_POSITION_OF_TOTAL.fullmatch) == 1 and len(set(words)) > 1:  # a constant 3/4 is the metre
        return np.array([word.startswith("1/") for word in words])

    known = _finite(column.numbers)
    if len(known) == 0:
        return None
    if _is_rwc(known):
        return column.numbers == _RWC_DOWNBEAT

    are_flags = np.isin(known, (0, 1)).all() and not columns.is_bar_number(column.numbers)
    if are_flags or columns.counts_in_bars(known):
        return _downbeats_of_positions(column.numbers)
    return None


def marks_beats(column: Column) -> bool:
    """Whether a column tells downbeats from other beats, by words, flags or positions in the bar."""
    return _marked_downbeats(column) is not None


def _counts_bars_in_fractions(numbers: np.ndarray) -> bool:
    """Whether the numbers are bars with a fraction for the beat, as in 7.0, 7.25, 7.5."""
    steps = np.diff(numbers)
    errors = np.abs(steps[:, None] - _BAR_FRACTIONS).min(axis=1)
    are_fractions = len(steps) >= _MIN_FRACTION_STEPS and bool((errors < _FRACTION_TOLERANCE).all())
    return are_fractions and bool((numbers % 1 == 0).any())


def _downbeats_of_bar_numbers(column: Column) -> np.ndarray | None:
    """The downbeats (rows,) by a column that numbers the bars. None for any other column."""
    numbers = column.numbers
    if _counts_bars_in_fractions(numbers):
        return numbers % 1 == 0

    numbers_only_downbeats = len(column.filled) < len(numbers) and columns.is_running_index(_finite(numbers))
    if numbers_only_downbeats:
        return np.isfinite(numbers)
    if np.isnan(numbers).any() or not columns.is_bar_number(numbers):
        return None

    bar_starts = np.flatnonzero(np.diff(numbers)) + 1
    downbeats = np.zeros(len(numbers), bool)
    downbeats[bar_starts] = True
    # A first bar that is shorter than the second is a pickup.
    downbeats[0] = len(bar_starts) < 2 or bar_starts[0] >= bar_starts[1] - bar_starts[0]
    return downbeats


def _rises(column: Column) -> bool:
    steps = np.diff(_finite(column.numbers))
    return column.is_numeric and len(steps) > 0 and bool(np.mean(steps > 0) > _MIN_RISING_SHARE)


def _may_be_times(column: Column) -> bool:
    is_mostly_filled = len(column.filled) > len(column.cells) / 2
    return _rises(column) and _marked_downbeats(column) is None and is_mostly_filled


def _counts_rows(column: Column) -> bool:
    """Whether a column is a running index. Its first filled cell is passed over, since that may be a title."""
    return columns.is_running_index(column.numbers[-len(column.filled) + 1 :])


def _holds_ends_of(ends: Column, starts: Column) -> bool:
    """Whether each row of ``ends`` has the time that ``starts`` has in the next row."""
    meets_next = np.isclose(starts.numbers[1:], ends.numbers[:-1], atol=1e-3)
    return bool(np.mean(meets_next) > _MIN_ENDS_SHARE)


def _time_column(table: Table) -> Column:
    """Find the times by their heading, or else as the one rising column that is nothing else."""
    if named := table.named("start"):
        return named[0]

    rising = [column for column in table.columns if _may_be_times(column)]
    rising = columns.prefer(rising, lambda column: not _counts_rows(column))
    rising = columns.prefer(rising, lambda column: not _counts_bars_in_fractions(column.numbers))
    rising = columns.without_copies(rising, key=lambda column: column.numbers.tobytes())  # a point's start and end
    rising = columns.prefer(rising, lambda column: np.nanmedian(np.diff(column.numbers)) <= _LONGEST_BEAT)

    ends = [column for column in rising if any(_holds_ends_of(column, starts) for starts in rising)]
    rising = columns.prefer(rising, lambda column: column not in ends)

    # A heading such as "beats" usually stands over positions in the bar, but over times if they rise.
    rising = columns.prefer(rising, lambda column: (column.name or "").lower() in ("beat", "beats"))

    if len(rising) > 1:
        raise InputError(
            f"{table.path}: the beats' times are {columns.either(map(str, rising))}. "
            "To choose, give one the heading 'time'"
        )
    return rising[0] if rising else table.columns[0]


def _unit(table: Table, column: Column, times: np.ndarray) -> float:
    """The unit's length in seconds: as the heading says, or else such that the beats have a plausible tempo."""
    if column.heading.unit:
        return column.heading.unit

    period = float(np.median(np.diff(np.unique(times))))
    if period <= _LONGEST_BEAT and not column.heading.counted:
        return 1.0

    units = {
        name: unit
        for name, unit in possible_units(column).items()
        if _SHORTEST_USUAL_BEAT <= unit * period <= _LONGEST_USUAL_BEAT
    }
    if not units and not column.heading.counted:
        raise InputError(f"{table.path}: its beats are {period:g} apart, which is neither seconds nor milliseconds")
    return chosen_unit(table, column, units)


def _sparsest_marking(markings: list[np.ndarray]) -> np.ndarray:
    """The first marking, or a sparser one within it. Of POP909's two columns of flags, one marks half bars too."""
    first = markings[0]
    within_first = [marking for marking in markings if marking.any() and not (marking & ~first).any()]
    return min(within_first, key=np.sum, default=first)


def _warn_if_meant_for_bars(table: Table, column: Column) -> None:
    """Warn of a column that could not be read, unless it is plainly a constant, a time or a confidence."""
    is_harmless = len(set(column.filled)) == 1 or _rises(column) or columns.is_share(column.numbers)
    may_tell_bars = not column.name or column.heading.role in ("position", "bar", "downbeat")
    if may_tell_bars and not is_harmless:
        warn(f"{table.path}: {column} does not count the beats in a bar, and is not read")


def _downbeats(table: Table, time_column: Column) -> np.ndarray | None:
    """The downbeats (rows,) by a column that marks them, or else by one that numbers the bars."""
    others = [column for column in table.columns if column is not time_column and column.filled]
    others.sort(key=lambda column: column.heading.role not in ("downbeat", "position"))  # those so named come first

    markings = [marking for marking in map(_marked_downbeats, others) if marking is not None]
    if markings:
        return _sparsest_marking(markings)

    numberings = []
    for column in others:
        follows_times = np.allclose(np.diff(column.numbers), np.diff(time_column.numbers), atol=0.01)
        downbeats = None if follows_times else _downbeats_of_bar_numbers(column)
        if downbeats is None:
            _warn_if_meant_for_bars(table, column)
        else:
            numberings.append(downbeats)
    return numberings[0] if numberings else None


def beat_rows(table: Table) -> tuple[np.ndarray, np.ndarray | None]:
    """Read a table of at least two rows as beats.

    Returns:
        Each row's time (rows,) in seconds, and whether it begins a bar (rows,), or None if the table does not tell.
    """
    column = _time_column(table)
    times = table.times(column)

    # A first row that has lost its time is short, and its position in the bar stands where the time should.
    widths = [len(row.cells) for row in table.rows]
    if widths[0] < min(widths[1:]) and times[0] >= times[1]:
        raise InputError(f"{table.where(0)}: it has no time")
    if len(np.unique(times)) < 2:
        raise InputError(f"{table.path}: a beat file needs at least two different times")

    unit = _unit(table, column, times)
    return times * unit, _downbeats(table, column)
