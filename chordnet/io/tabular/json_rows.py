"""The rows of chords or beats in a JSON document, in the shapes that programs write them."""

from __future__ import annotations

import json
import re
from pathlib import Path
from typing import Any

import numpy as np

from chordnet.errors import InputError
from chordnet.io.text import Row, seconds

_JAMS_NAMESPACES = {"chord": ("chord", "chord_harte"), "beat": ("beat", "beat_position")}
_KEYS = {"chord": ("segments", "chords", "labels", "annotations", "data"), "beat": ("beats", "beat_times", "data")}
_BAR_KEYS = ("downbeats", "downbeat_times", "bars")
_SAME_TIME = 0.03  # seconds between a beat and the bar line that it is


def is_json(text: str) -> bool:
    """ChordPro begins with braces and brackets too."""
    return bool(re.match(r"\s*(\{\s*[\"}]|\[\s*([{\[\]]|-?[\d.]+\s*[,\]]))", text))


def _parsed(text: str) -> Any:
    """One document, or a list from one on each line."""
    try:
        return json.loads(text)
    except json.JSONDecodeError as error:
        if error.msg != "Extra data" or not re.match(r"\s*\{.*\}\s*\n", text):
            raise
    documents, decoder = [], json.JSONDecoder()
    for line in re.finditer(r"(?m)^[ \t]*(?=\S)", text):
        documents.append(decoder.raw_decode(text, line.end())[0])
    return documents


def _records(data: Any) -> list[Any]:
    """A list of rows, also from a dict of columns, or one from times to labels."""
    if not isinstance(data, dict):
        return list(data)
    if data and all(seconds(key) is not None and isinstance(value, str) for key, value in data.items()):
        return [list(item) for item in data.items()]
    columns = {name: values for name, values in data.items() if isinstance(values, list)}
    if "intervals" in columns:  # as mir_eval has them
        starts, ends = zip(*columns.pop("intervals"), strict=True)
        columns |= {"start": list(starts), "end": list(ends)}
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def _of_jams(path: Path, annotations: list[dict[str, Any]], kind: str) -> list[dict[str, Any]]:
    found = [x["data"] for x in annotations if x["namespace"] in _JAMS_NAMESPACES[kind]]
    if not found:
        raise InputError(f"{path}: it has no {kind} annotation")
    rows = _records(found[0])
    if kind == "chord":
        return [{"start": x["time"], "duration": x["duration"], "chord": x["value"]} for x in rows]
    return [{"time": x["time"], "position": y["position"] if isinstance(y := x["value"], dict) else y} for x in rows]


def _times(events: list[Any]) -> list[float]:
    return [float(x["start" if "start" in x else "time"] if isinstance(x, dict) else x) for x in events]


def _with_downbeats(beats: list[Any], bars: list[Any]) -> list[dict[str, Any]]:
    times = np.array(_times(beats))
    lines = np.sort(_times(bars))
    near = lines.searchsorted(times + _SAME_TIME) > lines.searchsorted(times - _SAME_TIME, "right")
    return [{"time": time, "downbeat": is_near} for time, is_near in zip(times.tolist(), near.tolist(), strict=True)]


def _wanted(path: Path, document: Any, kind: str) -> Any:
    """The part of a document that holds the rows."""
    if not isinstance(document, dict):
        return document
    annotations = document.get("annotations")
    if isinstance(annotations, list) and all("namespace" in annotation for annotation in annotations):
        return _of_jams(path, annotations, kind)
    for part in filter(None, map(document.get, _KEYS[kind])):
        if kind == "beat":
            bars = next((x for x in map(document.get, _BAR_KEYS) if x and isinstance(x, list)), None)
            return _with_downbeats(part, bars) if bars else part
        if isinstance(part, dict) or not isinstance(part[0], str):  # bare names are one column of several
            return part
    return document


def json_rows(path: Path, text: str, kind: str) -> tuple[list[str], list[Row]]:
    """The header, which may be empty, and the rows. ``kind`` is ``chord`` or ``beat``."""
    try:
        records = _records(_wanted(path, _parsed(text), kind))
        header = list({key: None for record in records if isinstance(record, dict) for key in record})
        rows = [[x.get(key) for key in header] if header else x if isinstance(x, list) else [x] for x in records]
    except InputError:
        raise
    except json.JSONDecodeError as error:
        raise InputError(f"{path}, line {error.lineno}: not valid JSON ({error.msg})") from None
    except (KeyError, TypeError, ValueError, AttributeError, RecursionError) as error:
        raise InputError(f"{path}: neither JAMS nor a JSON list of {kind}s ({type(error).__name__}: {error})") from None
    return header, [Row(number, ["" if x is None else str(x) for x in row]) for number, row in enumerate(rows, 1)]
