"""Resampling for a stream. soxr holds back tens of milliseconds, by an amount that varies; this, under three."""

from __future__ import annotations

import math

import numpy as np

_ZERO_CROSSINGS = 16  # of the sinc to each side, at the lower of the two rates
_PHASES = 512  # places between two samples, of which the nearest is taken
_BAND = 0.92  # of the lower Nyquist frequency


def _reach(rate: float, target: int) -> int:
    return 0 if rate == target else math.ceil(_ZERO_CROSSINGS * max(1.0, rate / target))


def resampling_delay(rate: float, target: int) -> float:
    """How many seconds of input beyond a block's end a ``Resampler`` needs."""
    return (_reach(rate, target) + 1) / rate


class Resampler:
    """Gives blocks of ``size`` samples at ``target`` Hz, which do not depend on how the input was cut.

    The first block begins ``lead`` samples before the input does.
    """

    def __init__(self, rate: float, target: int, size: int, lead: int = 0) -> None:
        self._ratio, self._size, self._next = rate / target, size, -lead
        self._reach = _reach(rate, target)
        distance = np.arange(-self._reach, self._reach + 1) - (np.arange(_PHASES + 1)[:, None] / _PHASES - 0.5)
        window = np.i0(8 * np.sqrt(np.clip(1 - (distance / (self._reach + 1)) ** 2, 0, 1)))
        kernels = np.sinc(distance * _BAND / max(1.0, self._ratio)) * window
        self._kernels = (kernels / kernels.sum(1, keepdims=True)).astype(np.float32)
        self._first = math.floor(-lead * self._ratio) - self._reach  # the place of the first waiting sample
        self._waiting = np.zeros(-self._first, np.float32)

    def add(self, samples: np.ndarray) -> None:
        self._waiting = np.concatenate([self._waiting, samples])

    def take(self) -> np.ndarray | None:
        """The next block, if its input is there."""
        last = round((self._next + self._size - 1) * self._ratio)
        if last + self._reach >= self._first + len(self._waiting):
            return None
        places = np.arange(self._next, self._next + self._size) * self._ratio
        nearest = np.rint(places).astype(np.int64)
        around = np.lib.stride_tricks.sliding_window_view(self._waiting, 2 * self._reach + 1)
        kernels = self._kernels[np.rint((places - nearest + 0.5) * _PHASES).astype(np.int64)]
        block = np.einsum("ij,ij->i", around[nearest - self._reach - self._first], kernels)
        used = last - self._reach - self._first
        self._waiting, self._first, self._next = self._waiting[used:], self._first + used, self._next + self._size
        return block
