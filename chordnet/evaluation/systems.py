"""Scoring a folder of estimates, or a model, against a folder of references."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from chordnet.errors import ChordnetError, InputError, UsageError, one_of, warn
from chordnet.evaluation.form import mean_scores, score_form
from chordnet.evaluation.metrics import (
    COMPARISONS,
    METRICS,
    TrackScore,
    by_quality,
    overall,
    quality_confusion,
    score_track,
)
from chordnet.io.annotations import Annotations, annotations_of, has_annotations
from chordnet.io.labels import read_labels
from chordnet.io.songs import find_labels, find_songs, pair_names
from chordnet.theory.beats import Beats
from chordnet.theory.segments import Segment

if TYPE_CHECKING:
    from chordnet.inference.analysis import Analysis
    from chordnet.inference.recognizer import Recognizer


class SystemScore(NamedTuple):
    """``failures`` has a message for each reference that could not be scored.

    ``form`` has the scores of beats, keys and sections, for the tracks whose references have any.
    """

    tracks: dict[str, TrackScore]
    failures: list[str]
    form: Mapping[str, dict[str, float]] = MappingProxyType({})

    def summary(self) -> dict[str, Any]:
        tracks = self.tracks.values()
        return {
            "overall": overall(tracks),
            "tracks": {name: track.scores for name, track in self.tracks.items()},
            "seconds": sum(track.seconds for track in tracks),
            "seconds_scored": {name: sum(track.scored[name] for track in tracks) for name in COMPARISONS},
            "by_quality": by_quality(quality_confusion(tracks)),
            "failures": self.failures,
            "form": {"overall": mean_scores(self.form.values()), "tracks": dict(self.form)},
        }


def _score_each(names: Iterable[str], score: Callable[[str], tuple[TrackScore, dict[str, float]]]) -> SystemScore:
    tracks, failures, form = {}, [], {}
    for name in sorted(names):
        try:
            tracks[name], form[name] = score(name)
        except InputError as error:
            failures.append(str(error))
    return SystemScore(tracks, failures, {name: scores for name, scores in form.items() if scores})


def _annotated_at(labels: Path, apart: Path | None) -> Path:
    """A song's annotations lie beside its labels or, if it is given, in the folder ``apart``."""
    return apart / labels.name if apart else labels


def _found(analysis: Analysis) -> Annotations:
    """What was sought and not found is empty, and so is scored."""
    whole = [Segment(0.0, analysis.frames.duration, str(analysis.key))] if analysis.key else []
    beats = analysis.beats or Beats(np.zeros(0))
    return Annotations(beats, analysis.local_keys or whole, analysis.sections or [])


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


def score_files(reference: Path, estimate: Path, annotations: Path | None = None) -> SystemScore:
    """Both are folders, matched by name, or both are single files."""
    references, estimates = _label_files(reference), _label_files(estimate)
    single = reference.is_file() and estimate.is_file()
    pairs = {reference.stem: estimate.stem} if single else pair_names(references, estimates)
    if unused := sorted(estimates.keys() - pairs.values()):
        warn(f"left out, having no reference: {', '.join(unused[:50])}")

    def score(name: str) -> tuple[TrackScore, dict[str, float]]:
        if name not in pairs:
            raise InputError(f"{references[name]}: there is no estimate for it in {estimate}")
        truth = read_labels(references[name])
        annotated = annotations_of(_annotated_at(references[name], annotations))
        form = score_form(annotated, annotations_of(estimates[pairs[name]]))
        return score_track(truth, read_labels(estimates[pairs[name]], truth[-1].end)), form

    return _score_each((name for name, path in references.items() if name in pairs or _holds_labels(path)), score)


def score_model(
    reference: Path,
    recognizer: Recognizer,
    vocabulary: str | None = None,
    *,
    form: bool = False,
    annotations: Path | None = None,
) -> SystemScore:
    """``reference`` holds audio or chroma files with their labels. ``form`` scores beats, keys and sections too."""
    songs = {song.name: song for song in sorted(find_songs(reference))}
    sections = form and any(has_annotations(_annotated_at(x.labels, annotations)) for x in songs.values())
    analyses = recognizer.analyse_many(
        [song.source for song in songs.values()], vocabulary=vocabulary, sections=sections
    )

    def score(name: str) -> tuple[TrackScore, dict[str, float]]:
        analysis, labels = next(analyses), songs[name].labels
        if isinstance(analysis, ChordnetError):
            raise InputError(str(analysis))
        chords = score_track(read_labels(labels, analysis.segments[-1].end), analysis.segments)
        return chords, score_form(
            annotations_of(_annotated_at(labels, annotations)), _found(analysis)
        ) if sections else {}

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
    annotations: str | os.PathLike[str] | None = None,
) -> dict[str, Any]:
    """Score estimates or models against reference labels, as ``chordnet evaluate --json`` does.

    Args:
        reference: A folder of labels, or one label file. For ``model``, each has its audio or chroma beside it.
        estimate: A folder of results, or one file; or a list of them.
        model: A model file, run folder, name, ``Recognizer`` or ``Hybrid``; or a list of them.
        vocabulary: A smaller one for the models to decode in.
        metric: The one on which several systems are compared.
        device: For the models that are loaded here.
        annotations: A folder with the references' beats, keys or sections, if they are not beside the labels.

    Returns:
        For one system, ``overall`` and ``tracks`` with each metric from 0 to 1, ``by_quality``, ``seconds``,
        ``seconds_scored``, and ``failures``, a message for each track that could not be scored. ``form`` has
        ``overall`` and ``tracks`` for the beats, keys and sections that the references have. For several systems,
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
    apart = None if annotations is None else Path(annotations)
    if apart and not apart.is_dir():
        raise UsageError(f"there is no folder of annotations {apart}")
    scores = [score_files(Path(reference), Path(folder), apart) for folder in estimates]
    scores += [
        score_model(Path(reference), _recognizer(x, device), vocabulary, form=True, annotations=apart) for x in models
    ]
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
