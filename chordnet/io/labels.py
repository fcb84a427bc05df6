"""Chord annotations with times, in any form that ``tables`` reads.

Every form gives sorted segments that do not overlap, in Harte's syntax. Gaps are unlabelled time.
"""

from __future__ import annotations

import bisect
import math
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from chordnet.errors import InputError, warn
from chordnet.io import limits
from chordnet.io.tabular.chord_names import END
from chordnet.io.tabular.columns import fits_audio
from chordnet.io.tabular.label_columns import MAX_OVERLAP, chord_rows
from chordnet.io.tabular.tables import read_table
from chordnet.io.text import read_text
from chordnet.theory.chords import NO_CHORD, UNKNOWN
from chordnet.theory.segments import Segment

LABEL_SUFFIXES = (".lab", ".jams", ".csv", ".tsv", ".txt", ".json", ".svl")  # in order of preference
_ROUNDING_GAP = 0.0015  # seconds; a shorter gap between two chords comes from rounding, and is closed


class _Entry(NamedTuple):
    """A row of the file, with its place there for messages.

    It is a region or, if its end is its start, a point, which lasts until the next entry.
    """

    start: float
    end: float
    label: str
    where: str

    @property
    def is_point(self) -> bool:
        return self.end == self.start


def _check_times(entry: _Entry) -> None:
    for time in (entry.start, entry.end):
        if not -MAX_OVERLAP <= time <= limits.MAX_SECONDS:
            raise InputError(f"{entry.where}: {time:g} is not a time from 0 to {limits.MAX_SECONDS} seconds")

    if entry.end < entry.start - MAX_OVERLAP:
        raise InputError(
            f"{entry.where}: it ends at {entry.end:g} s, before its start at {entry.start:g} s. "
            "If that column holds durations, add a header (start, duration, chord)"
        )


def _region_at(time: float, regions: list[_Entry]) -> _Entry | None:
    """The one of the sorted regions that holds ``time``, unless that is only just before its end."""
    started = bisect.bisect(regions, time, key=lambda region: region.start)
    if started == 0:
        return None
    latest = regions[started - 1]
    return latest if time < latest.end - MAX_OVERLAP else None


def _end_of_last_point(point: _Entry, duration: float | None) -> float:
    """The last point lasts until the audio ends. If that is not known, it gets no length."""
    if duration is None and point.label not in (NO_CHORD, UNKNOWN, END):
        warn(f"{point.where}: the last chord has no end and is left out; close the list with an N")
    return max(duration or 0, point.start)


def _points_as_regions(entries: list[_Entry], duration: float | None) -> list[_Entry]:
    """Give each point among the sorted entries an end, and drop the points that lie within a region."""
    regions = [entry for entry in entries if not entry.is_point]
    ended = []
    for entry, following in zip(entries, [*entries[1:], None], strict=True):
        if not entry.is_point:
            ended.append(entry)
            continue

        if region := _region_at(entry.start, regions):
            if entry.start > region.start + MAX_OVERLAP and entry.label != region.label:
                warn(f"{entry.where}: this point lies within another chord's region, and is left out")
            continue

        end = following.start if following else _end_of_last_point(entry, duration)
        ended.append(entry._replace(end=end))
    return ended


def _as_segments(regions: list[_Entry]) -> list[Segment]:
    """Drop empty and repeated rows from the sorted regions, and mend the overlaps and gaps that rounding leaves."""
    segments: list[Segment] = []
    for region in regions:
        segment = Segment(max(region.start, 0.0), region.end, region.label)
        is_repeat = bool(segments) and segments[-1] == segment
        if segment.end <= segment.start or is_repeat:
            continue

        overlap = segments[-1].end - segment.start if segments else -math.inf
        if overlap > MAX_OVERLAP + 1e-9:
            raise InputError(f"{region.where}: it starts {overlap:.2f} s before the previous chord ends")

        if overlap > -_ROUNDING_GAP:  # the previous chord ends where this starts, or goes if nothing is left of it
            previous = segments.pop()
            if segment.start > previous.start:
                segments.append(previous._replace(end=segment.start))
        segments.append(segment)
    return segments


def _read_entries(path: Path, duration: float | None) -> list[_Entry]:
    """The file's rows, checked and sorted by their starts."""
    table = read_table(path, read_text(path), "chord")
    if not table.rows:
        raise InputError(f"{path}: no chord labels found; rows should be like '0.0 2.5 C:maj' or '0.0 C'")
    starts, ends, labels = chord_rows(table, duration)

    entries = []
    for row, label in enumerate(labels):
        entry = _Entry(float(starts[row]), float(ends[row]), label, table.where(row))
        _check_times(entry)
        entries.append(entry)
    return sorted(entries, key=lambda entry: entry.start)


def read_labels(path: Path, duration: float | None = None) -> list[Segment]:
    """Read a label file of any form.

    Args:
        path: The file. Its form is told from its content.
        duration: The length of its audio in seconds. This ends the last chord of an onset list, and decides between
            readings of a table. Labels that are far longer or shorter get a warning.

    Returns:
        At least one segment, timed in seconds and labelled in Harte's syntax. They are sorted and do not overlap.
    """
    entries = _read_entries(path, duration)
    regions = _points_as_regions(entries, duration)
    segments = _as_segments([region for region in regions if region.label != END])
    if not segments:
        raise InputError(f"{path}: no chord in it lasts any time")

    end = segments[-1].end
    if duration is not None and not fits_audio(end, duration):
        warn(f"{path}: the labels end at {end:.1f} s but the audio lasts {duration:.1f} s")
    return segments


def format_lab(segments: Sequence[Segment]) -> str:
    """Give the text of a .lab file: start and end in seconds and the label, separated by tabs."""
    return "".join(f"{segment.start:.6f}\t{segment.end:.6f}\t{segment.label}\n" for segment in segments)
