"""Rebuilds the results of docs/language-models.md, after Table 1 of Khadkevich and Omologo (2009).

Each of five folds trains an acoustic model and six language models. The insertion penalty and the weights
are chosen on validation songs held out of that fold's training songs.
"""

from __future__ import annotations

import dataclasses
import json
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure

from chordnet import hmm
from chordnet.evaluation.comparison import compare_systems
from chordnet.evaluation.metrics import TrackScore, overall, score_track
from chordnet.evaluation.plots import png
from chordnet.inference import scoring
from chordnet.inference.inputs import read_frames
from chordnet.inference.pipeline import analyse
from chordnet.io.files import write_file
from chordnet.io.labels import read_labels
from chordnet.language.second_pass import Prepared, SecondPass, to_sentence, train_second_pass
from chordnet.model.hybrid import Hybrid
from chordnet.model.named import find_model
from chordnet.theory.segments import path_segments
from chordnet.theory.vocabulary import Vocabulary
from scripts.measuring import ROOT, markdown, parser_for, present, publish, require, trained, unpacked

FOLDS, WEIGHTS, PENALTIES = 5, (0.0, 0.5, 1.0, 1.5, 2.0, 3.0, 5.0), (-4.0, -2.0, 0.0, 2.0, 4.0)
SYSTEMS: dict[str, dict[str, Any]] = {
    f"{order}{name}": {"order": order, "factored": name != "lm", "parallel": name == "flmgpb"}
    for order in (3, 4)
    for name in ("lm", "flm", "flmgpb")
}


class ScoredSong:
    """One song's acoustic scores, to be decoded in many ways."""

    def __init__(self, model: Hybrid, stem: Path) -> None:
        frames = read_frames(model.features, stem.with_suffix(".npz"))
        self.model, self.truth, self.edges = model, read_labels(stem.with_suffix(".lab")), frames.edges
        self.scores = scoring.score(model, [frames.values])[0].scores

    @torch.no_grad()
    def plain(self) -> np.ndarray:
        chain = self.model.transitions
        return chain.chord[hmm.viterbi(chain.expand(self.scores)[None], *chain()).path[0]].numpy()

    @torch.no_grad()
    def lattice(self, second: SecondPass) -> Prepared:
        stay, switch, shortest = self.model.transitions.segmental()
        return second.prepare(
            self.scores.numpy(), self.plain(), stay.numpy(), switch.numpy(), shortest=shortest, edges=self.edges
        )

    def score(self, path: np.ndarray) -> TrackScore:
        return score_track(self.truth, path_segments(path, self.edges, self.model.vocabulary.labels), ["majmin"])


def majmin(scores: Sequence[TrackScore]) -> float:
    return 100 * overall(scores)["majmin"]


def run_fold(
    billboard: Path, folder: Path, fold: int
) -> tuple[dict[str, dict[str, TrackScore]], dict[str, list[float]], float]:
    """Test scores by system and song, validation accuracy by weight, and seconds to rescore four minutes."""
    settings = ("language=none", f"data.folds={FOLDS}", f"data.fold={fold}", "data.group=artist")
    trained(folder, "experiment=khadkevich2009", f"data.root={billboard}", *settings)
    model, split = find_model(folder), json.loads((folder / "split.json").read_text())
    valid, test = ([ScoredSong(model, billboard / name) for name in split[part]] for part in ("valid", "test"))
    labels = [read_labels(billboard / f"{name}.lab") for name in split["train"]]
    passes = {name: train_second_pass(model.vocabulary, labels, **options) for name, options in SYSTEMS.items()}

    def baseline(penalty: float) -> float:
        model.transitions.insertion_penalty = penalty  # type: ignore[assignment]
        return majmin([song.score(song.plain()) for song in valid])

    baseline(max(PENALTIES, key=baseline))
    results = {"baseline": {name: song.score(song.plain()) for name, song in zip(split["test"], test, strict=True)}}
    # All systems share one bigram, and so one lattice for each song.
    start = time.perf_counter()
    lattices = {song: song.lattice(passes["3lm"]) for song in (*valid, *test)}
    first_pass = (time.perf_counter() - start) / sum(song.edges[-1] for song in lattices)
    curves, slowest = {}, 0.0
    for name, second in passes.items():
        weighted = [dataclasses.replace(second, weight=weight) for weight in WEIGHTS]
        curves[name] = [majmin([song.score(w.finish(lattices[song])) for song in valid]) for w in weighted]
        start = time.perf_counter()
        paths = [weighted[int(np.argmax(curves[name]))].finish(lattices[song]) for song in test]
        slowest = max(slowest, (time.perf_counter() - start) / sum(song.edges[-1] for song in test))
        results[name] = {n: song.score(path) for n, song, path in zip(split["test"], test, paths, strict=True)}
    return results, curves, 240 * (first_pass + slowest)


