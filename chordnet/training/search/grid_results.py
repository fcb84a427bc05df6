"""A finished grid in the form of a sweep's results. Runs that differ only in their seed are one point."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from chordnet.training.config import Config
from chordnet.training.overrides import key_of
from chordnet.training.search.objectives import MONITOR, SIZE, count_weights, read_objectives
from chordnet.training.search.ranking import Ranked
from chordnet.training.search.results import COMPLETE, FAILED, SEARCH, Axis, Results, Trial, measure_gain


def _settings(varied: Sequence[str]) -> dict[str, str]:
    """The varied values by key, without the seed, unless that is all that varies."""
    settings = {key_of(override): override.partition("=")[2] for override in varied}
    return {key: value for key, value in settings.items() if key != "seed"} or settings


def _point(number: int, settings: dict[str, str], config: Config, runs: Sequence[Ranked]) -> Trial:
    """A point is complete only with all its seeds, since the mean of the lucky ones would flatter it."""
    folders = [Path(run.folder) for run in runs]
    point = Trial(number, FAILED, folders[0], folders, settings, params=settings, values={}, seed_scores=[])

    scores = [run.score for run in runs if run.score is not None]
    if len(scores) < len(runs):
        unfinished = ", ".join(run.folder for run in runs if run.score is None)
        return dataclasses.replace(point, error=f"{unfinished} did not finish; the command or its job printed why")

    values = {MONITOR: float(np.mean(scores)), SIZE: count_weights(config)}
    return dataclasses.replace(point, state=COMPLETE, values=values, seed_scores=scores)


def grid_results(
    root: Path, varied: Sequence[Sequence[str]], configs: Sequence[Config], runs: Sequence[Ranked]
) -> Results:
    """Gather a grid's runs into points, and measure the best one's gain over the first.

    Args:
        root: The grid's folder.
        varied: For each run, those of its overrides that differ between runs.
        configs: Each run's config.
        runs: Each run's row of the ranking. A point has the number of its first run.
    """
    settings = [_settings(overrides) for overrides in varied]
    points = []
    for number, own in enumerate(settings):
        if settings.index(own) == number:
            seeds = [run for run, other in zip(runs, settings, strict=True) if other == own]
            points.append(_point(number, own, configs[number], seeds))

    axes = [Axis(key, choices=tuple(dict.fromkeys(own[key] for own in settings))) for key in settings[0]]
    objectives = read_objectives([MONITOR], configs[0])
    first = points[0]
    results = Results("grid", root, objectives, axes, points, baseline=first if first.state == COMPLETE else None)

    winner = results.winner
    if winner is None or results.baseline in (None, winner):
        return results

    # The points may have run on other machines, whose devices are not here.
    gain, note = measure_gain(winner.runs, first.runs, objectives[0].metrics, "valid", device="auto")
    return dataclasses.replace(results, gains={SEARCH: gain} if gain else {}, notes=[note] if note else [])
