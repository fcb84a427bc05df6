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

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_NUMBER = re.compile(r"[-+]?(?:\d+[.,]?\d*|[.,]\d+)(?:[eE][-+]?\d{1,3})?")
_CLOCK = re.compile(r"(?:(\d{1,3}):)?(\d{1,3}):([0-5]?\d(?:[.,]\d+)?)")
# A backslash begins the frequencies of an Audacity spectral label. #N/A and #REF! are spreadsheet errors.
_COMMENT = re.compile(r"\\|//|```|#(?!N/A|[A-Z/0]+[!?])")


class Row(NamedTuple):
    line: int
    cells: list[str]


def read_text(path: Path) -> str:
    """Decode UTF-8, UTF-16 or UTF-32. Anything else is read as Windows-1252.

    Code pages agree on everything that times and chord names are made of.
    """
    require_file(path)
    if (size := path.stat().st_size) > limits.MAX_LABEL_BYTES:
        raise InputError(f"{path}: {size >> 20} MB; the limit for label files is {limits.MAX_LABEL_BYTES >> 20} MB")
    data = path.read_bytes()
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and data.count(0) > len(data) / 3:
        encoding = "utf-16-be" if data[::2].count(0) > data[1::2].count(0) else "utf-16-le"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        text = data.removeprefix(codecs.BOM_UTF8).decode("cp1252", "replace")
    text = re.sub("[\ufeff\u200b\u200e\u200f]", "", text).rstrip("\x1a\0")
    if "\0" in text:
        raise InputError(f"{path}: not a text file")
    return text.replace("\r\n", "\n").replace("\r", "\n").replace("\u2212", "-")


def seconds(cell: str) -> float | None:
    """Read ``1.5``, ``1,5``, ``1.5 s`` or ``0:01.5``; None for anything else."""
    cell = cell.removesuffix("s").strip()
    if _NUMBER.fullmatch(cell):
        return float(cell.replace(",", "."))
    if parts := _CLOCK.fullmatch(cell):
        return 3600 * int(parts[1] or 0) + 60 * int(parts[2]) + float(parts[3].replace(",", "."))
    return None


def clock(time: float) -> str:
    """Seconds as ``3:07``."""
    return f"{int(time) // 60}:{int(time) % 60:02d}"


def split_cells(line: str, separator: str) -> list[str]:
    try:
        if separator == " ":
            line = " ".join(line.split())
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    except csv.Error:
        cells = [line]
    cells = [cell.strip().strip("'‘’“”").strip() for cell in cells]
    filled = [index for index, cell in enumerate(cells) if cell]
    return cells[: filled[-1] + 1] if filled else []


def _content_lines(text: str) -> list[tuple[int, str]]:
    lines = enumerate(text.split("\n"), 1)
    return [(number, line) for number, line in lines if line.strip() and not _COMMENT.match(line.lstrip())]


def separator_of(text: str) -> str:
    """The one that leaves the most times."""
    lines = _content_lines(text)

    def fit(separator: str) -> tuple[int, int]:
        split = [split_cells(line, separator) for _, line in lines[:200]]
        times = [[seconds(cell) is not None for cell in cells] for cells in split if len(cells) > 1]
        # A decimal comma must not win over the real separator, which comes earlier in the list.
        return sum(any(row) for row in times), 0 if separator == "," else sum(sum(row) > 1 for row in times)

    separator = max("\t;| ,", key=fit)
    if separator == " " and all(cell.endswith(",") for _, line in lines[-5:] for cell in line.split()[:1]):
        return ","
    return separator


def read_rows(text: str, separator: str | None = None) -> list[Row]:
    """Split text into cells. Blank rows and comments go, and so does an empty margin."""
    separator = separator or separator_of(text)
    rows = [Row(number, cells) for number, line in _content_lines(text) if (cells := split_cells(line, separator))]
    margin = min((next(i for i, cell in enumerate(row.cells) if cell) for row in rows), default=0)
    return [Row(row.line, row.cells[margin:]) for row in rows]
