"""Batches of crops with chord targets."""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from chordnet.data.augment import Augmentation, Changes
from chordnet.data.crop_reader import Batch, CropReader, Origin, Placement, Recipe
from chordnet.data.plans import plan
from chordnet.data.tracks import Track
from chordnet.theory import chords
from chordnet.theory.vocabulary import Vocabulary, chroma_targets

__all__ = ["Batch", "Crops", "Origin", "plan"]

_cached_chroma_targets = lru_cache(maxsize=8192)(chroma_targets)
_cached_transpose = lru_cache(maxsize=8192)(chords.transpose)


class Labels(NamedTuple):
    """The targets of the L labels that occur in a batch, and each frame's index into them."""

    of_frame: Tensor  # (B, T)
    chord: Tensor  # (L,)
    notes: Tensor  # (3, L, 12): the chroma, the bass and the root
    known: Tensor  # (L,)

    def targets(self) -> dict[str, Tensor]:
        """Return the targets of every frame, as ``Batch`` describes them."""
        chroma, bass, root = self.notes[:, self.of_frame]
        return {
            "chord": self.chord[self.of_frame],
            "chroma": chroma,
            "bass": bass,
            "root": root,
            "known": self.known[self.of_frame],
        }


class _Details(NamedTuple):
    labels: Labels
    changes: Changes | None


class Crops(CropReader):
    """Reads the batches of a plan for a chord model. Each item is a whole ``Batch``.

    The labels are looked up in ``tracks`` for each batch, so tracks with new labels need no other preparation.

    Args:
        tracks: The tracks that the plan was made for.
        batches: The plan.
        vocabulary: The chords that the target ``chord`` counts.
        size: The width of the extractor's first feature group.
        augmentation: The changes to make to each crop, if any.
        group: The name of that first group.
        onsets: The number of last columns that hold onsets. No change to pitch or tone touches them.
    """

    def __init__(
        self,
        tracks: Sequence[Track],
        batches: Sequence[np.ndarray],
        vocabulary: Vocabulary,
        size: int,
        augmentation: Augmentation | None = None,
        group: str = "chroma",
        onsets: int = 0,
    ) -> None:
        super().__init__(tracks, batches, size, augmentation)
        self.vocabulary = vocabulary
        self.group = group
        self.onsets = onsets

    def decide(self, placement: Placement) -> Recipe:
        """Draw each crop's changes, and look up its labels. A stretched crop repeats or skips whole frames."""
        with_cqt = np.array([track.features.width > self.size for track in placement.tracks])
        semitones = np.zeros(len(with_cqt), np.int64)
        changes = None

        if self.augmentation:
            draws = self.augmentation.draw(placement.generators, placement.lengths.tolist(), self.size)
            with_cqt &= draws.keeps_cqt
            semitones = draws.semitones
            changes = draws.changes

        frames = placement.nearest_frames
        labels = self.labels_of(placement, frames, semitones)
        return Recipe(frames, with_cqt, semitones, _Details(labels, changes))

    def finish(self, values: Tensor, spectrum: Tensor | None, details: _Details, lengths: Tensor | None) -> Batch:
        """Change the crops' first feature group (B, T, size) and log CQT (B, T, bins), and add their targets."""
        if not (self.augmentation and details.changes):
            features = values if spectrum is None else torch.cat([values, spectrum], 2)
        elif spectrum is None or not self.onsets:
            features = self.augmentation.changed(values, spectrum, details.changes, lengths, self.group)
        else:
            log_cqt, onsets = spectrum.tensor_split([-self.onsets], 2)
            pitched = self.augmentation.changed(values, log_cqt, details.changes, lengths, self.group)
            features = torch.cat([pitched, onsets], 2)
        return Batch(features, details.labels.targets(), lengths)

    def labels_of(self, placement: Placement, frames: np.ndarray, semitones: np.ndarray) -> Labels:
        """Look up the label at each of ``frames`` (B, T), and transpose each crop's by ``semitones`` (B,)."""
        numbers = {chords.UNKNOWN: 0}  # of the labels, in order of appearance; the padding has the first
        of_frame = np.zeros(frames.shape, np.int64)

        crops = zip(placement.tracks, placement.lengths.tolist(), semitones.tolist(), strict=True)
        for crop, (track, length, steps) in enumerate(crops):
            labels, label_of_frame = track.labels_at(frames[crop, :length])
            if steps:
                labels = [_cached_transpose(label, steps) for label in labels]
            own_numbers = np.array([numbers.setdefault(label, len(numbers)) for label in labels])
            of_frame[crop, :length] = own_numbers[label_of_frame]

        chord = np.array([self.vocabulary.index(label) for label in numbers], np.int64)
        notes = np.array([_cached_chroma_targets(label) for label in numbers]).swapaxes(0, 1).copy()
        known = np.arange(len(numbers)) > 0
        return Labels(*map(torch.from_numpy, (of_frame, chord, notes, known)))
