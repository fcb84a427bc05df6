"""From blocks of audio to mono at any sample rates, block by block."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Protocol

import numpy as np
import soxr

from chordnet.errors import InputError, warn
from chordnet.io import limits

_OPPOSED = -0.7  # the correlation below which a channel is out of phase


class Sink(Protocol):
    """Takes a recording's mono samples as they are decoded. ``reset`` comes before each attempt at decoding."""

    sample_rate: float

    def reset(self) -> None: ...

    def add(self, samples: np.ndarray) -> None: ...


class Samples:
    """A sink that keeps the samples."""

    def __init__(self, sample_rate: float) -> None:
        self.sample_rate = sample_rate
        self._parts: list[np.ndarray] = []

    def reset(self) -> None:
        self._parts = []

    def add(self, samples: np.ndarray) -> None:
        self._parts.append(samples)

    def finish(self) -> np.ndarray:
        samples = np.empty(sum(map(len, self._parts)), np.float32)
        end = len(samples)
        while self._parts:  # parts are freed as they are copied, so that long audio is never held twice
            part = self._parts.pop()
            samples[end - len(part) : end] = part
            end -= len(part)
        return samples if len(samples) else np.zeros(1, np.float32)


def check_limits(name: object, rate: float, channels: int, frames: float) -> None:
    if not limits.MIN_SAMPLE_RATE <= rate <= limits.MAX_SAMPLE_RATE:
        raise InputError(
            f"{name}: a sample rate of {rate} Hz is outside {limits.MIN_SAMPLE_RATE} to {limits.MAX_SAMPLE_RATE}"
        )
    if channels > limits.MAX_CHANNELS:
        raise InputError(f"{name}: {channels} channels; the limit is {limits.MAX_CHANNELS}")
    if frames / rate > limits.MAX_SECONDS:
        raise InputError(f"{name}: {frames / rate / 3600:.1f} hours long; the limit is {limits.MAX_SECONDS // 3600}")


class Downmix:
    """Averages channels. One that has so far been the loudest one's inverse is flipped, or the two would cancel."""

    def __init__(self) -> None:
        self.broken = 0  # samples that were NaN or infinite, and were taken as silence
        self._products: np.ndarray | float = 0.0

    def __call__(self, block: np.ndarray) -> np.ndarray:
        """From (frames, channels) to (frames,)."""
        if not -limits.MAX_SAMPLE_VALUE < block.min() <= block.max() < limits.MAX_SAMPLE_VALUE:
            good = np.abs(block) < limits.MAX_SAMPLE_VALUE
            self.broken += int((~good).sum())
            block = np.where(good, block, np.float32(0))
        if block.shape[1] == 1:
            return np.ascontiguousarray(block[:, 0])
        sparse = block[::7].astype(np.float64)
        self._products = products = sparse.T @ sparse + self._products
        power = products.diagonal()
        loudest = int(np.argmax(power >= 0.5 * power.max()))
        opposed = products[loudest] < _OPPOSED * np.sqrt(power * power[loudest])
        # Channel by channel, since a matrix product would wake BLAS's threads, which then spin.
        mix = np.zeros(len(block), np.float32)
        for channel, is_opposed in zip(block.T, opposed, strict=True):
            mix += -channel if is_opposed else channel
        return mix * np.float32(1 / block.shape[1])


def feed_sinks(name: object, blocks: Iterable[np.ndarray], rate: float, sinks: Sequence[Sink]) -> float:
    """Mix blocks (frames, channels) at ``rate``, and give them to each sink at its own. Returns their seconds."""
    targets = {sink.sample_rate for sink in sinks} - {rate}
    resamplers = {target: soxr.ResampleStream(rate, target, 1, dtype="float32") for target in targets}

    def hand_on(mix: np.ndarray, *, last: bool = False) -> None:
        resampled = {target: resampler.resample_chunk(mix, last) for target, resampler in resamplers.items()}
        for sink in sinks:
            sink.add(resampled.get(sink.sample_rate, mix))

    for sink in sinks:
        sink.reset()
    frames, downmix = 0, Downmix()
    for block in blocks:
        frames += len(block)
        check_limits(name, rate, block.shape[1], frames)
        hand_on(downmix(block))
    if frames == 0:
        raise InputError(f"{name}: there are no samples in it")
    if downmix.broken:
        warn(f"{name}: {downmix.broken} NaN or infinite samples were taken as silence")
    hand_on(np.zeros(0, np.float32), last=True)
    return frames / rate