def gain(first: dict[str, TrackScore], second: dict[str, TrackScore], metric: str = "majmin") -> str:
    [gap] = compare_systems({"first": first, "second": second}, metric).differences
    return f"{100 * gap.mean:+.2f} [{100 * gap.low:+.2f}, {100 * gap.high:+.2f}]"


def table_one(billboard: Path, work: Path) -> None:
    folds, curves, times = zip(*(run_fold(billboard, work / f"language/fold{k}", k) for k in range(FOLDS)), strict=True)
    pooled = {name: {song: s for fold in folds for song, s in fold[name].items()} for name in folds[0]}
    titles = [*(f"fold {k + 1}" for k in range(FOLDS)), "all"]
    rows = [
        [t, *(f"{majmin(list(s.values())):.2f}" for s in fold.values())]
        for t, fold in zip(titles, (*folds, pooled), strict=True)
    ]
    rows.append(["gain, 95% interval", "", *(gain(pooled[name], pooled["baseline"]) for name in SYSTEMS)])
    rows.append(["weights", "", *(" ".join(f"{WEIGHTS[np.argmax(c[name])]:g}" for c in curves) for name in SYSTEMS)])
    timing = f"Both passes over four minutes take {np.median(times):.2f} s with the slowest of these models."
    publish("language-models.md", "table", f"{markdown(['majmin', *pooled], rows)}\n{timing}\n")
    figure = Figure(figsize=(6.5, 4), layout="constrained")
    axes = figure.subplots()
    for name in SYSTEMS:
        axes.plot(WEIGHTS, np.mean([curve[name] for curve in curves], 0), "o-" if name[0] == "3" else "s--", label=name)
    axes.set(xlabel="Language-model weight", ylabel="majmin (%), validation, mean of five folds")
    axes.legend(frameon=False)
    write_file(ROOT / "docs/images/language-weight.png", png(figure))


def perplexities(billboard: Path, isophonics: Path) -> Iterator[list[str]]:
    vocabulary = Vocabulary("majmin")
    theirs = [read_labels(path) for path in sorted(isophonics.rglob("*.jams"))]
    ours = [read_labels(path) for path in sorted((billboard / "train").glob("*.lab"))]
    sentences = [to_sentence(vocabulary, song) for song in theirs]
    others = [[song for index, song in enumerate(theirs) if index % FOLDS != k] for k in range(FOLDS)]
    for title, sources in (("Isophonics, five folds", others), ("Billboard train", [ours])):
        cells = []
        for options in ({"order": 2}, *SYSTEMS.values()):
            models = [train_second_pass(vocabulary, source, **options).model for source in sources]
            entropies = [model.cross_entropy(sentences[k :: len(models)]) for k, model in enumerate(models)]
            cells.append(f"{np.exp(np.mean(entropies)):.2f}")
        yield [title, *cells]


def on_the_bundled_model(billboard: Path) -> Iterator[list[str]]:
    model = find_model("bundled")
    labels = [read_labels(path) for path in sorted((billboard / "train").glob("*.lab"))]
    songs = {path: read_frames(model.features, path) for path in sorted((billboard / "valid").glob("*.npz"))}
    scored = {path: scoring.score(model, [frames.values]) for path, frames in songs.items()}

    def scores() -> dict[str, TrackScore]:
        estimates = {path: analyse(model, [frames], scored=scored[path])[0].segments for path, frames in songs.items()}
        return {
            p.stem: score_track(read_labels(p.with_suffix(".lab")), e, ["majmin", "sevenths"])
            for p, e in estimates.items()
        }

    default, second = scores(), train_second_pass(model.vocabulary, labels, order=3, factored=True, beam=8.0)
    for weight in (0.0, 0.1, 0.3, 1.0):
        model.second_pass = dataclasses.replace(second, weight=weight)
        rescored = scores()
        yield [f"{weight:g}", gain(rescored, default), gain(rescored, default, "sevenths")]


def main() -> None:
    parser = parser_for(__doc__)
    parser.add_argument("--only", choices=("table", "perplexity", "bundled"))
    options = parser.parse_args()
    billboard = require(options.data, "billboard")
    if options.only in (None, "table"):
        table_one(billboard, options.work)
    if options.only in (None, "perplexity") and present(options.data, "isophonics"):
        rows = perplexities(billboard, unpacked(options.data, "isophonics", options.work))
        publish("language-models.md", "perplexity", markdown(["Trained on", "2lm", *SYSTEMS], rows))
    if options.only in (None, "bundled"):
        publish(
            "language-models.md", "bundled", markdown(["Weight", "majmin", "sevenths"], on_the_bundled_model(billboard))
        )


if __name__ == "__main__":
    main()
