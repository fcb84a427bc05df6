"""From Steenbergen and Burgoyne's system as written to `steenbergen2013_tuned`, a change a row. For docs/systems.md."""

from __future__ import annotations

import json

import chordnet
from chordnet.evaluation.metrics import TrackScore
from chordnet.evaluation.systems import score_model
from chordnet.training.config import compose_config
from chordnet.training.run_folder import differences
from scripts.measuring import (
    evaluation_sets,
    interval,
    markdown,
    parser_for,
    percent,
    publish,
    trained,
    two_hours_of_clips,
)

# Each row adds its overrides to those above it. Together they are configs/experiment/steenbergen2013_tuned.yaml.
STEPS = {
    "`steenbergen2013`": "",
    "The emission scale is chosen on validation": "hmm.scales=[0.01,0.03,0.1,0.3,1.0]",
    "The 12 roots share their Gaussians and transitions": "emissions.tied=true transitions.invariant=true",
    "A 372 ms window every 93 ms, in place of 186 and 46": (
        "features.sample_rate=11025 features.window=4096 features.hop=1024"
    ),
    "Pretraining on the chord's notes, not the computed profile": "pretrain.targets=labels",
    "Shorter crops, and 400 steps an epoch": "trainer.crop_seconds=4 trainer.min_steps=400 pretrain.epochs=8",
    "Crops are transposed": "augment.transpose=6",
    "Sigmoid outputs in place of the softmax": "frontend.output=sigmoid",
    "One diagonal Gaussian, with a variance floor of 0.05": (
        "emissions.components=1 emissions.covariance=diagonal emissions.variance_floor=0.05 hmm.epochs=1"
    ),
    "Joint training by MMI: `steenbergen2013_tuned`": (
        "joint.criterion=mmi joint.epochs=6 joint.patience=6 joint.learning_rate=0.003 joint.frame_weight=0.03 "
        "joint.max_initial_scale=0.2 joint.scales=[0.7,1.4,2.0]"
    ),
}


def main() -> None:
    options = parser_for(__doc__).parse_args()
    sets = evaluation_sets(options.data, options.work, "games", "guitarset", "sung")

    def scores(model: object) -> list[dict[str, TrackScore]]:
        return [score_model(folder, chordnet.load(str(model), "cpu")).tracks for folder in sets.values()]

    clips, baseline = f"data.root={two_hours_of_clips(options.work)}", scores("fmp_hmm")
    overrides, rows = ["experiment=steenbergen2013"], [["`fmp_hmm`, untrained", "-", *map(percent, baseline)]]
    for number, (title, more) in enumerate(STEPS.items()):
        overrides += more.split()
        run = trained(options.work / "steenbergen" / str(number), *overrides, clips)
        valid, latest = json.loads((run / "metrics.json").read_text())["valid"]["majmin"], scores(run)
        rows.append([title, f"{100 * valid:.1f}", *map(percent, latest)])
    if changed := differences(*(compose_config(x) for x in (overrides, ["experiment=steenbergen2013_tuned"]))):
        raise SystemExit(f"the last step is not the tuned experiment: {changed}")
    rows.append(["Its lead over `fmp_hmm`, with the 95% interval", "-", *map(interval, latest, baseline)])
    publish("systems.md", "steenbergen", markdown(["majmin", "Validation clips", *sets], rows))


if __name__ == "__main__":
    main()
