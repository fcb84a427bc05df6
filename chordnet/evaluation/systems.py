"""Scoring a folder of estimates, or a model, against a folder of references."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from chordnet.errors import ChordnetError, InputError, UsageError, one_of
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
from chordnet.evaluation.misfits import describe_misfit, warn_of_misfits
from chordnet.inference.exported import ExportedAnalysis, ExportedRecognizer, is_export, load_export
from chordnet.io.annotations import Annotations, annotations_of, has_annotations
from chordnet.io.labels import read_labels
from chordnet.io.pairing.kinds import Kind
from chordnet.io.pairing.matching import exact_pairs, match_names, nearest_names
from chordnet.io.pairing.pairs import LabelFiles
from chordnet.io.songs import Song, find_songs, warn_left_out
from chordnet.theory.beats import Beats
from chordnet.theory.segments import Segment

if TYPE_CHECKING:
    from chordnet.inference.analysis import Analysis
    from chordnet.inference.recognizer import Recognizer


class SystemScore(NamedTuple):
    """How well one system did on a set of references.

    Attributes:
        tracks: The chord scores of each track, by name.
        failures: A message for each reference that could not be scored.
        form: The scores of beats, keys and sections, for the tracks whose references have any.
    """

    tracks: dict[str, TrackScore]
    failures: list[str]
    form: Mapping[str, dict[str, float]] = MappingProxyType({})

    def summary(self) -> dict[str, Any]:
        """Give the scores as ``evaluate`` returns them, in values that JSON can hold."""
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


class _Scored(NamedTuple):
    """One track's scores: of its chords, and of any beats, keys and sections. ``misfit`` is usually empty."""

    chords: TrackScore
    form: dict[str, float]
    misfit: str


def _scored(reference: list[Segment], estimate: list[Segment], form: dict[str, float]) -> _Scored:
    chords = score_track(reference, estimate)
    return _Scored(chords, form, describe_misfit(reference, estimate, chords))


def _score_each(names: Iterable[str], score: Callable[[str], _Scored]) -> SystemScore:
    """Score the tracks in the order of their names. One that raises ``InputError`` is a failure, and the rest go on."""
    tracks = {}
    failures = []
    form = {}
    misfits = {}
    for name in sorted(names):
        try:
            scored = score(name)
        except InputError as error:
            failures.append(str(error))
            continue

        tracks[name] = scored.chords
        if scored.form:
            form[name] = scored.form
        if scored.misfit:
            misfits[name] = scored.misfit

    warn_of_misfits(misfits, len(tracks))
    return SystemScore(tracks, failures, form)


def _annotated_at(labels: Path, folder: Path | None) -> Path:
    """The path beside which a song's beats, keys and sections lie: its labels, or their name in ``folder``."""
    return folder / labels.name if folder else labels


def estimated_form(analysis: Analysis | ExportedAnalysis) -> Annotations:
    """Return the beats, keys and sections to score. What was sought and not found is empty, so that it counts."""
    keys = analysis.local_keys or []
    if analysis.key and not keys:
        keys = [Segment(0.0, analysis.frames.duration, str(analysis.key))]
    if isinstance(analysis, ExportedAnalysis):  # it seeks no beats and no sections
        return Annotations(None, keys, None)

    beats = analysis.beats or Beats(np.zeros(0))
    return Annotations(beats, keys, analysis.sections or [])


def _label_files(path: Path) -> tuple[dict[str, Path], dict[str, Path]]:
    """The chord files of a folder, and all its files that are named like labels, each by name. A file gives itself."""
    if path.is_file():
        return {path.stem: path}, {path.stem: path}

    files = LabelFiles(path)
    if not files.kinds:
        problem = "there are no label files in it" if path.exists() else "no such folder"
        raise InputError(f"{path}: {problem}")
    return files.for_chords(), files.holding(*Kind)


def _references_and_estimates(reference: Path, estimate: Path) -> tuple[dict[str, Path], dict[str, Path]]:
    """The files to score, by name. Keys, beats, sections and notes are passed over.

    A file with the very name of a chord file on the other side is kept whatever it holds, so that it fails aloud.
    """
    references, named_like_references = _label_files(reference)
    estimates, named_like_estimates = _label_files(estimate)

    kept_references = {name: path for name, path in named_like_references.items() if name in estimates}
    kept_estimates = {name: path for name, path in named_like_estimates.items() if name in references}
    if not references and not kept_references:
        raise InputError(f"{reference}: none of its files holds chords with times")
    return kept_references | references, kept_estimates | estimates


