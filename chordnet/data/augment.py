"""Random changes to crops' features during training. Changes to audio are in ``synth``.

The draws are made on the host, crop by crop. The changes are then made to a whole batch at once, on its device.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor
from torch.nn import functional

from chordnet.errors import within
from chordnet.hmm.numerics import flipped

TRANSPOSABLE = ("chroma", "semitones", "samples")  # feature groups

_CQT_BINS_PER_SEMITONE = 3
_LARGEST_INTERVAL = 11  # semitones, of a transposition
_EQUALISER_POINTS = 8  # the gains, spread evenly over the CQT, between which its random gain curve is drawn
_MASK_FRAMES = 3  # that are turned down together
_MASK_GAIN = 0.3


class Changes(NamedTuple):
    """The changes to make to B crops of T frames.

    Attributes:
        semitones: (B,) the transposition.
        leak_level: (B, 1, 1) the level at which the crop is mixed into itself.
        leak_semitones: (B,) the transposition of what is mixed in.
        value_gains: (B, T, size) the logarithm of the gain on each value of the first feature group.
        equaliser: (B, 1, points) the logarithm of the gain at evenly spread bins of the CQT.
        frame_gains: (B, T, 1) the gain on each frame.
    """

    semitones: Tensor
    leak_level: Tensor
    leak_semitones: Tensor
    value_gains: Tensor
    equaliser: Tensor
    frame_gains: Tensor


class Draws(NamedTuple):
    """The random draws for B crops.

    Attributes:
        keeps_cqt: (B,) whether each crop keeps its CQT, if it has one.
        semitones: (B,) how far it is transposed, which its labels must follow.
        changes: What ``Augmentation.changed`` takes.
    """

    keeps_cqt: np.ndarray
    semitones: np.ndarray
    changes: Changes


def windows_at(padded: Tensor, starts: Tensor, width: int) -> Tensor:
    """Cut ``width`` columns out of each of B crops (B, ..., columns), beginning at its own of ``starts`` (B,)."""
    windows = padded.unfold(-1, width, 1).movedim(-2, 1)  # (B, starts, ..., width)
    return windows[torch.arange(len(starts), device=starts.device), starts]


def _shifted(values: Tensor, semitones: Tensor, columns_per_semitone: int) -> Tensor:
    """Move the columns of each crop (B, T, width) up by its ``semitones`` (B,), with zeros coming in."""
    margin = columns_per_semitone * _LARGEST_INTERVAL
    padded = functional.pad(values, (margin, margin))
    return windows_at(padded, margin - columns_per_semitone * semitones, values.shape[2])


def _transposed(values: Tensor, semitones: Tensor, group: str) -> Tensor:
    """Transpose each crop (B, T, width) of a feature group by its ``semitones`` (B,), if the group has pitches."""
    if group == "chroma":
        bands = values.unflatten(2, (-1, 12))
        twice = torch.cat([bands, bands], 3)
        return windows_at(twice, -semitones % 12, 12).flatten(2)
    if group == "semitones":
        return _shifted(values, semitones, 1)
    return values


def _transposed_cqt(cqt: Tensor, semitones: Tensor) -> Tensor:
    return _shifted(cqt, semitones, _CQT_BINS_PER_SEMITONE)


def _mixed(crops: Tensor, others: Tensor, level: Tensor) -> Tensor:
    """Add ``others`` to ``crops`` at a ``level``, and make up for some of the gain in loudness."""
    return torch.addcmul(crops, others, level).div_(1 + 0.5 * level)


@dataclass(frozen=True)
class Augmentation:
    """How strongly crops are changed. Each setting is the largest amount, or 0 for none.

    Attributes:
        stretch: The natural logarithm of the factor on the tempo.
        transpose: The semitones up or down.
        leak: The level at which the crop itself is mixed in, backwards and in another key.
        noise: The standard deviation of the logarithm of a random gain on each value and each band.
        mask: The share of the frames that are turned down.
        drop_cqt: The probability that a crop has only its chroma.
    """

    stretch: float = 0.0
    transpose: int = 0
    leak: float = 0.0
    noise: float = 0.0
    mask: float = 0.0
    drop_cqt: float = 0.0

    def __post_init__(self) -> None:
        for name in ("stretch", "leak", "noise", "mask", "drop_cqt"):
            within(name, getattr(self, name), 0, 1)
        within("transpose", self.transpose, 0, 11, whole=True)

    def apply(self, rng: Generator, features: np.ndarray, size: int, group: str = "chroma") -> tuple[np.ndarray, int]:
        """Make every change except the stretch, which is made when the crop is read.

        Args:
            rng: The source of the random draws.
            features: A crop (T, D): a feature group in the first ``size`` columns, and a log CQT in any others.
            size: The width of that group.
            group: Its name, which decides how it is transposed.

        Returns:
            The changed crop, (T, D) or without its CQT (T, size), and the semitones by which it was transposed.
        """
        draws = self.draw([rng], [len(features)], size)
        crop = torch.tensor(np.ascontiguousarray(features), dtype=torch.float32)[None]
        has_cqt = features.shape[1] > size and draws.keeps_cqt[0]

        log_cqt = crop[..., size:] if has_cqt else None
        [changed] = self.changed(crop[..., :size], log_cqt, draws.changes, None, group)
        return changed.numpy(), int(draws.semitones[0])

    # On the host

    def draw_rate(self, rng: Generator) -> float:
        """Draw a crop's stretch: the number of frames of its track that pass in one of its own."""
        return float(np.exp(self.stretch * rng.uniform(-1, 1)))

    def draw(self, generators: Sequence[Generator], lengths: Sequence[int], size: int) -> Draws:
        """Draw every change except the stretch, for each crop from its own generator.

        Args:
            generators: One for each crop.
            lengths: The crops' lengths in frames.
            size: The width of their first feature group.
        """
        crops = len(generators)
        frames = max(lengths)
        keeps_cqt = np.ones(crops, bool)
        semitones = np.zeros(crops, np.int64)
        leak_level = np.zeros((crops, 1, 1), np.float32)
        leak_semitones = np.zeros(crops, np.int64)
        value_gains = np.zeros((crops, frames if self.noise else 1, size), np.float32)
        equaliser = np.zeros((crops, 1, _EQUALISER_POINTS), np.float32)
        frame_gains = np.ones((crops, frames, 1), np.float32)

        # A stopped run resumes exactly only while the order of these draws stays as it is.
        for crop, (rng, length) in enumerate(zip(generators, lengths, strict=True)):
            keeps_cqt[crop] = rng.random() >= self.drop_cqt
            semitones[crop] = rng.integers(-self.transpose, self.transpose + 1)
            if self.leak:
                leak_level[crop] = self.leak * rng.random() ** 2
                leak_semitones[crop] = rng.integers(1, _LARGEST_INTERVAL + 1)
            if self.noise:
                value_gains[crop, :length] = self._draw_value_gains(rng, length, size)
                equaliser[crop] = rng.normal(0, self.noise, _EQUALISER_POINTS)
            if self.mask:
                frame_gains[crop, :length, 0] = self._draw_frame_gains(rng, length)

        arrays = (semitones, leak_level, leak_semitones, value_gains, equaliser, frame_gains)
        return Draws(keeps_cqt, semitones, Changes(*map(torch.from_numpy, arrays)))

    def _draw_value_gains(self, rng: Generator, frames: int, size: int) -> np.ndarray:
        """The logarithm (frames, size) of a random gain on each value and on each band of 12."""
        spread = self.noise * rng.random()
        by_value = spread * rng.standard_normal((frames, size), np.float32)
        by_band = self.noise * rng.normal(0, 0.5, math.ceil(size / 12)).astype(np.float32)
        return by_value + by_band.repeat(12)[:size]

    def _draw_frame_gains(self, rng: Generator, frames: int) -> np.ndarray:
        """The gain (frames,) on each frame, which turns some short runs of them down."""
        draws = rng.random(frames // _MASK_FRAMES + 1)
        share = self.mask * rng.random()
        return np.where(draws < share, _MASK_GAIN, 1).repeat(_MASK_FRAMES)[:frames]

    # On the device

    def changed(
        self, values: Tensor, log_cqt: Tensor | None, changes: Changes, lengths: Tensor | None, group: str
    ) -> Tensor:
        """Make the ``changes`` to a batch of crops, and return their features (B, T, size + bins).

        Args:
            values: (B, T, size) the first feature group, zero in the padding.
            log_cqt: (B, T, bins), zero in the padding and for a crop that has none. None stands for no bins.
            changes: What ``draw`` chose.
            lengths: (B,) in frames, or None if there is no padding.
            group: The name of the first group, which decides how it is transposed.
        """
        features = self._changed_values(values, changes, lengths, group)
        if log_cqt is not None:
            features = torch.cat([features, self._changed_cqt(log_cqt, changes, lengths)], 2)
        return features * changes.frame_gains if self.mask else features

    def _changed_values(self, values: Tensor, changes: Changes, lengths: Tensor | None, group: str) -> Tensor:
        if self.transpose:
            values = _transposed(values, changes.semitones, group)
        if self.leak:  # the crop itself, backwards and in another key, stands in for another song
            other = _transposed(flipped(values, lengths), changes.leak_semitones, group)
            values = _mixed(values, other, changes.leak_level)
        if self.noise:
            values = values * changes.value_gains.exp()
        return values

    def _changed_cqt(self, log_cqt: Tensor, changes: Changes, lengths: Tensor | None) -> Tensor:
        if self.transpose:
            log_cqt = _transposed_cqt(log_cqt, changes.semitones)
        if not (self.leak or self.noise):
            return log_cqt

        cqt = log_cqt.expm1()
        if self.leak:
            other = _transposed_cqt(flipped(cqt, lengths), changes.leak_semitones)
            cqt = _mixed(cqt, other, changes.leak_level)
        if self.noise:
            curve = functional.interpolate(changes.equaliser, cqt.shape[2], mode="linear", align_corners=True)
            cqt *= curve.exp()
        return cqt.log1p_()
