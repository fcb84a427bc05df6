"""The runs after a search that show what its winner gained.

The defaults are trained if no trial had them. To confirm the winner, it and the defaults are trained again from seeds
that the search did not use. These are ordinary runs, so they score the test songs unless ``trainer.test`` is false.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from chordnet.training.config import Config
from chordnet.training.run_folder import read_record
from chordnet.training.search.results import COMPLETE, FRESH_SEEDS, SEARCH, TEST, Results, Trial, measure_gain
from chordnet.training.search.saved_runs import SavedRun, has_settings_of, is_finished


class PlannedRun(NamedTuple):
    """One run that a sweep trains.

    Attributes:
        folder: Its ``run_dir``.
        settings: Its values of the searched keys, which are none for the defaults.
        seed: Its seed, or None for the one in its config.
        is_trial: Whether it is kept from the test songs, as trials are.
    """

    folder: Path
    settings: Mapping[str, Any]
    seed: int | None
    is_trial: bool = True


def runs_in(folder: Path, settings: Mapping[str, Any], seeds: Sequence[int]) -> list[PlannedRun]:
    """Plan a trial's runs. A single one is ``folder`` itself, and several are ``seed0``, ``seed1`` and so on in it."""
    if len(seeds) == 1:
        return [PlannedRun(folder, settings, seed=None)]
    return [PlannedRun(folder / f"seed{seed}", settings, seed) for seed in seeds]


def trial_with_defaults(trials: Sequence[Trial], default_config: Config) -> Trial | None:
    """Return the first complete trial that trained ``default_config``, if any did."""
    for trial in trials:
        record = read_record(trial.runs[0] / "run.json") if trial.state == COMPLETE else None
        if record and has_settings_of(record["config"], default_config):
            return trial
    return None


class FollowUp:
    """The runs that the winner of ``results`` is measured with.

    Args:
        results: A sweep's, with a winner.
        seeds: Those of each trial.
        fresh_seeds: Those of the confirmation. With none, there is no confirmation.
    """

    def __init__(self, results: Results, seeds: Sequence[int], fresh_seeds: Sequence[int]) -> None:
        assert results.winner is not None
        self.results = results
        self.winner = results.winner
        self.defaults = [] if results.baseline else runs_in(results.folder / "defaults", {}, seeds)

        def confirming(name: str, settings: Mapping[str, Any]) -> list[PlannedRun]:
            folder = results.folder / "confirm" / name
            return [PlannedRun(folder / f"seed{seed}", settings, seed, is_trial=False) for seed in fresh_seeds]

        self.fresh_winner = confirming(f"trial{self.winner.number}", self.winner.settings)
        self.fresh_defaults = confirming("defaults", {})

    def unfinished(self) -> list[PlannedRun]:
        """Return the runs that are still to be trained. There are none if the defaults have won."""
        if self.winner == self.results.baseline:
            return []
        planned = [*self.defaults, *self.fresh_winner, *self.fresh_defaults]
        return [run for run in planned if not is_finished(run.folder)]

    def with_gains(self, device: str) -> Results:
        """Return the results with each gain whose runs have finished, and with a note on those that have not."""
        results = self.results
        if self.winner == results.baseline:
            return results

        unfinished = [run.folder for run in self.unfinished()]
        baseline = results.baseline.runs if results.baseline else [run.folder for run in self.defaults]
        fresh_winner = [run.folder for run in self.fresh_winner]
        fresh_defaults = [run.folder for run in self.fresh_defaults]

        comparisons = {}
        if not set(baseline) & set(unfinished):
            comparisons[SEARCH] = (self.winner.runs, baseline, "valid")
        if fresh_winner and not {*fresh_winner, *fresh_defaults} & set(unfinished):
            comparisons[FRESH_SEEDS] = (fresh_winner, fresh_defaults, "valid")
            if all(SavedRun.read(folder).metrics["test"] for folder in (*fresh_winner, *fresh_defaults)):
                comparisons[TEST] = (fresh_winner, fresh_defaults, "test")

        gains = {}
        notes = []
        for name, (runs, baselines, split) in comparisons.items():
            gain, note = measure_gain(runs, baselines, results.objectives[0].metrics, split, device)
            if gain:
                gains[name] = gain
            if note and note not in notes:
                notes.append(note)

        if unfinished:
            names = ", ".join(folder.relative_to(results.folder).as_posix() for folder in unfinished)
            notes.append(f"A gain over the defaults needs runs that have not finished: {names}.")
        return dataclasses.replace(results, gains=gains, notes=notes)
