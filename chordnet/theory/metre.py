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
        match = re.fullmatch(r"([1-9]\d?)/(2|4|8|16)", text.strip())
        if match is None:
            raise InputError(f"{text!r} is not a metre, such as 4/4 or 6/8")
        count, unit = int(match[1]), int(match[2])
        if unit >= 8 and count % 3 == 0:
            return cls(count // 3, True)
        return cls(max(1, count * 4 // unit) if unit >= 8 else count)

    @property
    def signature(self) -> tuple[int, int]:
        return (3 * self.beats, 8) if self.compound else (self.beats, 4)

    def __str__(self) -> str:
        return "{}/{}".format(*self.signature)


def usual_bar(downbeat: np.ndarray) -> int:
    """The commonest number of beats from one downbeat to the next; 4 if there are not two."""
    lengths = np.diff(np.flatnonzero(downbeat))
    return int(np.bincount(lengths).argmax()) if len(lengths) else 4


def positions(downbeat: np.ndarray) -> np.ndarray:
    """Each beat's place in its bar, from 1. Beats before the first downbeat are the end of a usual bar."""
    index, starts = np.arange(len(downbeat)), np.flatnonzero(downbeat)
    if len(starts) == 0:
        return np.zeros(len(downbeat), int)
    opening = starts[0] - max(usual_bar(downbeat), starts[0] + 1)
    return index - np.maximum.accumulate(np.where(downbeat, index, opening)) + 1


def tempo(beats: Beats) -> float:
    """Beats a minute. A mean over the usual intervals, since their median would be rounded to the frame rate."""
    intervals = np.diff(beats.times)
    middle = np.sort(intervals)[len(intervals) // 2]
    return 60 / float(intervals[np.abs(intervals / middle - 1) < 0.1].mean())
