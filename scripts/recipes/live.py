"""Rebuilds the bundled live model from open data. Run it again to resume; finished steps are skipped."""

from __future__ import annotations

from chordnet.model.named import BUNDLED, LIVE
from scripts.recipes.bundled import second_round_data
from scripts.shared.commands import parser_for, run_chordnet
from scripts.shared.runs import trained

SETTINGS = (
    "experiment=live",
    "augment.transpose=3",
    "augment.leak=0.25",
    "trainer.weight_decay=0.06",
    "pretrain.epochs=1",
    "joint.epochs=13",
    "joint.patience=13",
    "joint.scales=[]",
    "decoder.rare_cost=0.25",
)


def main() -> None:
    """Train on the data of the bundled model's second round, and replace the live model's file."""
    options = parser_for(__doc__).parse_args()
    run = trained(options.work / "live", *SETTINGS, *second_round_data(options.data, options.work))
    run_chordnet("export", run, "--out", BUNDLED.with_stem(LIVE), "--overwrite")


if __name__ == "__main__":
    main()
