"""Result files in every format but the HTML player."""

from __future__ import annotations

import csv
import io
import itertools
import json
from typing import NamedTuple

import numpy as np

from chordnet import __version__
from chordnet.io.labels import format_lab
from chordnet.theory import chords
from chordnet.theory.beats import Beats
from chordnet.theory.keys import Key, key_at, roman
from chordnet.theory.segments import Segment, labels_at
from chordnet.theory.symbols import to_symbol

SUFFIXES = {"midi": ".mid", "chart": ".chart.txt"}  # the other formats are their own suffix


class Result(NamedTuple):
    """``local_keys`` are segments labelled with keys. A chart needs ``beats`` with downbeats."""

    name: str
    segments: list[Segment]
    key: Key | None
    local_keys: list[Segment]
    beats: Beats | None = None

    def key_of(self, segment: Segment) -> Key | None:
        return key_at(self.local_keys, (segment.start + segment.end) / 2) or self.key

    def rows(self) -> list[dict[str, object]]:
        return [
            {
                "start": round(s.start, 6),
                "end": round(s.end, 6),
                "label": s.label,
                "confidence": round(s.confidence, 3),
                "key": str(key) if (key := self.key_of(s)) else None,
                "roman": roman(s.label, key),
                "symbol": to_symbol(s.label),
            }
            for s in self.segments
        ]


def as_lab(result: Result) -> str:
    return format_lab(result.segments)


def as_roman_lab(result: Result) -> str:
    """A lab with the Roman numeral and its key as further columns."""
    lines = format_lab(result.segments).splitlines()
    return "".join(f"{x}\t{r['roman']}\t{r['key'] or '-'}\n" for x, r in zip(lines, result.rows(), strict=True))


def as_json(result: Result) -> str:
    document = {"format_version": 1, "file": result.name, "duration": round(result.segments[-1].end, 6)}
    return json.dumps(document | {"key": result.key and str(result.key), "segments": result.rows()}, indent=2) + "\n"


def _text_cell(value: object) -> object:
    """A spreadsheet would run a cell that begins like a formula."""
    risky = isinstance(value, str) and (value.lstrip()[:1] in tuple("=+-@") or value[:1] in ("\t", "\r"))
    return f"'{value}" if risky else value


def as_csv(result: Result) -> str:
    rows, buffer = [row | {"file": " ".join(result.name.splitlines())} for row in result.rows()], io.StringIO()
    writer = csv.writer(buffer, lineterminator="\n")
    writer.writerows([list(rows[0]), *([_text_cell(value) for value in row.values()] for row in rows)])
    return buffer.getvalue()


def as_jams(result: Result) -> str:
    duration = result.segments[-1].end

    def annotation(namespace: str, data: list[tuple[float, float, str, float | None]]) -> dict[str, object]:
        return {
            "namespace": namespace,
            "time": 0,
            "duration": duration,
            "annotation_metadata": {"annotation_tools": f"chordnet {__version__}", "data_source": "program"},
            "data": [{"time": a, "duration": b - a, "value": x, "confidence": c} for a, b, x, c in data],
            "sandbox": {},
        }

    annotations = [annotation("chord", [*result.segments])]
    if result.local_keys or result.key:
        spans = result.local_keys or [Segment(0.0, duration, str(result.key))]
        annotations.append(annotation("key_mode", [(k.start, k.end, k.label.replace(" ", ":"), None) for k in spans]))
    about = {"title": result.name, "duration": duration, "jams_version": "0.3.5"}
    return json.dumps({"file_metadata": about, "annotations": annotations, "sandbox": {}}, indent=2) + "\n"


def as_midi(result: Result) -> bytes:
    """Each chord on a piano, over its bass note, with its name as a marker."""
    from chordnet.io.midi import Note, midi_bytes

    notes = []
    for start, end, label, _ in result.segments:
        if chord := chords.parse(label):
            pitches = [36 + (chord.root + chord.bass) % 12, *(55 + (pc - 55) % 12 for pc in chord.pitch_classes)]
            notes += [Note(start, end, pitch, 80) for pitch in pitches]
    return midi_bytes(notes, [(s.start, to_symbol(s.label)) for s in result.segments], result.segments[-1].end)


def as_chart(result: Result) -> str:
    """Four bars a line. In a bar with several chords of unequal length, a slash holds the chord for a beat."""
    assert result.beats is not None and result.beats.downbeat is not None
    times, downbeat = result.beats.times, result.beats.downbeat
    period, duration = float(np.median(np.diff(times))), result.segments[-1].end
    sounding = times + period / 2 < duration
    sounding[0] = True
    names = [
        to_symbol(x) for x in labels_at(result.segments, np.clip(times[sounding] + period / 2, 0, duration * 0.9999))
    ]
    starts = sorted({0, *np.flatnonzero(downbeat[sounding]).tolist()})
    bars = []
    for first, last in itertools.pairwise([*starts, len(names)]):
        held = [(name, len(list(beats))) for name, beats in itertools.groupby(names[first:last])]
        even = len({count for _, count in held}) == 1
        bars.append(" ".join(name + " /" * (0 if even else count - 1) for name, count in held))
    width = max(6, *map(len, bars))
    lines = ["| " + " | ".join(bar.ljust(width) for bar in bars[i : i + 4]) + " |" for i in range(0, len(bars), 4)]
    heading = f"Key: {result.key or 'none'}    Tempo: {60 / period:.0f} beats a minute"
    return "\n".join([" ".join(result.name.splitlines()), heading, "", *lines, ""])
