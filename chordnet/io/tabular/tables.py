"""One reader of tables, for labels and for beats: delimited text, JSON, JAMS and Sonic Visualiser's layers."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from functools import cached_property
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from chordnet.errors import InputError
from chordnet.io.tabular.columns import Heading, read_heading
from chordnet.io.tabular.delimited import delimited_rows
from chordnet.io.tabular.dialects import as_delimited
from chordnet.io.tabular.json_rows import is_json, json_rows
from chordnet.io.text import Row, seconds

_XML_OPENING = re.compile(r"\s*<(\?xml|!DOCTYPE|sv>)")


class Column:
    """One column of a table.

    Attributes:
        place: Its index in the table, from 0.
        name: Its heading as written, or None.
        cells: Its text in each row, which is empty where the row is short.
        heading: The role and the unit that its name gives it.
    """

    def __init__(self, place: int, name: str | None, cells: list[str]) -> None:
        self.place = place
        self.name = name
        self.cells = cells
        self.heading: Heading = read_heading(name or "")

    def __str__(self) -> str:
        return f"column {self.name!r}" if self.name else f"column {self.place + 1}"

    @cached_property
    def numbers(self) -> np.ndarray:
        """The cells as numbers (rows,), with NaN for a cell that is no number. A clock time is given in seconds."""
        values = (seconds(cell) for cell in self.cells)
        return np.array([np.nan if value is None else value for value in values])

    @cached_property
    def filled(self) -> list[str]:
        """The cells that are not empty."""
        return [cell for cell in self.cells if cell]

    @property
    def is_numeric(self) -> bool:
        """Whether at least half of the filled cells are numbers. The others are later reported with their lines."""
        return bool(self.filled) and np.isfinite(self.numbers).sum() >= len(self.filled) / 2

    def share(self, test: Callable[[str], object]) -> float:
        """The share of the filled cells that pass ``test``, from 0 to 1. It is 0 for an empty column."""
        passed = [cell for cell in self.filled if test(cell)]
        return len(passed) / max(1, len(self.filled))


class Table:
    """The data of a file, by row and by column.

    Attributes:
        path: The file's name, for messages.
        rows: The rows of data, without the header.
        unit: What a row's number counts, for messages: lines, points, chords or beats.
        columns: As many as the header or the widest row has.
    """

    def __init__(self, path: Path, header: Sequence[str] | None, rows: Sequence[Row], unit: str = "line") -> None:
        self.path = path
        self.rows = rows
        self.unit = unit

        names = dict(enumerate(header or ()))
        widest_row = max((len(row.cells) for row in rows), default=0)
        self.columns: list[Column] = []
        for place in range(max(len(names), widest_row)):
            cells = [row.cells[place] if place < len(row.cells) else "" for row in rows]
            self.columns.append(Column(place, names.get(place), cells))

    def where(self, row: int) -> str:
        """Name the row with this index for a message, as in ``song.lab, line 3``."""
        return f"{self.path}, {self.unit} {self.rows[row].line}"

    def named(self, role: str) -> list[Column]:
        """The columns that have this role by their headings and are not empty, the plainest heading first."""
        found = [column for column in self.columns if column.heading.role == role and column.filled]
        return sorted(found, key=lambda column: column.heading.rank)

    def times(self, column: Column, *, optional: bool = False) -> np.ndarray:
        """Return a column's numbers (rows,), in its own unit.

        Raises:
            InputError: A cell is no number. With ``optional``, an empty cell is allowed and gives NaN.
        """
        for row in np.flatnonzero(np.isnan(column.numbers)).tolist():
            cell = column.cells[row]
            if cell or not optional:
                raise InputError(f"{self.where(row)}: {cell[:40]!r} is not a time in seconds")
        return column.numbers


def _of_sonic_visualiser(path: Path, text: str, kind: str) -> Table:
    """Read the longest dataset of a layer. Its points are timed in samples, which it calls frames."""
    try:
        root = ElementTree.fromstring(text.strip())
        sample_rate = float(next(root.iter("model")).attrib["sampleRate"])
        datasets = [list(dataset.iter("point")) for dataset in root.iter("dataset")]
        points = max(datasets, key=len)

        rows = []
        for number, point in enumerate(points, 1):
            start = repr(float(point.get("frame", "0")) / sample_rate)
            duration = repr(float(point.get("duration", "0")) / sample_rate)
            label = point.get("label", "").strip()
            rows.append(Row(number, [start, label] if kind == "beat" else [start, duration, label]))
    except (ElementTree.ParseError, StopIteration, KeyError, ValueError, ZeroDivisionError) as error:
        raise InputError(f"{path}: XML, but not a layer from Sonic Visualiser ({error})") from None

    header = ["time", ""] if kind == "beat" else ["start", "duration", "chord"]
    return Table(path, header, rows, unit="point")


def read_table(path: Path, text: str, kind: str) -> Table:
    """Read a table in any form, which is told from its content.

    Args:
        path: The file's name, for messages.
        text: Its content.
        kind: ``chord`` or ``beat``: which to take from a document that holds both.
    """
    if is_json(text):
        keys, rows = json_rows(path, text, kind)
        return Table(path, keys, rows, unit=kind)

    if _XML_OPENING.match(text):
        return _of_sonic_visualiser(path, text, kind)

    header, rows = delimited_rows(as_delimited(text))
    return Table(path, header, rows)
