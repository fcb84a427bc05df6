"""Scoring a folder of estimates, or a model, against a folder of references."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from chordnet.errors import InputError, warn
from chordnet.evaluation.metrics import COMPARISONS, TrackScore, by_quality, overall, quality_confusion, score_track
from chordnet.io.corpus import find_labels, find_songs, pair_names
from chordnet.io.labels import read_labels

if TYPE_CHECKING:
    from chordnet.model.recognizer import Recognizer


class SystemScore(NamedTuple):
    """``failures`` has a message for each reference that could not be scored."""

    tracks: dict[str, TrackScore]
    failures: list[str]

    def summary(self) -> dict[str, Any]:
        tracks = self.tracks.values()
        return {
            "overall": overall(tracks),
            "tracks": {name: track.scores for name, track in self.tracks.items()},
            "seconds": sum(track.seconds for track in tracks),
            "seconds_scored": {name: sum(track.scored[name] for track in tracks) for name in COMPARISONS},
            "by_quality": by_quality(quality_confusion(tracks)),
            "failures": self.failures,
        }


def _score_each(names: Iterable[str], score: Callable[[str], TrackScore]) -> SystemScore:
    result = SystemScore({}, [])
    for name in sorted(names):
        try:
            result.tracks[name] = score(name)
        except InputError as error:
            result.failures.append(str(error))
    return result


def _label_files(path: Path) -> dict[str, Path]:
    files = {path.stem: path} if path.is_file() else find_labels(path)
    if not files:
        raise InputError(f"{path}: {'there are no label files in it' if path.exists() else 'no such folder'}")
    return files


def _holds_labels(path: Path) -> bool:
    """A reference folder may also have notes and licences in it."""
    try:
        return path.suffix.lower() in (".lab", ".jams") or bool(read_labels(path))
    except InputError:
        return False


def score_files(reference: Path, estimate: Path) -> SystemScore:
    """Both are folders, matched by name, or both are single files."""
    references, estimates = _label_files(reference), _label_files(estimate)
    single = reference.is_file() and estimate.is_file()
    pairs = {reference.stem: estimate.stem} if single else pair_names(references, estimates)
    if unused := sorted(estimates.keys() - pairs.values()):
        warn(f"left out, having no reference: {', '.join(unused[:50])}")

    def score(name: str) -> TrackScore:
        if name not in pairs:
            raise InputError(f"{references[name]}: there is no estimate for it in {estimate}")
        truth = read_labels(references[name])
        return score_track(truth, read_labels(estimates[pairs[name]], truth[-1].end))

    return _score_each((name for name, path in references.items() if name in pairs or _holds_labels(path)), score)


def score_model(reference: Path, recognizer: Recognizer, vocabulary: str | None = None) -> SystemScore:
    """``reference`` holds audio or chroma files with their labels."""
    songs = {song.name: song for song in find_songs(reference)}

    def score(name: str) -> TrackScore:
        estimate = recognizer.predict(songs[name].source, vocabulary=vocabulary)
        return score_track(read_labels(songs[name].labels, estimate[-1].end), estimate)

    return _score_each(songs, score)
