"""Rebuilds the table of trials in docs/results/recipe-trials.md. Run it again to resume.

Each trial changes one thing in a small form of ``recipe=chords``, and has as many steps as its control. DATA must hold
the corpora from which that recipe's clips are rendered.
"""

from __future__ import annotations

from pathlib import Path
from typing import NamedTuple

import chordnet
from chordnet.evaluation.metrics import by_quality, quality_confusion
from scripts.recipes.clips import BATCHES, render
from scripts.shared.commands import parser_for
from scripts.shared.runs import extra_data, trained
from scripts.shared.scores import Scores, score_folder
from scripts.shared.sets import BILLBOARD_VALID, GAMES, SUNG, evaluation_sets
from scripts.shared.tables import as_percent, interval, markdown, percent, publish

VALIDATION_CLIPS = "Validation clips"
CLIPS = {
    "band": BATCHES["band"]._replace(folder="trials/band", clips=720),
    "more-band": BATCHES["more-band"]._replace(folder="trials/more-band", clips=240),
    "tunes": BATCHES["tunes"]._replace(folder="trials/tunes", clips=240),
    "validation": BATCHES["validation"],
}
_CLIP_WEIGHT = 3.0  # so that the clips are half of what is heard, as in the recipe

SETTINGS = (
    "recipe=chords",
    "data.unlabelled=[]",
    "frontend.channels=48",
    "frontend.dropout=0.1",
    "features=nnls_cqt",
    "frontend.onsets=false",
    "frontend.entry=true",
    "joint.prior_correction=0.0",
    "joint.epochs=5",
    "joint.average_epochs=0.5",
    "decoder.rare_cost=0.25",
    "decoder.cache_weight=0.6",
    "trainer.min_steps=480",  # more steps than any trial's data would take
)
# Half as many weights for twice as many steps, which reach equally far in time.
_EVERY_FRAME = ("frontend.stride=1", "frontend.channels=34", "frontend.dilations=[1,3,8,16,8,4,2]")


class Trial(NamedTuple):
    """One small model, with its changes to ``SETTINGS`` and the keys of the ``CLIPS`` that it trains on."""

    title: str
    overrides: tuple[str, ...] = ()
    clips: tuple[str, ...] = ("band", "more-band")


CONTROL = "control"
TRIALS = {
    CONTROL: Trial("The control"),
    "no-entry": Trial("No entry scores", ("frontend.entry=false",)),
    "priors": Trial("Priors corrected in training", ("joint.prior_correction=1.0", "decoder.rare_cost=0.0")),
    "every-frame": Trial("A step for every frame", (*_EVERY_FRAME, "frontend.context=128")),
    "onsets": Trial("Onsets", ("features=nnls_onsets", "frontend.onsets=true")),
    "tunes": Trial("Real tunes in a quarter of the clips", clips=("band", "tunes")),
}
COLUMNS = (
    (BILLBOARD_VALID, "majmin"),
    (BILLBOARD_VALID, "sevenths"),
    (BILLBOARD_VALID, "seg"),
    (VALIDATION_CLIPS, "seg"),
    (SUNG, "majmin"),
    (GAMES, "majmin"),
)


def _clips(data: Path, work: Path, name: str) -> Path:
    render(data, work, CLIPS[name])
    return work / "clips" / CLIPS[name].folder


def train(data: Path, work: Path, name: str) -> Path:
    """Train one trial's model, unless that is done, and return its run folder."""
    trial = TRIALS[name]
    weights = {_clips(data, work, clips): _CLIP_WEIGHT for clips in trial.clips}
    songs = (f"data.root={data / 'billboard'}", *extra_data(weights))
    return trained(work / "trials" / name, *SETTINGS, *songs, *trial.overrides)


def _scores(run: Path, sets: dict[str, Path]) -> dict[str, Scores]:
    recognizer = chordnet.load(run, "cpu")
    return {title: score_folder(folder, recognizer) for title, folder in sets.items()}


def _suspensions_found(scores: dict[str, Scores]) -> str:
    qualities = by_quality(quality_confusion(scores[BILLBOARD_VALID].values()))
    return as_percent(qualities["sus4"]["recall"])


def trials_table(runs: dict[str, Path], sets: dict[str, Path]) -> str:
    """Return the control's scores, and each other trial's gains over them."""
    columns = [(title, metric) for title, metric in COLUMNS if title in sets]
    control = _scores(runs[CONTROL], sets)
    cells = [percent(control[title], metric) for title, metric in columns]
    rows = [[TRIALS[CONTROL].title, *cells, _suspensions_found(control)]]

    for name, run in runs.items():
        if name != CONTROL:
            scores = _scores(run, sets)
            gains = [interval(scores[title], control[title], metric) for title, metric in columns]
            rows.append([TRIALS[name].title, *gains, _suspensions_found(scores)])

    headings = [f"{title}, `{metric}`" for title, metric in columns]
    return markdown(["Trial", *headings, "Recall of `sus4`"], rows)


def main() -> None:
    """Train every trial, and write the table into the manual."""
    parser = parser_for(__doc__)
    parser.add_argument("--only", nargs="+", choices=TRIALS, help="train only these, to share the work between cores")
    options = parser.parse_args()
    data = options.data
    work = options.work

    runs = {name: train(data, work, name) for name in options.only or TRIALS}
    if not options.only:
        sets = evaluation_sets(data, work, BILLBOARD_VALID, SUNG, GAMES)
        sets[VALIDATION_CLIPS] = _clips(data, work, "validation")
        publish("recipe-trials", trials_table(runs, sets))


if __name__ == "__main__":
    main()
