"""The constant-Q spectrum at one value a semitone, as Steenbergen and Burgoyne feed their network."""

from __future__ import annotations

import torch
from torch import Tensor

from chordnet.errors import within
from chordnet.features.extractor import Extractor
from chordnet.features.transforms import PooledCQT, midi_to_hertz
from chordnet.registry import register

_FLOOR = 0.01  # of the recording's strongest band; it keeps near-silence from being raised to full scale


@register("features", "semitones")
class SemitoneFeatures(Extractor):
    """One value a semitone: in each frame, the strongest of the CQT's three sub-bin combs, peak at 1."""

    def __init__(
        self, *, sample_rate: int = 44100, hop: int = 2048, window: int = 8192, lowest_c: int = 1, octaves: int = 6
    ) -> None:
        super().__init__()
        within("lowest_c", lowest_c, 0, 6, whole=True)
        within("octaves", octaves, 1, 9, whole=True)
        fmin = midi_to_hertz(12 * (lowest_c + 1) - 1 / 3)
        self.spectrum = PooledCQT(sample_rate=sample_rate, hop=hop, window=window, fmin=fmin, bins=36 * octaves)
        self.size = 12 * octaves

    def groups(self) -> dict[str, int]:
        return {"semitones": self.size}

    def finish(self, spectrum: Tensor, mean: Tensor) -> Tensor:
        combs = spectrum.unflatten(-1, (-1, 3))
        strongest = combs.sum(-2, keepdim=True).argmax(-1, keepdim=True)
        values = (combs * (strongest == torch.arange(3, device=combs.device))).sum(-1)
        return values / (values.amax(-1, keepdim=True) + _FLOOR * mean.amax(-1)[..., None, None] + 1e-7)

    def profile(self, features: Tensor) -> Tensor:
        return features.unflatten(-1, (-1, 12)).sum(-2)
