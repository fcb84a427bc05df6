"""Beat grids, and chord durations counted in beats."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from chordnet.theory.segments import Segment

DURATIONS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32)  # in beats


class Beats(NamedTuple):
    """The ``times`` (N,) of beats in seconds and, where it is known, whether each is a ``downbeat`` (N,)."""

    times: np.ndarray
    downbeat: np.ndarray | None = None


def duration_class(beats: np.ndarray) -> np.ndarray:
    """For each length in beats, the index of the nearest value in ``DURATIONS``. The shape is kept."""
    durations = np.array(DURATIONS)
    midpoints = (durations[1:] + durations[:-1]) / 2
    return np.searchsorted(midpoints, beats)


def beat_period(seconds: np.ndarray) -> float:
    """The beat, from 0.38 to 0.76 s, that best makes chords of these lengths (N,) 2, 4, 8 or 16 beats long.

    It stands in for a beat tracker where there are only labels or chroma.
    """
    periods = np.geomspace(0.38, 0.76, 100)
    usual_beats = np.array([2, 4, 8, 16])
    expected = periods[:, None, None] * usual_beats[:, None]  # (periods, usual lengths, 1)

    # Each chord votes for each period, by a Gaussian that is wider for longer chords.
    tolerance = 0.08 + 0.02 * expected
    misfit = (seconds - expected) / tolerance
    votes = np.exp(-0.5 * misfit**2).sum((1, 2))
    return float(periods[votes.argmax()])


def whole_beats(segments: Sequence[Segment]) -> tuple[list[int], float]:
    """Each segment's length in beats, which is at least 1, and the length of a beat in seconds."""
    lengths = np.array([segment.end - segment.start for segment in segments])
    period = beat_period(lengths)
    counts = np.maximum(1, np.rint(lengths / period)).astype(int)
    return counts.tolist(), period


def beats_of_chords(segments: Sequence[Segment]) -> Beats:
    """Spread beats evenly inside each segment, and add one at the very end. They have no downbeats."""
    counts, _ = whole_beats(segments)
    inside = [
        np.linspace(segment.start, segment.end, count, endpoint=False)
        for segment, count in zip(segments, counts, strict=True)
    ]
    return Beats(np.append(np.concatenate(inside), segments[-1].end))


def in_beats(times: np.ndarray, beats: Beats) -> np.ndarray:
    """Turn times in seconds into fractional counts of beats, with 0 at the first. The shape is kept.

    Beyond both ends of the grid, the median tempo goes on.
    """
    period = float(np.median(np.diff(beats.times)))
    beats_inside = np.interp(times, beats.times, np.arange(len(beats.times)))
    seconds_outside = times - np.clip(times, beats.times[0], beats.times[-1])
    return beats_inside + seconds_outside / period
