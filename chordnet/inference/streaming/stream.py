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

_PIECE_SAMPLES = 1 << 16  # of a long block, that are converted at a time


class Stream:
    """Audio goes in block by block, and chords come out as they are decided. ``Recognizer.stream`` makes one.

    Each segment begins where the last ended, and may go on with the same chord. None is revised. The chords do not
    depend on how the audio is cut into blocks. Memory does not grow.

    Args:
        model: One that can stream, in evaluation mode.
        sample_rate: Of the audio, in Hz.
        delay: After each push, the segments reach to within this many seconds of the audio's end.
        vocabulary: A smaller one to decode in.

    Attributes:
        sample_rate: As given.
        delay: As given.
    """

    def __init__(self, model: Hybrid, sample_rate: float, delay: float = 0.5, *, vocabulary: str | None = None) -> None:
        if isinstance(sample_rate, np.generic):
            sample_rate = sample_rate.item()
        within("sample_rate", sample_rate, limits.MIN_SAMPLE_RATE, limits.MAX_SAMPLE_RATE)

        self.sample_rate = sample_rate
        self.delay = delay
        self._features = model.features
        self._device = model.device

        model_rate = model.features.sample_rate
        with limited_threads(), torch.no_grad():
            self._step = LiveStep(model, delay, spent=resampling_delay(sample_rate, model_rate), vocabulary=vocabulary)
            flat_step = FlatStep(self._step)
            self._run_step = flat_step.traced()
            self._state = flat_step.first
        self._resampler = Resampler(sample_rate, model_rate, model.features.spectrum.hop, self._step.lead)

        self._next_frame = -self._step.waiting  # the one that the next step decides
        self._pushed_samples = 0
        self._decided_seconds = 0.0
        self._leading_channels = 0  # how many channels there are, once a block has come as (channels, samples)
        self._closed = False
        self._warned = False

    @property
    def seconds(self) -> float:
        """How much audio has been pushed."""
        return self._pushed_samples / self.sample_rate

    def _as_block(self, samples: Any) -> np.ndarray:
        """Return the samples as (samples, channels)."""
        array = as_array(samples)
        if array.ndim == 1:
            return array[:, None]

        # A short block could be either way round, so it is read as the last long one was.
        rows, columns = array.shape
        is_channels_first = columns > limits.MAX_CHANNELS or 0 < rows == self._leading_channels
        if is_channels_first:
            array = array.T
            self._leading_channels = rows

        if array.shape[1] > limits.MAX_CHANNELS:
            raise InputError(f"samples: {array.shape[1]} channels; the limit is {limits.MAX_CHANNELS}")
        return array

    def _mono(self, block: np.ndarray) -> np.ndarray:
        """Mix a block (samples, channels) down to floats (samples,). Samples that are not finite become silence."""
        values = as_floats(block)
        is_usable = np.abs(values) < limits.MAX_SAMPLE_VALUE
        if not is_usable.all():
            values = np.where(is_usable, values, np.float32(0))
            if not self._warned:
                warn("the stream has samples that are NaN or infinite; they are taken as silence")
            self._warned = True

        # The channels are added one by one, so that rounding does not depend on the block's length or layout.
        total = values[:, 0]
        for channel in values.T[1:]:
            total = total + channel
        return total / np.float32(block.shape[1])

    @torch.inference_mode()
    def _take_step(self, samples: np.ndarray) -> Sequence[torch.Tensor]:
        return self._run_step(torch.from_numpy(samples).to(self._device), *self._state)

    def _add_decided(self, segments: list[Segment]) -> None:
        """Take every step whose audio is there, and add the frames that they decide to ``segments``."""
        while (samples := self._resampler.take()) is not None:
            chord, confidence, *self._state = on_one_thread(partial(self._take_step, samples))
            frame = self._next_frame
            self._next_frame += 1

            frame_end = self._features.start + (frame + 0.5) * self._features.hop_seconds
            end = min(frame_end, self.seconds)
            if frame < 0 or end <= self._decided_seconds:
                continue

            label = self._step.vocabulary.labels[chord]
            decided = Segment(self._decided_seconds, end, label, float(confidence))
            segments[-1:] = merge_equal([*segments[-1:], decided])
            self._decided_seconds = end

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

        block = self._as_block(samples)
        if not block.size:
            return []

        segments: list[Segment] = []
        for first in range(0, len(block), _PIECE_SAMPLES):
            mono = self._mono(block[first : first + _PIECE_SAMPLES])
            self._resampler.add(mono)
            self._pushed_samples += len(mono)
            self._add_decided(segments)
        return segments

    def close(self) -> list[Segment]:
        """End the stream, and return the rest of the segments, up to the audio's end."""
        self._closed = True
        hop_samples = round(self._features.hop_seconds * self.sample_rate) + 1

        # Silence after the audio's end brings out the frames that are still waiting.
        segments: list[Segment] = []
        while self._decided_seconds < self.seconds:
            self._resampler.add(np.zeros(hop_samples, np.float32))
            self._add_decided(segments)
        return segments
