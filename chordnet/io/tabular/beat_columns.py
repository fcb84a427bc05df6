"""Which columns of a table are the beats' times, and which tell the bars."""

from __future__ import annotations

import re

import numpy as np

from chordnet.errors import InputError, warn
from chordnet.io.tabular import columns
from chordnet.io.tabular.tables import Column, Table
from chordnet.io.tabular.time_units import chosen_unit, possible_units

_BAR_AND_BEAT = re.compile(r"(\d+)[.:|](\d{1,2})(?:[.:|]0+)?")
_PLACE_OF = re.compile(r"\d{1,2}/\d{1,2}")  # 3/4 for the third of four
_YES, _NO = ("true", "yes", "downbeat", "db", "d", "x", "*"), ("false", "no", "beat", "b", "br", "")
_USUAL_BEAT, _LONGEST_BEAT = (0.2, 1.6), 12.0  # seconds
_RWC_STEP, _RWC_DOWNBEAT = 48, 384  # RWC gives a beat's place in ticks, with a code for the first


def _of_positions(numbers: np.ndarray) -> np.ndarray:
    """Counted from 0 if zeros lead to 1 and then to 2. Otherwise 1 is the downbeat, also among zeros and ones."""
    from_zero = ((numbers[:-2] == 0) & (numbers[1:-1] == 1) & (numbers[2:] == 2)).sum()
    return numbers == (0 if 2 * from_zero > (numbers == 1).sum() - 1 and from_zero else 1)


def _places_after_bars(column: Column) -> np.ndarray | None:
    """From cells such as 3.1, for bar 3 and beat 1; -1 for any other cell."""
    pairs = np.array(
        [found.groups() if (found := _BAR_AND_BEAT.fullmatch(x)) else (-1, -1) for x in column.cells], float
    )
    bars, places = pairs[pairs[:, 0] >= 0].T
    if len(bars) < 0.8 * len(pairs) or not columns.counts_in_bars(places) or places.min() != 1:
        return None
    return pairs[:, 1] if np.mean((np.diff(bars) == 1) == (places[1:] == 1)) >= 0.9 else None


def _counts_bars_in_fractions(numbers: np.ndarray) -> bool:
    """As in 7.0, 7.25, 7.5. Steps of a half are rather times, at 120 beats a minute."""
    steps = np.diff(numbers)
    is_fraction = np.abs(steps[:, None] - [1 / 3, 1 / 4, 1 / 6]).min(1) < 0.002
    return len(steps) > 4 and bool(is_fraction.all()) and bool((numbers % 1 == 0).any())


def _downbeats(column: Column) -> np.ndarray | None:
    """What a column says of the bars, if its values say anything."""
    words = [cell.lower().partition(",")[0] for cell in column.cells]  # ASAP adds the metre and key: db,3/4,-2
    numbers = column.numbers
    if all(word in _YES + _NO for word in words):
        return np.isin(words, _YES)
    if (places := _places_after_bars(column)) is not None:
        return places == 1
    if column.share(_PLACE_OF.fullmatch) == 1 and len(set(words)) > 1:
        return np.array([word.startswith("1/") for word in words])
    known = numbers[np.isfinite(numbers)]
    if not len(known):
        return None
    if _RWC_DOWNBEAT in known and ((known % _RWC_STEP == 0) | (known == -1)).all() and known.max() == _RWC_DOWNBEAT:
        return numbers == _RWC_DOWNBEAT
    if columns.counts_in_bars(known) or (np.isin(known, (0, 1)).all() and not columns.is_bar_number(numbers)):
        return _of_positions(numbers)
    return None


def _of_bar_numbers(column: Column) -> np.ndarray | None:
    """The first row begins a bar if that bar is as long as the next. Numbers may also stand on downbeats alone."""
    numbers = column.numbers
    if _counts_bars_in_fractions(numbers):
        return numbers % 1 == 0
    if len(column.filled) < len(numbers) and columns.is_running_index(numbers[np.isfinite(numbers)]):
        return np.isfinite(numbers)
    if np.isnan(numbers).any() or not columns.is_bar_number(numbers):
        return None
    starts = np.flatnonzero(np.diff(numbers)) + 1
    is_whole_bar = len(starts) < 2 or starts[0] >= starts[1] - starts[0]
    return np.isin(np.arange(len(numbers)), [0, *starts] if is_whole_bar else starts)


