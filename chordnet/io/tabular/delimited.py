"""Finds the header and the data in delimited text, among titles, comments and other rows."""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np

from chordnet.io.tabular.columns import counts_in_bars, read_heading
from chordnet.io.text import Row, read_rows, seconds, separator_of, split_cells
from chordnet.theory.symbols import read_symbol

_BROKEN_NUMBER = re.compile(
    r"""
      nan | -?inf | null
    | \#n/a | \#[a-z/0]+[!?]     # a spreadsheet's error: #N/A, #DIV/0!
    | [\d.,]+ [^\d\s]{1,2} \d*   # a slip after the first digit: 1.o5
    | [^\d\s] [.,] \d+           # a slip in the first digit: O.5
    """,
    re.VERBOSE | re.IGNORECASE,
)
_HEADING_WITH_UNIT = re.compile(r"\S+(?: [(\[]\S+)?")  # "start", "start (ms)" or "start [ms]"

_TYPICAL_ROWS = 3  # the last rows with a time, which are far from any title
_HEADER_ROWS = 3  # the first rows, in which a header is looked for before the commas are decided
_WIDTH_ROWS = 200  # the last rows, whose widths are looked at
_LONGEST_BEAT = 12  # seconds


def _rejoin_brackets(row: Row) -> Row:
    """Make a label such as C:7(9,13) whole again, after it was split at its commas."""
    cells: list[str] = []
    for cell in row.cells:
        is_bracket_open = bool(cells) and cells[-1].count("(") > cells[-1].count(")")
        if is_bracket_open:
            cells[-1] = f"{cells[-1].rstrip(',')},{cell}"
        else:
            cells.append(cell)
    return Row(row.line, cells)


def _time_flags(row: Row) -> list[bool]:
    """For each cell, whether it can be read as a time."""
    return [seconds(cell) is not None for cell in row.cells]


def _typical_row(rows: Sequence[Row]) -> Row | None:
    """A row that shows what the data look like: of the last few with a time, the one with the most times."""
    timed = [row for row in rows if any(seconds(cell) is not None for cell in row.cells)]
    return max(timed[-_TYPICAL_ROWS:], key=lambda row: sum(_time_flags(row)), default=None)


def _is_data(row: Row, typical: Row) -> bool:
    """Whether a row is data, even with a mistake in it. A title such as "1999 by somebody" is not."""
    is_time = _time_flags(row)
    expects_time = _time_flags(typical)
    width = len(row.cells)
    usual_width = len(typical.cells)

    if all(is_time):
        return True
    if not any(is_time):
        return width == usual_width == 1 and bool(_BROKEN_NUMBER.fullmatch(row.cells[0]))

    is_narrow_enough = width <= usual_width + 1
    has_chord = any(read_symbol(cell) for cell in row.cells)
    has_enough_times = sum(is_time) >= sum(expects_time) > 1
    if is_narrow_enough and (has_chord or has_enough_times):
        return True

    lacks_a_time = any(expected and not given for given, expected in zip(is_time, expects_time, strict=False))
    if lacks_a_time:
        has_mistake = any(not cell or _BROKEN_NUMBER.fullmatch(cell) for cell in row.cells)
        ends_like_numbers = all(expects_time) and is_time[-1]
        return width == usual_width and (has_mistake or ends_like_numbers)
    return sum(expects_time) > 1 or is_narrow_enough


def _as_header(cells: Sequence[str], typical: Row, separator: str) -> list[str] | None:
    """The headings in a row's cells, or None if they do not name the data's columns."""
    if separator == " ":
        cells = _HEADING_WITH_UNIT.findall(" ".join(cells))
        if len(cells) > len(typical.cells) + 1:
            return None

    names_a_role = any(read_heading(cell).role for cell in cells)
    is_wide_enough = len(cells) >= min(2, len(typical.cells))
    return list(cells) if names_a_role and is_wide_enough else None


def _comment_above(text: str, row: Row, separator: str) -> list[str]:
    """The cells of a comment on the line above ``row``, unless it is a setting such as "# metre: 3/4"."""
    line = text.split("\n")[row.line - 2].strip() if row.line > 1 else ""
    if not line.startswith("#") or ":" in line:
        return []

    is_hash_a_heading = separator != " " and line[1:2] == separator  # as in REAPER's "#,Name,Start"
    return split_cells(line if is_hash_a_heading else line.lstrip("# "), separator)


def _find_header(text: str, above: Sequence[Row], first: Row, typical: Row, separator: str) -> list[str] | None:
    """The nearest row above the data that names columns, or else a comment there that does."""
    candidates = [row.cells for row in reversed(above)]
    comment = _comment_above(text, first, separator)
    if len(comment) >= len(typical.cells):
        candidates.append(comment)

    for cells in candidates:
        if header := _as_header(cells, typical, separator):
            return header
    return None


def _has_decimal_commas(rows: Sequence[Row]) -> bool:
    """Whether rows that were split at commas are one column, as ``0,5`` above ``1,0`` are."""
    digit_rows = [row.cells for row in rows if all(cell.isdigit() for cell in row.cells)]
    widest = max(len(row.cells) for row in rows[-_WIDTH_ROWS:])
    if widest > 2 or len(digit_rows) < len(rows) / 2:
        return False

    has_two_headings = any(len(row.cells) == 2 and read_heading(row.cells[1]).role for row in rows[:_HEADER_ROWS])
    if has_two_headings:
        return False
    if any(len(cells) != 2 for cells in digit_rows):  # a whole second, written without a comma
        return True

    # They are two columns if the second counts beats, or if either holds whole times in a unit such as milliseconds.
    before, after = np.array(digit_rows, float).T
    second_is_time = len(after) > 3 and (np.diff(after) > 0).all()
    first_is_not_seconds = np.median(np.diff(before, prepend=before[0])) > _LONGEST_BEAT
    return not (counts_in_bars(after) or second_is_time or first_is_not_seconds)


def delimited_rows(text: str) -> tuple[list[str] | None, list[Row]]:
    """Split delimited text into its header, or None if it has none, and its rows of data."""
    separator = separator_of(text)
    rows = read_rows(text, separator)
    if separator == "," and rows and _has_decimal_commas(rows):
        separator = "\t"
        rows = read_rows(text, separator)
    rows = [_rejoin_brackets(row) for row in rows]

    typical = _typical_row(rows)
    if typical is None:
        return None, []
    first = next((index for index, row in enumerate(rows) if _is_data(row, typical)), None)
    if first is None:
        return None, []

    header = _find_header(text, rows[:first], rows[first], typical, separator)
    titles = [row.cells for row in rows[:first]]  # files that were joined repeat these further down
    return header, [row for row in rows[first:] if row.cells not in titles]
