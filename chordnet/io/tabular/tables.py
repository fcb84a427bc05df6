"""One reader of tables, for labels and for beats: delimited text, JSON, JAMS and Sonic Visualiser's layers."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from functools import cached_property
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from chordnet.errors import InputError
from chordnet.io.tabular.columns import Heading, counts_in_bars, read_heading
from chordnet.io.tabular.dialects import as_delimited
from chordnet.io.tabular.json_rows import is_json, json_rows
from chordnet.io.text import Row, read_rows, seconds, separator_of, split_cells
from chordnet.theory.symbols import read_symbol

_BROKEN_NUMBER = re.compile(r"(?i)nan|-?inf|null|#n/a|#[a-z/0]+[!?]|[\d.,]+[^\d\s]{1,2}\d*|[^\d\s][.,]\d+")


class Column:
    """``cells`` are empty where a row is short. ``numbers`` are NaN where a cell is none."""

    def __init__(self, place: int, name: str | None, cells: list[str]) -> None:
        self.place, self.name, self.cells = place, name, cells
        self.heading: Heading = read_heading(name or "")

    def __str__(self) -> str:
        return f"column {self.name!r}" if self.name else f"column {self.place + 1}"

    @cached_property
    def numbers(self) -> np.ndarray:
        return np.array([np.nan if (number := seconds(cell)) is None else number for cell in self.cells])

    @cached_property
    def filled(self) -> list[str]:
        return [cell for cell in self.cells if cell]

    @property
    def is_numeric(self) -> bool:
        """A few mistakes in it do not count: they are reported with their lines."""
        return bool(self.filled) and 2 * np.isfinite(self.numbers).sum() >= len(self.filled)

    def share(self, test: Callable[[str], object]) -> float:
        """Of the cells that are not empty."""
        return sum(bool(test(cell)) for cell in self.filled) / max(1, len(self.filled))


class Table:
    """``unit`` is what a row's number counts, for messages."""

    def __init__(self, path: Path, header: Sequence[str] | None, rows: Sequence[Row], unit: str = "line") -> None:
        self.path, self.rows, self.unit = path, rows, unit
        names = dict(enumerate(header or ()))
        self.columns = [
            Column(place, names.get(place), [row.cells[place] if place < len(row.cells) else "" for row in rows])
            for place in range(max([len(names), *(len(row.cells) for row in rows)]))
        ]

    def where(self, row: int) -> str:
        return f"{self.path}, {self.unit} {self.rows[row].line}"

    def named(self, role: str) -> list[Column]:
        """The columns whose headings give them a role, the plainest heading first."""
        found = [column for column in self.columns if column.heading.role == role and column.filled]
        return sorted(found, key=lambda column: column.heading.rank)

    def times(self, column: Column, *, optional: bool = False) -> np.ndarray:
        """A column's numbers. Each cell must have one or, if ``optional``, be empty."""
        for row in np.flatnonzero(np.isnan(column.numbers)).tolist():
            if column.cells[row] or not optional:
                raise InputError(f"{self.where(row)}: {column.cells[row][:40]!r} is not a time in seconds")
        return column.numbers


def _rejoined(row: Row) -> Row:
    """A label such as C:7(9,13) that was split at its commas, whole again."""
    cells: list[str] = []
    for cell in row.cells:
        if cells and cells[-1].count("(") > cells[-1].count(")"):
            cells[-1] = f"{cells[-1].rstrip(',')},{cell}"
        else:
            cells.append(cell)
    return Row(row.line, cells)


def _is_data(row: Row, typical: Row) -> bool:
    """A title such as "1999 by somebody" is not. A row with a mistake in it is."""
    own, usual = ([seconds(cell) is not None for cell in cells] for cells in (row.cells, typical.cells))
    wrong = sum(wanted and not given for given, wanted in zip(own, usual, strict=False))
    has_chord = any(read_symbol(cell) for cell in row.cells)
    if not any(own):
        return len(own) == len(usual) == 1 and bool(_BROKEN_NUMBER.fullmatch(row.cells[0]))
    if all(own) or ((has_chord or sum(own) >= sum(usual) > 1) and len(own) <= len(usual) + 1):
        return True
    if wrong:
        is_mistake = any(not cell or _BROKEN_NUMBER.fullmatch(cell) for cell in row.cells)
        return len(own) == len(usual) and (is_mistake or (all(usual) and own[-1]))
    return sum(usual) > 1 or len(own) <= len(usual) + 1


