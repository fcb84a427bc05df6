"""Crops and batches. An epoch's plan follows from its seed alone, so any step can be resumed or shared out."""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from chordnet.data.augment import Augmentation
from chordnet.data.tracks import Track
from chordnet.theory import chords
from chordnet.theory.vocabulary import Vocabulary, chroma_targets

_notes = lru_cache(maxsize=8192)(chroma_targets)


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
        return self.targets["chord"]

    @property
    def known(self) -> Tensor:
        return self.targets["known"]

    @property
    def real(self) -> Tensor:
        """(B, T) false in the padding."""
        batch, frames = self.features.shape[:2]
        time = torch.arange(frames, device=self.features.device).expand(batch, frames)
        return time < (frames if self.lengths is None else self.lengths[:, None])

    def to(self, device: torch.device) -> Batch:
        def moved(tensor: Tensor) -> Tensor:
            # Only pinned host memory is safe to copy from without waiting.
            return tensor.to(device, non_blocking=device.type == "cuda")

        targets = {name: moved(target) for name, target in self.targets.items()}
        return Batch(moved(self.features), targets, None if self.lengths is None else moved(self.lengths))


def plan(
    tracks: Sequence[Any], *, crop: int, batch_size: int, seed: Sequence[int] | None = None, min_batches: int = 0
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
    # Drawing beyond both ends and clipping lets a song's start and finish come up as often as its middle.
    first = np.clip(rng.integers(-length // 2, counts[owner] - length // 2), 0, counts[owner] - length)
    rows = rng.permutation(np.stack([owner, first, length, rng.integers(1 << 62, size=len(owner))], 1))
    rows = rows[np.argsort(np.log2(rows[:, 2] / crop).round(), kind="stable")]
    batches = np.split(rows, range(batch_size, len(rows), batch_size))
    return [batches[index] for index in rng.permutation(len(batches))]


class Crops(torch.utils.data.Dataset):
    """Reads the batches of a plan from the cache. ``size`` and ``group`` are the extractor's first group's."""

    def __init__(
        self,
        tracks: Sequence[Track],
        batches: Sequence[np.ndarray],
        vocabulary: Vocabulary,
        size: int,
        augmentation: Augmentation | None = None,
        group: str = "chroma",
    ) -> None:
        self.tracks, self.batches, self.vocabulary = tracks, batches, vocabulary
        self.size, self.augmentation, self.group = size, augmentation, group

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
        features, steps = self.augmentation.apply(rng, features, self.size, self.group)
        names, index = track.labels_at(nearest)
        return features, [chords.transpose(name, steps) for name in names], index

    def _targets(self, names: list[str]) -> dict[str, np.ndarray]:
        """Each target, with a row for each label."""
        chroma, bass, root = np.stack([_notes(name) for name in names], 1)
        chord = np.array([self.vocabulary.index(name) for name in names])
        return {
            "chord": chord,
            "chroma": chroma,
            "bass": bass,
            "root": root,
            "known": np.array(names) != chords.UNKNOWN,
        }

    def __getitem__(self, index: int) -> Batch:
        rows = self.batches[index]
        crops = [self._crop(self.tracks[track], *place) for track, *place in rows.tolist()]
        lengths = rows[:, 2]
        features = np.zeros((len(rows), lengths.max(), max(crop[0].shape[1] for crop in crops)), np.float32)
        # Every frame points into one list of labels, whose first is the padding's.
        names, name_of_frame = [chords.UNKNOWN], np.zeros(features.shape[:2], int)
        for row, (values, own_names, own_index) in enumerate(crops):
            features[row, : len(values), : values.shape[1]] = values
            name_of_frame[row, : len(values)] = len(names) + own_index
            names += own_names
        targets = {name: torch.from_numpy(table[name_of_frame]) for name, table in self._targets(names).items()}
        is_padded = lengths.min() < lengths.max()
        return Batch(torch.from_numpy(features), targets, torch.tensor(lengths) if is_padded else None)
