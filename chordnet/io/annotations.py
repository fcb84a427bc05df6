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
from chordnet.io.tabular.json_rows import jams_position
from chordnet.io.text import read_rows, read_text, seconds
from chordnet.theory.beats import Beats
from chordnet.theory.keys import Key
from chordnet.theory.segments import Segment

_DOCUMENT_SUFFIXES = (".jams", ".json")  # in order of preference
_KEY_SUFFIX = ".key.txt"
_SECTIONS_SUFFIX = ".sections.txt"

# Keys are major or minor here, so a mode counts as the one that has its third.
_MODES = {
    **dict.fromkeys(("ionian", "lydian", "mixolydian"), "major"),
    **dict.fromkeys(("dorian", "phrygian", "aeolian", "locrian"), "minor"),
}


class Annotations(NamedTuple):
    """What is annotated of a song besides its chords. Times are in seconds, and what is not annotated is None.

    Attributes:
        beats: The beats, with the downbeats if those are known.
        keys: Segments that are labelled like ``F# minor``, or with a tonic alone.
        sections: Segments with the labels that the file gives them.
    """

    beats: Beats | None = None
    keys: list[Segment] | None = None
    sections: list[Segment] | None = None


def _read_spans(path: Path) -> list[Segment]:
    """Read rows of start, end and label. A label alone on the first row holds throughout."""
    spans = []
    for row in read_rows(read_text(path)):
        start = seconds(row.cells[0])
        end = seconds(row.cells[1]) if len(row.cells) > 1 else None
        label_words = row.cells[2:]

        if start is not None and end is not None and label_words:
            spans.append(Segment(start, end, " ".join(label_words)))
        elif start is None and not spans:
            spans.append(Segment(0.0, limits.MAX_SECONDS, " ".join(row.cells)))
        else:
            raise InputError(f"{path}, line {row.line}: expected a start, an end and a label")
    return spans


def _as_keys(spans: list[Segment]) -> list[Segment]:
    """Spell the keys in one way, and drop the spans that have none.

    Isophonics writes ``Key E``, ``Key D:aeolian`` and ``Silence``.
    """
    keys = []
    for span in spans:
        name = span.label.removeprefix("Key ")
        if name in ("N", "Silence"):
            continue

        tonic, _, mode = name.replace(" ", ":").partition(":")
        key = Key.parse(f"{tonic} {_MODES[mode]}" if mode in _MODES else name)
        keys.append(span._replace(label=str(key)))
    return keys


def _absorb_silence(sections: list[Segment]) -> list[Segment]:
    """Give the silence before and after a song to its first and last sections, since it is no section itself."""
    with_music = [index for index, section in enumerate(sections) if section.label.lower() not in (NO_MUSIC, "end")]
    if not with_music:
        return sections

    kept = sections[with_music[0] : with_music[-1] + 1]
    kept[0] = kept[0]._replace(start=0.0)
    kept[-1] = kept[-1]._replace(end=sections[-1].end)
    return kept


def read_keys(path: Path) -> list[Segment]:
    """Read keys from rows of start, end and key, or from one key alone. A salami file gives its tonics."""
    if is_salami(read_text(path)):
        return read_salami(path).tonics
    return _as_keys(_read_spans(path))


def read_sections(path: Path) -> list[Segment]:
    """Read sections from rows of start, end and label, or from a salami file.

    Silence at either end of the song becomes part of the section beside it.
    """
    sections = read_salami(path).sections if is_salami(read_text(path)) else _read_spans(path)
    return _absorb_silence(sections)


def _jams_spans(document: dict[str, Any], namespace: str) -> list[Segment]:
    """The first annotation with data whose namespace begins so. Each span has its JAMS value for a label."""
    for annotation in document["annotations"]:
        if annotation["namespace"].startswith(namespace) and annotation["data"]:
            return [Segment(row["time"], row["time"] + row["duration"], row["value"]) for row in annotation["data"]]
    return []


def _of_jams(document: dict[str, Any]) -> Annotations:
    beat_spans = _jams_spans(document, "beat")
    times = np.array([span.start for span in beat_spans])
    positions = [jams_position(span.label) for span in beat_spans]
    downbeat = np.array(positions) == 1 if 1 in positions else None
    beats = Beats(times, downbeat) if beat_spans else None

    keys = _jams_spans(document, "key_mode")
    sections = _jams_spans(document, "segment_")
    return Annotations(beats, _as_keys(keys) or None, _absorb_silence(sections) or None)


def _of_json(document: dict[str, Any]) -> Annotations:
    """Read the JSON that chordnet writes for a result."""
    keys = [Segment(**row) for row in document.get("local_keys") or []]
    sections = [Segment(**row) for row in document.get("sections") or []]
    if document.get("key") and not keys:
        keys = [Segment(0.0, document["duration"], document["key"])]

    beats = None
    if rows := document.get("beats"):
        times = np.array([row["time"] for row in rows])
        downbeat = np.array([row["position"] == 1 for row in rows])
        beats = Beats(times, downbeat)
    return Annotations(beats, keys or None, sections or None)


def _of_document_beside(song: Path) -> Annotations:
    """What the song's JAMS or JSON file holds, which is nothing if there is no such file."""
    candidates = (song.with_suffix(suffix) for suffix in _DOCUMENT_SUFFIXES)
    path = next((candidate for candidate in candidates if candidate.is_file()), None)
    if path is None:
        return Annotations()

    try:
        document = json.loads(read_text(path))
        return _of_jams(document) if "annotations" in document else _of_json(document)
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        raise InputError(f"{path}: its beats, keys or sections cannot be read ({error})") from None


def has_annotations(song: Path) -> bool:
    """Whether there is any file that ``annotations_of`` would read."""
    suffixes = (*_DOCUMENT_SUFFIXES, _KEY_SUFFIX, _SECTIONS_SUFFIX)
    return bool(beats_beside(song)) or any(song.with_suffix(suffix).is_file() for suffix in suffixes)


def annotations_of(song: Path) -> Annotations:
    """Gather the annotations from the files beside a song's audio or labels.

    Each of these overrides those before it: song.jams or song.json, the beat file (which has keys and sections too if
    it is Billboard's), song.key.txt and song.sections.txt.
    """
    beats, keys, sections = _of_document_beside(song)

    if beat_file := beats_beside(song):
        beats = read_beats(beat_file)
        if is_salami(read_text(beat_file)):
            keys = read_keys(beat_file)
            sections = read_sections(beat_file)

    key_file = song.with_suffix(_KEY_SUFFIX)
    if key_file.is_file():
        keys = read_keys(key_file) or None

    sections_file = song.with_suffix(_SECTIONS_SUFFIX)
    if sections_file.is_file():
        sections = read_sections(sections_file) or None
    return Annotations(beats, keys, sections)
