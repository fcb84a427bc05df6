"""Chord annotations: .lab, Audacity labels, CSV, onset lists and JAMS.

Every form gives sorted segments that do not overlap, in Harte's syntax. Gaps are unlabelled time.
"""

from __future__ import annotations

import json
import math
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from chordnet.errors import InputError, warn
from chordnet.io import limits
from chordnet.io.text import Row, read_rows, read_text, seconds
from chordnet.theory.chords import NO_CHORD, UNKNOWN
from chordnet.theory.segments import Segment
from chordnet.theory.symbols import to_harte

LABEL_SUFFIXES = (".lab", ".jams", ".csv", ".tsv", ".txt", ".json")  # in order of preference
MAX_OVERLAP = 0.1  # seconds; up to here an overlap is taken for rounding
_ROUNDING_GAP = 0.0015
_HEADINGS = {
    "start": ("start", "onset", "begin", "from", "time", "timestamp", "position"),
    "end": ("end", "offset", "stop", "to", "until"),
    "duration": ("duration", "dur", "length"),
    "label": ("chord", "label", "value", "name", "symbol", "annotation", "chords"),
}


class _Entry(NamedTuple):
    start: float
    end: float | None  # None: until the next one
    label: str
    where: str


def _header(row: Row) -> tuple[dict[str, int], float] | None:
    """The columns that a header names, and the unit of its times in seconds."""
    words = [re.findall(r"[a-z]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", cell).lower()) for cell in row.cells]
    columns: dict[str, int] = {}
    for role in ("end", "duration", "start", "label"):
        named = (i for name in _HEADINGS[role] for i, cell in enumerate(words) if name in cell)
        if (index := next((i for i in named if i not in columns.values()), None)) is not None:
            columns[role] = index
    if not {"start", "label"} <= columns.keys() or any(len(cell) > 4 for cell in words):
        return None
    return columns, 0.001 if {"ms", "milliseconds"} & set(words[columns["start"]]) else 1.0


def _is_chord(text: str) -> bool:
    try:
        to_harte(text)
    except InputError:
        return False
    return True


def _label(cells: Sequence[str], where: str, *, whole: bool) -> str:
    """Read the first cell. With ``whole``, the others are the same label, split at a comma or space."""
    if not cells or not cells[0]:
        return UNKNOWN
    text = cells[0]
    for cell in cells[1:]:
        if text.count("(") > text.count(")"):
            text += "," + cell
        elif whole and seconds(cell) is not None and cell not in ("5", "6", "7", "9", "11", "13"):
            break
        elif whole:
            text += " " + cell
    try:
        return to_harte(text.replace(",,", ","))
    except InputError as error:
        raise InputError(f"{where}: {error}") from None


def _leading_numbers(row: Row) -> int:
    return next((index for index, cell in enumerate(row.cells) if seconds(cell) is None), len(row.cells))


def _first_data_row(rows: Sequence[Row]) -> int | None:
    """Titles and headers are passed over. A row that looks like data is not, even with a mistake in it."""
    for index, row in enumerate(rows):
        has_time = any(seconds(cell) is not None for cell in row.cells)
        if has_time and len(row.cells) > 1:
            # One number and words, above rows with two, is a title such as "1999 by somebody".
            like_the_rest = _leading_numbers(row) >= max(1, min(2, _leading_numbers(rows[-1])))
            if like_the_rest or (_is_chord(row.cells[-1]) and len(row.cells) <= len(rows[-1].cells) + 1):
                return index
            if _leading_numbers(row) == 0 and len(row.cells) == len(rows[-1].cells) and any(map(_is_chord, row.cells)):
                return index
    return None


def _table(path: Path, text: str) -> list[_Entry]:
    rows = read_rows(text)
    first = _first_data_row(rows)
    if first is None:
        raise InputError(f"{path}: no chord labels found; rows should be like '0.0 2.5 C:maj' or '0.0 C'")
    lines = text.split("\n")
    header = next(filter(None, map(_header, reversed(rows[:first]))), None)
    if header and max(header[0].values()) >= max(len(row.cells) for row in rows[first:]):
        header = None  # its words were split at spaces, so its columns are not the table's
    entries = []
    width = 0
    for row in rows[first:]:
        where, cells = f"{path}, line {row.line}", row.cells
        if first and cells == rows[first - 1].cells:
            continue
        if header:
            columns, unit = header
        else:
            count = _leading_numbers(row)
            if count > 2:
                raise InputError(f"{where}: {count} numbers before the chord; add a header (start, end, chord)")
            width = width or count
            if count != width or count == 0:
                raise InputError(f"{where}: expected {width or 2} times and a chord, not {' '.join(cells)[:60]!r}")
            columns, unit = {"start": 0, "label": count} | ({"end": 1} if count == 2 else {}), 1.0
        times = {}
        for role in columns.keys() - {"label"}:
            cell = cells[columns[role]] if columns[role] < len(cells) else ""
            if (value := seconds(cell)) is None:
                raise InputError(f"{where}: {cell[:40]!r} is not a time in seconds")
            times[role] = value * unit
        end = times.get("end", times["start"] + times["duration"] if "duration" in times else None)
        spaced = header is None and " ".join(lines[row.line - 1].split()).endswith(" ".join(cells[-2:]))
        entries.append(_Entry(times["start"], end, _label(cells[columns["label"] :], where, whole=spaced), where))
    if all(len(row.cells) <= columns["label"] for row in rows[first:]):
        raise InputError(f"{path}: it has times but no chords")
    return entries