def score_files(reference: Path, estimate: Path, annotations: Path | None = None) -> SystemScore:
    """Score label files against references.

    Args:
        reference: A folder of references, or one file.
        estimate: A folder of estimates, which are matched with the references by name, or one file.
        annotations: A folder with the references' beats, keys or sections, if they are not beside the labels.
    """
    references, estimates = _references_and_estimates(reference, estimate)
    are_single = reference.is_file() and estimate.is_file()
    settled = {reference.stem: estimate.stem} if are_single else exact_pairs(references, estimates)
    pairs, ambiguous = match_names(references, estimates, settled)

    unused = sorted(estimates.keys() - pairs.values())
    warn_left_out(unused, "having no reference")
    nearest = nearest_names(references.keys() - pairs.keys(), unused)

    def score(name: str) -> _Scored:
        reference_file = references[name]
        if name in ambiguous:
            raise InputError(f"{reference_file}: its estimate is in doubt; it may be {' or '.join(ambiguous[name])}")
        if name not in pairs:
            hint = f" (nearest: {nearest[name][0]})" if nearest[name] else ""
            raise InputError(f"{reference_file}: there is no estimate for it in {estimate}{hint}")
        estimate_file = estimates[pairs[name]]

        true_chords = read_labels(reference_file)
        true_form = annotations_of(_annotated_at(reference_file, annotations))
        estimated_form = annotations_of(estimate_file)
        estimated_chords = read_labels(estimate_file, true_chords[-1].end)
        return _scored(true_chords, estimated_chords, score_form(true_form, estimated_form))

    return _score_each(references, score)


def score_model(
    reference: Path,
    recognizer: Recognizer,
    vocabulary: str | None = None,
    *,
    form: bool = False,
    annotations: Path | None = None,
    labels: Path | None = None,
) -> SystemScore:
    """Recognise the songs of a folder, and score the results against their labels.

    Args:
        reference: A folder of audio or chroma files with their labels.
        recognizer: The model.
        vocabulary: A smaller one for it to decode in.
        form: Whether to score beats, keys and sections too, where the references have them.
        annotations: A folder with the references' beats, keys or sections, if they are not beside the labels.
        labels: The folder of labels, if they are not below ``reference``.
    """
    songs = find_songs(reference, labels=labels, most_must_pair=False)
    return _score_songs(songs, recognizer, vocabulary, form=form, annotations=annotations)


def _score_songs(
    listed: Sequence[Song],
    recognizer: Recognizer | ExportedRecognizer,
    vocabulary: str | None,
    *,
    form: bool,
    annotations: Path | None,
) -> SystemScore:
    songs = {song.name: song for song in listed}
    scores_form = form and any(has_annotations(_annotated_at(song.labels, annotations)) for song in songs.values())

    sources = [song.source for song in songs.values()]
    seeks_sections = scores_form and not isinstance(recognizer, ExportedRecognizer)
    analyses = recognizer.analyse_many(sources, vocabulary=vocabulary, sections=seeks_sections)

    def score(name: str) -> _Scored:
        analysis = next(analyses)  # they come in the order of the names
        if isinstance(analysis, ChordnetError):
            raise InputError(str(analysis))

        label_file = songs[name].labels
        true_chords = read_labels(label_file, analysis.segments[-1].end)
        if not scores_form:
            return _scored(true_chords, analysis.segments, {})

        true_form = annotations_of(_annotated_at(label_file, annotations))
        return _scored(true_chords, analysis.segments, score_form(true_form, estimated_form(analysis)))

    return _score_each(songs, score)


def _listed(value: Any) -> list[Any]:
    if value is None:
        return []
    return list(value) if isinstance(value, list | tuple) else [value]


def _recognizer(model: Any, device: Any) -> Recognizer | ExportedRecognizer:
    if isinstance(model, ExportedRecognizer):
        return model
    if is_export(model):
        return load_export(model, device)

    # These bring in torch, which neither files nor exports need.
    from chordnet.inference.recognizer import Recognizer, load_recognizer
    from chordnet.model.hybrid import Hybrid

    if isinstance(model, Recognizer):
        return model
    if isinstance(model, Hybrid):
        return Recognizer(model)
    return load_recognizer(model, device)


