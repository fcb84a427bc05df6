"""Random changes to a crop's features during training. Changes to audio are in ``synth``."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from chordnet.errors import within

TRANSPOSABLE = ("chroma", "semitones")  # feature groups

_CQT_BINS_PER_SEMITONE = 3
_EQUALISER_POINTS = 8  # the gains, spread evenly over the CQT, between which its random gain curve is drawn
_MASK_FRAMES = 3  # that are turned down together
_MASK_GAIN = 0.3


class _Crop(NamedTuple):
    """A crop's first feature group (T, size), and its CQT (T, bins) as linear magnitudes. It may have no bins."""

    values: np.ndarray
    cqt: np.ndarray


def _shifted(values: np.ndarray, bins: int) -> np.ndarray:
    """Move the columns of (T, width) up by ``bins``, with zeros coming in."""
    width = values.shape[1]
    shifted = np.zeros_like(values)
    if 0 <= bins < width:
        shifted[:, bins:] = values[:, : width - bins]
    elif -width < bins < 0:
        shifted[:, :bins] = values[:, -bins:]
    return shifted


def _transposed(crop: _Crop, semitones: int, group: str) -> _Crop:
    values = crop.values
    if group == "chroma":
        octaves = values.reshape(len(values), -1, 12)
        values = np.roll(octaves, semitones, axis=2).reshape(values.shape)
    elif group == "semitones":
        values = _shifted(values, semitones)
    return _Crop(values, _shifted(crop.cqt, _CQT_BINS_PER_SEMITONE * semitones))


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
        values = features[:, :size]
        log_cqt = features[:, size:]
        if rng.random() < self.drop_cqt:
            log_cqt = log_cqt[:, :0]

        semitones = int(rng.integers(-self.transpose, self.transpose + 1))
        crop = _transposed(_Crop(values, np.expm1(log_cqt)), semitones, group)
        if self.leak:
            crop = self._with_leak(rng, crop, group)
        if self.noise:
            crop = self._with_noise(rng, crop)

        changed = np.hstack([crop.values, np.log1p(crop.cqt)], dtype=np.float32)
        if self.mask:
            changed[self._masked_frames(rng, len(changed))] *= _MASK_GAIN
        return changed, semitones

    def _with_leak(self, rng: Generator, crop: _Crop, group: str) -> _Crop:
        """The crop itself, backwards and in another key, stands in for another song."""
        level = self.leak * rng.random() ** 2
        semitones = int(rng.integers(1, 12))
        other = _transposed(_Crop(crop.values[::-1], crop.cqt[::-1]), semitones, group)

        loudness = 1 + 0.5 * level
        values = (crop.values + level * other.values) / loudness
        cqt = (crop.cqt + level * other.cqt) / loudness
        return _Crop(values, cqt)

    def _with_noise(self, rng: Generator, crop: _Crop) -> _Crop:
        """Give a random gain to each value and each band of 12, and a smooth random gain curve to the CQT."""
        size = crop.values.shape[1]
        by_value = self.noise * rng.random() * rng.standard_normal(crop.values.shape, np.float32)
        by_band = self.noise * rng.normal(0, 0.5, math.ceil(size / 12)).repeat(12)[:size]
        values = crop.values * np.exp(by_value + by_band)

        points = rng.normal(0, self.noise, _EQUALISER_POINTS)
        bin_positions = np.linspace(0, _EQUALISER_POINTS - 1, crop.cqt.shape[1])
        curve = np.interp(bin_positions, np.arange(_EQUALISER_POINTS), points)
        return _Crop(values, crop.cqt * np.exp(curve, dtype=np.float32))

    def _masked_frames(self, rng: Generator, frames: int) -> np.ndarray:
        """Choose the frames (frames,) to turn down."""
        draws = rng.random(frames // _MASK_FRAMES + 1)
        share = self.mask * rng.random()
        return (draws < share).repeat(_MASK_FRAMES)[:frames]
