"""Scoring a folder of estimates, or a model, against a folder of references."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from chordnet.errors import ChordnetError, InputError, UsageError, one_of, warn
from chordnet.evaluation.metrics import (
    COMPARISONS,
    METRICS,
    TrackScore,
    by_quality,
    overall,
    quality_confusion,
    score_track,
)
from chordnet.io.labels import read_labels
from chordnet.io.songs import find_labels, find_songs, pair_names

if TYPE_CHECKING:
    from chordnet.inference.recognizer import Recognizer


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
    results = recognizer.predict_many([song.source for song in songs.values()], vocabulary=vocabulary)
    estimates = dict(zip(songs, results, strict=True))

    def score(name: str) -> TrackScore:
        estimate = estimates[name]
        if isinstance(estimate, ChordnetError):
            raise InputError(str(estimate))
        return score_track(read_labels(songs[name].labels, estimate[-1].end), estimate)

    return _score_each(songs, score)


def _listed(value: Any) -> list[Any]:
    if value is None:
        return []
    return list(value) if isinstance(value, list | tuple) else [value]


def _recognizer(model: Any, device: Any) -> Recognizer:
    from chordnet.inference.recognizer import Recognizer, load_recognizer
    from chordnet.model.hybrid import Hybrid

    if isinstance(model, Hybrid):
        return Recognizer(model)
    return model if isinstance(model, Recognizer) else load_recognizer(model, device)


def _names(systems: Sequence[Any]) -> list[str]:
    """A system goes by its path, with its number if that does not tell it from the others."""
    names = [os.fspath(system) if isinstance(system, str | os.PathLike) else "model" for system in systems]
    return [f"{name} ({number})" if names.count(name) > 1 else name for number, name in enumerate(names, 1)]


def evaluate(
    reference: str | os.PathLike[str],
    estimate: Any = None,
    *,
    model: Any = None,
    vocabulary: str | None = None,
    metric: str = "majmin",
    device: Any = None,
) -> dict[str, Any]:
    """Score estimates or models against reference labels, as ``chordnet evaluate --json`` does.

    Args:
        reference: A folder of labels, or one label file. For ``model``, each has its audio or chroma beside it.
        estimate: A folder of results, or one file; or a list of them.
        model: A model file, run folder, name, ``Recognizer`` or ``Hybrid``; or a list of them.
        vocabulary: A smaller one for the models to decode in.
        metric: The one on which several systems are compared.
        device: For the models that are loaded here.

    Returns:
        For one system, ``overall`` and ``tracks`` with each metric from 0 to 1, ``by_quality``, ``seconds``,
        ``seconds_scored``, and ``failures``, a message for each track that could not be scored. For several,
        those under ``systems``, and ``comparison`` with paired intervals.

    Examples:
        >>> import chordnet, pathlib
        >>> _ = pathlib.Path("truth.lab").write_text("0 3 C\\n3 4 G")
        >>> _ = pathlib.Path("guess.lab").write_text("0 4 C")
        >>> chordnet.evaluate("truth.lab", "guess.lab")["overall"]["majmin"]
        0.75
    """
    estimates, models = _listed(estimate), _listed(model)
    if not estimates and not models:
        raise UsageError("give an estimate or a model to score")
    one_of("metric", metric, METRICS)
    scores = [score_files(Path(reference), Path(folder)) for folder in estimates]
    scores += [score_model(Path(reference), _recognizer(system, device), vocabulary) for system in models]
    systems = dict(zip(_names([*estimates, *models]), scores, strict=True))
    for name, system in systems.items():
        if not system.tracks:
            raise InputError("\n".join([f"{name}: no track could be scored", *system.failures]))
    if len(scores) == 1:
        return scores[0].summary()
    from chordnet.evaluation.comparison import compare_systems

    comparison = compare_systems({name: system.tracks for name, system in systems.items()}, metric)
    return {
        "systems": {name: system.summary() for name, system in systems.items()},
        "comparison": comparison._asdict() | {"differences": [gap._asdict() for gap in comparison.differences]},
    }
