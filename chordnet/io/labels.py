"""Chord annotations with times, in any form that ``tables`` reads.

Every form gives sorted segments that do not overlap, in Harte's syntax. Gaps are unlabelled time.
"""

from __future__ import annotations

import bisect
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from chordnet.errors import InputError, warn
from chordnet.io import limits
from chordnet.io.tabular.columns import fits_audio
from chordnet.io.tabular.label_columns import MAX_OVERLAP, chord_rows
from chordnet.io.tabular.tables import read_table
from chordnet.io.text import read_text
from chordnet.theory.chords import NO_CHORD, UNKNOWN
from chordnet.theory.segments import Segment

LABEL_SUFFIXES = (".lab", ".jams", ".csv", ".tsv", ".txt", ".json", ".svl")  # in order of preference
_ROUNDING_GAP = 0.0015


class _Entry(NamedTuple):
    """A point, whose end is its start, lasts until the next entry."""

    start: float
    end: float
    label: str
    where: str


def _with_ends(entries: list[_Entry], duration: float | None) -> list[_Entry]:
    regions = [entry for entry in entries if entry.end != entry.start]
    region_starts, ended = [region.start for region in regions], []
    for entry, following in zip(entries, [*entries[1:], None], strict=True):
        if entry.end == entry.start:
            around = regions[index - 1] if (index := bisect.bisect(region_starts, entry.start)) else None
            if around and entry.start < around.end - MAX_OVERLAP:
                if entry.start > around.start + MAX_OVERLAP and entry.label != around.label:
                    warn(f"{entry.where}: this point lies within another chord's region, and is left out")
                continue
            if not following and duration is None and entry.label not in (NO_CHORD, UNKNOWN):
                warn(f"{entry.where}: the last chord has no end and is left out; close the list with an N")
            entry = entry._replace(end=following.start if following else max(duration or 0, entry.start))
        ended.append(entry)
    return ended


def _tidy(path: Path, entries: list[_Entry], duration: float | None) -> list[Segment]:
    for start, end, _, where in entries:
        for time in (start, end):
            if not -MAX_OVERLAP <= time <= limits.MAX_SECONDS:
                raise InputError(f"{where}: {time:g} is not a time from 0 to {limits.MAX_SECONDS} seconds")
        if end < start - MAX_OVERLAP:
            raise InputError(
                f"{where}: it ends at {end:g} s, before its start at {start:g} s. "
                "If that column holds durations, add a header (start, duration, chord)"
            )
    segments: list[Segment] = []
    for start, end, label, where in _with_ends(sorted(entries, key=lambda entry: entry.start), duration):
        start = max(start, 0.0)
        if end <= start or (segments and segments[-1][:3] == (start, end, label)):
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

    ``duration`` is the length of its audio. It ends the last chord of an onset list, and tells between
    readings of a table. Labels that are far longer or shorter get a warning.
    """
    table = read_table(path, read_text(path), "chord")
    if not table.rows:
        raise InputError(f"{path}: no chord labels found; rows should be like '0.0 2.5 C:maj' or '0.0 C'")
    starts, ends, labels = chord_rows(table, duration)
    places = map(table.where, range(len(labels)))
    segments = _tidy(path, list(map(_Entry, starts.tolist(), ends.tolist(), labels, places)), duration)
    end = segments[-1].end
    if duration is not None and not fits_audio(end, duration):
        warn(f"{path}: the labels end at {end:.1f} s but the audio lasts {duration:.1f} s")
    return segments


def format_lab(segments: Sequence[Segment]) -> str:
    return "".join(f"{s.start:.6f}\t{s.end:.6f}\t{s.label}\n" for s in segments)
