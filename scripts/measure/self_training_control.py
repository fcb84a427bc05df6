"""Rebuilds the model card's control for self-training. Run it again to resume.

A narrower network than the bundled one is trained twice, for the same number of steps: with the model-labelled
recordings, and with more of the rendered clips in their place.
"""

from __future__ import annotations

import chordnet
from chordnet.evaluation.systems import score_model
from scripts.measuring import evaluation_sets, interval, markdown, parser_for, percent, publish, trained
from scripts.recipes.bundled import corpora, second_corpora

SETTINGS = (
    *("experiment=large", "frontend.channels=48", "frontend.chroma_share=0.0", "decoder.rare_cost=0.25"),
    *("joint.epochs=4", "trainer.min_steps=700"),  # more steps than either arm's data would take
)


def main() -> None:
    options = parser_for(__doc__).parse_args()
    data, work = options.data, options.work
    arms = {"with": second_corpora(data, work), "without": corpora(data, work, {"band/train": 0.9, "acoustic": 0.6})}
    models = [chordnet.load(trained(work / "control" / name, *SETTINGS, *own), "cpu") for name, own in arms.items()]
    rows = []
    for name, folder in evaluation_sets(data, work, "billboard/valid", "sung", "games", "guitarset").items():
        first, second = (score_model(folder, model).tracks for model in models)
        rows.append([name, percent(first), percent(second), interval(first, second)])
    publish("model-card.md", "control", markdown(["majmin", "Self-trained", "Control", "Difference"], rows))


if __name__ == "__main__":
    main()
