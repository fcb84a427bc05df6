"""Crops and batches. An epoch's plan follows from its seed alone, so any step can be resumed or shared out."""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from chordnet.data.augment import Augmentation
from chordnet.data.corpus import Track
from chordnet.theory import chords
from chordnet.theory.vocabulary import UNSCORED, Vocabulary, chroma_targets

_targets = lru_cache(maxsize=8192)(chroma_targets)


class Batch(NamedTuple):
    """Padded crops.

    ``features`` (B, T, D); ``labels`` (B, T) chords, -1 where unscored; ``targets`` (B, T, 3, 12) chord
    tones, bass and root, valid where ``known`` (B, T); ``real`` (B, T) is false in the padding; ``lengths``
    (B,) is None if there is none.
    """

    features: Tensor
    labels: Tensor
    targets: Tensor
    known: Tensor
    real: Tensor
    lengths: Tensor | None

    def to(self, device: torch.device) -> Batch:
        # Only pinned host memory is safe to copy from without waiting.
        moved = [None if x is None else x.to(device, non_blocking=device.type == "cuda") for x in self]
        return Batch._make(moved)


def plan(
    tracks: Sequence[Track], *, crop: int, batch_size: int, seed: Sequence[int] | None = None, min_batches: int = 0
) -> list[np.ndarray]:
    """Batches of rows (track, first frame, frames, seed), bucketed by length.

    With no ``seed``, crops cover every frame once. With one, they start anywhere, come in random order, and
    are repeated until there are ``min_batches``.
    """
    counts = np.array([track.features.count for track in tracks])
    if seed is None:
        per_track = -(-counts // crop)
        owner = np.repeat(np.arange(len(tracks)), per_track)
        first = (np.arange(len(owner)) - (per_track.cumsum() - per_track)[owner]) * crop
        rows = np.stack([owner, first, np.minimum(crop, counts[owner] - first), 0 * owner], 1)
        rows = rows[np.argsort(-rows[:, 2], kind="stable")]
        return np.split(rows, range(batch_size, len(rows), batch_size))
    rng = np.random.default_rng(seed)
    wanted = np.maximum(counts / crop, 1) * [track.weight for track in tracks]
    wanted *= max(1, min_batches * batch_size / wanted.sum(), 2 / wanted.sum())
    owner = np.repeat(np.arange(len(tracks)), (wanted + rng.random(len(tracks))).astype(int))
    owner = owner if len(owner) else np.zeros(1, int)
    length = np.minimum(crop, counts[owner])
    # Drawing beyond both ends and clipping lets a song's start and finish be heard as often as its middle.
    first = np.clip(rng.integers(-length // 2, counts[owner] - length // 2), 0, counts[owner] - length)
    rows = rng.permutation(np.stack([owner, first, length, rng.integers(1 << 62, size=len(owner))], 1))
    rows = rows[np.argsort(np.log2(rows[:, 2] / crop).round(), kind="stable")]
    batches = np.split(rows, range(batch_size, len(rows), batch_size))
    return [batches[index] for index in rng.permutation(len(batches))]


class Crops(torch.utils.data.Dataset):
    """Reads the batches of a plan from the cache. ``size`` is the extractor's."""

    def __init__(
        self,
        tracks: Sequence[Track],
        batches: Sequence[np.ndarray],
        vocabulary: Vocabulary,
        size: int,
        augmentation: Augmentation | None = None,
    ) -> None:
        self.tracks, self.batches, self.vocabulary = tracks, batches, vocabulary
        self.size, self.augmentation = size, augmentation

    def __len__(self) -> int:
        return len(self.batches)

    def _crop(self, track: Track, first: int, length: int, seed: int) -> tuple[np.ndarray, list[str], np.ndarray]:
        if self.augmentation is None:
            return track.features.rows(first, length), *track.labels_at(first + np.arange(length))
        rng, count = np.random.default_rng(seed), track.features.count
        rate = min(np.exp(self.augmentation.stretch * rng.uniform(-1, 1)), max(count - 1, 1) / max(length - 1, 1))
        frames = rate * np.arange(length)
        frames += max(0, min(first, np.floor(count - 1 - frames[-1])))
        nearest = np.rint(frames).astype(int)
        features = track.features.rows(nearest[0], nearest[-1] + 1 - nearest[0])[nearest - nearest[0]]
        features, steps = self.augmentation.apply(rng, features, self.size)
        names, index = track.labels_at(nearest)
        return features, [chords.transpose(name, steps) for name in names], index

    def __getitem__(self, index: int) -> Batch:
        rows = self.batches[index]
        crops = [self._crop(self.tracks[track], *place) for track, *place in rows.tolist()]
        shape = (len(rows), rows[:, 2].max())
        features = np.zeros((*shape, max(crop[0].shape[1] for crop in crops)), np.float32)
        labels, targets, known = np.full(shape, UNSCORED), np.zeros((*shape, 3, 12), np.float32), np.zeros(shape, bool)
        for row, (values, names, name_of_frame) in enumerate(crops):
            frames = (row, slice(len(values)))
            features[*frames, : values.shape[1]] = values
            labels[frames] = np.array([self.vocabulary.index(name) for name in names])[name_of_frame]
            targets[frames] = np.stack([_targets(name) for name in names])[name_of_frame]
            known[frames] = np.array([name != chords.UNKNOWN for name in names])[name_of_frame]
        real = np.arange(shape[1]) < rows[:, 2:3]
        arrays = [torch.from_numpy(array) for array in (features, labels, targets, known, real)]
        return Batch._make([*arrays, None if real.all() else torch.tensor(rows[:, 2])])