def _json(path: Path, text: str) -> list[_Entry]:
    """The first chord annotation of a JAMS file, or the segments of chordnet's own JSON."""
    try:
        document = json.loads(text)
        if "segments" in document:
            items = [(s["start"], s["end"], s["label"]) for s in document["segments"]]
        else:
            found = [a["data"] for a in document["annotations"] if a["namespace"] in ("chord", "chord_harte")]
            if not found:
                raise InputError(f"{path}: it has no chord annotation")
            data = found[0]
            if isinstance(data, dict):
                data = [dict(zip(data, row, strict=True)) for row in zip(*data.values(), strict=True)]
            items = [(o["time"], float(o["time"]) + float(o["duration"]), o["value"]) for o in data]
        places = [f"{path}, chord {number + 1}" for number in range(len(items))]
        return [
            _Entry(float(start), float(end), _label([str(label)], where, whole=False), where)
            for (start, end, label), where in zip(items, places, strict=True)
        ]
    except InputError:
        raise
    except json.JSONDecodeError as error:
        raise InputError(f"{path}, line {error.lineno}: not valid JSON ({error.msg})") from None
    except (KeyError, TypeError, ValueError, OverflowError, RecursionError) as error:
        raise InputError(f"{path}: neither JAMS nor chordnet's JSON ({type(error).__name__}: {error})") from None


def _tidy(path: Path, entries: list[_Entry], duration: float | None) -> list[Segment]:
    for start, end, _, where in entries:
        for time in (start, start if end is None else end):
            if not -MAX_OVERLAP <= time <= limits.MAX_SECONDS:
                raise InputError(f"{where}: {time:g} is not a time from 0 to {limits.MAX_SECONDS} seconds")
        if end is not None and end < start - MAX_OVERLAP:
            raise InputError(
                f"{where}: it ends at {end:g} s, before its start at {start:g} s. "
                "If that column holds durations, add a header (start, duration, chord)"
            )
    entries = sorted(entries, key=lambda entry: entry.start)
    if entries and all(entry.end is None or entry.end == entry.start for entry in entries):
        last = entries[-1]
        if duration is None and last.label not in (NO_CHORD, UNKNOWN):
            warn(f"{last.where}: the last chord has no end and is left out; close the list with an N")
        ends = [entry.start for entry in entries[1:]] + [max(duration or 0, last.start)]
        entries = [entry._replace(end=end) for entry, end in zip(entries, ends, strict=True)]
    segments: list[Segment] = []
    for start, end, label, where in entries:
        start = max(start, 0.0)
        if end is None or end <= start or (segments and segments[-1][:3] == (start, end, label)):
            continue
        if segments and (overlap := segments[-1].end - start) > -_ROUNDING_GAP:
            if overlap > MAX_OVERLAP + 1e-9:
                raise InputError(f"{where}: it starts {overlap:.2f} s before the previous chord ends")
            previous = segments.pop()
            if start > previous.start:
                segments.append(previous._replace(end=start))
        segments.append(Segment(start, end, label))
    if not segments:
        raise InputError(f"{path}: no chord in it lasts any time")
    return segments


def read_labels(path: Path, duration: float | None = None) -> list[Segment]:
    """Read a label file of any form.

    ``duration`` is the length of its audio. It ends the last chord of an onset list, and labels that are
    far longer or shorter get a warning.
    """
    text = read_text(path)
    segments = _tidy(path, _json(path, text) if text.lstrip().startswith("{") else _table(path, text), duration)
    end = segments[-1].end
    if duration is not None and not math.isclose(end, duration, rel_tol=0.2, abs_tol=5.0):
        warn(f"{path}: the labels end at {end:.1f} s but the audio lasts {duration:.1f} s")
    return segments


def read_progression(text: str, source: str) -> list[str]:
    """Chords without times, parted by spaces, commas or bar lines."""
    labels = []
    for number, line in enumerate(text.split("\n"), 1):
        for word in [] if line.startswith("#") else re.findall(r"(?:\([^)]*\)|[^\s,;|])+", line):
            if word not in ("-", ".", "%", "/"):
                labels.append(_label([word], f"{source}, line {number}", whole=False))
    if not labels:
        raise InputError(f"{source}: there are no chords in it")
    return labels


def read_chord_sequence(path: Path) -> list[str]:
    """The chords of a file in order, whether or not it gives times."""
    text = read_text(path)
    timed = text.lstrip().startswith("{") or any(seconds(row.cells[0]) is not None for row in read_rows(text))
    return [segment.label for segment in read_labels(path)] if timed else read_progression(text, str(path))


def format_lab(segments: Sequence[Segment]) -> str:
    return "".join(f"{s.start:.6f}\t{s.end:.6f}\t{s.label}\n" for s in segments)
