"""Scoring whole sets of songs. A song that fails stops the script, since a table without it would be wrong."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Sequence
from pathlib import Path
from typing import TypeVar

from chordnet.errors import ChordnetError
from chordnet.evaluation.metrics import TrackScore
from chordnet.evaluation.systems import score_model
from chordnet.inference.recognizer import Recognizer
from chordnet.theory.segments import Segment

Scores = dict[str, TrackScore]  # by the song's name
Result = TypeVar("Result")


def _stop_on(failures: Sequence[str]) -> None:
    if failures:
        raise SystemExit("\n".join(["the table would lack these songs:", *failures]))


def score_folder(folder: Path, recognizer: Recognizer) -> Scores:
    """Return the chord scores of every song in ``folder``."""
    result = score_model(folder, recognizer)
    _stop_on(result.failures)
    return result.tracks


def all_succeeded(results: Iterable[Result | ChordnetError]) -> list[Result]:
    """Return the results of ``predict_many`` or ``analyse_many``, or stop and name the songs that failed."""
    successes: list[Result] = []
    failures = []
    for result in results:
        if isinstance(result, ChordnetError):
            failures.append(str(result))
        else:
            successes.append(result)

    _stop_on(failures)
    return successes


def require_scored(names: Iterable[str], scored: Collection[str]) -> None:
    """Stop if any of these songs is not among those scored. Training skips the songs that it cannot read."""
    _stop_on([name for name in names if name not in scored])


def stretched(segments: Iterable[Segment], factor: float) -> list[Segment]:
    """Return the segments with their times multiplied by ``factor``, which undoes a change of playback speed."""
    return [segment._replace(start=segment.start * factor, end=segment.end * factor) for segment in segments]
