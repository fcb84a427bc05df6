"""Rebuilds the table of self-training in docs/results/training.md. Run it again to resume.

A narrower network than the bundled one is trained for a while on the labelled songs of its recipe. It then goes on
twice, for the same number of steps: with the model-labelled soundtracks, and without them. DATA must hold that recipe's
folders.
"""

from __future__ import annotations

from pathlib import Path

import chordnet
from chordnet.model.named import read_config
from scripts.shared.commands import parser_for
from scripts.shared.runs import extra_data, trained
from scripts.shared.scores import score_folder
from scripts.shared.sets import BILLBOARD_VALID, GAMES, GUITARSET, SUNG, evaluation_sets
from scripts.shared.tables import interval, markdown, percent, publish

EPOCHS = 3
SETTINGS = ("recipe=chords", "trainer.min_steps=900")  # more steps than either arm's data would take


def _labelled_data(data: Path) -> tuple[str, ...]:
    """The recipe's own folders, but below ``data``."""
    recipe = read_config("recipe/chords")["data"]
    folders = [data / Path(folder).relative_to("data") for folder in recipe["extra"]]
    weights = dict(zip(folders, recipe["extra_weights"], strict=True))
    return f"data.root={data / 'billboard'}", *extra_data(weights)


def main() -> None:
    """Train the three networks, and write the table into the manual."""
    options = parser_for(__doc__).parse_args()
    data = options.data
    runs = options.work / "control"

    settings = (*SETTINGS, *_labelled_data(data))
    labelled_alone = (*settings, "data.unlabelled=[]", f"joint.epochs={EPOCHS}")
    start = trained(runs / "start", *labelled_alone, "frontend.channels=48")

    going_on = (f"init_from={start}", "joint.fine_tune_factor=1.0")
    control = chordnet.load(trained(runs / "without", *labelled_alone, *going_on), "cpu")
    soundtracks = (f"data.unlabelled=[{data / 'soundtracks'}]", "joint.epochs=0", f"self_training.epochs={EPOCHS}")
    self_trained = chordnet.load(trained(runs / "with", *settings, *soundtracks, *going_on), "cpu")

    rows = []
    for title, folder in evaluation_sets(data, options.work, BILLBOARD_VALID, SUNG, GAMES, GUITARSET).items():
        scores = score_folder(folder, self_trained)
        control_scores = score_folder(folder, control)
        rows.append([title, percent(scores), percent(control_scores), interval(scores, control_scores)])
    publish("self-training", markdown(["Set", "Self-trained", "Control", "Gain"], rows))


if __name__ == "__main__":
    main()
