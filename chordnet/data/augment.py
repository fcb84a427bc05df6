"""Random changes to a crop's features during training. Changes to audio are in ``synth``."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from chordnet.errors import within


@dataclass(frozen=True)
class Augmentation:
    """Each setting is the largest amount, or 0 for none.

    ``stretch``: log of the tempo factor. ``transpose``: semitones. ``leak``: level of unrelated music.
    ``noise``: random gain of each value and band. ``mask``: share of frames that are blanked.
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

    def apply(self, rng: Generator, features: np.ndarray, size: int) -> tuple[np.ndarray, int]:
        """Change (T, D) whose first ``size`` columns are groups of 12 and whose others are a log CQT.

        Returns the features and the transposition.
        """
        chroma, cqt = features[:, :size].reshape(len(features), -1, 12), features[:, size:]
        cqt = cqt[:, :0] if rng.random() < self.drop_cqt else np.expm1(cqt)
        steps = int(rng.integers(-self.transpose, self.transpose + 1))
        chroma, cqt = _moved(chroma, cqt, steps, octaves=size > 24)
        if self.leak:  # the crop itself, backwards and in another key, stands in for another song
            level = self.leak * rng.random() ** 2
            other = _moved(chroma[::-1], cqt[::-1], int(rng.integers(1, 12)), octaves=size > 24)
            chroma, cqt = ((x + level * y) / (1 + 0.5 * level) for x, y in zip((chroma, cqt), other, strict=True))
        if self.noise:
            level = self.noise * rng.random()
            gains = level * rng.standard_normal(chroma.shape, np.float32) + self.noise * rng.normal(
                0, 0.5, (size // 12, 1)
            )
            chroma = chroma * np.exp(gains)
            curve = np.interp(np.linspace(0, 7, cqt.shape[1]), np.arange(8), rng.normal(0, self.noise, 8))
            cqt = cqt * np.exp(curve, dtype=np.float32)
        features = np.hstack([chroma.reshape(len(features), size), np.log1p(cqt)], dtype=np.float32)
        if self.mask:
            blank = rng.random(len(features) // 3 + 1) < self.mask * rng.random()
            features[blank.repeat(3)[: len(features)]] *= 0.3
        return features, steps


def _moved(chroma: np.ndarray, cqt: np.ndarray, steps: int, *, octaves: bool) -> tuple[np.ndarray, np.ndarray]:
    """Transpose. With ``octaves`` the groups of 12 are one spectrum, not separate bands."""

    def shifted(values: np.ndarray, bins: int) -> np.ndarray:
        width = values.shape[1]
        return np.pad(values, ((0, 0), (max(bins, 0), max(-bins, 0))))[:, max(-bins, 0) :][:, :width]

    if octaves:
        return shifted(chroma.reshape(len(chroma), -1), steps).reshape(chroma.shape), cqt
    return np.roll(chroma, steps, 2), shifted(cqt, 3 * steps)
