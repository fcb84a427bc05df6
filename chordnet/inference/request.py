"""What a caller asks of a recording, checked before any work is done."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from torch import Tensor

from chordnet.errors import UsageError, one_of, warn, within
from chordnet.inference.detail import DETAILS
from chordnet.inference.form.hints import NO_HINTS, Hints
from chordnet.io import limits
from chordnet.io.beats import read_beats, read_metre
from chordnet.theory.beats import Beats
from chordnet.theory.metre import Metre
from chordnet.theory.tuning import checked_tuning

BeatSource = Beats | bool | str | os.PathLike[str] | Sequence[float] | np.ndarray | Tensor | None


@dataclass(frozen=True)
class Request:
    """The options of one analysis.

    Attributes:
        vocabulary: The name of a smaller vocabulary to decode in.
        beats: The user's own beats.
        metre: The metre of those beats.
        on_beats: Put chord changes on the user's beats, or else on tracked ones.
        sections: Find the sections too.
        tuning: The recording's A4 in Hz. By default it is estimated.
        detail: One of ``DETAILS``.
        emission_factor: Decode as if the model's emission scale were this many times larger.
        hints: What the beat tracker must keep to.
    """

    vocabulary: str | None = None
    beats: Beats | None = None
    metre: Metre | None = None
    on_beats: bool = False
    sections: bool = False
    tuning: float | None = None
    detail: str = "normal"
    emission_factor: float = 1.0
    hints: Hints = NO_HINTS


def _beats_at(times: Sequence[float] | np.ndarray | Tensor) -> Beats:
    """Beats from a list or array of times in seconds."""
    wanted = "beats must be True, the path of a beat file, a Beats, or a list of times in seconds"
    try:
        seconds = np.array(times.tolist() if isinstance(times, Tensor) else times, float)
    except (TypeError, ValueError):
        raise UsageError(f"{wanted}, not this {type(times).__name__}") from None
    if seconds.ndim != 1:
        raise UsageError(f"{wanted}, not values of shape {seconds.shape}")

    for time in seconds.tolist():
        within("each of beats, in seconds,", time, 0, limits.MAX_SECONDS)
    if (np.diff(seconds) <= 0).any():
        raise UsageError("the times of beats must rise")
    if len(seconds) < 2:
        warn("fewer than two beats were given, so the chords are in free time")
    return Beats(seconds)


def _given_beats(beats: BeatSource) -> tuple[Beats | None, Metre | None]:
    if beats is None or isinstance(beats, bool | np.bool_):
        return None, None
    if isinstance(beats, Beats):
        return beats, None
    if not isinstance(beats, str | os.PathLike):
        return _beats_at(beats), None
    if not beats:
        return None, None

    path = Path(beats)
    from_file = read_beats(path)
    return from_file, read_metre(path, from_file)


def checked_request(
    *,
    vocabulary: str | None,
    beats: BeatSource,
    sections: bool,
    tuning: float | None,
    detail: str,
    hints: Hints = NO_HINTS,
) -> Request:
    """The ``Request`` for the arguments of ``Recognizer.analyse``. A beat file is read here."""
    one_of("detail", detail, DETAILS)
    tuning = checked_tuning(tuning)

    given, metre = _given_beats(beats)
    if given is not None and hints.are_given:
        raise UsageError("a tempo, a metre and a downbeat guide the beat tracker, so they cannot go with given beats")
    if given is not None and len(given.times) < 2:  # a song with no pulse
        given = None
    should_track = hints.are_given or (isinstance(beats, bool | np.bool_) and bool(beats))

    return Request(
        vocabulary=vocabulary,
        beats=given,
        metre=metre,
        on_beats=should_track or given is not None,
        sections=sections,
        tuning=tuning,
        detail=detail,
        hints=hints,
    )
