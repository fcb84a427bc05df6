"""From blocks of audio to mono at any sample rates, block by block."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Protocol

import numpy as np
import soxr

from chordnet.errors import InputError, warn
from chordnet.io import limits

BLOCK_FRAMES = 1 << 15  # that a decoder hands on at once; a frame here is one sample of each channel

_OPPOSED = -0.7  # the correlation below which a channel is out of phase
_CORRELATION_STRIDE = 7  # frames; one in this many is enough to measure the channels' correlation
_LOUD_SHARE = 0.5  # of the loudest channel's power; the first channel that has this is the reference for the phase


class Sink(Protocol):
    """Takes a recording's mono samples as they are decoded, at its own ``sample_rate`` in Hz."""

    sample_rate: float

    def reset(self) -> None:
        """Forget all that was added. This is called before each attempt at decoding."""

    def add(self, samples: np.ndarray) -> None:
        """Take the next samples (samples,) in float32. There may be none."""


class Samples:
    """A sink that keeps the samples, at ``sample_rate`` Hz."""

    def __init__(self, sample_rate: float) -> None:
        self.sample_rate = sample_rate
        self._parts: list[np.ndarray] = []

    def reset(self) -> None:
        """Forget all that was added."""
        self._parts = []

    def add(self, samples: np.ndarray) -> None:
        """Keep the next samples (samples,)."""
        self._parts.append(samples)

    def finish(self) -> np.ndarray:
        """Empty the sink into one array (samples,) in float32. An empty sink gives a single zero."""
        total = sum(len(part) for part in self._parts)
        samples = np.empty(total, np.float32)

        end = total
        while self._parts:  # parts are freed as they are copied, so that long audio is never held twice
            part = self._parts.pop()
            samples[end - len(part) : end] = part
            end -= len(part)
        return samples if total else np.zeros(1, np.float32)


def check_limits(name: object, rate: float, channels: int, frames: float) -> None:
    """Raise ``InputError`` if audio is beyond the limits on input.

    Args:
        name: What the message calls the audio.
        rate: Its sample rate in Hz.
        channels: The number of its channels.
        frames: The number of samples in each channel, or 0 if that is not known.
    """
    if not limits.MIN_SAMPLE_RATE <= rate <= limits.MAX_SAMPLE_RATE:
        raise InputError(
            f"{name}: a sample rate of {rate} Hz is outside {limits.MIN_SAMPLE_RATE} to {limits.MAX_SAMPLE_RATE}"
        )
    if channels > limits.MAX_CHANNELS:
        raise InputError(f"{name}: {channels} channels; the limit is {limits.MAX_CHANNELS}")

    seconds = frames / rate
    if seconds > limits.MAX_SECONDS:
        raise InputError(f"{name}: {seconds / 3600:.1f} hours long; the limit is {limits.MAX_SECONDS // 3600}")


class Downmix:
    """Averages the channels of one recording, block by block.

    A channel that has so far been the inverse of the loudest is flipped, since the two would otherwise cancel.

    Attributes:
        broken: The number of samples so far that were NaN or infinite, and were taken as silence.
    """

    def __init__(self) -> None:
        self.broken = 0
        self._products: np.ndarray | float = 0.0  # (channels, channels): the sums of products of their samples

    def __call__(self, block: np.ndarray) -> np.ndarray:
        """Mix the next block (frames, channels) down to (frames,)."""
        block = self._without_broken_samples(block)
        channels = block.shape[1]
        if channels == 1:
            return np.ascontiguousarray(block[:, 0])

        # Channel by channel, since a matrix product would wake BLAS's threads, which then spin.
        mix = np.zeros(len(block), np.float32)
        for channel, is_opposed in zip(block.T, self._update_opposed(block), strict=True):
            mix += -channel if is_opposed else channel
        return mix * np.float32(1 / channels)

    def _without_broken_samples(self, block: np.ndarray) -> np.ndarray:
        if -limits.MAX_SAMPLE_VALUE < block.min() <= block.max() < limits.MAX_SAMPLE_VALUE:  # false for NaN too
            return block

        is_good = np.abs(block) < limits.MAX_SAMPLE_VALUE
        self.broken += int(np.count_nonzero(~is_good))
        return np.where(is_good, block, np.float32(0))

    def _update_opposed(self, block: np.ndarray) -> np.ndarray:
        """Add a block to the running correlation, and return which channels (channels,) are out of phase."""
        sparse = block[::_CORRELATION_STRIDE].astype(np.float64)
        products = sparse.T @ sparse + self._products
        self._products = products

        power = products.diagonal()
        reference = int(np.argmax(power >= _LOUD_SHARE * power.max()))
        return products[reference] < _OPPOSED * np.sqrt(power * power[reference])


def feed_sinks(name: object, blocks: Iterable[np.ndarray], rate: float, sinks: Sequence[Sink]) -> float:
    """Mix a recording down to mono, and give it to each sink at that sink's own rate.

    Args:
        name: What messages call the recording.
        blocks: Its samples in float32, each block (frames, channels).
        rate: Its sample rate in Hz.
        sinks: They are reset first.

    Returns:
        The recording's length in seconds.
    """
    other_rates = {sink.sample_rate for sink in sinks} - {rate}
    resamplers = {target: soxr.ResampleStream(rate, target, 1, dtype="float32") for target in other_rates}

    def distribute(mix: np.ndarray, *, last: bool = False) -> None:
        resampled = {target: resampler.resample_chunk(mix, last) for target, resampler in resamplers.items()}
        for sink in sinks:
            sink.add(resampled.get(sink.sample_rate, mix))

    for sink in sinks:
        sink.reset()

    downmix = Downmix()
    frames = 0
    for block in blocks:
        frames += len(block)
        check_limits(name, rate, block.shape[1], frames)
        distribute(downmix(block))

    if frames == 0:
        raise InputError(f"{name}: there are no samples in it")
    if downmix.broken:
        warn(f"{name}: {downmix.broken} NaN or infinite samples were taken as silence")

    distribute(np.zeros(0, np.float32), last=True)  # flushes what the resamplers hold back
    return frames / rate
