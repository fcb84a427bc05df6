"""A song's beats, keys and sections, from the files that go with its chords."""

from __future__ import annotations

import json
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from chordnet.errors import InputError
from chordnet.io import limits
from chordnet.io.beats import beats_beside, read_beats
from chordnet.io.salami import NO_MUSIC, is_salami, read_salami
from chordnet.io.text import read_rows, read_text, seconds
from chordnet.theory.beats import Beats
from chordnet.theory.keys import Key
from chordnet.theory.segments import Segment


class Annotations(NamedTuple):
    """``keys`` are labelled like ``F# minor``, or with a tonic alone. None is for what is not annotated."""

    beats: Beats | None = None
    keys: list[Segment] | None = None
    sections: list[Segment] | None = None


def _spans(path: Path) -> list[Segment]:
    """Rows of start, end and label. A label alone holds throughout."""
    spans = []
    for row in read_rows(read_text(path)):
        start, end = (seconds(cell) for cell in [*row.cells, ""][:2])
        if start is not None and end is not None and len(row.cells) > 2:
            spans.append(Segment(start, end, " ".join(row.cells[2:])))
        elif start is None and not spans:
            spans.append(Segment(0.0, limits.MAX_SECONDS, " ".join(row.cells)))
        else:
            raise InputError(f"{path}, line {row.line}: expected a start, an end and a label")
    return spans


def _as_keys(spans: list[Segment]) -> list[Segment]:
    """Isophonics writes ``Key E`` and ``Silence``."""
    named = [span._replace(label=span.label.removeprefix("Key ")) for span in spans]
    return [span._replace(label=str(Key.parse(span.label))) for span in named if span.label not in ("N", "Silence")]


def _of_music(sections: list[Segment]) -> list[Segment]:
    """The silence before and after a song is no section, and goes to its first and last."""
    music = [number for number, section in enumerate(sections) if section.label.lower() not in (NO_MUSIC, "end")]
    if not music:
        return sections
    kept = sections[music[0] : music[-1] + 1]
    kept[0] = kept[0]._replace(start=0.0)
    kept[-1] = kept[-1]._replace(end=sections[-1].end)
    return kept


def read_keys(path: Path) -> list[Segment]:
    return read_salami(path).tonics if is_salami(read_text(path)) else _as_keys(_spans(path))


def read_sections(path: Path) -> list[Segment]:
    return _of_music(read_salami(path).sections if is_salami(read_text(path)) else _spans(path))


def _of_jams(document: dict[str, Any]) -> Annotations:
    def first(*namespaces: str) -> list[Any]:
        found = (x["data"] for x in document["annotations"] if x["namespace"].startswith(namespaces) and x["data"])
        return [(row["time"], row["time"] + row["duration"], row["value"]) for row in next(found, [])]

    rows = first("beat")
    places = [value["position"] if isinstance(value, dict) else value for *_, value in rows]
    beats = Beats(np.array([row[0] for row in rows]), np.array(places) == 1 if 1 in places else None)
    keys, sections = ([Segment(*row) for row in first(name)] for name in ("key_mode", "segment_"))
    return Annotations(beats if rows else None, _as_keys(keys) or None, _of_music(sections) or None)


def _of_json(document: dict[str, Any]) -> Annotations:
    keys, sections = ([Segment(**row) for row in document.get(name) or []] for name in ("local_keys", "sections"))
    if document.get("key") and not keys:
        keys = [Segment(0.0, document["duration"], document["key"])]
    rows = document.get("beats") or []
    beats = Beats(np.array([row["time"] for row in rows]), np.array([row["position"] == 1 for row in rows]))
    return Annotations(beats if rows else None, keys or None, sections or None)


def has_annotations(song: Path) -> bool:
    """Whether there is any file that ``annotations_of`` would read."""
    suffixes = (".jams", ".json", ".key.txt", ".sections.txt")
    return bool(beats_beside(song)) or any(song.with_suffix(suffix).is_file() for suffix in suffixes)


def annotations_of(song: Path) -> Annotations:
    """From files beside ``song``: its JAMS or JSON, song.beats.txt, song.key.txt, song.sections.txt, or Billboard's."""
    found = Annotations()
    if path := next((x for x in map(song.with_suffix, (".jams", ".json")) if x.is_file()), None):
        try:
            document = json.loads(read_text(path))
            found = _of_jams(document) if "annotations" in document else _of_json(document)
        except (KeyError, TypeError, ValueError, AttributeError) as error:
            raise InputError(f"{path}: its beats, keys or sections cannot be read ({error})") from None
    if path := beats_beside(song):
        found = found._replace(beats=read_beats(path))
        if is_salami(read_text(path)):
            found = found._replace(keys=read_keys(path), sections=read_sections(path))
    if (path := song.with_suffix(".key.txt")).is_file():
        found = found._replace(keys=read_keys(path) or None)
    if (path := song.with_suffix(".sections.txt")).is_file():
        found = found._replace(sections=read_sections(path) or None)
    return found
