"""Random changes to a crop's features during training. Changes to audio are in ``synth``."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from chordnet.errors import within

TRANSPOSABLE = ("chroma", "semitones")  # feature groups
_MASK_FRAMES, _MASK_GAIN = 3, 0.3


@dataclass(frozen=True)
class Augmentation:
    """Each setting is the largest amount, or 0 for none.

    ``stretch``: log of the tempo factor. ``transpose``: semitones. ``leak``: level of unrelated music.
    ``noise``: random gain of each value and band. ``mask``: share of frames that are turned down.
    ``drop_cqt``: probability that a crop has only its chroma.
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
        """Change (T, D) whose first ``size`` columns are the feature group ``group``, and whose others a log CQT.

        Returns the features and the transposition.
        """
        values, cqt = features[:, :size], features[:, size:]
        cqt = cqt[:, :0] if rng.random() < self.drop_cqt else np.expm1(cqt)
        steps = int(rng.integers(-self.transpose, self.transpose + 1))
        values, cqt = _transposed(values, cqt, steps, group)
        if self.leak:  # the crop itself, backwards and in another key, stands in for another song
            level = self.leak * rng.random() ** 2
            other = _transposed(values[::-1], cqt[::-1], int(rng.integers(1, 12)), group)
            values, cqt = ((x + level * y) / (1 + 0.5 * level) for x, y in zip((values, cqt), other, strict=True))
        if self.noise:
            by_value = self.noise * rng.random() * rng.standard_normal(values.shape, np.float32)
            by_band = self.noise * rng.normal(0, 0.5, -(-size // 12)).repeat(12)[:size]
            values = values * np.exp(by_value + by_band)
            curve = np.interp(np.linspace(0, 7, cqt.shape[1]), np.arange(8), rng.normal(0, self.noise, 8))
            cqt = cqt * np.exp(curve, dtype=np.float32)
        features = np.hstack([values, np.log1p(cqt)], dtype=np.float32)
        if self.mask:
            masked = rng.random(len(features) // _MASK_FRAMES + 1) < self.mask * rng.random()
            features[masked.repeat(_MASK_FRAMES)[: len(features)]] *= _MASK_GAIN
        return features, steps


def _shifted(values: np.ndarray, bins: int) -> np.ndarray:
    """Move the columns up by ``bins``, with zeros coming in."""
    result, width = np.zeros_like(values), values.shape[1]
    if abs(bins) < width:
        result[:, max(bins, 0) : width + min(bins, 0)] = values[:, max(-bins, 0) : width - max(bins, 0)]
    return result


def _transposed(values: np.ndarray, cqt: np.ndarray, steps: int, group: str) -> tuple[np.ndarray, np.ndarray]:
    if group == "chroma":
        values = np.roll(values.reshape(len(values), -1, 12), steps, 2).reshape(values.shape)
    elif group == "semitones":
        values = _shifted(values, steps)
    return values, _shifted(cqt, 3 * steps)
