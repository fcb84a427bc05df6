"""Beat grids, and chord durations counted in beats."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from chordnet.theory.segments import Segment

DURATIONS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32)


class Beats(NamedTuple):
    """Beat times in seconds and, where known, which of them begin a bar."""

    times: np.ndarray
    downbeat: np.ndarray | None = None


def duration_class(beats: np.ndarray) -> np.ndarray:
    """The index in ``DURATIONS`` of the value nearest to each length in beats."""
    values = np.array(DURATIONS)
    return np.searchsorted((values[1:] + values[:-1]) / 2, beats)


def beat_period(seconds: np.ndarray) -> float:
    """The beat, from 0.38 to 0.76 s, that best makes these chord lengths 2, 4, 8 or 16 beats long.

    It stands in for a beat tracker where there are only labels or chroma.
    """
    periods = np.geomspace(0.38, 0.76, 100)
    lengths = periods[:, None, None] * np.array([2, 4, 8, 16])[:, None]
    misfit = (seconds - lengths) / (0.08 + 0.02 * lengths)
    return float(periods[np.exp(-0.5 * misfit**2).sum((1, 2)).argmax()])


def whole_beats(segments: Sequence[Segment]) -> tuple[list[int], float]:
    """Each segment's length in beats, and the length of a beat."""
    lengths = np.array([s.end - s.start for s in segments])
    period = beat_period(lengths)
    return np.maximum(1, np.rint(lengths / period)).astype(int).tolist(), period


def beats_of_chords(segments: Sequence[Segment]) -> Beats:
    """Beats spread evenly inside each segment, and one at the very end."""
    counts, _ = whole_beats(segments)
    beats = [np.linspace(s.start, s.end, n, endpoint=False) for s, n in zip(segments, counts, strict=True)]
    return Beats(np.append(np.concatenate(beats), segments[-1].end))


def in_beats(times: np.ndarray, beats: Beats) -> np.ndarray:
    """Times as fractional beat counts; the median tempo goes on beyond both ends of the grid."""
    period = float(np.median(np.diff(beats.times)))
    outside = times - np.clip(times, beats.times[0], beats.times[-1])
    return np.interp(times, beats.times, np.arange(len(beats.times))) + outside / period
