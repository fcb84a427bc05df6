"""Rebuilds the table of self-training in docs/results/training.md. Run it again to resume.

A narrower network than the bundled one is trained twice, for the same number of steps: with the model-labelled
recordings, and with more of the rendered clips in their place.
"""

from __future__ import annotations

import chordnet
from scripts.recipes.bundled import billboard_and, second_round_data
from scripts.recipes.clips import ACOUSTIC, BAND
from scripts.shared.commands import parser_for
from scripts.shared.runs import trained
from scripts.shared.scores import score_folder
from scripts.shared.sets import BILLBOARD_VALID, GAMES, GUITARSET, SUNG, evaluation_sets
from scripts.shared.tables import interval, markdown, percent, publish

SETTINGS = (
    "experiment=large",
    "frontend.channels=48",
    "frontend.chroma_share=0.0",
    "decoder.rare_cost=0.25",
    "joint.epochs=4",
    "trainer.min_steps=700",  # more steps than either arm's data would take
)


def main() -> None:
    """Train both networks, and write the table into the manual."""
    options = parser_for(__doc__).parse_args()
    data = options.data
    work = options.work

    with_soundtracks = second_round_data(data, work)
    self_trained = chordnet.load(trained(work / "control/with", *SETTINGS, *with_soundtracks), "cpu")

    with_more_clips = billboard_and(data, {work / BAND.folder: 0.9, work / ACOUSTIC.folder: 0.6})
    control = chordnet.load(trained(work / "control/without", *SETTINGS, *with_more_clips), "cpu")

    rows = []
    for title, folder in evaluation_sets(data, work, BILLBOARD_VALID, SUNG, GAMES, GUITARSET).items():
        scores = score_folder(folder, self_trained)
        control_scores = score_folder(folder, control)
        rows.append([title, percent(scores), percent(control_scores), interval(scores, control_scores)])
    publish("self-training", markdown(["Set", "Self-trained", "Control", "Gain"], rows))


if __name__ == "__main__":
    main()
