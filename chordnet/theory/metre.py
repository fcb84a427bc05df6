"""Metres, and the place of each beat in its bar."""

from __future__ import annotations

import re
from typing import NamedTuple

import numpy as np

from chordnet.errors import InputError
from chordnet.theory.beats import Beats


class Metre(NamedTuple):
    """So many beats to a bar. A ``compound`` beat is three eighths long, so 6/8 has two and 12/8 four."""

    beats: int = 4
    compound: bool = False

    @classmethod
    def parse(cls, text: str) -> Metre:
        """Read a time signature such as ``3/4`` or ``6/8``.

        Eighths and sixteenths that do not group in threes are counted in whole quarters, so 7/8 has three beats.
        """
        match = re.fullmatch(r"(?P<count>[1-9]\d?)/(?P<unit>2|4|8|16)", text.strip())
        if match is None:
            raise InputError(f"{text!r} is not a metre, such as 4/4 or 6/8")

        count = int(match["count"])
        unit = int(match["unit"])
        if unit < 8:
            return cls(count)
        if count % 3 == 0:
            return cls(count // 3, compound=True)
        return cls(max(1, count * 4 // unit))

    @property
    def signature(self) -> tuple[int, int]:
        """The upper and the lower number of the time signature."""
        return (3 * self.beats, 8) if self.compound else (self.beats, 4)

    def __str__(self) -> str:
        count, unit = self.signature
        return f"{count}/{unit}"


def usual_bar(downbeat: np.ndarray) -> int:
    """The commonest number of beats in a bar, given which beats (N,) begin one. With no whole bar, it is 4."""
    lengths = np.diff(np.flatnonzero(downbeat))
    return int(np.bincount(lengths).argmax()) if len(lengths) else 4


def positions(downbeat: np.ndarray) -> np.ndarray:
    """Each beat's place (N,) in its bar, from 1, given which beats (N,) begin a bar. If none does, all are 0.

    Beats before the first downbeat are the end of a usual bar.
    """
    if not downbeat.any():
        return np.zeros(len(downbeat), int)

    # The bar of the pick-up begins before the first beat, at a negative index.
    first_downbeat = np.flatnonzero(downbeat)[0]
    pick_up_start = first_downbeat - max(usual_bar(downbeat), first_downbeat + 1)

    index = np.arange(len(downbeat))
    bar_start = np.maximum.accumulate(np.where(downbeat, index, pick_up_start))
    return index - bar_start + 1


def tempo(beats: Beats) -> float:
    """The tempo in beats a minute.

    It is a mean over the intervals within 10% of their median, since the median itself is rounded to the frame rate.
    """
    intervals = np.diff(beats.times)
    median = np.sort(intervals)[len(intervals) // 2]
    is_usual = np.abs(intervals / median - 1) < 0.1
    return 60 / float(intervals[is_usual].mean())
