"""Rebuilds the table of docs/results/scarce-labels.md. Run it again to resume.

The default model is trained for the same steps on Billboard's training songs, with their times or their labels
withheld. The test songs are scored only with --until test.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np

import chordnet
from chordnet.io.files import write_file
from chordnet.io.labels import read_labels
from chordnet.io.songs import Song, find_songs
from scripts.measure.joint_control import mean_of_seeds
from scripts.measure.made_sheets import plain_sheet, spoilt_sheet
from scripts.shared.commands import parser_for
from scripts.shared.runs import trained
from scripts.shared.scores import Scores, score_folder
from scripts.shared.sets import link, require
from scripts.shared.tables import NOT_MEASURED, interval, markdown, percent, publish

FEW = 20  # songs
EQUAL_STEPS = ("trainer.min_steps=225", "data.check=off")  # an epoch of all the songs has about so many

Writer = Callable[[Song, Path], None]  # it gives a song some form of its labels, at a path with no suffix


def _timed(song: Song, stem: Path) -> None:
    link(stem.with_suffix(".lab"), song.labels)


def _plain(song: Song, stem: Path) -> None:
    write_file(stem.with_suffix(".sheet.txt"), plain_sheet(read_labels(song.labels)))


def _spoilt(song: Song, stem: Path) -> None:
    rng = np.random.default_rng(list(stem.name.encode()))
    write_file(stem.with_suffix(".sheet.txt"), spoilt_sheet(read_labels(song.labels), rng))


class Arm(NamedTuple):
    """One kind of training data.

    Attributes:
        title: Its name in the table.
        few: What ``FEW`` of the training songs and all the validation songs have as labels.
        rest: What the other training songs have, or None if they are left out of ``data.root``.
        baseline: The arm that it is compared with.
        seeds: How many it is trained from.
        overrides: Its own settings. ``{unlabelled}`` stands for a folder of the other songs, without labels.
    """

    title: str
    few: Writer
    rest: Writer | None
    baseline: str | None = None
    seeds: int = 1
    overrides: tuple[str, ...] = ()


ARMS = {
    "timed": Arm("All songs with their times", _timed, _timed),
    "few": Arm(f"{FEW} songs with their times", _timed, None, seeds=3),
    "sheets": Arm("Every song's chord sequence", _plain, _plain, "timed"),
    "sheets-realign": Arm(
        "The same, with `sheets.method=realign`", _plain, _plain, "sheets", overrides=("sheets.method=realign",)
    ),
    "spoilt": Arm("The sequences in other keys, cut and simplified", _spoilt, _spoilt, "timed"),
    "few-and-sheets": Arm(f"{FEW} songs with their times, and sheets for the rest", _timed, _plain, "few", seeds=3),
    "few-and-unlabelled": Arm(
        f"{FEW} songs with their times, and the rest unlabelled",
        _timed,
        None,
        "few",
        seeds=3,
        overrides=("data.unlabelled=[{unlabelled}]", "joint.epochs=3", "self_training.epochs=5"),
    ),
}


def _data_of(name: str, billboard: Path, work: Path) -> tuple[Path, Path]:
    """Lay out an arm's songs. Return its ``data.root``, and the folder of the songs that it leaves out."""
    arm = ARMS[name]
    root = work / "scarce/data" / name / "labelled"
    unlabelled = root.with_name("unlabelled")

    training = find_songs(billboard / "train")
    few = np.random.default_rng(0).choice(len(training), FEW, replace=False)
    songs = [("train", song, arm.few if number in few else arm.rest) for number, song in enumerate(training)]
    songs += [("valid", song, arm.few) for song in find_songs(billboard / "valid")]

    for part, song, write_labels in songs:
        folder = root / part if write_labels else unlabelled
        link(folder / song.source.name, song.source)
        if write_labels:
            write_labels(song, folder / song.name)
    return root, unlabelled


def _train(name: str, seed: int, billboard: Path, work: Path) -> Path:
    root, unlabelled = _data_of(name, billboard, work)
    own = [override.format(unlabelled=unlabelled) for override in ARMS[name].overrides]
    return trained(work / "scarce" / f"{name}-{seed}", f"data.root={root}", f"seed={seed}", *EQUAL_STEPS, *own)


def table(results: Mapping[str, list[Scores]]) -> str:
    """Return each arm's scores, as the mean of its seeds, and its gain over its baseline."""
    means = {name: mean_of_seeds(by_seed) for name, by_seed in results.items()}

    rows = []
    for name, scores in means.items():
        arm = ARMS[name]
        comparison = [NOT_MEASURED, NOT_MEASURED]
        if arm.baseline in means:
            comparison = [ARMS[arm.baseline].title, interval(scores, means[arm.baseline])]

        each_seed = ", ".join(percent(seed) for seed in results[name])
        rows.append([arm.title, percent(scores), each_seed, percent(scores, "sevenths"), *comparison])
    return markdown(["Training data", "`majmin`", "Each seed", "`sevenths`", "Compared with", "Gain"], rows)


def main() -> None:
    """Train and score the arms. The table of the test songs goes into the manual."""
    parser = parser_for(__doc__)
    parser.add_argument("--arms", nargs="+", choices=ARMS, default=list(ARMS), help="by default, all")
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2], help="by default, all that an arm has")
    parser.add_argument("--until", choices=("train", "valid", "test"), default="test", help="the last step to take")
    options = parser.parse_args()
    billboard = require(options.data, "billboard")

    runs = {}
    for name in options.arms:
        seeds = [seed for seed in options.seeds if seed < ARMS[name].seeds]
        runs[name] = [_train(name, seed, billboard, options.work) for seed in seeds]

    def table_of(part: str) -> str:
        models = {name: [chordnet.load(run, "cpu") for run in own] for name, own in runs.items() if own}
        return table({name: [score_folder(billboard / part, model) for model in own] for name, own in models.items()})

    if options.until != "train":
        print(f"On validation:\n\n{table_of('valid')}")
    if options.until == "test":
        publish("scarce-labels", table_of("test"))


if __name__ == "__main__":
    main()
