"""Rebuilds the tables and the figure of docs/results/language-models.md. Run it again to resume."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from chordnet.evaluation.metrics import score_track
from chordnet.evaluation.plots import png
from chordnet.inference.analyst import Analyst
from chordnet.inference.request import Request
from chordnet.io.labels import read_labels
from chordnet.io.songs import find_songs
from chordnet.io.sound.recording import Recording
from chordnet.language.second_pass import to_sentence, train_second_pass
from chordnet.model.named import find_model
from chordnet.theory.segments import Segment
from chordnet.theory.vocabulary import Vocabulary
from scripts.measure.language_folds import FOLDS, LANGUAGE_MODELS, WEIGHTS, FoldResult, LanguageModel, run_fold
from scripts.shared.commands import parser_for
from scripts.shared.scores import Scores, require_scored
from scripts.shared.sets import present, require, unpacked
from scripts.shared.tables import NOT_MEASURED, interval, markdown, percent, publish, publish_image

_BIGRAM = LanguageModel("Bigram", "2lm", 2)
_WEIGHTS_ON_BUNDLED = (0.0, 0.1, 0.3, 1.0)
_METRICS_ON_BUNDLED = ("majmin", "sevenths")
_DIGITS = 2  # as in the paper
_FOUR_MINUTES = 240  # seconds


def _pooled(by_fold: Sequence[Scores]) -> Scores:
    return {name: track for scores in by_fold for name, track in scores.items()}


def _score_cells(by_fold: Sequence[Scores]) -> list[str]:
    return [percent(scores, digits=_DIGITS) for scores in (*by_fold, _pooled(by_fold))]


def run_folds(billboard: Path, work: Path) -> list[FoldResult]:
    """Return the result of each fold. Together they must score all of Billboard's training and validation songs."""
    folds = [run_fold(billboard, work / f"language/fold{fold}", fold) for fold in range(FOLDS)]

    names = [f"{part}/{song.name}" for part in ("train", "valid") for song in find_songs(billboard / part)]
    require_scored(names, _pooled([fold.baseline for fold in folds]))
    return folds


def fold_table(folds: Sequence[FoldResult]) -> str:
    """Return each language model's scores in each fold, and a sentence on the time that the slowest takes."""
    baselines = [fold.baseline for fold in folds]
    rows = [["None", *_score_cells(baselines), NOT_MEASURED, NOT_MEASURED]]
    for kind in LANGUAGE_MODELS:
        by_fold = [fold.rescored[kind].scores for fold in folds]
        gain = interval(_pooled(by_fold), _pooled(baselines), digits=_DIGITS)
        weights = ", ".join(f"{fold.rescored[kind].weight:g}" for fold in folds)
        rows.append([kind.title, *_score_cells(by_fold), gain, weights])

    fold_titles = [f"Fold {number}" for number in range(1, len(folds) + 1)]
    table = markdown(["Language model", *fold_titles, "All songs", "Gain", "Weight in each fold"], rows)

    slowest_paces = [max(result.pace for result in fold.rescored.values()) for fold in folds]
    seconds = _FOUR_MINUTES * np.median(slowest_paces)
    return f"{table}\nWith the slowest of these models, both passes over four minutes of music take {seconds:.2f} s.\n"


def weight_figure(folds: Sequence[FoldResult]) -> Figure:
    """Plot each language model's validation score against its weight."""
    figure = Figure(figsize=(6.5, 4), layout="constrained")
    axes = figure.subplots()
    for kind in LANGUAGE_MODELS:
        curve = 100 * np.mean([fold.rescored[kind].curve for fold in folds], 0)
        axes.plot(WEIGHTS, curve, "o-" if kind.order == 3 else "s--", label=kind.short_name)

    axes.set(xlabel="Language-model weight", ylabel="majmin (%), validation, mean of five folds")
    axes.legend(frameon=False)
    return figure


def _training_labels(billboard: Path) -> list[list[Segment]]:
    return [read_labels(path) for path in sorted((billboard / "train").glob("*.lab"))]


def _cross_entropy(kind: LanguageModel, train: list[list[Segment]], test: list[list[Segment]]) -> float:
    """In nats for each chord of ``test``, reduced to major, minor and N."""
    vocabulary = Vocabulary("majmin")
    sentences = [to_sentence(vocabulary, song) for song in test]
    return kind.train(vocabulary, train).model.cross_entropy(sentences)


def perplexity_table(billboard: Path, isophonics: Path) -> str:
    """Return each model's perplexity on Isophonics, when it learns from its other folds and from Billboard."""
    songs = [read_labels(path) for path in sorted(isophonics.rglob("*.jams"))]
    billboard_songs = _training_labels(billboard)

    rows = []
    for kind in (_BIGRAM, *LANGUAGE_MODELS):
        by_fold = []
        for fold in range(FOLDS):
            others = [song for number, song in enumerate(songs) if number % FOLDS != fold]
            by_fold.append(_cross_entropy(kind, others, songs[fold::FOLDS]))

        entropies = (np.mean(by_fold), _cross_entropy(kind, billboard_songs, songs))
        rows.append([kind.title, *(f"{np.exp(entropy):.2f}" for entropy in entropies)])
    return markdown(["Language model", "Trained on Isophonics", "Trained on Billboard"], rows)


def bundled_table(billboard: Path) -> str:
    """Return what a factored trigram gains on the bundled model, at each of a few weights."""
    model = find_model("bundled")
    analyst = Analyst(model)
    request = Request()

    heard = {}
    for song in find_songs(billboard / "valid"):
        heard[song] = analyst.listen([analyst.load(Recording(song.source), request)], request)

    def decode_and_score() -> Scores:
        scores = {}
        for song, batch in heard.items():
            [analysis] = analyst.decode(batch, request, None)
            scores[song.name] = score_track(read_labels(song.labels), analysis.segments, _METRICS_ON_BUNDLED)
        return scores

    default = decode_and_score()
    second_pass = train_second_pass(model.vocabulary, _training_labels(billboard), order=3, factored=True, beam=8.0)

    rows = []
    for weight in _WEIGHTS_ON_BUNDLED:
        model.second_pass = dataclasses.replace(second_pass, weight=weight)
        rescored = decode_and_score()
        rows.append([f"{weight:g}", *(interval(rescored, default, metric, _DIGITS) for metric in _METRICS_ON_BUNDLED)])
    return markdown(["Weight", *(f"Gain in `{metric}`" for metric in _METRICS_ON_BUNDLED)], rows)


def main() -> None:
    """Measure the language models, and write the tables and the figure into the manual."""
    tables = ("table", "perplexity", "bundled")
    parser = parser_for(__doc__)
    parser.add_argument("--only", nargs="+", choices=tables, default=tables, help="rebuild only these tables")
    options = parser.parse_args()
    billboard = require(options.data, "billboard")

    if "table" in options.only:
        folds = run_folds(billboard, options.work)
        publish("language-folds", fold_table(folds))
        publish_image("language-weight.png", png(weight_figure(folds)))
    if "perplexity" in options.only and present(options.data, "isophonics"):
        publish("perplexity", perplexity_table(billboard, unpacked(options.data, "isophonics", options.work)))
    if "bundled" in options.only:
        publish("language-on-bundled", bundled_table(billboard))


if __name__ == "__main__":
    main()
