"""What a sweep or a grid has found, in the one form from which their tables and reports are written."""

from __future__ import annotations

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from chordnet.errors import ChordnetError
from chordnet.training.kinds import CHORD, kind_of
from chordnet.training.search.gain import Gain, gain_by_song, gain_overall
from chordnet.training.search.objectives import Objective
from chordnet.training.search.saved_runs import SavedRun

COMPLETE = "complete"
PRUNED = "pruned"
FAILED = "failed"
RUNNING = "running"

# The names of a winner's gains.
SEARCH = "search"  # on the songs and with the seeds that chose it
FRESH_SEEDS = "fresh_seeds"  # on the same songs, trained again with other seeds
TEST = "test"  # on the test songs, with those other seeds


class Axis(NamedTuple):
    """A setting that was varied.

    Attributes:
        name: Its key, followed by its branch if it has one.
        choices: Its values as text, or none if it has a range.
        log: Whether its range is searched on a logarithmic scale.
    """

    name: str
    choices: tuple[str, ...] = ()
    log: bool = False


@dataclass(frozen=True)
class Trial:
    """One combination of settings, with its run from each seed.

    Attributes:
        number: Its number, counted from 0.
        state: ``complete``, ``pruned``, ``failed`` or ``running``. A trial whose worker was stopped is ``running``.
        folder: Its folder. With several seeds, a sweep's trial has a run folder for each inside it.
        runs: The run folder of each seed.
        settings: The value of each searched config key.
        params: The same values by the name of their ``Axis``.
        values: If it is complete, the value of each objective by name. A score is the mean over the seeds, from 0 to 1.
        seed_scores: If it is complete, the first objective's score with each seed.
        last_score: If it was pruned, the first objective's score at that epoch, where validation computes it.
        error: If it failed, why.
    """

    number: int
    state: str
    folder: Path
    runs: Sequence[Path] = field(repr=False)
    settings: Mapping[str, Any]
    params: Mapping[str, Any] = field(repr=False)
    values: Mapping[str, float]
    seed_scores: Sequence[float] = field(repr=False)
    last_score: float | None = field(default=None, repr=False)
    error: str = field(default="", repr=False)

    @property
    def described(self) -> str:
        """Its settings, as overrides."""
        return " ".join(f"{key}={value}" for key, value in self.settings.items())

    @property
    def spread(self) -> float | None:
        """The standard deviation of ``seed_scores``, or None without two seeds."""
        return float(np.std(self.seed_scores, ddof=1)) if len(self.seed_scores) > 1 else None

    def history(self) -> list[dict[str, Any]]:
        """Read the record of each validation of its first seed. A trial that never validated has none."""
        path = self.runs[0] / "metrics.jsonl"
        lines = path.read_text(encoding="utf-8").splitlines() if path.exists() else []
        return [json.loads(line) for line in lines]


@dataclass(frozen=True)
class Results:
    """A sweep or a grid as it stands.

    Attributes:
        kind: ``sweep`` or ``grid``.
        folder: Its ``run_dir``.
        objectives: What the trials are judged by. The first is a score, and ranks them.
        axes: The settings that were varied.
        trials: Every trial that has begun, in the order of their numbers.
        front: With several objectives, the numbers of the trials that no other beats or equals in all of them.
        baseline: The trial that the winner's gains are measured from, or None if that was trained apart.
        gains: The winner's gains over the baseline, under the names ``search``, ``fresh_seeds`` and ``test``.
        notes: Sentences on what could not be measured.
    """

    kind: str
    folder: Path
    objectives: Sequence[Objective]
    axes: Sequence[Axis]
    trials: Sequence[Trial]
    front: Sequence[int] = ()
    baseline: Trial | None = None
    gains: Mapping[str, Gain] = field(default_factory=dict)
    notes: Sequence[str] = ()

    @property
    def word(self) -> str:
        """What one of its trials is called."""
        return "trial" if self.kind == "sweep" else "point"

    @property
    def baseline_title(self) -> str:
        """What the winner is compared with."""
        return "the defaults" if self.kind == "sweep" else "the first point"

    def score(self, trial: Trial) -> float:
        """Return a complete trial's value in the first objective."""
        return trial.values[self.objectives[0].name]

    @property
    def best_first(self) -> list[Trial]:
        """The complete trials, from the best down. Of two with one score, the one on the front or the earlier leads."""
        complete = [trial for trial in self.trials if trial.state == COMPLETE]
        return sorted(complete, key=lambda trial: (-self.score(trial), trial.number not in self.front))

    @property
    def winner(self) -> Trial | None:
        """The best trial, or None if none is complete."""
        return next(iter(self.best_first), None)


class MeasuredGain(NamedTuple):
    """A gain if it could be measured, and a sentence on what stood in the way, if anything did."""

    gain: Gain | None
    note: str = ""


def measure_gain(
    folders: Sequence[Path], baseline_folders: Sequence[Path], metrics: Sequence[str], split: str, device: str
) -> MeasuredGain:
    """Measure the gain of some runs over others, song by song where that can be done. Each side has a run a seed."""
    try:
        runs = [SavedRun.read(folder) for folder in folders]
        baselines = [SavedRun.read(folder) for folder in baseline_folders]

        has_same_songs = all(run.songs(split) == runs[0].songs(split) for run in (*runs, *baselines))
        if kind_of(runs[0].config) is not CHORD and has_same_songs:
            overall = [[run.metrics[split] for run in side] for side in (runs, baselines)]
            return MeasuredGain(gain_overall(overall[0], overall[1], metrics))

        by_song = [[run.song_scores(split, device) for run in side] for side in (runs, baselines)]
        gain = gain_by_song(by_song[0], by_song[1], metrics)
    except ChordnetError as error:
        return MeasuredGain(None, f"A gain could not be measured: {error}.")

    if has_same_songs:
        return MeasuredGain(gain)
    return MeasuredGain(gain, f"The runs held out different songs. The gain is on the {gain.songs} that they share.")
