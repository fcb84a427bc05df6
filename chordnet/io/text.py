"""Text files and the tables in them, however they were saved."""

from __future__ import annotations

import codecs
import csv
import re
from pathlib import Path
from typing import NamedTuple

from chordnet.errors import InputError
from chordnet.io import limits
from chordnet.io.files import require_file

# UTF-32 comes first, since its little-endian mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_INVISIBLE = re.compile("[\ufeff\u200b\u200e\u200f]")  # a byte order mark, a zero-width space, and marks of direction
_END_PADDING = "\x1a\0"  # DOS's end-of-file mark, and zeros

_NUMBER = re.compile(  # 1.5, 1,5, -.5 or 1.5e-3
    r"""
    [-+]?
    (?: \d+ [.,]? \d* | [.,] \d+ )  # with a decimal point or a decimal comma
    (?: [eE] [-+]? \d{1,3} )?
    """,
    re.VERBOSE,
)
_CLOCK = re.compile(  # 3:07.5 or 1:03:07,5
    r"""
    (?: (?P<hours> \d{1,3} ) : )?
    (?P<minutes> \d{1,3} ) :
    (?P<seconds> [0-5]?\d (?: [.,] \d+ )? )
    """,
    re.VERBOSE,
)
_COMMENT = re.compile(  # the beginning of a line that holds no data
    r"""
      \\                             # the frequencies of an Audacity spectral label
    | //
    | ```                            # a Markdown fence
    | \# (?! N/A | [A-Z/0]+ [!?] )   # but #N/A and #REF! are a spreadsheet's errors
    """,
    re.VERBOSE,
)

_SEPARATORS = "\t;| ,"  # of those that fit equally well, the first wins
_QUOTES = "'‘’“”"  # those that the csv module leaves on a cell
_SAMPLED_LINES = 200  # from the top, to choose the separator
_CLOSING_LINES = 5  # from the bottom, to tell ", " from a space


class Row(NamedTuple):
    """The ``cells`` of a table's row, and the number of its ``line`` in the file, from 1."""

    line: int
    cells: list[str]


def _encoding_of(data: bytes) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return encoding

    # In UTF-16 without a mark, every other byte of Latin text is zero.
    if data.count(0) > len(data) / 3:
        zeros_come_first = data[::2].count(0) > data[1::2].count(0)
        return "utf-16-be" if zeros_come_first else "utf-16-le"
    return "utf-8"


def read_text(path: Path) -> str:
    """Read a text file, with plain line endings and minus signs, and without invisible characters.

    It may be UTF-8, UTF-16 or UTF-32. Anything else is read as Windows-1252, which is enough because code pages agree
    on everything that times and chord names are made of.
    """
    require_file(path)
    size = path.stat().st_size
    if size > limits.MAX_LABEL_BYTES:
        raise InputError(f"{path}: {size >> 20} MB; the limit for label files is {limits.MAX_LABEL_BYTES >> 20} MB")

    data = path.read_bytes()
    try:
        text = data.decode(_encoding_of(data))
    except UnicodeDecodeError:
        text = data.removeprefix(codecs.BOM_UTF8).decode("cp1252", "replace")

    text = _INVISIBLE.sub("", text).rstrip(_END_PADDING)
    if "\0" in text:
        raise InputError(f"{path}: not a text file")

    text = text.replace("\r\n", "\n").replace("\r", "\n")
    return text.replace("\N{MINUS SIGN}", "-")


def seconds(cell: str) -> float | None:
    """Read a time such as ``1.5``, ``1,5``, ``1.5 s`` or ``0:01.5`` as seconds. Anything else gives None."""
    cell = cell.removesuffix("s").strip()
    if _NUMBER.fullmatch(cell):
        return float(cell.replace(",", "."))

    if parts := _CLOCK.fullmatch(cell):
        hours = int(parts["hours"] or 0)
        minutes = int(parts["minutes"])
        return 3600 * hours + 60 * minutes + float(parts["seconds"].replace(",", "."))
    return None


def clock(time: float) -> str:
    """Write a time in seconds as minutes and whole seconds, such as ``3:07``."""
    minutes, rest = divmod(int(time), 60)
    return f"{minutes}:{rest:02d}"


def split_cells(line: str, separator: str) -> list[str]:
    """Split a line as CSV, and drop the quotes and spaces round each cell and the empty cells at the end.

    With a space for the ``separator``, any run of white space separates two cells.
    """
    if separator == " ":
        line = " ".join(line.split())
    try:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    except csv.Error:
        cells = [line]

    cells = [cell.strip().strip(_QUOTES).strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _content_lines(text: str) -> dict[int, str]:
    """The lines that are neither blank nor comments, by their numbers."""
    numbered = enumerate(text.split("\n"), 1)
    return {number: line for number, line in numbered if line.strip() and not _COMMENT.match(line.lstrip())}


def _separator_fit(lines: list[str], separator: str) -> tuple[int, int]:
    """How many lines a separator splits into cells with at least one time, and how many with several."""
    with_a_time = 0
    with_several = 0
    for line in lines:
        cells = split_cells(line, separator)
        if len(cells) < 2:
            continue

        times = [cell for cell in cells if seconds(cell) is not None]
        if times:
            with_a_time += 1
        # Splitting at decimal commas doubles the times, which must not win over the real separator.
        if len(times) > 1 and separator != ",":
            with_several += 1
    return with_a_time, with_several


def separator_of(text: str) -> str:
    """Choose a table's separator: the tab, semicolon, bar, space or comma that gives the most rows with a time."""
    lines = list(_content_lines(text).values())
    separator = max(_SEPARATORS, key=lambda candidate: _separator_fit(lines[:_SAMPLED_LINES], candidate))

    # Rows such as "0.5, 1.0, C" split at spaces too.
    if separator == " " and all(line.split()[0].endswith(",") for line in lines[-_CLOSING_LINES:]):
        return ","
    return separator


def _empty_cells_at_start(row: Row) -> int:
    return next(place for place, cell in enumerate(row.cells) if cell)


def read_rows(text: str, separator: str | None = None) -> list[Row]:
    """Split text into rows of cells, without blank rows, comments or empty columns on the left.

    The ``separator`` is found from the text unless it is given.
    """
    separator = separator or separator_of(text)
    rows = []
    for number, line in _content_lines(text).items():
        if cells := split_cells(line, separator):
            rows.append(Row(number, cells))

    margin = min(map(_empty_cells_at_start, rows), default=0)
    return [Row(row.line, row.cells[margin:]) for row in rows]
