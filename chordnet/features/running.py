"""Features of a stream, one frame at a time, with tuning and level from what has been heard so far."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from chordnet.features.extractor import Extractor

_TUNING_SECONDS, _LEVEL_SECONDS, _PAUSE_SECONDS = 8.0, 2.0, 0.4  # time constants
_PAUSE = 0.03  # of the level, below which a frame is a pause
_SILENCE = 1e-9  # a mean magnitude far below one bit of 24


class RunningFeatures:
    """Gives an extractor a running estimate in place of the whole recording's mean spectrum.

    Its shape is a mean of frames at one loudness, and its level a mean of decibels. So a loud passage does not
    outweigh what follows it. In a pause, or after a leap in level, the shape fades quickly: a new song is tuned afresh.
    """

    def __init__(self, extractor: Extractor) -> None:
        self.extractor = extractor
        seconds = _TUNING_SECONDS, _LEVEL_SECONDS, _PAUSE_SECONDS
        self._shape_decay, self._level_decay, self._pause_decay = (
            math.exp(-extractor.hop_seconds / x) for x in seconds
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
        level = self._level_decay * state[1] + torch.cat([sounds * loudness.log(), sounds])
        usual = (level[:1] / level[1:].clamp_min(1e-20)).exp()
        is_break = (loudness < _PAUSE * usual) | (usual < _PAUSE * loudness)
        decay = torch.where(is_break, self._pause_decay, self._shape_decay)
        shape = decay * state[0] + spectrum[0] * (sounds / loudness)
        mean = shape * (usual / shape.mean().clamp_min(1e-20))
        return self.extractor.finish(spectrum[None], mean[None])[0, 0], [shape, level]
