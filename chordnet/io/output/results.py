"""A result, and its files for other programs: lab, JSON, CSV and JAMS."""

from __future__ import annotations

import csv
import io
import json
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
    """``local_keys`` are segments labelled with keys, and ``beats`` have downbeats.

    With a ``capo``, the chords and keys are the shapes that are played, and sound so many semitones higher.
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
        return " ".join(self.name.splitlines())

    def transposed(self, steps: int) -> Result:
        """In another key, and spelt for it."""
        if steps % 12 == 0:
            return self
        local_keys = [span._replace(label=str(Key.parse(span.label).transposed(steps))) for span in self.local_keys]
        moved = self._replace(key=self.key and self.key.transposed(steps), local_keys=local_keys)
        labels = [spell(chords.transpose(s.label, steps), moved.key_of(s)) for s in self.segments]
        return moved._replace(segments=[s._replace(label=x) for s, x in zip(self.segments, labels, strict=True)])

    def beat_rows(self) -> list[dict[str, Any]]:
        """Bars count from 1, and a pick-up is bar 0."""
        if self.beats is None or self.beats.downbeat is None:
            return []
        columns = self.beats.times.round(6), self.beats.downbeat.cumsum(), positions(self.beats.downbeat)
        rows = zip(*(column.tolist() for column in columns), strict=True)
        return [{"time": time, "bar": bar, "position": place} for time, bar, place in rows]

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
    """Sections are comments, which readers of labels pass over."""
    comments = "".join(f"# section {line}\n" for line in format_lab(result.sections or []).splitlines())
    return comments + format_lab(result.segments)


def as_roman_lab(result: Result) -> str:
    """A lab with the Roman numeral and its key as further columns."""
    lines = format_lab(result.segments).splitlines()
    return "".join(f"{x}\t{r['roman']}\t{r['key'] or '-'}\n" for x, r in zip(lines, result.rows(), strict=True))


def _spans(spans: list[Segment]) -> list[dict[str, object]]:
    return [{"start": round(span.start, 6), "end": round(span.end, 6), "label": span.label} for span in spans]


def as_json(result: Result) -> str:
    document: dict[str, object] = {
        "format_version": 1,
        "file": result.name,
        "duration": round(result.segments[-1].end, 6),
    }
    document |= {
        "key": result.key and str(result.key),
        "tuning": result.tuning and round(result.tuning, 1),
        "capo": result.capo,
        "tempo": result.beats and round(tempo(result.beats), 1),
        "metre": result.metre and str(result.metre),
        "segments": result.rows(),
        "local_keys": _spans(result.local_keys),
        "sections": result.sections and _spans(result.sections),
        "beats": result.beat_rows() or None,
    }
    return json.dumps(document, indent=2) + "\n"


def _text_cell(value: object) -> object:
    """A spreadsheet would run a cell that begins like a formula."""
    risky = isinstance(value, str) and (value.lstrip()[:1] in tuple("=+-@") or value[:1] in ("\t", "\r"))
    return f"'{value}" if risky else value


def as_csv(result: Result) -> str:
    rows, buffer = [row | {"file": result.title} for row in result.rows()], io.StringIO()
    writer = csv.writer(buffer, lineterminator="\n")
    writer.writerows([list(rows[0]), *([_text_cell(value) for value in row.values()] for row in rows)])
    return buffer.getvalue()


def as_jams(result: Result) -> str:
    duration = result.segments[-1].end

    def annotation(namespace: str, data: list[tuple[float, float, Any, float | None]]) -> dict[str, object]:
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
    if result.beats:
        annotations.append(
            annotation("beat", [(x["time"], x["time"], x["position"], None) for x in result.beat_rows()])
        )
        annotations.append(annotation("tempo", [(0.0, duration, tempo(result.beats), 1.0)]))
    if result.sections:
        annotations.append(annotation("segment_open", [(*section[:3], None) for section in result.sections]))
    # JAMS has no namespace for these.
    sandbox = {"tuning": result.tuning, "metre": result.metre and str(result.metre), "capo": result.capo}
    about = {"title": result.name, "duration": duration, "jams_version": "0.3.5"}
    return json.dumps({"file_metadata": about, "annotations": annotations, "sandbox": sandbox}, indent=2) + "\n"
