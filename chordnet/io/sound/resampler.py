"""Resampling for a live stream, with a windowed sinc.

soxr holds back tens of milliseconds, by an amount that varies. This resampler holds back less than three.
"""

from __future__ import annotations

import math

import numpy as np

_ZERO_CROSSINGS = 16  # of the sinc to each side, at the lower of the two rates
_PHASES = 512  # places between two samples, of which the nearest is taken
_PASSBAND = 0.92  # of the lower Nyquist frequency
_KAISER_BETA = 8


def _half_width(rate: float, target: int) -> int:
    """The number of input samples that the kernel covers on each side of its centre."""
    if rate == target:
        return 0
    return math.ceil(_ZERO_CROSSINGS * max(1.0, rate / target))


def _kernels(ratio: float, half_width: int) -> np.ndarray:
    """One kernel for each offset from -0.5 to 0.5 input samples: (phases + 1, 2 * half_width + 1). Each sums to 1."""
    offsets = np.arange(_PHASES + 1)[:, None] / _PHASES - 0.5
    distance = np.arange(-half_width, half_width + 1) - offsets

    relative = distance / (half_width + 1)
    window = np.i0(_KAISER_BETA * np.sqrt(np.clip(1 - relative**2, 0, 1)))
    kernels = np.sinc(distance * _PASSBAND / max(1.0, ratio)) * window
    return (kernels / kernels.sum(1, keepdims=True)).astype(np.float32)


def resampling_delay(rate: float, target: int) -> float:
    """The seconds of input beyond a block's end that a ``Resampler`` from ``rate`` to ``target`` Hz needs."""
    return (_half_width(rate, target) + 1) / rate


class Resampler:
    """Resamples a stream into blocks of one size, which do not depend on how the input was cut.

    Args:
        rate: The input's sample rate in Hz.
        target: The output's sample rate in Hz.
        size: The number of output samples in a block.
        lead: The number of output samples by which the first block begins before the input. Silence fills them.
    """

    def __init__(self, rate: float, target: int, size: int, lead: int = 0) -> None:
        self._ratio = rate / target  # input samples for each output sample
        self._size = size
        self._half_width = _half_width(rate, target)
        self._kernels = _kernels(self._ratio, self._half_width)

        # Both indices are 0 where the input begins.
        self._next_output = -lead
        self._buffer_start = math.floor(-lead * self._ratio) - self._half_width
        self._buffer = np.zeros(-self._buffer_start, np.float32)

    def add(self, samples: np.ndarray) -> None:
        """Append mono samples (samples,) to the input."""
        self._buffer = np.concatenate([self._buffer, samples])

    def take(self) -> np.ndarray | None:
        """Return the next block (size,), or None if some of its input has yet to come."""
        block_end = self._next_output + self._size
        last_centre = round((block_end - 1) * self._ratio)
        if last_centre + self._half_width >= self._buffer_start + len(self._buffer):
            return None

        # Each output sample is the input round its nearest input sample, weighted by the kernel for what is left over.
        positions = np.arange(self._next_output, block_end) * self._ratio
        centres = np.rint(positions).astype(np.int64)
        phases = np.rint((positions - centres + 0.5) * _PHASES).astype(np.int64)
        windows = np.lib.stride_tricks.sliding_window_view(self._buffer, 2 * self._half_width + 1)
        window_starts = centres - self._half_width - self._buffer_start
        block = np.einsum("ij,ij->i", windows[window_starts], self._kernels[phases])

        finished = last_centre - self._half_width - self._buffer_start
        self._buffer = self._buffer[finished:]
        self._buffer_start += finished
        self._next_output = block_end
        return block