def _rises(column: Column) -> bool:
    steps = np.diff(column.numbers[np.isfinite(column.numbers)])
    return column.is_numeric and len(steps) > 0 and bool(np.mean(steps > 0) > 0.9)


def _time_column(table: Table) -> Column:
    if named := table.named("start"):
        return named[0]
    rising = [x for x in table.columns if _rises(x) and _downbeats(x) is None and 2 * len(x.filled) > len(x.cells)]
    rising = [
        column for column in rising if not columns.is_running_index(column.numbers[-len(column.filled) + 1 :])
    ] or rising
    rising = [column for column in rising if not _counts_bars_in_fractions(column.numbers)] or rising
    rising = list({column.numbers.tobytes(): column for column in reversed(rising)}.values())[::-1]  # a point's end
    steps = {column: float(np.nanmedian(np.diff(column.numbers))) for column in rising}
    rising = [column for column in rising if steps[column] <= _LONGEST_BEAT] or rising
    ends = [b for a in rising for b in rising if np.mean(np.isclose(a.numbers[1:], b.numbers[:-1], atol=1e-3)) > 0.8]
    rising = [column for column in rising if column not in ends] or rising
    if len(rising) > 1:
        raise InputError(
            f"{table.path}: the beats' times are {columns.either(map(str, rising))}. "
            "To choose, give one the heading 'time'"
        )
    return rising[0] if rising else table.columns[0]


def _unit(table: Table, column: Column, times: np.ndarray) -> float:
    period = float(np.median(np.diff(np.unique(times))))
    if column.heading.unit or (period <= _LONGEST_BEAT and not column.heading.counted):
        return column.heading.unit or 1.0
    units = {
        name: unit for name, unit in possible_units(column).items() if _USUAL_BEAT[0] <= unit * period <= _USUAL_BEAT[1]
    }
    if not units and not column.heading.counted:
        raise InputError(f"{table.path}: its beats are {period:g} apart, which is neither seconds nor milliseconds")
    return chosen_unit(table, column, units)


def _bars(table: Table, time: Column) -> np.ndarray | None:
    others = [column for column in table.columns if column is not time and column.filled]
    others.sort(key=lambda column: column.heading.role not in ("downbeat", "position"))
    if readings := [downbeats for column in others if (downbeats := _downbeats(column)) is not None]:
        # Of two columns of flags, as in POP909, one may mark the half bars too.
        return min((x for x in readings if x.any() and not (x & ~readings[0]).any()), key=np.sum, default=readings[0])
    counters = [
        column for column in others if not np.allclose(np.diff(column.numbers), np.diff(time.numbers), atol=0.01)
    ]
    found = {column: downbeats for column in counters if (downbeats := _of_bar_numbers(column)) is not None}
    for column in others:
        is_plain = column in found or len(set(column.filled)) == 1 or _rises(column) or columns.is_share(column.numbers)
        if not is_plain and (not column.name or column.heading.role in ("position", "bar", "downbeat")):
            warn(f"{table.path}: {column} does not count the beats in a bar, and is not read")
    return next(iter(found.values()), None)


def beat_rows(table: Table) -> tuple[np.ndarray, np.ndarray | None]:
    """Each row's time in seconds and, if the table tells, whether it begins a bar."""
    column = _time_column(table)
    times, widths = table.times(column), [len(row.cells) for row in table.rows]
    if widths[0] < min(widths[1:]) and times[0] >= times[1]:
        raise InputError(f"{table.where(0)}: it has no time")
    if len(np.unique(times)) < 2:
        raise InputError(f"{table.path}: a beat file needs at least two different times")
    return times * _unit(table, column, times), _bars(table, column)
