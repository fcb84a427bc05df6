"""Random changes to the rhythm network's crops. As in ``augment``, the host draws them and the device makes them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor
from torch.nn import functional

from chordnet.data.augment import Augmentation
from chordnet.features.rhythm import BANDS, HARMONY

_WITHOUT_HARMONY = 0.15  # the share of crops with audio whose harmony is left out
_HISS_POINTS = 6  # the levels, spread evenly over the bands, between which the noise floor is drawn
_COMPRESSION = 8  # the spectrogram is log(1 + 8 x), so a band's mean is about this before the logarithm
_QUIETEST = 1e-3  # of a spectrogram that is there; zeros mean that a crop has none


class BeatChanges(NamedTuple):
    """The changes to make to B crops of T frames.

    Attributes:
        feature_gains: (B, 1, HARMONY) the gain on each harmony feature, which is 0 where the harmony is left out.
        frame_gains: (B, T, 1) the gain on each frame of the harmony.
        bands: (B, 1, BANDS) the mel band that each band is taken from.
        hiss_levels: (B, 1, points) the noise floor at evenly spread bands.
        hiss: (B, T, BANDS) uniform noise from 0 to 1.
        contrast: (B, 1, 1) the factor on each band's distance from its mean.
        has_mel: (B, T, 1) 1 in the real frames of the crops that have a spectrogram, and 0 elsewhere.
    """

    feature_gains: Tensor
    frame_gains: Tensor
    bands: Tensor
    hiss_levels: Tensor
    hiss: Tensor
    contrast: Tensor
    has_mel: Tensor


def draw_beat_changes(
    augmentation: Augmentation, generators: Sequence[Generator], lengths: np.ndarray, with_mel: np.ndarray
) -> tuple[BeatChanges, np.ndarray]:
    """Draw the changes of B crops, each from its own generator.

    Args:
        augmentation: How strong they are.
        generators: One for each crop.
        lengths: (B,) in frames.
        with_mel: (B,) whether each crop's track has a spectrogram.

    Returns:
        The changes, and whether each crop (B,) keeps a spectrogram.
    """
    crops = len(generators)
    frames = lengths.max()
    noise = augmentation.noise
    feature_gains = np.ones((crops, 1, HARMONY), np.float32)
    frame_gains = np.ones((crops, frames, 1), np.float32)
    bands = np.zeros((crops, 1, BANDS), np.int64)
    hiss_levels = np.zeros((crops, 1, _HISS_POINTS), np.float32)
    hiss = np.zeros((crops, frames, BANDS), np.float32)
    contrast = np.ones((crops, 1, 1), np.float32)
    has_mel = np.zeros((crops, frames, 1), np.float32)

    # A stopped run resumes exactly only while the order of these draws stays as it is.
    for crop, (rng, length) in enumerate(zip(generators, lengths, strict=True)):
        feature_gains[crop] = np.exp(noise * rng.normal(0, 0.5, HARMONY))
        frame_gains[crop, :length] = np.exp(noise * rng.normal(0, 0.5, (length, 1)))
        if not with_mel[crop] or rng.random() < augmentation.drop_cqt:
            continue

        has_mel[crop, :length] = 1
        shift = rng.integers(-augmentation.transpose, augmentation.transpose + 1)
        bands[crop] = (np.arange(BANDS) + shift).clip(0, BANDS - 1)

        mean_level = _COMPRESSION * noise * rng.random()
        hiss_levels[crop] = rng.exponential(mean_level, _HISS_POINTS)
        hiss[crop, :length] = rng.random((length, BANDS), np.float32)
        contrast[crop] = np.exp(rng.normal(0, noise / 2))
        if rng.random() <= _WITHOUT_HARMONY:
            feature_gains[crop] = 0

    arrays = (feature_gains, frame_gains, bands, hiss_levels, hiss, contrast, has_mel)
    return BeatChanges(*map(torch.from_numpy, arrays)), has_mel[:, 0, 0] > 0


def _with_hiss(mel: Tensor, changes: BeatChanges) -> Tensor:
    """Add a noise floor to log-mel spectrograms (B, T, BANDS).

    Records are compressed and dense, so their onsets stand out less than a synthesiser's.
    """
    floor = functional.interpolate(changes.hiss_levels, BANDS, mode="linear", align_corners=True)
    hiss = floor * (0.6 + 0.8 * changes.hiss)
    return torch.log1p((mel.expm1() + hiss) / (1 + floor / _COMPRESSION))


def changed_beat_features(harmony: Tensor, mel: Tensor | None, changes: BeatChanges) -> tuple[Tensor, Tensor | None]:
    """Change crops' harmony (B, T, HARMONY) and, if any crop has one, their log-mel spectrograms (B, T, BANDS)."""
    harmony = harmony * changes.feature_gains * changes.frame_gains
    if mel is None:
        return harmony, None

    mel = mel.gather(2, changes.bands.expand_as(mel))
    mel = _with_hiss(mel, changes)

    frames = changes.has_mel.sum(1, keepdim=True).clamp_min(1)
    mean = (mel * changes.has_mel).sum(1, keepdim=True) / frames
    mel = mean + (mel - mean) * changes.contrast
    return harmony, mel.clamp_min(_QUIETEST) * changes.has_mel
