"""Rebuilds "What a sweep gains" in docs/results/training.md. Run it again to resume.

A small network's settings are searched on Billboard. The winner and the first trial, which has the defaults, are then
trained from three seeds that the search did not use.
"""

from __future__ import annotations

import chordnet
from chordnet.cli.common import keep_freed_memory
from scripts.shared.commands import parser_for
from scripts.shared.sets import require
from scripts.shared.tables import as_percent, markdown, publish

SMALL = (
    "frontend.channels=8",
    "frontend.dilations=[1,2,4,8]",
    "vocabulary=majmin",
    "trainer.monitor=[majmin]",
    "pretrain.epochs=1",
    "joint.epochs=3",
    "data.check=off",
)
TRIALS = 20
FRESH_SEEDS = 3
_TITLES = {
    "search": "Validation songs, with the seed of the search",
    "fresh_seeds": "Validation songs, with fresh seeds",
    "test": "Test songs, with fresh seeds",
}


def main() -> None:
    """Run the sweep, and write its gains into the manual."""
    options = parser_for(__doc__).parse_args()
    billboard = require(options.data, "billboard")

    keep_freed_memory()
    overrides = (*SMALL, f"data.root={billboard}", f"run_dir={options.work / 'sweep'}")
    result = chordnet.sweep(*overrides, trials=TRIALS, confirm=FRESH_SEEDS)
    if not result.gains:
        publish("sweep", f"None of the {TRIALS} trials beat the first.\n")
        return

    rows = []
    for name, gain in result.gains.items():
        points = f"{100 * gain.mean:+.1f} {gain.interval_text()}"
        rows.append([_TITLES[name], as_percent(gain.baseline), as_percent(gain.score), points])
    publish("sweep", markdown(["Measured on", "First trial", "Winner", "Gain"], rows))


if __name__ == "__main__":
    main()
