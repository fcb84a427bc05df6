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
    """A constant-Q spectrum with one value for each semitone, scaled so that each frame's peak is about 1.

    The CQT has three bins a semitone: flat, in tune and sharp. Each frame keeps the one of these three combs that is
    strongest in it.

    Args:
        sample_rate: In Hz.
        hop: The samples between frames.
        window: The STFT's length in samples.
        lowest_c: The octave of the lowest note, so that 1 is C1.
        octaves: How many octaves it spans.
    """

    def __init__(
        self, *, sample_rate: int = 44100, hop: int = 2048, window: int = 8192, lowest_c: int = 1, octaves: int = 6
    ) -> None:
        super().__init__()
        within("lowest_c", lowest_c, 0, 6, whole=True)
        within("octaves", octaves, 1, 9, whole=True)

        lowest_note = 12 * (lowest_c + 1)  # MIDI
        fmin = midi_to_hertz(lowest_note - 1 / 3)
        self.spectrum = PooledCQT(sample_rate=sample_rate, hop=hop, window=window, fmin=fmin, bins=36 * octaves)
        self.size = 12 * octaves

    def groups(self) -> dict[str, int]:
        """Return the width of the one run of columns, ``semitones``."""
        return {"semitones": self.size}

    def finish(self, spectrum: Tensor, mean: Tensor) -> Tensor:
        """Map a spectrum (..., T, 3 * size) and its mean over time to features (..., T, size)."""
        combs = spectrum.unflatten(-1, (-1, 3))
        strongest = combs.sum(-2, keepdim=True).argmax(-1, keepdim=True)
        is_strongest = strongest == torch.arange(3, device=combs.device)
        values = (combs * is_strongest).sum(-1)

        peak = values.amax(-1, keepdim=True)
        floor = _FLOOR * mean.amax(-1)[..., None, None]
        return values / (peak + floor + 1e-7)

    def profile(self, features: Tensor) -> Tensor:
        """Sum features (..., size) over the octaves, giving a pitch-class profile (..., 12)."""
        return features.unflatten(-1, (-1, 12)).sum(-2)
