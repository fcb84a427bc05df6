"""Timed labels, and their conversion to and from frames.

Frame ``t`` is centred on ``start + t * hop`` and takes the label that sounds at its centre. A change
between two frames is placed half-way between their centres.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from chordnet.theory import chords

_TOUCHING = 1e-6  # seconds; a smaller gap between two segments is a rounding error


class Segment(NamedTuple):
    """A chord in Harte's syntax from ``start`` to ``end``, in seconds, with a ``confidence`` from 0 to 1.

    Keys and sections are segments too, with their names for labels.
    """

    start: float
    end: float
    label: str
    confidence: float = 1.0


def segment_at(starts: np.ndarray, ends: np.ndarray, times: np.ndarray) -> np.ndarray:
    """For each of ``times`` (T,), the index of the interval that holds it, or -1.

    The intervals' ``starts`` (N,) and ``ends`` (N,) are sorted. An interval holds its start, and not its end.
    """
    if len(starts) == 0:
        return np.full(len(times), -1)

    index = np.searchsorted(starts, times, side="right") - 1
    is_inside = (index >= 0) & (times < ends[index])
    return np.where(is_inside, index, -1)


def labels_at(segments: Sequence[Segment], times: np.ndarray) -> list[str]:
    """The label at each of ``times`` (T,) in seconds, or X where there is none."""
    starts = np.array([segment.start for segment in segments])
    ends = np.array([segment.end for segment in segments])
    indices = segment_at(starts, ends, times).tolist()
    return [segments[index].label if index >= 0 else chords.UNKNOWN for index in indices]


def runs(path: np.ndarray) -> list[tuple[int, int]]:
    """For each stretch of equal values in ``path`` (T,), its first frame and the frame after its last."""
    if len(path) == 0:
        return []

    changes = np.flatnonzero(np.diff(path)) + 1
    return list(itertools.pairwise([0, *changes.tolist(), len(path)]))


def path_segments(path: np.ndarray, edges: np.ndarray, labels: Sequence[str]) -> list[Segment]:
    """The segments of a path (T,) of indices into ``labels``, whose steps lie between ``edges`` (T + 1,) in seconds."""
    segments = (Segment(float(edges[first]), float(edges[after]), labels[path[first]]) for first, after in runs(path))
    return merge_equal(segments)


def frame_edges(count: int, hop: float, start: float, duration: float) -> np.ndarray:
    """The times (count + 1,) between frames, from 0 to ``duration``. All but ``count`` are in seconds."""
    edges = np.clip(start + (np.arange(count + 1) - 0.5) * hop, 0.0, duration)
    edges[0] = 0.0
    edges[-1] = duration
    return edges


def _joined(first: Segment, second: Segment) -> Segment:
    """One segment for two, with the mean of their confidences weighted by time."""
    share = (second.end - second.start) / (second.end - first.start)
    confidence = first.confidence + share * (second.confidence - first.confidence)
    return Segment(first.start, second.end, second.label, confidence)


def merge_equal(segments: Iterable[Segment]) -> list[Segment]:
    """Join neighbours that touch and have one label, and drop empty segments."""
    merged: list[Segment] = []
    for segment in segments:
        if segment.end <= segment.start:
            continue

        if merged and merged[-1].label == segment.label and segment.start - merged[-1].end < _TOUCHING:
            merged[-1] = _joined(merged[-1], segment)
        else:
            merged.append(segment)
    return merged


def excerpt(segments: Iterable[Segment], start: float, end: float) -> list[Segment]:
    """The part from ``start`` to ``end`` in seconds, with its times counted from ``start``."""
    return [
        segment._replace(start=max(segment.start, start) - start, end=min(segment.end, end) - start)
        for segment in segments
        if segment.end > start and segment.start < end
    ]


def transposed(segments: Iterable[Segment], steps: int) -> list[Segment]:
    """The same chords, ``steps`` semitones higher."""
    return [segment._replace(label=chords.transpose(segment.label, steps)) for segment in segments]
