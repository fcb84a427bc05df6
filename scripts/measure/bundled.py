"""Rebuilds the tables of accuracy, detail, robustness and confidence in docs/results/model-card.md."""

from __future__ import annotations

import copy
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

import numpy as np

import chordnet
from chordnet.evaluation.calibration import calibration_error, outcomes
from chordnet.evaluation.metrics import TrackScore, by_quality, compare, overall, quality_confusion, score_track
from chordnet.inference.detail import DETAILS
from chordnet.inference.recognizer import Recognizer
from chordnet.io.labels import read_labels
from chordnet.io.songs import Song, find_songs
from chordnet.model.file import SECOND_BUNDLED
from chordnet.theory.chords import NO_CHORD
from scripts.measure.robustness import robustness_table
from scripts.shared.commands import parser_for
from scripts.shared.scores import score_folder
from scripts.shared.sets import BILLBOARD_TEST, BILLBOARD_VALID, GAMES, GUITARSET, RWC, SUNG, evaluation_sets, require
from scripts.shared.tables import as_percent, interval, markdown, percent, publish

_TRIAD_METRICS = ("root", "majmin")
_SEVENTH_METRICS = ("sevenths", "sevenths_inv")
_ALL_METRICS = (*_TRIAD_METRICS, *_SEVENTH_METRICS, "seg")
_SETS_WITHOUT_SEVENTHS = (SUNG, GAMES, GUITARSET)
_INVERTED_TRIADS = ("maj/3", "maj/5", "min/b3", "min/5")
_LEAST_SECONDS = 30  # of a quality whose recall is shown


def accuracy_table(recognizer: Recognizer, sets: Mapping[str, Path]) -> str:
    """Return the scores on each set, with their gains over the second bundled model."""
    earlier = chordnet.load(SECOND_BUNDLED, "cpu")

    rows = []
    for title, folder in sets.items():
        scores = score_folder(folder, recognizer)
        earlier_scores = score_folder(folder, earlier)
        metrics = _TRIAD_METRICS if title in _SETS_WITHOUT_SEVENTHS else _ALL_METRICS
        for metric in metrics:
            rows.append([title, f"`{metric}`", percent(scores, metric), interval(scores, earlier_scores, metric)])
    return markdown(["Set", "Measure", "Score", f"Gain over `{SECOND_BUNDLED}`"], rows)


def inversions_named(tracks: Iterable[TrackScore]) -> float:
    """Return the share of the time of inverted major and minor triads that has the right root, quality and bass."""
    right_seconds = 0.0
    all_seconds = 0.0
    for track in tracks:
        for (truth, guess), seconds in track.pairs.items():
            if truth.partition(":")[2] in _INVERTED_TRIADS:
                right_seconds += compare("tetrads_inv", truth, guess) * seconds
                all_seconds += seconds
    return right_seconds / all_seconds


def _detail_column(recognizer: Recognizer, detail: str, songs: Sequence[Song]) -> dict[str, float]:
    """Shares from 0 to 1, by the titles of their rows."""
    tracks = [score_track(read_labels(song.labels), recognizer.predict(song.source, detail=detail)) for song in songs]

    qualities = by_quality(quality_confusion(tracks))
    recalls = {}
    for quality, found in qualities.items():
        if found["seconds"] >= _LEAST_SECONDS and quality != NO_CHORD:
            recalls[f"Recall of `{quality}` ({found['seconds']:.0f} s)"] = found["recall"]

    scores = overall(tracks)
    column = {f"`{metric}`": scores[metric] for metric in ("majmin", *_SEVENTH_METRICS)}
    column["Inverted major and minor triads that are named exactly"] = inversions_named(tracks)
    column["Recall of N"] = qualities[NO_CHORD]["recall"]
    column["Mean of the recalls below"] = float(np.mean(list(recalls.values())))
    return column | recalls


def detail_table(recognizer: Recognizer, folder: Path) -> str:
    """Return what each level of detail finds in the songs of ``folder``, beside the second bundled model."""
    songs = find_songs(folder)
    columns = {f"`{detail}`": _detail_column(recognizer, detail, songs) for detail in DETAILS}
    columns[f"`{SECOND_BUNDLED}`"] = _detail_column(chordnet.load(SECOND_BUNDLED, "cpu"), "normal", songs)

    rows = []
    for title in columns["`normal`"]:
        rows.append([title, *(as_percent(column[title]) for column in columns.values())])
    return markdown(["Measure", *columns], rows)


def _calibration_error(recognizer: Recognizer, songs: Sequence[Song]) -> float:
    vocabulary = recognizer.model.vocabulary
    by_song = [outcomes(read_labels(song.labels), recognizer.predict(song.source), vocabulary) for song in songs]
    return calibration_error(np.concatenate(by_song))


def confidence_table(recognizer: Recognizer, billboard: Path) -> str:
    """Return the calibration error on Billboard, without and with the model's correction."""
    uncorrected = Recognizer(copy.deepcopy(recognizer.model))
    uncorrected.model.calibration = {}

    rows = []
    for title, part in ((BILLBOARD_VALID, "valid"), (BILLBOARD_TEST, "test")):
        songs = find_songs(billboard / part)
        errors = [_calibration_error(system, songs) for system in (uncorrected, recognizer)]
        rows.append([title, *map(as_percent, errors)])
    return markdown(["Set", "Error without the correction", "Error with it"], rows)


def main() -> None:
    """Measure the bundled model, and write the tables into the model card."""
    tables = ("accuracy", "detail", "robustness", "confidence")
    parser = parser_for(__doc__)
    parser.add_argument("--only", nargs="+", choices=tables, default=tables, help="rebuild only these tables")
    options = parser.parse_args()
    data = options.data
    recognizer = chordnet.load(device="cpu")

    if "accuracy" in options.only:
        sets = evaluation_sets(data, options.work, *_SETS_WITHOUT_SEVENTHS, BILLBOARD_VALID, BILLBOARD_TEST, RWC)
        publish("accuracy", accuracy_table(recognizer, sets))
    if "detail" in options.only:
        publish("detail", detail_table(recognizer, require(data, "billboard") / "valid"))
    if "robustness" in options.only:
        publish("robustness", robustness_table(recognizer, evaluation_sets(data, options.work, GAMES, GUITARSET)))
    if "confidence" in options.only:
        publish("confidence", confidence_table(recognizer, require(data, "billboard")))


if __name__ == "__main__":
    main()
