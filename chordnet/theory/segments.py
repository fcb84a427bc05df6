"""Timed labels, and their conversion to and from frames.

Frame ``t`` is centred on ``start + t * hop`` and takes the label that sounds at its centre. A change
between two frames is placed half-way between their centres.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from chordnet.theory import chords


class Segment(NamedTuple):
    """A chord in Harte's syntax from ``start`` to ``end``, in seconds."""

    start: float
    end: float
    label: str
    confidence: float = 1.0


def segment_at(starts: np.ndarray, ends: np.ndarray, times: np.ndarray) -> np.ndarray:
    """For each time, the index of the sorted interval that holds it, or -1."""
    if len(starts) == 0:
        return np.full(len(times), -1)
    index = np.searchsorted(starts, times, side="right") - 1
    return np.where((index >= 0) & (times < ends[index]), index, -1)


def labels_at(segments: Sequence[Segment], times: np.ndarray) -> list[str]:
    """The label at each time; X where there is none."""
    labels = [segment.label for segment in segments] + [chords.UNKNOWN]
    index = segment_at(np.array([s.start for s in segments]), np.array([s.end for s in segments]), times)
    return [labels[i] for i in index]


def runs(path: np.ndarray) -> list[tuple[int, int]]:
    """The (first, past-the-last) frames of each stretch of equal values."""
    edges = [0, *(np.flatnonzero(np.diff(path)) + 1).tolist(), len(path)]
    return list(zip(edges[:-1], edges[1:], strict=True)) if len(path) else []


def path_segments(path: np.ndarray, edges: np.ndarray, labels: Sequence[str]) -> list[Segment]:
    """The segments of a path (T,) of indices into ``labels``, whose steps lie between ``edges`` (T + 1,)."""
    return merge_equal(Segment(float(edges[a]), float(edges[b]), labels[path[a]]) for a, b in runs(path))


def frame_edges(count: int, hop: float, start: float, duration: float) -> np.ndarray:
    """The ``count + 1`` times between frames, from 0 to ``duration``."""
    edges = np.clip(start + (np.arange(count + 1) - 0.5) * hop, 0.0, duration)
    edges[0], edges[-1] = 0.0, duration
    return edges


def merge_equal(segments: Iterable[Segment]) -> list[Segment]:
    """Join neighbours that touch and have one label, and drop empty segments."""
    merged: list[Segment] = []
    for segment in segments:
        if segment.end <= segment.start:
            continue
        if merged and merged[-1].label == segment.label and segment.start - merged[-1].end < 1e-6:
            last = merged.pop()
            share = (segment.end - segment.start) / (segment.end - last.start)
            confidence = last.confidence + share * (segment.confidence - last.confidence)
            segment = Segment(last.start, segment.end, segment.label, confidence)
        merged.append(segment)
    return merged


def excerpt(segments: Iterable[Segment], start: float, end: float) -> list[Segment]:
    """The part from ``start`` to ``end``, with its times counted from ``start``."""
    return [
        s._replace(start=max(s.start, start) - start, end=min(s.end, end) - start)
        for s in segments
        if s.end > start and s.start < end
    ]


def transposed(segments: Iterable[Segment], steps: int) -> list[Segment]:
    return [s._replace(label=chords.transpose(s.label, steps)) for s in segments]
