"""Chords while the music plays."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import torch

from chordnet.errors import InputError, UsageError, warn, within
from chordnet.inference.streaming.live import FlatStep, LiveStep
from chordnet.io import limits
from chordnet.io.sound.audio import as_array
from chordnet.io.sound.pcm import as_floats
from chordnet.io.sound.resampler import Resampler, resampling_delay
from chordnet.model.hybrid import Hybrid
from chordnet.theory.segments import Segment, merge_equal
from chordnet.threads import limited_threads, on_one_thread

_PIECE = 1 << 16  # samples of a long block that are converted at a time


class Stream:
    """Audio goes in block by block, and chords come out as they are decided. ``Recognizer.stream`` makes one.

    Each segment begins where the last ended, and may go on with the same chord. None is revised. The chords do not
    depend on how the audio is cut into blocks. Memory does not grow.

    Attributes:
        sample_rate: Of the audio, in Hz.
        delay: After each push, the segments reach to within this many seconds of the audio's end.
    """

    def __init__(self, model: Hybrid, sample_rate: float, delay: float = 0.5, *, vocabulary: str | None = None) -> None:
        sample_rate = sample_rate.item() if isinstance(sample_rate, np.generic) else sample_rate
        within("sample_rate", sample_rate, limits.MIN_SAMPLE_RATE, limits.MAX_SAMPLE_RATE)
        self.sample_rate, self.delay, self._features = sample_rate, delay, model.features
        self._device = model.device
        rates = sample_rate, model.features.sample_rate
        with limited_threads(), torch.no_grad():
            self._step = LiveStep(model, delay, spent=resampling_delay(*rates), vocabulary=vocabulary)
            flat = FlatStep(self._step)
            self._run, self._state = flat.traced(), flat.first
        self._resampler = Resampler(*rates, model.features.spectrum.hop, self._step.lead)
        self._frame, self._samples, self._reached = -self._step.waiting, 0, 0.0
        self._channels_first = 0  # how many, once a block has come as (channels, samples)
        self._closed = self._warned = False

    @property
    def seconds(self) -> float:
        """How much audio has been pushed."""
        return self._samples / self.sample_rate

    def _by_sample(self, samples: Any) -> np.ndarray:
        """(samples, channels)."""
        array = as_array(samples)
        if array.ndim == 1:
            return array[:, None]
        if array.shape[1] > limits.MAX_CHANNELS or 0 < len(array) == self._channels_first:
            array = array.T
            self._channels_first = array.shape[1]
        if array.shape[1] > limits.MAX_CHANNELS:
            raise InputError(f"samples: {array.shape[1]} channels; the limit is {limits.MAX_CHANNELS}")
        return array

    def _mono(self, block: np.ndarray) -> np.ndarray:
        values = as_floats(block)
        if not (good := np.abs(values) < limits.MAX_SAMPLE_VALUE).all():
            values = np.where(good, values, np.float32(0))
            if not self._warned:
                warn("the stream has samples that are NaN or infinite; they are taken as silence")
            self._warned = True
        return sum(values.T[1:], values[:, 0]) / np.float32(block.shape[1])

    @torch.inference_mode()
    def _take_step(self, samples: np.ndarray) -> Sequence[torch.Tensor]:
        return self._run(torch.from_numpy(samples).to(self._device), *self._state)

    def _decide(self, segments: list[Segment]) -> None:
        """Take every step whose audio is there, and add the frames that they decide to ``segments``."""
        while (samples := self._resampler.take()) is not None:
            chord, confidence, *self._state = on_one_thread(partial(self._take_step, samples))
            end = min(self._features.start + (self._frame + 0.5) * self._features.hop_seconds, self.seconds)
            self._frame += 1
            if self._frame > 0 and end > self._reached:
                decided = Segment(self._reached, end, self._step.vocabulary.labels[chord], float(confidence))
                segments[-1:] = merge_equal([*segments[-1:], decided])
                self._reached = end

    def push(self, samples: Any) -> list[Segment]:
        """Add audio.

        Args:
            samples: A numpy or torch array of any length, of shape (samples,) or (samples, channels). Integers are
                scaled by their type's range. (channels, samples) is known by a block of more than 64 samples.

        Returns:
            The segments that are newly decided, with times in seconds from the stream's start.
        """
        if self._closed:
            raise UsageError("this stream is closed; Recognizer.stream makes a new one")
        array, segments = self._by_sample(samples), list[Segment]()
        for first in range(0, len(array) if array.size else 0, _PIECE):
            self._resampler.add(mono := self._mono(array[first : first + _PIECE]))
            self._samples += len(mono)
            self._decide(segments)
        return segments

    def close(self) -> list[Segment]:
        """End the stream. Returns the rest of the segments, up to the audio's end."""
        self._closed, segments = True, list[Segment]()
        while self._reached < self.seconds:
            self._resampler.add(np.zeros(round(self._features.hop_seconds * self.sample_rate) + 1, np.float32))
            self._decide(segments)
        return segments
