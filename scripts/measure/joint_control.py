"""What joint training buys: one network, trained for the same steps by each criterion. For docs/method.md.

Runs are resumed, and finished ones are kept. Every model's decoder is then tuned on the validation songs with the
same grid, and only after that are the test songs scored.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from chordnet.evaluation.metrics import TrackScore
from chordnet.model.named import find_model
from chordnet.training import validation
from chordnet.training.config import compose_config
from chordnet.training.datasets import read_corpus
from chordnet.training.distributed import ProcessGroup
from chordnet.training.overrides import quote_paths
from chordnet.training.preparation import prepare
from scripts.measuring import interval, markdown, parser_for, percent, publish, require, trained

METRICS, TUNED_ON = ("majmin", "sevenths", "seg"), ("majmin", "sevenths")
SCALE_FACTORS = [2 ** (step / 2) for step in (0, -1, 1, -2, 2, -3, 3, -4, 4)]
# Each arm's title and overrides. All take ten epochs of gradient steps, two of them on the chroma loss to begin with.
ARMS = {
    "chroma": ("Chroma loss, then the HMM is fitted", "pretrain.epochs=10 pretrain.patience=10 joint.epochs=0"),
    # The frame-wise loss is about eight times MMI's, so the chroma loss gets the same share with this weight.
    "frame": ("Frame-wise chord loss", "criterion=frame joint.frame_weight=0 joint.chroma_weight=0.05"),
    "mmi": ("Joint, by MMI", ""),
    "smbr": ("Joint, by expected frame accuracy", "criterion=smbr"),
    "ml": ("Joint, by maximum likelihood", "criterion=ml joint.learning_rate=0.0003 joint.chroma_weight=0"),
}
ONE_SEED = ("smbr", "ml")
Scores = dict[str, TrackScore]


def tuned_scores(run: Path, data_root: str, parts: Sequence[str]) -> dict[str, Scores]:
    """Each part's scores, with the emission scale that is best on validation."""
    model, group = find_model(run), ProcessGroup()
    corpus = read_corpus(prepare(compose_config(quote_paths([data_root])))[0].data, model, group)
    model.log_scale.data.add_(math.log(validation.best_factor(model, corpus.valid, SCALE_FACTORS, TUNED_ON, group)))
    return {part: validation.score_tracks(model, getattr(corpus, part), METRICS, group) for part in parts}


def mean_of_seeds(seeds: Sequence[Scores]) -> Scores:
    def mean(track: str) -> dict[str, float]:
        return {name: float(np.mean([seed[track].scores[name] for seed in seeds])) for name in seeds[0][track].scores}

    return {track: score._replace(scores=mean(track)) for track, score in seeds[0].items()}


def tables(results: Mapping[str, Sequence[Scores]]) -> str:
    means = {arm: mean_of_seeds(seeds) for arm, seeds in results.items()}

    def on_shared_seeds(*arms: str) -> tuple[Scores, Scores]:
        count = min(len(results[arm]) for arm in arms)
        return mean_of_seeds(results[arms[0]][:count]), mean_of_seeds(results[arms[1]][:count])

    rows = []
    for arm, seeds in results.items():
        cells = [f"{percent(means[arm], x)} ({', '.join(percent(seed, x) for seed in seeds)})" for x in METRICS]
        rows.append([f"`{arm}`: {ARMS[arm][0]}", *cells])
    pairs = [("frame", "chroma"), ("mmi", "chroma"), ("mmi", "frame"), ("smbr", "frame"), ("smbr", "mmi")]
    gaps = [
        [f"`{first}` - `{second}`", *(interval(*on_shared_seeds(first, second), metric) for metric in METRICS)]
        for first, second in (*pairs, ("ml", "chroma"))
        if first in means and second in means
    ]
    return f"{markdown(['Mean (each seed)', *METRICS], rows)}\n{markdown(['Difference', *METRICS], gaps)}"


def main() -> None:
    parser = parser_for(__doc__)
    parser.add_argument("--arms", nargs="+", choices=ARMS, default=list(ARMS))
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    parser.add_argument("--until", choices=("train", "valid", "test"), default="test", help="the last step to take")
    options = parser.parse_args()
    data_root = f"data.root={require(options.data, 'billboard')}"
    runs: dict[str, list[Path]] = {arm: [] for arm in options.arms}
    for seed in options.seeds:
        for arm in options.arms:
            if arm not in ONE_SEED or seed == 0:
                folder = options.work / "control" / f"{arm}-{seed}"
                runs[arm].append(trained(folder, data_root, f"seed={seed}", *ARMS[arm][1].split()))
    if options.until == "train":
        return
    parts = ["valid"] if options.until == "valid" else ["valid", "test"]
    results = {arm: [tuned_scores(run, data_root, parts) for run in folders] for arm, folders in runs.items()}
    for part in parts:
        text = tables({arm: [seed[part] for seed in seeds] for arm, seeds in results.items()})
        if part == "test":
            publish("method.md", "control", text)
        else:
            print(f"On validation:\n\n{text}")


if __name__ == "__main__":
    main()