def _names(systems: Sequence[Any]) -> list[str]:
    """A system goes by its path, with its number if that does not tell it from the others."""
    names = [os.fspath(system) if isinstance(system, str | os.PathLike) else "model" for system in systems]
    return [f"{name} ({number})" if names.count(name) > 1 else name for number, name in enumerate(names, 1)]


def _score_models(
    models: Sequence[Any], songs: Sequence[Song], vocabulary: str | None, device: Any, annotations: Path | None
) -> list[SystemScore]:
    from chordnet.evaluation.recorded import warn_of_training_songs

    scores = []
    for model in models:
        recognizer = _recognizer(model, device)
        warn_of_training_songs(model, songs)
        scores.append(_score_songs(songs, recognizer, vocabulary, form=True, annotations=annotations))
    return scores


def _songs_for_models(models: Sequence[Any], root: Path | None, labels: Path | None, split: str | None) -> list[Song]:
    from chordnet.evaluation.recorded import songs_of_split

    if split is not None:
        return songs_of_split(models, split, root, labels)
    assert root is not None
    return find_songs(root, labels=labels, most_must_pair=False)


def _compared(systems: Mapping[str, SystemScore], metric: str) -> dict[str, Any]:
    from chordnet.evaluation.comparison import compare_systems

    comparison = compare_systems({name: system.tracks for name, system in systems.items()}, metric)
    differences = [difference._asdict() for difference in comparison.differences]
    return {
        "systems": {name: system.summary() for name, system in systems.items()},
        "comparison": comparison._asdict() | {"differences": differences},
    }


def evaluate(
    reference: str | os.PathLike[str] | None = None,
    estimate: Any = None,
    *,
    model: Any = None,
    vocabulary: str | None = None,
    metric: str = "majmin",
    device: Any = None,
    annotations: str | os.PathLike[str] | None = None,
    labels: str | os.PathLike[str] | None = None,
    split: str | None = None,
) -> dict[str, Any]:
    """Score estimates or models against reference labels, as ``chordnet evaluate --json`` does.

    Args:
        reference: A folder of labels, or one label file. For ``model``, each has its audio or chroma beside it.
        estimate: A folder of results, or one file; or a list of them.
        model: Anything that ``chordnet.load`` takes or returns, or a ``Hybrid``; or a list of them.
        vocabulary: A smaller one for the models to decode in.
        metric: The one on which several systems are compared.
        device: For the models that are loaded here.
        annotations: A folder with the references' beats, keys or sections, if they are not beside the labels.
        labels: The folder of the reference labels, if ``reference`` holds only the audio or chroma.
        split: ``train``, ``valid`` or ``test``, for the songs that the first run among the models recorded as that
            set. ``reference`` is then needed only if the songs have been moved.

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
    estimates = _listed(estimate)
    models = _listed(model)
    if not estimates and not models:
        raise UsageError("give an estimate or a model to score")
    if split is not None and estimates:
        raise UsageError("a split chooses songs for models to recognise, so it cannot go with an estimate")
    if split is None and reference is None:
        raise UsageError("give a reference, or a split of a run")
    one_of("metric", metric, METRICS)

    annotation_folder = None if annotations is None else Path(annotations)
    if annotation_folder and not annotation_folder.is_dir():
        raise UsageError(f"there is no folder of annotations {annotation_folder}")

    label_folder = None if labels is None else Path(labels)
    root = None if reference is None else Path(reference)

    scores = []
    if root is not None:
        scores += [score_files(label_folder or root, Path(folder), annotation_folder) for folder in estimates]
    if models:
        songs = _songs_for_models(models, root, label_folder, split)
        scores += _score_models(models, songs, vocabulary, device, annotation_folder)

    systems = dict(zip(_names([*estimates, *models]), scores, strict=True))
    for name, system in systems.items():
        if not system.tracks:
            raise InputError("\n".join([f"{name}: no track could be scored", *system.failures]))
    return scores[0].summary() if len(scores) == 1 else _compared(systems, metric)
