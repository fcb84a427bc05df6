"""Tables that have a header and no times, such as a list of songs with their artists."""

from __future__ import annotations

import re
from collections.abc import Callable
from typing import NamedTuple

from chordnet.io.text import read_rows

_SEPARATORS = "\t;,|"
_TITLE_ROWS = 10  # the most that may stand above the header
_RULE = re.compile(r"[-:= ]*")  # a cell of the line under a header in Markdown


class Record(NamedTuple):
    """A row's ``line`` in its file, from 1, and its ``cells`` by their plain headings. A missing cell is empty."""

    line: int
    cells: dict[str, str]


def plain_heading(heading: str) -> str:
    """Reduce a heading to its letters and digits in lower case, so that "Track ID" and "track_id" are ``trackid``."""
    return "".join(character for character in heading.casefold() if character.isalnum())


def _records_by(separator: str, text: str, is_header: Callable[[list[str]], bool]) -> list[Record]:
    rows = read_rows(text, separator)
    for index, header_row in enumerate(rows[: _TITLE_ROWS + 1]):
        header = [plain_heading(cell) for cell in header_row.cells]
        if not is_header(header):
            continue

        records = []
        for row in rows[index + 1 :]:
            is_rule = all(_RULE.fullmatch(cell) for cell in row.cells)
            if not is_rule and row.cells != header_row.cells:  # files that were joined repeat the header
                padded = row.cells + [""] * len(header)
                records.append(Record(row.line, dict(zip(header, padded, strict=False))))
        return records
    return []


def read_records(text: str, is_header: Callable[[list[str]], bool]) -> list[Record]:
    """Read the rows below the first row whose plain headings pass ``is_header``. With no such row there are none.

    The cells may be separated by tabs, semicolons, commas or bars, whichever gives the widest header.
    """
    readings = [_records_by(separator, text, is_header) for separator in _SEPARATORS]
    return max(readings, key=lambda records: len(records[0].cells) if records else 0)
