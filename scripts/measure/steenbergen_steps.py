"""Rebuilds the last section of docs/results/systems.md. Run it again to resume.

It goes from Steenbergen and Burgoyne's system as they wrote it to `steenbergen2013_tuned`, with one change in each row.
"""

from __future__ import annotations

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import chordnet
from chordnet.training.config import compose_config
from chordnet.training.preparation import prepare
from chordnet.training.run_folder import differences
from scripts.shared.commands import parser_for
from scripts.shared.runs import trained
from scripts.shared.scores import Scores, score_folder
from scripts.shared.sets import GAMES, GUITARSET, SUNG, evaluation_sets, two_hours_of_clips
from scripts.shared.tables import NOT_MEASURED, as_percent, interval, markdown, percent, publish

# Each row adds its overrides to those above it.
STEPS = {
    "`steenbergen2013`": ("experiment=steenbergen2013",),
    "The emission scale is chosen on validation": ("hmm.scales=[0.01,0.03,0.1,0.3,1.0]",),
    "The 12 roots share their Gaussians and transitions": ("emissions.tied=true", "transitions.invariant=true"),
    "The window is 372 ms every 93 ms, in place of 186 ms every 46 ms": (
        "features.sample_rate=11025",
        "features.window=4096",
        "features.hop=1024",
    ),
    "Pretraining aims at the chord's notes, in place of the computed chroma": ("pretrain.targets=labels",),
    "Crops are shorter, and an epoch has 400 steps": (
        "trainer.crop_seconds=4",
        "trainer.min_steps=400",
        "pretrain.epochs=8",
    ),
    "Crops are transposed": ("augment.transpose=6",),
    "The outputs are sigmoids, in place of a softmax": ("frontend.output=sigmoid",),
    "A chord has one diagonal Gaussian, with a variance floor of 0.05": (
        "emissions.components=1",
        "emissions.covariance=diagonal",
        "emissions.variance_floor=0.05",
        "hmm.epochs=1",
    ),
    "Joint training is by MMI, which gives `steenbergen2013_tuned`": (
        "joint.criterion=mmi",
        "joint.epochs=6",
        "joint.patience=6",
        "joint.learning_rate=0.003",
        "joint.frame_weight=0.03",
        "joint.max_initial_scale=0.2",
        "joint.scales=[0.7,1.4,2.0]",
    ),
}


def _full_config(overrides: list[str]) -> dict[str, Any]:
    """With every default filled in, so that a setting that only one of two configs gives is compared too."""
    _, _, config = prepare(compose_config(overrides))
    return config


def check_steps() -> None:
    """Stop unless all the steps together give the config of the tuned experiment."""
    overrides = [override for step in STEPS.values() for override in step]
    if changed := differences(_full_config(overrides), _full_config(["experiment=steenbergen2013_tuned"])):
        raise SystemExit(f"the last step is not the tuned experiment: {changed}")


def _scores_by_set(model: Path | str, sets: Mapping[str, Path]) -> dict[str, Scores]:
    recognizer = chordnet.load(model, "cpu")
    return {title: score_folder(folder, recognizer) for title, folder in sets.items()}


def main() -> None:
    """Train and score each step, and write the tables into the manual."""
    options = parser_for(__doc__).parse_args()
    check_steps()
    sets = evaluation_sets(options.data, options.work, GAMES, GUITARSET, SUNG)
    clips = two_hours_of_clips(options.work)

    baseline = _scores_by_set("fmp_hmm", sets)
    rows = [["`fmp_hmm`, which is not trained", NOT_MEASURED, *map(percent, baseline.values())]]

    overrides: list[str] = []
    for number, (title, step) in enumerate(STEPS.items()):
        overrides += step
        run = trained(options.work / "steenbergen" / str(number), *overrides, f"data.root={clips}")
        on_validation = json.loads((run / "metrics.json").read_text(encoding="utf-8"))["valid"]["majmin"]
        latest = _scores_by_set(run, sets)
        rows.append([title, as_percent(on_validation), *map(percent, latest.values())])

    gains = [[title, interval(latest[title], baseline[title])] for title in sets]
    steps_table = markdown(["System or change", "Validation clips", *sets], rows)
    gains_table = markdown(["Set", "Gain of `steenbergen2013_tuned` over `fmp_hmm`"], gains)
    publish("steenbergen", f"{steps_table}\n{gains_table}")


if __name__ == "__main__":
    main()
