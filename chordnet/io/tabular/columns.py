"""What a table's column holds, judged by its heading or by its numbers."""

from __future__ import annotations

import re
from collections.abc import Callable, Hashable, Iterable, Sequence
from functools import lru_cache
from typing import NamedTuple, TypeVar

import numpy as np

_Candidate = TypeVar("_Candidate")

# The words that give a column its role. The roles are in order of precedence, and each one's words from the plainest.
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
_MUSICAL_WORDS = {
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
_TIME_WORDS = {"time", "times", "timestamp"}
_COUNTED_WORDS = {"sample", "samples", "frame", "frames"}
_UNIT_SECONDS = {
    **dict.fromkeys(("s", "sec", "secs", "second", "seconds"), 1.0),
    **dict.fromkeys(("ms", "msec", "millis", "millisecond", "milliseconds"), 1e-3),
    **dict.fromkeys(("cs", "centiseconds"), 1e-2),
    **dict.fromkeys(("us", "µs", "μs", "microseconds"), 1e-6),
    **dict.fromkeys(("min", "minutes"), 60.0),
}

# The units that are tried for times whose heading gives none, each with its length in seconds.
USUAL_UNITS = {
    "milliseconds": 1e-3,
    "hundredths of a second": 1e-2,
    **{f"samples at {rate} Hz": 1 / rate for rate in (44100, 48000, 22050)},
}

_CAMEL_CASE_JOIN = re.compile(r"(?<=[a-z])(?=[A-Z])")  # between the words of startTime
_WORD = re.compile(r"[^\W\d_]+")  # letters alone

_LONGEST_HEADING = 5  # words; anything longer is a sentence
_LONGEST_BAR = 32  # beats
_UNSTATED_UNIT_RANK = 10  # added for "time", so that "time (s)" comes before it
_OTHER_UNIT_RANK = 20  # added for "time (ms)" or "time (samples)", so that both come before these
_MIN_COUNTING_SHARE = 0.8  # of the steps in a column of positions in the bar
_AUDIO_SLACK_SECONDS = 5.0
_AUDIO_SLACK_SHARE = 0.2


class Heading(NamedTuple):
    """What a column's heading says of it.

    Attributes:
        role: What the column holds, such as ``start``, ``chord`` or ``position``. None if the heading does not say.
        rank: Of several columns with one role, that with the lowest rank has the plainest heading.
        unit: The length of the column's unit in seconds, if it is stated.
        counted: Whether the column counts samples or frames at a rate that is not stated.
    """

    role: str | None = None
    rank: int = 0
    unit: float | None = None
    counted: bool = False


def _unit_of(name: str, words: list[str]) -> Heading:
    """The fields ``unit`` and ``counted`` of a heading such as "start (ms)", "samples (44100 Hz)" or "time (10 ms)"."""
    counted = bool(_COUNTED_WORDS.intersection(words))
    digits = re.search(r"\d+", name)
    number = int(digits[0]) if digits else 0
    if number and counted:
        return Heading(unit=1 / number)
    if number and re.search(r"\d ?ms", name):
        return Heading(unit=number / 1000)

    units = (_UNIT_SECONDS[word] for word in words if word in _UNIT_SECONDS)
    return Heading(unit=next(units, None), counted=counted)


def _role_and_rank(words: list[str]) -> tuple[str | None, int]:
    for role, known_words in _ROLES.items():
        for rank, known in enumerate(known_words):
            if known in words:
                return role, rank
    return None, 0


@lru_cache(maxsize=1024)
def read_heading(name: str) -> Heading:
    """Read a column's role and unit from its heading, such as ``start_time (ms)``.

    Times that are counted in beats, bars or ticks have the role ``musical``.
    """
    words = _WORD.findall(_CAMEL_CASE_JOIN.sub(" ", name).lower())
    if not 0 < len(words) <= _LONGEST_HEADING:
        return Heading()

    role, rank = _role_and_rank(words)
    heading = _unit_of(name, words)
    has_unit = bool(heading.unit or heading.counted)

    if has_unit or _TIME_WORDS.intersection(words):
        if role in (None, "position", "downbeat", "bar"):  # "beat (s)" holds times, though less plainly than "start"
            role = "start"
            rank = len(_ROLES["start"])
        if heading.unit != 1:
            rank += _OTHER_UNIT_RANK if has_unit else _UNSTATED_UNIT_RANK
    elif role in ("start", "end", "duration") and _MUSICAL_WORDS.intersection(words):
        role = "musical"
    return heading._replace(role=role, rank=rank)


def is_whole(numbers: np.ndarray) -> bool:
    """Whether all the numbers (rows,) are integers."""
    return bool((numbers == numbers.round()).all())


def is_running_index(numbers: np.ndarray) -> bool:
    """Whether the numbers (rows,) count the rows, as 7, 8, 9 do."""
    return len(numbers) > 1 and is_whole(numbers) and bool((np.diff(numbers) == 1).all())


def is_bar_number(numbers: np.ndarray) -> bool:
    """Whether the numbers (rows,) count up by one and each usually has several rows, as in 1, 1, 1, 2, 2, 2."""
    steps = np.diff(numbers)
    is_counting = is_whole(numbers) and np.isin(steps, (0, 1)).all() and 1 in steps
    if not is_counting:
        return False

    _, rows_in_bar = np.unique(numbers, return_counts=True)
    return bool(np.median(rows_in_bar) > 1)


def counts_in_bars(numbers: np.ndarray) -> bool:
    """Whether the numbers (rows,) count up by one and begin again, from 1 or from 0. A few slips do not matter."""
    if len(numbers) < 2 or not is_whole(numbers):
        return False
    if not (0 <= numbers.min() <= 1 < numbers.max() <= _LONGEST_BAR):
        return False

    steps = np.diff(numbers)
    goes_on = steps == 1
    begins_again = (steps <= 0) & (numbers[1:] <= 1)
    if not begins_again.any() or is_bar_number(numbers):
        return False
    return bool((goes_on | begins_again).mean() >= _MIN_COUNTING_SHARE)


def is_share(numbers: np.ndarray) -> bool:
    """Whether all the numbers (rows,) lie from 0 to 1, as confidences do."""
    return bool(((numbers >= 0) & (numbers <= 1)).all())


def fits_audio(end: float, duration: float) -> bool:
    """Whether labels that stop at ``end`` seconds can belong to audio of ``duration`` seconds."""
    slack = max(_AUDIO_SLACK_SECONDS, _AUDIO_SLACK_SHARE * max(end, duration))
    return abs(end - duration) <= slack


def either(readings: Iterable[str]) -> str:
    """Word the first two of several rival readings for a message: "either A, or B"."""
    first, second, *_ = readings
    return f"either {first}, or {second}"


def prefer(candidates: list[_Candidate], test: Callable[[_Candidate], object]) -> list[_Candidate]:
    """Keep the candidates that pass ``test``, or all of them if none does."""
    return [candidate for candidate in candidates if test(candidate)] or candidates


def without_copies(candidates: Sequence[_Candidate], key: Callable[[_Candidate], Hashable]) -> list[_Candidate]:
    """Keep the first of the candidates that have the same ``key``. It takes the place of the last."""
    by_key = {key(candidate): candidate for candidate in reversed(candidates)}
    return list(reversed(by_key.values()))
