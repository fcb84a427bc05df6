"""One fold of the experiment of Khadkevich and Omologo (2009). ``scripts.measure.language_models`` runs all five.

A fold trains an acoustic model and six language models. The insertion penalty and the language models' weights are
chosen on validation songs that are held out of the fold's training songs.
"""

from __future__ import annotations

import dataclasses
import json
import time
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch

from chordnet import hmm
from chordnet.evaluation.metrics import score_track
from chordnet.inference import scoring
from chordnet.inference.inputs import read_frames
from chordnet.io.labels import read_labels
from chordnet.language.second_pass import Prepared, SecondPass, train_second_pass
from chordnet.model.hybrid import Hybrid
from chordnet.model.named import find_model
from chordnet.theory.segments import Segment, path_segments
from chordnet.theory.vocabulary import Vocabulary
from scripts.shared.runs import trained
from scripts.shared.scores import Scores, mean_score

FOLDS = 5
WEIGHTS = (0.0, 0.5, 1.0, 1.5, 2.0, 3.0, 5.0)
PENALTIES = (-4.0, -2.0, 0.0, 2.0, 4.0)  # nats for each change of chord


class LanguageModel(NamedTuple):
    """A kind of language model, with its title in the tables and its name in the paper and the figure."""

    title: str
    short_name: str
    order: int
    factored: bool = False
    parallel: bool = False

    def train(self, vocabulary: Vocabulary, songs: list[list[Segment]]) -> SecondPass:
        """Return a second pass with a model of this kind, which has learnt from these songs' labels."""
        return train_second_pass(vocabulary, songs, order=self.order, factored=self.factored, parallel=self.parallel)


LANGUAGE_MODELS = (
    LanguageModel("Trigram", "3lm", 3),
    LanguageModel("Factored trigram", "3flm", 3, factored=True),
    LanguageModel("Factored trigram, parallel back-off", "3flmgpb", 3, factored=True, parallel=True),
    LanguageModel("4-gram", "4lm", 4),
    LanguageModel("Factored 4-gram", "4flm", 4, factored=True),
    LanguageModel("Factored 4-gram, parallel back-off", "4flmgpb", 4, factored=True, parallel=True),
)


class Rescored(NamedTuple):
    """What one language model achieves in a fold.

    Attributes:
        curve: Its ``majmin`` on the validation songs at each of ``WEIGHTS``, from 0 to 1.
        weight: The best of those weights.
        scores: Its scores on the test songs, at that weight.
        pace: The seconds that both passes take for a second of music.
    """

    curve: list[float]
    weight: float
    scores: Scores
    pace: float


class FoldResult(NamedTuple):
    """A fold's test scores with no language model, and the result of each language model."""

    baseline: Scores
    rescored: dict[LanguageModel, Rescored]


class _SongSet:
    """Songs with their acoustic scores, which are computed once and decoded in many ways."""

    def __init__(self, model: Hybrid, billboard: Path, names: list[str]) -> None:
        self.model = model
        self.labels = {name: read_labels(billboard / f"{name}.lab") for name in names}
        self.frames = {name: read_frames(model.features, billboard / f"{name}.npz") for name in names}
        self.emissions = {name: scoring.score(model, [own.values])[0].scores for name, own in self.frames.items()}
        self.seconds = sum(frames.edges[-1] for frames in self.frames.values())

    @torch.no_grad()
    def first_paths(self) -> dict[str, np.ndarray]:
        """Return each song's chords (T,) by the HMM alone."""
        transitions = self.model.transitions

        paths = {}
        for name, emissions in self.emissions.items():
            [states] = hmm.viterbi(transitions.expand(emissions)[None], *transitions()).path
            paths[name] = transitions.chord[states].numpy()
        return paths

    @torch.no_grad()
    def lattices(self, second_pass: SecondPass) -> dict[str, Prepared]:
        """Return each song's lattice of likely segments."""
        stay, switch, shortest = self.model.transitions.segmental()

        lattices = {}
        for name, path in self.first_paths().items():
            arrays = (self.emissions[name].numpy(), path, stay.numpy(), switch.numpy())
            lattices[name] = second_pass.prepare(*arrays, shortest=shortest, edges=self.frames[name].edges)
        return lattices

    def score(self, paths: Mapping[str, np.ndarray]) -> Scores:
        """Return the ``majmin`` of each song's chords (T,)."""
        scores = {}
        for name, path in paths.items():
            segments = path_segments(path, self.frames[name].edges, self.model.vocabulary.labels)
            scores[name] = score_track(self.labels[name], segments, ["majmin"])
        return scores


def _set_best_penalty(model: Hybrid, valid: _SongSet) -> None:
    merits = []
    for penalty in PENALTIES:
        model.transitions.insertion_penalty = penalty  # type: ignore[assignment]
        merits.append(mean_score(valid.score(valid.first_paths())))
    model.transitions.insertion_penalty = PENALTIES[int(np.argmax(merits))]  # type: ignore[assignment]


def _second_paths(second_pass: SecondPass, weight: float, lattices: Mapping[str, Prepared]) -> dict[str, np.ndarray]:
    weighted = dataclasses.replace(second_pass, weight=weight)
    return {name: weighted.finish(lattice) for name, lattice in lattices.items()}


def run_fold(billboard: Path, folder: Path, fold: int) -> FoldResult:
    """Train fold number ``fold`` into ``folder``, unless that is done, and score it with each language model."""
    splitting = (f"data.folds={FOLDS}", f"data.fold={fold}", "data.group=artist")
    trained(folder, "experiment=khadkevich2009", f"data.root={billboard}", "language=none", *splitting)
    model = find_model(folder)
    split = json.loads((folder / "split.json").read_text(encoding="utf-8"))

    valid = _SongSet(model, billboard, split["valid"])
    test = _SongSet(model, billboard, split["test"])
    _set_best_penalty(model, valid)

    labels = [read_labels(billboard / f"{name}.lab") for name in split["train"]]
    second_passes = {kind: kind.train(model.vocabulary, labels) for kind in LANGUAGE_MODELS}

    # All the language models share one bigram, and so one lattice for each song.
    start = time.perf_counter()
    valid_lattices = valid.lattices(second_passes[LANGUAGE_MODELS[0]])
    test_lattices = test.lattices(second_passes[LANGUAGE_MODELS[0]])
    first_pace = (time.perf_counter() - start) / (valid.seconds + test.seconds)

    rescored = {}
    for kind, second_pass in second_passes.items():
        curve = [mean_score(valid.score(_second_paths(second_pass, weight, valid_lattices))) for weight in WEIGHTS]
        best_weight = WEIGHTS[int(np.argmax(curve))]

        start = time.perf_counter()
        paths = _second_paths(second_pass, best_weight, test_lattices)
        second_pace = (time.perf_counter() - start) / test.seconds
        rescored[kind] = Rescored(curve, best_weight, test.score(paths), first_pace + second_pace)

    return FoldResult(test.score(test.first_paths()), rescored)
