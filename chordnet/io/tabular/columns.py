"""What a table's column holds, by its heading or by its numbers."""

from __future__ import annotations

import re
from collections.abc import Iterable
from functools import lru_cache
from typing import NamedTuple

import numpy as np

# In order of precedence, and each role's words from the plainest.
_ROLES = {
    "downbeat": ("downbeat", "downbeats"),
    "end": ("end", "offset", "stop", "to", "until", "endtime", "ends", "finish"),
    "duration": ("duration", "dur", "length", "len"),
    "start": ("start", "onset", "begin", "from", "starttime", "starts", "time", "times", "timestamp", "t"),
    "bass": ("bass", "slash"),
    "root": ("root",),
    "quality": ("quality", "type", "kind", "suffix", "mode"),
    "extension": ("extension", "extensions", "tensions"),
    "chord": ("chord", "chords", "label", "shorthand", "harte", "harmony", "value", "name", "symbol", "annotation"),
    "position": ("position", "pos", "beat", "beats", "count"),
    "bar": ("bar", "bars", "measure", "measures"),
}
_MUSICAL = {
    "beat",
    "beats",
    "bar",
    "bars",
    "measure",
    "measures",
    "tick",
    "ticks",
    "quarter",
    "quarters",
    "index",
    "idx",
}
_UNITS = {
    **dict.fromkeys(("s", "sec", "secs", "second", "seconds"), 1.0),
    **dict.fromkeys(("ms", "msec", "millis", "millisecond", "milliseconds"), 1e-3),
    **dict.fromkeys(("cs", "centiseconds"), 1e-2),
    **dict.fromkeys(("us", "µs", "μs", "microseconds"), 1e-6),
    **dict.fromkeys(("min", "minutes"), 60.0),
}
_COUNTED = {"sample", "samples", "frame", "frames"}
_LONGEST_HEADING, _LONGEST_BAR = 5, 32  # words, beats
USUAL_UNITS = {"milliseconds": 1e-3, "hundredths of a second": 1e-2}
USUAL_UNITS |= {f"samples at {rate} Hz": 1 / rate for rate in (44100, 48000, 22050)}


class Heading(NamedTuple):
    """``unit`` is in seconds, if it is stated. A ``counted`` column is in samples or frames, at a rate that is not."""

    role: str | None = None
    rank: int = 0
    unit: float | None = None
    counted: bool = False


@lru_cache(maxsize=1024)
def read_heading(name: str) -> Heading:
    """Times that are counted in beats, bars or ticks have the role ``musical``."""
    words = re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())
    if not 0 < len(words) <= _LONGEST_HEADING:
        return Heading()
    unit, number = next((_UNITS[word] for word in words if word in _UNITS), None), re.search(r"\d+", name)
    counted = bool(_COUNTED & set(words))
    if number and int(number[0]) and (counted or re.search(r"\d ?ms", name)):  # "samples (44100 Hz)", "10 ms"
        unit, counted = 1 / int(number[0]) if counted else int(number[0]) / 1000, False
    matches = ((role, rank) for role, names in _ROLES.items() for rank, known in enumerate(names) if known in words)
    role, rank = next(matches, (None, 0))
    is_clock = bool(unit or counted or {"time", "times", "timestamp"} & set(words))
    if role in (None, "position", "downbeat", "bar") and is_clock:
        role, rank = "start", len(_ROLES["start"])
    if role in ("start", "end", "duration") and _MUSICAL & set(words) and not is_clock:
        role = "musical"
    return Heading(role, rank + (0 if unit == 1 else 20 if counted or unit else 10) * is_clock, unit, counted)


def is_whole(numbers: np.ndarray) -> bool:
    return bool((numbers == numbers.round()).all())


def is_running_index(numbers: np.ndarray) -> bool:
    return len(numbers) > 1 and is_whole(numbers) and bool((np.diff(numbers) == 1).all())


def is_bar_number(numbers: np.ndarray) -> bool:
    steps = np.diff(numbers)
    is_counting = is_whole(numbers) and bool(np.isin(steps, (0, 1)).all() and 1 in steps)
    return is_counting and bool(np.median(np.unique(numbers, return_counts=True)[1]) > 1)


def counts_in_bars(numbers: np.ndarray) -> bool:
    """Whether they count up by one and begin again, from 1 or from 0. A few slips do not matter."""
    if not (is_whole(numbers) and len(numbers) > 1 and 0 <= numbers.min() <= 1 and numbers.max() <= _LONGEST_BAR):
        return False
    onward, again = np.diff(numbers) == 1, (np.diff(numbers) <= 0) & (numbers[1:] <= 1)
    return bool(again.any() and numbers.max() > 1 and not is_bar_number(numbers) and (onward | again).mean() >= 0.8)


def is_share(numbers: np.ndarray) -> bool:
    """As a confidence is."""
    return bool(((numbers >= 0) & (numbers <= 1)).all())


def fits_audio(end: float, duration: float) -> bool:
    return abs(end - duration) <= max(5.0, 0.2 * max(end, duration))


def either(readings: Iterable[str]) -> str:
    first, second, *_ = readings
    return f"either {first}, or {second}"
