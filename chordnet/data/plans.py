"""The plan of an epoch's crops. It follows from its seed alone, so any step can be resumed or shared out."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.random import Generator

LENGTH_COLUMN = 2  # of a plan's rows, which are (track, first frame, frames, seed)
_FEWEST_CROPS = 2  # that an epoch should have on average, however small the tracks' weights are


def _in_batches(rows: np.ndarray, batch_size: int) -> list[np.ndarray]:
    return np.split(rows, range(batch_size, len(rows), batch_size))


def _covering_rows(frame_counts: np.ndarray, crop: int) -> np.ndarray:
    """The rows of crops that hold each frame once, the longest first."""
    rows = []
    for track, count in enumerate(frame_counts.tolist()):
        for first in range(0, count, crop):
            rows.append((track, first, min(crop, count - first), 0))

    rows.sort(key=lambda row: -row[LENGTH_COLUMN])
    return np.array(rows, int).reshape(-1, 4)


def _draw_tracks(rng: Generator, expected_crops: np.ndarray, min_crops: int) -> np.ndarray:
    """The track of each crop. Each track's expected number of crops is rounded up or down at random."""
    total = expected_crops.sum()
    expected_crops = expected_crops * max(1, min_crops / total, _FEWEST_CROPS / total)

    crops = (expected_crops + rng.random(len(expected_crops))).astype(int)
    tracks = np.repeat(np.arange(len(crops)), crops)
    return tracks if len(tracks) else np.zeros(1, int)


def _random_rows(rng: Generator, tracks: np.ndarray, frame_counts: np.ndarray, crop: int) -> np.ndarray:
    """A row for a crop of each of ``tracks``, shuffled and then bucketed by the octave of their lengths."""
    counts = frame_counts[tracks]
    lengths = np.minimum(crop, counts)

    # Drawing beyond both ends and clipping lets a song's start and finish come up as often as its middle.
    firsts = rng.integers(-lengths // 2, counts - lengths // 2)
    firsts = np.clip(firsts, 0, counts - lengths)
    seeds = rng.integers(1 << 62, size=len(tracks))

    rows = rng.permutation(np.stack([tracks, firsts, lengths, seeds], axis=1))
    buckets = np.log2(rows[:, LENGTH_COLUMN] / crop).round()
    return rows[np.argsort(buckets, kind="stable")]


def plan_of_songs(tracks: Sequence[Any], *, batch_size: int, seed: Sequence[int], min_batches: int) -> list[np.ndarray]:
    """As ``plan``, for a network that hears whole songs. Each row stands for one song, which counts as one frame."""
    rng = np.random.default_rng(seed)
    weights = np.array([track.weight for track in tracks])
    drawn = rng.permutation(_draw_tracks(rng, weights, min_batches * batch_size))

    seeds = rng.integers(1 << 62, size=len(drawn))
    return _in_batches(np.stack([drawn, np.zeros_like(drawn), np.ones_like(drawn), seeds], axis=1), batch_size)


def plan(
    tracks: Sequence[Any], *, crop: int, batch_size: int, seed: Sequence[int] | None = None, min_batches: int = 0
) -> list[np.ndarray]:
    """Plan an epoch's crops, with those of like length in one batch.

    Args:
        tracks: Each is a ``Track`` or a ``BeatTrack``.
        crop: The length of a crop in frames. A shorter track is taken whole.
        batch_size: The number of crops in a batch. One batch may have fewer.
        seed: With none, the crops cover every frame once. With one, they start anywhere and come in random order, and
            a track comes up in proportion to its length and its weight.
        min_batches: With a seed, more crops are drawn so that there are about this many batches, at the least.

    Returns:
        The batches, each (crops, 4) with rows of (track, first frame, frames, seed).
    """
    frame_counts = np.array([track.features.count for track in tracks])
    if seed is None:
        return _in_batches(_covering_rows(frame_counts, crop), batch_size)

    rng = np.random.default_rng(seed)
    expected_crops = np.maximum(frame_counts / crop, 1) * [track.weight for track in tracks]
    drawn_tracks = _draw_tracks(rng, expected_crops, min_batches * batch_size)
    rows = _random_rows(rng, drawn_tracks, frame_counts, crop)

    batches = _in_batches(rows, batch_size)
    return [batches[index] for index in rng.permutation(len(batches))]
