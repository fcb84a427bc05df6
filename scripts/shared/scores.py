"""Scoring whole sets of songs. A song that fails stops the script, since a table without it would be wrong."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple, TypeVar

from chordnet.errors import ChordnetError
from chordnet.evaluation.metrics import TrackScore, score_track
from chordnet.evaluation.systems import score_model
from chordnet.inference.recognizer import Recognizer
from chordnet.io.labels import read_labels
from chordnet.io.songs import Song
from chordnet.io.sound.audio import read_audio
from chordnet.theory.segments import Segment, merge_equal

Scores = dict[str, TrackScore]  # by the song's name
Result = TypeVar("Result")

STREAM_RATE = 44100  # Hz


class StreamScores(NamedTuple):
    """A set's scores by song, and how often the chord changes in a minute of it."""

    scores: Scores
    changes_per_minute: float


def mean_score(scores: Mapping[str, TrackScore], metric: str = "majmin") -> float:
    """Return the mean of a metric from 0 to 1, over the tracks that have it, weighted by their length."""
    tracks = [track for track in scores.values() if metric in track.scores]
    return sum(track.scores[metric] * track.seconds for track in tracks) / sum(track.seconds for track in tracks)


def _stop_on(failures: Sequence[str]) -> None:
    if failures:
        raise SystemExit("\n".join(["the table would lack these songs:", *failures]))


def score_folder(folder: Path, recognizer: Recognizer) -> Scores:
    """Return the chord scores of every song in ``folder``."""
    result = score_model(folder, recognizer)
    _stop_on(result.failures)
    return result.tracks


def score_streams(recognizer: Recognizer, songs: Iterable[Song], delay: float | None) -> StreamScores:
    """Stream each song's audio with a ``delay`` in seconds, and score it. With None, it is recognised offline."""
    scores = {}
    changes = 0
    minutes = 0.0
    for song in songs:
        audio = read_audio(song.source, STREAM_RATE)
        if delay is None:
            segments = recognizer.predict(audio, STREAM_RATE)
        else:
            stream = recognizer.stream(STREAM_RATE, delay)
            segments = merge_equal(stream.push(audio) + stream.close())

        scores[song.name] = score_track(read_labels(song.labels), segments, ["majmin", "seg"])
        changes += len(segments) - 1
        minutes += len(audio) / STREAM_RATE / 60
    return StreamScores(scores, changes / minutes)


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
