"""Features of a stream, one frame at a time, with tuning and level from what has been heard so far."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from chordnet.features.extractor import Extractor

_TUNING_SECONDS, _LEVEL_SECONDS = 8.0, 2.0  # time constants
_SILENCE = 1e-9  # a mean magnitude far below one bit of 24


class RunningFeatures:
    """Gives an extractor a running estimate in place of the whole recording's mean spectrum.

    Its shape is a mean of frames at one loudness, and its level a mean of decibels. So a loud passage does not
    outweigh what follows it. Silence adds nothing and lets the past fade, so the next song starts afresh.
    """

    def __init__(self, extractor: Extractor) -> None:
        self.extractor = extractor
        self._shape_decay, self._level_decay = (
            math.exp(-extractor.hop_seconds / seconds) for seconds in (_TUNING_SECONDS, _LEVEL_SECONDS)
        )

    def start(self) -> list[Tensor]:
        """The summed shape (bins,), and the summed log level with its weight (2,)."""
        spectrum = self.extractor.spectrum
        silence = spectrum.of_frames(torch.zeros(1, spectrum.window, device=self.extractor.device))[0]
        return [torch.zeros_like(silence), silence.new_zeros(2)]

    def step(self, window: Tensor, state: list[Tensor]) -> tuple[Tensor, list[Tensor]]:
        """From one window of samples to its features (D,)."""
        spectrum = self.extractor.spectrum.of_frames(window[None])
        loudness = spectrum.mean(1).clamp_min(_SILENCE)
        sounds = (loudness > _SILENCE).to(loudness.dtype)
        shape = self._shape_decay * state[0] + spectrum[0] * (sounds / loudness)
        level = self._level_decay * state[1] + torch.cat([sounds * loudness.log(), sounds])
        mean = shape * ((level[0] / level[1].clamp_min(1e-20)).exp() / shape.mean().clamp_min(1e-20))
        return self.extractor.finish(spectrum[None], mean[None])[0, 0], [shape, level]
