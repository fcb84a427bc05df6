"""What a listener can tell the beat tracker: the tempo, the metre, and the place of one bar line."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from chordnet.errors import InputError, UsageError, within
from chordnet.io import limits
from chordnet.theory.beats import Beats
from chordnet.theory.metre import Metre, usual_bar

# The range of the rhythm network, in beats a minute.
SLOWEST_TEMPO = 53
FASTEST_TEMPO = 215

_LONGEST_BAR = 12  # beats
_NEAR_A_BEAT = 0.35  # of a beat's length; a time that is further from every beat lies on an off-beat


class Hints(NamedTuple):
    """Any of these may be None.

    Attributes:
        tempo: In beats a minute. In a compound metre, a beat is a dotted quarter.
        metre: That of the usual bar.
        downbeat: The time in seconds at which some bar begins.
    """

    tempo: float | None = None
    metre: Metre | None = None
    downbeat: float | None = None

    @property
    def are_given(self) -> bool:
        """Whether there is any hint."""
        return any(hint is not None for hint in self)


NO_HINTS = Hints()


def _checked_metre(metre: str | Metre) -> Metre:
    text = str(metre).strip()
    try:
        parsed = Metre.parse(text)
    except InputError as error:
        raise UsageError(str(error)) from None

    if str(parsed) != text or not 2 <= parsed.beats <= _LONGEST_BAR:
        raise UsageError(
            f"the metre {text} cannot be tracked. Count it as 2 to {_LONGEST_BAR} quarters, such as 2/4 or 7/4, "
            "or as dotted quarters, such as 6/8"
        )
    return parsed


def checked_hints(tempo: float | None, metre: str | Metre | None, downbeat: float | None) -> Hints:
    """The hints that a user gave. One that cannot be followed raises ``UsageError``."""
    if tempo is not None:
        within("tempo, in beats a minute,", tempo, SLOWEST_TEMPO, FASTEST_TEMPO)
    if downbeat is not None:
        within("downbeat, in seconds,", downbeat, 0, limits.MAX_SECONDS)
    return Hints(tempo, None if metre is None else _checked_metre(metre), downbeat)


def _counted_on(beats: Beats, before: int, after: int) -> Beats:
    """The beats with so many more at each end, in the usual tempo and bars."""
    times, is_downbeat = beats
    assert is_downbeat is not None
    seconds = np.median(np.diff(times))
    bar = usual_bar(is_downbeat)
    first_downbeat, last_downbeat = np.flatnonzero(is_downbeat)[[0, -1]]

    earlier = np.arange(-before, 0)
    later = np.arange(1, after + 1)
    earlier_downbeats = (earlier - first_downbeat) % bar == 0
    later_downbeats = (len(times) - 1 + later - last_downbeat) % bar == 0
    return Beats(
        np.concatenate([times[0] + seconds * earlier, times, times[-1] + seconds * later]),
        np.concatenate([earlier_downbeats, is_downbeat, later_downbeats]),
    )


def with_downbeat_at(beats: Beats, time: float, metre: Metre, duration: float) -> Beats:
    """Move every bar line by the same number of beats, so that one lies at about ``time`` seconds.

    If that is an off-beat, the beats move too. If it lies outside them, they are counted on until they reach it.
    """
    seconds = float(np.median(np.diff(beats.times)))
    room = math.ceil(duration / seconds) + _LONGEST_BAR
    times, is_downbeat = _counted_on(beats, room, room)
    assert is_downbeat is not None

    numbers = np.arange(len(times))
    place = float(np.interp(time, times, numbers))
    beat = round(place)
    if abs(place - beat) > (_NEAR_A_BEAT * 2 / 3 if metre.compound else _NEAR_A_BEAT):
        parts = 3 if metre.compound else 2
        times = np.interp(numbers + round((place - beat) * parts) / parts, numbers, times)

    downbeats = np.flatnonzero(is_downbeat)
    nearest_downbeat = downbeats[np.abs(downbeats - beat).argmin()]
    is_downbeat = np.roll(is_downbeat, beat - nearest_downbeat)

    is_tracked = (numbers >= min(room, beat)) & (numbers <= max(room + len(beats.times) - 1, beat))
    is_kept = (is_tracked & (times >= 0) & (times < duration)) | (numbers == beat)
    return Beats(times[is_kept].clip(0), is_downbeat[is_kept])