def _as_header(cells: Sequence[str], typical: Row, separator: str) -> list[str] | None:
    if separator == " ":  # "start (ms)" is one heading
        cells = re.findall(r"\S+(?: [(\[]\S+)?", " ".join(cells))
        if len(cells) > len(typical.cells) + 1:
            return None
    is_named = any(read_heading(cell).role for cell in cells) and len(cells) >= min(2, len(typical.cells))
    return list(cells) if is_named else None


def _header(text: str, above: Sequence[Row], first: Row, typical: Row, separator: str) -> list[str] | None:
    """The nearest row above the data that names columns, or else a comment there that does."""
    candidates = [row.cells for row in reversed(above)]
    comment = text.split("\n")[first.line - 2].strip() if first.line > 1 else ""
    if comment.startswith("#"):
        bare = comment if comment[1:2] == separator != " " else comment.lstrip("# ")
        if len(cells := split_cells(bare, separator)) >= len(typical.cells) and ":" not in comment:
            candidates.append(cells)
    return next(filter(None, (_as_header(cells, typical, separator) for cells in candidates)), None)


def _has_decimal_commas(rows: Sequence[Row]) -> bool:
    """Whether rows that were split at commas are one column, as ``0,5`` above ``1,0``."""
    numeric = [row.cells for row in rows if all(cell.isdigit() for cell in row.cells)]
    if max(len(row.cells) for row in rows[-200:]) > 2 or 2 * len(numeric) < len(rows):
        return False
    if any(len(row.cells) == 2 and read_heading(row.cells[1]).role for row in rows[:3]):
        return False
    if any(len(cells) != 2 for cells in numeric):
        return True
    before, after = np.array(numeric, float).T
    is_in_other_units = (
        (np.diff(after) > 0).all() and len(after) > 3 or np.median(np.diff(before, prepend=before[0])) > 12
    )
    return not (counts_in_bars(after) or is_in_other_units)


def _of_text(path: Path, text: str) -> Table:
    separator = separator_of(text)
    rows = read_rows(text, separator)
    if separator == "," and rows and _has_decimal_commas(rows):
        rows = read_rows(text, separator := "\t")
    rows = [_rejoined(row) for row in rows]
    timed = [row for row in rows if any(seconds(cell) is not None for cell in row.cells)]
    typical = max(timed[-3:], key=lambda row: sum(seconds(x) is not None for x in row.cells), default=None)
    first = next((index for index, row in enumerate(rows) if typical and _is_data(row, typical)), None)
    if first is None or typical is None:
        return Table(path, None, [])
    header = _header(text, rows[:first], rows[first], typical, separator)
    titles = [row.cells for row in rows[:first]]  # joined files repeat them
    return Table(path, header, [row for row in rows[first:] if row.cells not in titles])


def _of_sonic_visualiser(path: Path, text: str, kind: str) -> Table:
    try:
        root = ElementTree.fromstring(text.strip())
        rate = float(next(model.attrib["sampleRate"] for model in root.iter("model")))
        points = max((list(dataset.iter("point")) for dataset in root.iter("dataset")), key=len)
        cells = [
            [*(repr(float(point.get(x, "0")) / rate) for x in ("frame", "duration")), point.get("label", "").strip()]
            for point in points
        ]
    except (ElementTree.ParseError, StopIteration, KeyError, ValueError, ZeroDivisionError) as error:
        raise InputError(f"{path}: XML, but not a layer from Sonic Visualiser ({error})") from None
    if kind == "beat":
        return Table(path, ["time", ""], [Row(n, row[::2]) for n, row in enumerate(cells, 1)], "point")
    return Table(path, ["start", "duration", "chord"], [Row(n, row) for n, row in enumerate(cells, 1)], "point")


def read_table(path: Path, text: str, kind: str) -> Table:
    """``kind`` is ``chord`` or ``beat``: which to take from a document that holds both."""
    if is_json(text):
        return Table(path, *json_rows(path, text, kind), kind)
    if re.match(r"\s*<(\?xml|!DOCTYPE|sv>)", text):
        return _of_sonic_visualiser(path, text, kind)
    return _of_text(path, as_delimited(text))
