"""Features of a stream, one frame at a time, with tuning and level from what has been heard so far."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from chordnet.features.extractor import Extractor

# Time constants of the running means.
_SHAPE_SECONDS = 8.0  # of the spectrum's shape, which gives the tuning
_LEVEL_SECONDS = 2.0
_PAUSE_SECONDS = 0.4  # of the shape, in a pause or after a leap in level

_PAUSE_SHARE = 0.03  # of the level, below which a frame is a pause
_SILENCE = 1e-9  # a mean magnitude far below one bit of 24


class RunningFeatures:
    """Gives an extractor a running estimate in place of the whole recording's mean spectrum.

    Its shape is a mean of frames at one loudness, and its level a mean of decibels. So a loud passage does not
    outweigh what follows it. In a pause, or after a leap in level, the shape fades quickly: a new song is tuned afresh.
    """

    def __init__(self, extractor: Extractor) -> None:
        self.extractor = extractor
        self._shape_decay = math.exp(-extractor.hop_seconds / _SHAPE_SECONDS)
        self._level_decay = math.exp(-extractor.hop_seconds / _LEVEL_SECONDS)
        self._pause_decay = math.exp(-extractor.hop_seconds / _PAUSE_SECONDS)

    def start(self) -> list[Tensor]:
        """Return the first state: the summed shape (bins,), and the summed log level with its weight (2,)."""
        spectrum = self.extractor.spectrum
        silence = spectrum.of_frames(torch.zeros(1, spectrum.window, device=self.extractor.device))[0]
        return [torch.zeros_like(silence), silence.new_zeros(2)]

    def step(self, window: Tensor, state: list[Tensor]) -> tuple[Tensor, list[Tensor]]:
        """Map one window of samples to its features (D,) and the next state."""
        shape_sum, level_sums = state
        spectrum = self.extractor.spectrum.of_frames(window[None])
        loudness = spectrum.mean(1).clamp_min(_SILENCE)
        weight = (loudness > _SILENCE).to(loudness.dtype)  # a silent frame counts in neither mean

        level_sums = self._level_decay * level_sums + torch.cat([weight * loudness.log(), weight])
        level = (level_sums[:1] / level_sums[1:].clamp_min(1e-20)).exp()

        is_pause = loudness < _PAUSE_SHARE * level
        is_leap = level < _PAUSE_SHARE * loudness
        decay = torch.where(is_pause | is_leap, self._pause_decay, self._shape_decay)
        shape_sum = decay * shape_sum + spectrum[0] * (weight / loudness)

        mean = shape_sum * (level / shape_sum.mean().clamp_min(1e-20))
        features = self.extractor.finish(spectrum[None], mean[None])[0, 0]
        return features, [shape_sum, level_sums]
