"""Rebuilds "What joint training buys" in docs/results/training.md. Run it again to resume.

One network is trained for the same steps by each criterion. Every model's emission scale is then chosen from one grid
on the validation songs, and only after that are the test songs scored.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from chordnet.io.songs import find_songs
from chordnet.model.named import find_model
from chordnet.training import validation
from chordnet.training.config import compose_config
from chordnet.training.datasets import read_corpus
from chordnet.training.distributed import ProcessGroup
from chordnet.training.overrides import quote_paths
from chordnet.training.preparation import prepare
from scripts.shared.commands import parser_for
from scripts.shared.runs import trained
from scripts.shared.scores import Scores, require_scored
from scripts.shared.sets import require
from scripts.shared.tables import interval, markdown, percent, publish


class Arm(NamedTuple):
    """One way to train: its title in the tables, its overrides, and whether it is trained from seed 0 alone."""

    title: str
    overrides: tuple[str, ...]
    one_seed: bool = False


# All take ten epochs of gradient steps, and begin with two on the chroma loss.
ARMS = {
    "chroma": Arm("Chroma loss", ("pretrain.epochs=10", "pretrain.patience=10", "joint.epochs=0")),
    # The frame-wise loss is about eight times MMI's, so with this weight the chroma loss has the same share.
    "frame": Arm("Frame-wise loss", ("criterion=frame", "joint.frame_weight=0", "joint.chroma_weight=0.05")),
    "mmi": Arm("MMI", ()),
    "smbr": Arm("Expected accuracy", ("criterion=smbr",), one_seed=True),
    "ml": Arm(
        "Maximum likelihood",
        ("criterion=ml", "joint.learning_rate=0.0003", "joint.chroma_weight=0"),
        one_seed=True,
    ),
}
COMPARISONS = (
    ("frame", "chroma"),
    ("mmi", "chroma"),
    ("mmi", "frame"),
    ("smbr", "frame"),
    ("smbr", "mmi"),
    ("ml", "chroma"),
)
METRICS = ("majmin", "sevenths", "seg")
TUNED_ON = ("majmin", "sevenths")
SCALE_FACTORS = [2 ** (step / 2) for step in (0, -1, 1, -2, 2, -3, 3, -4, 4)]  # a tie goes to the earlier one

Results = Mapping[str, Mapping[int, Scores]]  # by arm, and then by seed


def tuned_scores(run: Path, billboard: Path, parts: Sequence[str]) -> dict[str, Scores]:
    """Return a run's scores on each of these parts of Billboard, with the emission scale that is best on validation."""
    model = find_model(run)
    group = ProcessGroup()
    settings, _, _ = prepare(compose_config(quote_paths([f"data.root={billboard}"])))
    corpus = read_corpus(settings.data, model, group)

    factor = validation.best_factor(model, corpus.valid, SCALE_FACTORS, TUNED_ON, group)
    model.log_scale.data.add_(math.log(factor))

    scores = {}
    for part in parts:
        scores[part] = validation.score_tracks(model, getattr(corpus, part), METRICS, group)
        require_scored((f"{part}/{song.name}" for song in find_songs(billboard / part)), scores[part])
    return scores


def mean_of_seeds(by_seed: Sequence[Scores]) -> Scores:
    """Return each track's scores as their means over the seeds."""
    means = {}
    for name, track in by_seed[0].items():
        scores = {metric: float(np.mean([seed[name].scores[metric] for seed in by_seed])) for metric in track.scores}
        means[name] = track._replace(scores=scores)
    return means


def _score_cells(scores: Scores) -> list[str]:
    return [percent(scores, metric) for metric in METRICS]


def _table_of_means(results: Results) -> str:
    rows = []
    for arm, by_seed in results.items():
        rows.append([ARMS[arm].title, len(by_seed), *_score_cells(mean_of_seeds(list(by_seed.values())))])
    return markdown(["Arm", "Seeds", *(f"`{metric}`" for metric in METRICS)], rows)


def _table_of_gains(results: Results) -> str:
    rows = []
    for arm, baseline in COMPARISONS:
        shared_seeds = [seed for seed in results.get(arm, {}) if seed in results.get(baseline, {})]
        if not shared_seeds:
            continue

        scores = mean_of_seeds([results[arm][seed] for seed in shared_seeds])
        baseline_scores = mean_of_seeds([results[baseline][seed] for seed in shared_seeds])
        gains = [interval(scores, baseline_scores, metric) for metric in METRICS]
        rows.append([ARMS[arm].title, ARMS[baseline].title, *gains])
    return markdown(["Arm", "Compared with", *(f"Gain in `{metric}`" for metric in METRICS)], rows)


def _table_of_seeds(results: Results) -> str:
    rows = []
    for arm, by_seed in results.items():
        if len(by_seed) > 1:
            rows += [[ARMS[arm].title, seed, *_score_cells(scores)] for seed, scores in by_seed.items()]
    return markdown(["Arm", "Seed", *(f"`{metric}`" for metric in METRICS)], rows)


def tables(results: Results) -> str:
    """Return three tables: each arm's mean over its seeds, the gains between arms, and each seed's scores."""
    return "\n".join([_table_of_means(results), _table_of_gains(results), _table_of_seeds(results)])


def train_arms(billboard: Path, work: Path, arms: Sequence[str], seeds: Sequence[int]) -> dict[tuple[str, int], Path]:
    """Train each arm from each of its seeds, and return the runs' folders by arm and seed."""
    runs = {}
    for seed in seeds:
        for arm in arms:
            if seed == 0 or not ARMS[arm].one_seed:
                overrides = (f"data.root={billboard}", f"seed={seed}", *ARMS[arm].overrides)
                runs[arm, seed] = trained(work / "control" / f"{arm}-{seed}", *overrides)
    return runs


def main() -> None:
    """Train and score the arms. The tables of the test songs go into the manual."""
    parser = parser_for(__doc__)
    parser.add_argument("--arms", nargs="+", choices=ARMS, default=list(ARMS), help="by default, all")
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2], help="by default, 0, 1 and 2")
    parser.add_argument("--until", choices=("train", "valid", "test"), default="test", help="the last step to take")
    options = parser.parse_args()

    billboard = require(options.data, "billboard")
    runs = train_arms(billboard, options.work, options.arms, options.seeds)
    if options.until == "train":
        return

    parts = ["valid"] if options.until == "valid" else ["valid", "test"]
    results: dict[str, dict[str, dict[int, Scores]]] = {part: {} for part in parts}
    for (arm, seed), run in runs.items():
        for part, scores in tuned_scores(run, billboard, parts).items():
            results[part].setdefault(arm, {})[seed] = scores

    print(f"On validation:\n\n{tables(results['valid'])}")
    if "test" in parts:
        publish("joint-training", tables(results["test"]))


if __name__ == "__main__":
    main()
