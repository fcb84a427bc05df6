"""The rows of chords or beats in a JSON document, in the shapes that programs write them."""

from __future__ import annotations

import json
import re
from pathlib import Path
from typing import Any

import numpy as np

from chordnet.errors import InputError
from chordnet.io.text import Row, seconds

_JAMS_NAMESPACES = {
    "chord": ("chord", "chord_harte"),
    "beat": ("beat", "beat_position"),
}
# The keys under which a document may hold its rows, in the order in which they are tried.
_ROW_KEYS = {
    "chord": ("segments", "chords", "labels", "annotations", "data"),
    "beat": ("beats", "beat_times", "data"),
}
_DOWNBEAT_KEYS = ("downbeats", "downbeat_times", "bars")
_SAME_TIME = 0.03  # seconds; a beat this near to a listed downbeat is that downbeat

_JSON_OPENING = re.compile(  # {"start" or [[0 or [0.5, but not ChordPro's {title: or [Am]
    r"""
    \s*
    (?: \{ \s* ["}]                # an object with a quoted key, or an empty one
      | \[ \s* [{\[\]]             # a list of objects or lists, or an empty one
      | \[ \s* -?[\d.]+ \s* [,\]]  # a list of numbers
    )
    """,
    re.VERBOSE,
)
_OBJECT_ON_ONE_LINE = re.compile(r"\s*\{.*\}\s*\n")
_INDENT = re.compile(r"^[ \t]*(?=\S)", re.MULTILINE)  # of a line that is not blank


def is_json(text: str) -> bool:
    """Whether the text begins as JSON does. A brace or bracket is not enough, since ChordPro begins with those too."""
    return bool(_JSON_OPENING.match(text))


def _parse(text: str) -> Any:
    """Parse one document, or JSON Lines into a list of them."""
    try:
        return json.loads(text)
    except json.JSONDecodeError as error:
        is_json_lines = error.msg == "Extra data" and _OBJECT_ON_ONE_LINE.match(text)
        if not is_json_lines:
            raise

    # Each line is decoded where it stands, so that an error has its line's number.
    decoder = json.JSONDecoder()
    documents = []
    for indent in _INDENT.finditer(text):
        document, _ = decoder.raw_decode(text, indent.end())
        documents.append(document)
    return documents


def _records(data: Any) -> list[Any]:
    """One record for each row, from a list of rows, a dict from times to labels, or a dict of columns."""
    if not isinstance(data, dict):
        return list(data)

    if data and all(seconds(key) is not None and isinstance(value, str) for key, value in data.items()):
        return [[time, label] for time, label in data.items()]

    columns = {name: values for name, values in data.items() if isinstance(values, list)}
    if "intervals" in columns:  # pairs of start and end, as mir_eval has them
        starts, ends = zip(*columns.pop("intervals"), strict=True)
        columns["start"] = list(starts)
        columns["end"] = list(ends)

    rows = zip(*columns.values(), strict=True)
    return [dict(zip(columns, row, strict=True)) for row in rows]


def jams_position(value: Any) -> Any:
    """A beat's position in its bar, from its JAMS value: a dict in the namespace ``beat_position``, or the number."""
    return value["position"] if isinstance(value, dict) else value


def _of_jams(path: Path, annotations: list[dict[str, Any]], kind: str) -> list[dict[str, Any]]:
    """The records of the first annotation of that kind."""
    found = [annotation["data"] for annotation in annotations if annotation["namespace"] in _JAMS_NAMESPACES[kind]]
    if not found:
        raise InputError(f"{path}: it has no {kind} annotation")

    rows = _records(found[0])
    if kind == "chord":
        return [{"start": row["time"], "duration": row["duration"], "chord": row["value"]} for row in rows]
    return [{"time": row["time"], "position": jams_position(row["value"])} for row in rows]


def _time_of(event: Any) -> float:
    if not isinstance(event, dict):
        return float(event)
    return float(event["start"] if "start" in event else event["time"])


def _with_downbeats(beats: list[Any], downbeats: list[Any]) -> list[dict[str, Any]]:
    """Join a list of beats and a list of downbeats into one record for each beat."""
    times = np.array([_time_of(beat) for beat in beats])
    downbeat_times = np.sort([_time_of(downbeat) for downbeat in downbeats])

    first_near = downbeat_times.searchsorted(times - _SAME_TIME, "right")
    first_beyond = downbeat_times.searchsorted(times + _SAME_TIME)
    is_downbeat = first_beyond > first_near
    return [{"time": time, "downbeat": flag} for time, flag in zip(times.tolist(), is_downbeat.tolist(), strict=True)]


def _listed_downbeats(document: dict[str, Any]) -> list[Any] | None:
    for key in _DOWNBEAT_KEYS:
        downbeats = document.get(key)
        if downbeats and isinstance(downbeats, list):
            return downbeats
    return None


def _is_jaah(document: dict[str, Any]) -> bool:
    """The Jazz Audio-Aligned Harmony dataset gives beats and bars of chords for each part of a song."""
    parts = document.get("parts")
    if not isinstance(parts, list) or "metre" not in document:
        return False
    return any(isinstance(part, dict) and ("beats" in part or "parts" in part) for part in parts)


def _part_with_rows(path: Path, document: Any, kind: str) -> Any:
    """The part of a document that holds the rows, which may be the whole of it."""
    if not isinstance(document, dict):
        return document

    if _is_jaah(document):
        advice = " Use the .lab files that JAAH publishes with it, in labs.zip" if kind == "chord" else ""
        raise InputError(f"{path}: this is JAAH's own JSON, which chordnet does not read.{advice}")

    annotations = document.get("annotations")
    if isinstance(annotations, list) and all("namespace" in annotation for annotation in annotations):
        return _of_jams(path, annotations, kind)

    for key in _ROW_KEYS[kind]:
        part = document.get(key)
        if not part:
            continue
        if kind == "beat":
            downbeats = _listed_downbeats(document)
            return _with_downbeats(part, downbeats) if downbeats else part
        if isinstance(part, dict) or not isinstance(part[0], str):  # bare chord names are one column of several
            return part
    return document


def _header(records: list[Any]) -> list[str]:
    """Every key that a record has, in the order in which they first appear."""
    keys = (key for record in records if isinstance(record, dict) for key in record)
    return list(dict.fromkeys(keys))


def _values(record: Any, header: list[str]) -> list[Any]:
    if header:
        return [record.get(key) for key in header]
    return record if isinstance(record, list) else [record]


def json_rows(path: Path, text: str, kind: str) -> tuple[list[str], list[Row]]:
    """Read JSON, JSON Lines or JAMS as a table.

    Args:
        path: The file's name, for messages.
        text: Its content.
        kind: ``chord`` or ``beat``: which to take from a document that holds both.

    Returns:
        The header, which may be empty, and the rows, which are numbered from 1.
    """
    try:
        document = _parse(text)
        records = _records(_part_with_rows(path, document, kind))
        header = _header(records)
        table = [_values(record, header) for record in records]
    except InputError:
        raise
    except json.JSONDecodeError as error:
        raise InputError(f"{path}, line {error.lineno}: not valid JSON ({error.msg})") from None
    except (KeyError, TypeError, ValueError, AttributeError, RecursionError) as error:
        raise InputError(f"{path}: neither JAMS nor a JSON list of {kind}s ({type(error).__name__}: {error})") from None

    rows = []
    for number, values in enumerate(table, 1):
        cells = ["" if value is None else str(value) for value in values]
        rows.append(Row(number, cells))
    return header, rows
