"""A result, and its files for other programs: lab, JSON, CSV and JAMS."""

from __future__ import annotations

import csv
import io
import json
from collections.abc import Iterable
from typing import Any, NamedTuple

from chordnet import __version__
from chordnet.io.labels import format_lab
from chordnet.theory import chords
from chordnet.theory.beats import Beats
from chordnet.theory.keys import Key, key_at, roman, spell
from chordnet.theory.metre import Metre, positions, tempo
from chordnet.theory.segments import Segment
from chordnet.theory.symbols import to_symbol

SUFFIXES = {"midi": ".mid", "chart": ".chart.txt", "chordpro": ".cho"}  # the other formats are their own suffix


class Result(NamedTuple):
    """What is written about one song. All times are in seconds.

    Attributes:
        name: The name of the song's file.
        segments: The chords, of which there is at least one.
        key: The key of the whole song.
        local_keys: Segments labelled with keys. There may be none.
        beats: The beats, with their downbeats. In free time there are none.
        metre: The usual metre. If it is None, the downbeats give it.
        sections: Segments labelled A, B, A and so on.
        tuning: The A above middle C, in Hz.
        capo: A fret. The chords and keys are then the shapes that are played, and sound so many semitones higher.
    """

    name: str
    segments: list[Segment]
    key: Key | None
    local_keys: list[Segment]
    beats: Beats | None = None
    metre: Metre | None = None
    sections: list[Segment] | None = None
    tuning: float | None = None
    capo: int = 0

    @property
    def title(self) -> str:
        """The name, on one line."""
        return " ".join(self.name.splitlines())

    @property
    def duration(self) -> float:
        """The end of the last segment, in seconds."""
        return self.segments[-1].end

    def transposed(self, steps: int) -> Result:
        """The same song ``steps`` semitones higher, spelt for its new keys."""
        if steps % 12 == 0:
            return self

        key = self.key.transposed(steps) if self.key else None
        local_keys = [span._replace(label=str(Key.parse(span.label).transposed(steps))) for span in self.local_keys]
        moved = self._replace(key=key, local_keys=local_keys)

        segments = []
        for segment in self.segments:
            label = spell(chords.transpose(segment.label, steps), moved.key_of(segment))
            segments.append(segment._replace(label=label))
        return moved._replace(segments=segments)

    def beat_rows(self) -> list[dict[str, Any]]:
        """Each beat's ``time``, ``bar`` and ``position`` in the bar. Both count from 1, and a pick-up is bar 0."""
        if self.beats is None or self.beats.downbeat is None:
            return []

        times = self.beats.times.round(6).tolist()
        bars = self.beats.downbeat.cumsum().tolist()
        places = positions(self.beats.downbeat).tolist()
        return [
            {"time": time, "bar": bar, "position": place} for time, bar, place in zip(times, bars, places, strict=True)
        ]

    def key_of(self, segment: Segment) -> Key | None:
        """The local key at the middle of a segment or, where there is none, the key of the whole song."""
        middle = (segment.start + segment.end) / 2
        return key_at(self.local_keys, middle) or self.key

    def rows(self) -> list[dict[str, object]]:
        """Each chord as JSON and CSV give it: with its key, its Roman numeral and its symbol."""
        rows: list[dict[str, object]] = []
        for segment in self.segments:
            key = self.key_of(segment)
            rows.append(
                {
                    **_span(segment),
                    "confidence": round(segment.confidence, 3),
                    "key": _name(key),
                    "roman": roman(segment.label, key),
                    "symbol": to_symbol(segment.label),
                }
            )
        return rows


def _name(value: Key | Metre | None) -> str | None:
    return None if value is None else str(value)


def _span(segment: Segment) -> dict[str, object]:
    return {"start": round(segment.start, 6), "end": round(segment.end, 6), "label": segment.label}


def as_lab(result: Result) -> str:
    """A .lab file. The sections come first as comments, which readers of labels pass over."""
    sections = format_lab(result.sections or []).splitlines()
    comments = "".join(f"# section {line}\n" for line in sections)
    return comments + format_lab(result.segments)


def as_roman_lab(result: Result) -> str:
    """A .lab file with each chord's Roman numeral and key as two more columns."""
    lines = format_lab(result.segments).splitlines()
    return "".join(
        f"{line}\t{row['roman']}\t{row['key'] or '-'}\n" for line, row in zip(lines, result.rows(), strict=True)
    )


def as_json(result: Result) -> str:
    """The whole result as JSON. What was not found or not asked for is null."""
    document = {
        "format_version": 1,
        "file": result.name,
        "duration": round(result.duration, 6),
        "key": _name(result.key),
        "tuning": round(result.tuning, 1) if result.tuning else None,
        "capo": result.capo,
        "tempo": round(tempo(result.beats), 1) if result.beats else None,
        "metre": _name(result.metre),
        "segments": result.rows(),
        "local_keys": [_span(key) for key in result.local_keys],
        "sections": None if result.sections is None else [_span(section) for section in result.sections],
        "beats": result.beat_rows() or None,
    }
    return json.dumps(document, indent=2) + "\n"


def _text_cell(value: object) -> object:
    """Put an apostrophe before a text that begins like a formula, which a spreadsheet would run."""
    if not isinstance(value, str):
        return value

    is_like_formula = value.lstrip().startswith(("=", "+", "-", "@")) or value.startswith(("\t", "\r"))
    return f"'{value}" if is_like_formula else value


def as_csv(result: Result) -> str:
    """A table with a header and a row for each chord. Its last column is the name of the song's file."""
    rows = [row | {"file": result.title} for row in result.rows()]

    buffer = io.StringIO()
    writer = csv.writer(buffer, lineterminator="\n")
    writer.writerow(rows[0].keys())
    for row in rows:
        writer.writerow(map(_text_cell, row.values()))
    return buffer.getvalue()


def _observation(start: float, end: float, value: object, confidence: float | None = None) -> dict[str, object]:
    """One row of a JAMS annotation."""
    return {"time": start, "duration": end - start, "value": value, "confidence": confidence}


def _annotation(namespace: str, observations: Iterable[dict[str, object]], duration: float) -> dict[str, object]:
    return {
        "namespace": namespace,
        "time": 0,
        "duration": duration,
        "annotation_metadata": {"annotation_tools": f"chordnet {__version__}", "data_source": "program"},
        "data": list(observations),
        "sandbox": {},
    }


def as_jams(result: Result) -> str:
    """A JAMS file with the chords, and with whichever of keys, beats, tempo and sections the result has."""
    duration = result.duration
    by_namespace = {"chord": [_observation(*segment) for segment in result.segments]}
    if result.local_keys or result.key:
        keys = result.local_keys or [Segment(0.0, duration, str(result.key))]
        by_namespace["key_mode"] = [_observation(key.start, key.end, key.label.replace(" ", ":")) for key in keys]
    if result.beats:
        by_namespace["beat"] = [_observation(row["time"], row["time"], row["position"]) for row in result.beat_rows()]
        by_namespace["tempo"] = [_observation(0.0, duration, tempo(result.beats), confidence=1.0)]
    if result.sections:
        by_namespace["segment_open"] = [_observation(span.start, span.end, span.label) for span in result.sections]

    document = {
        "file_metadata": {"title": result.name, "duration": duration, "jams_version": "0.3.5"},
        "annotations": [_annotation(namespace, rows, duration) for namespace, rows in by_namespace.items()],
        # JAMS has no namespace for these.
        "sandbox": {"tuning": result.tuning, "metre": _name(result.metre), "capo": result.capo},
    }
    return json.dumps(document, indent=2) + "\n"
