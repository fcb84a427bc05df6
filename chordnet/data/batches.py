"""Crops and batches. An epoch's plan follows from its seed alone, so any step can be resumed or shared out."""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

from chordnet.data.augment import Augmentation
from chordnet.data.tracks import Track
from chordnet.theory import chords
from chordnet.theory.vocabulary import Vocabulary, chroma_targets

LENGTH_COLUMN = 2  # of a plan's rows, which are (track, first frame, frames, seed)
_FEWEST_CROPS = 2  # that an epoch should have on average, however small the tracks' weights are

_cached_chroma_targets = lru_cache(maxsize=8192)(chroma_targets)


class Batch(NamedTuple):
    """Crops of songs, padded to one length.

    Attributes:
        features: (B, T, D), zero in the padding.
        targets: By name. ``chord`` (B, T) is an index into the vocabulary, and -1 where unscored or padded.
            ``chroma``, ``bass`` and ``root`` (B, T, 12) are 1 at the label's notes, and hold where ``known`` (B, T).
        lengths: (B,) in frames; None if there is no padding.
    """

    features: Tensor
    targets: dict[str, Tensor]
    lengths: Tensor | None = None

    @property
    def labels(self) -> Tensor:
        """Each frame's index (B, T) into the vocabulary, which is -1 where it is unscored or padded."""
        return self.targets["chord"]

    @property
    def known(self) -> Tensor:
        """Whether each frame (B, T) has a label other than X, even one that the vocabulary lacks."""
        return self.targets["known"]

    @property
    def real(self) -> Tensor:
        """Whether each frame (B, T) belongs to its crop, and not to the padding."""
        batch, frames = self.features.shape[:2]
        time = torch.arange(frames, device=self.features.device).expand(batch, frames)
        ends = frames if self.lengths is None else self.lengths[:, None]
        return time < ends

    def to(self, device: torch.device) -> Batch:
        """Return the batch on ``device``."""

        def moved(tensor: Tensor) -> Tensor:
            # Only pinned host memory is safe to copy from without waiting.
            return tensor.to(device, non_blocking=device.type == "cuda")

        targets = {name: moved(target) for name, target in self.targets.items()}
        lengths = None if self.lengths is None else moved(self.lengths)
        return Batch(moved(self.features), targets, lengths)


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


def stretched_positions(first: int, length: int, rate: float, count: int) -> tuple[np.ndarray, float]:
    """Place a crop of ``length`` frames, ``rate`` frames apart, within a track of ``count`` frames.

    The crop starts at ``first``, or earlier if it would pass the track's end. The rate is lowered if even the whole
    track is too short.

    Returns:
        The position (length,) of each of the crop's frames, in frames of the track, and the rate that was used.
    """
    fastest = max(count - 1, 1) / max(length - 1, 1)
    rate = min(rate, fastest)

    offsets = rate * np.arange(length)
    latest_start = np.floor(count - 1 - offsets[-1])
    return offsets + max(0, min(first, latest_start)), rate


def lengths_if_padded(rows: np.ndarray) -> Tensor | None:
    """The ``lengths`` of the batch that a plan's rows (B, 4) make: (B,) in frames, or None if all are the same."""
    lengths = rows[:, LENGTH_COLUMN]
    return torch.tensor(lengths) if lengths.min() < lengths.max() else None


class _LabelledCrop(NamedTuple):
    """A crop's features (T, D), the labels that occur in it, and each frame's index (T,) into those."""

    features: np.ndarray
    labels: list[str]
    label_of_frame: np.ndarray


class Crops(torch.utils.data.Dataset):
    """Reads the batches of a plan from the cache. Each item is a whole ``Batch``.

    Args:
        tracks: The tracks that the plan was made for.
        batches: The plan.
        vocabulary: The chords that the target ``chord`` counts.
        size: The width of the extractor's first feature group.
        augmentation: The changes to make to each crop, if any.
        group: The name of that first group.
    """

    def __init__(
        self,
        tracks: Sequence[Track],
        batches: Sequence[np.ndarray],
        vocabulary: Vocabulary,
        size: int,
        augmentation: Augmentation | None = None,
        group: str = "chroma",
    ) -> None:
        self.tracks = tracks
        self.batches = batches
        self.vocabulary = vocabulary
        self.size = size
        self.augmentation = augmentation
        self.group = group

    def __len__(self) -> int:
        return len(self.batches)

    def _crop(self, track: Track, first: int, length: int, seed: int) -> _LabelledCrop:
        if self.augmentation is None:
            labels, label_of_frame = track.labels_at(first + np.arange(length))
            return _LabelledCrop(track.features.rows(first, length), labels, label_of_frame)

        rng = np.random.default_rng(seed)
        rate = np.exp(self.augmentation.stretch * rng.uniform(-1, 1))
        positions, _ = stretched_positions(first, length, rate, track.features.count)
        frames = np.rint(positions).astype(int)

        span = track.features.rows(frames[0], frames[-1] + 1 - frames[0])
        features, semitones = self.augmentation.apply(rng, span[frames - frames[0]], self.size, self.group)

        labels, label_of_frame = track.labels_at(frames)
        transposed = [chords.transpose(label, semitones) for label in labels]
        return _LabelledCrop(features, transposed, label_of_frame)

    def _targets(self, labels: list[str]) -> dict[str, np.ndarray]:
        """Each target, with a row for each label."""
        chroma, bass, root = np.stack([_cached_chroma_targets(label) for label in labels], axis=1)
        return {
            "chord": np.array([self.vocabulary.index(label) for label in labels]),
            "chroma": chroma,
            "bass": bass,
            "root": root,
            "known": np.array(labels) != chords.UNKNOWN,
        }

    def __getitem__(self, index: int) -> Batch:
        rows = self.batches[index]
        crops = [self._crop(self.tracks[track], first, length, seed) for track, first, length, seed in rows.tolist()]

        longest = rows[:, LENGTH_COLUMN].max()
        widest = max(crop.features.shape[1] for crop in crops)
        features = np.zeros((len(crops), longest, widest), np.float32)

        # Every frame points into one list of labels, whose first is the padding's.
        labels = [chords.UNKNOWN]
        label_of_frame = np.zeros((len(crops), longest), int)
        for row, crop in enumerate(crops):
            length, width = crop.features.shape
            features[row, :length, :width] = crop.features
            label_of_frame[row, :length] = len(labels) + crop.label_of_frame
            labels += crop.labels

        targets = {name: torch.from_numpy(table[label_of_frame]) for name, table in self._targets(labels).items()}
        return Batch(torch.from_numpy(features), targets, lengths_if_padded(rows))
