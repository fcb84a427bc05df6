"""The files that a sweep or a grid leaves in its folder, beside its ranking."""

from __future__ import annotations

import os
from collections.abc import Sequence
from pathlib import Path

from chordnet.errors import InputError
from chordnet.io.files import write_file, write_json
from chordnet.training.run_folder import FORMAT_VERSION, read_record
from chordnet.training.search import summary
from chordnet.training.search.results import Results, Trial
from chordnet.training.search.winner import keep_winner

RESULTS_NAME = "results.json"


def write_outputs(results: Results, winner_overrides: Sequence[str]) -> None:
    """Write the winner's files, results.json, summary.txt and report.html.

    Args:
        results: The sweep or grid as it stands.
        winner_overrides: All the overrides of the winner's first run, with their paths quoted.
    """
    from chordnet.training.search.report import search_report  # it imports matplotlib, which workers need not

    folder = results.folder
    if results.winner:
        keep_winner(folder, results.winner.runs[0], winner_overrides)

    write_json(folder / RESULTS_NAME, _as_json(results))
    write_file(folder / "summary.txt", summary.as_text([*summary.findings(results), *summary.pareto_front(results)]))
    write_file(folder / "report.html", search_report(results))


def winning_runs(folder: Path) -> list[Path]:
    """Return the run folder of each seed of the winner in ``folder``. There are none if it has no results.json."""
    record = read_record(folder / RESULTS_NAME)
    if record is None:
        return []

    for trial in record["trials"]:
        if trial["number"] == record["best"]:
            return [folder / run for run in trial["runs"]]
    raise InputError(f"{folder}: none of its trials has finished")


def _trial_as_json(trial: Trial, folder: Path) -> dict[str, object]:
    return {
        "number": trial.number,
        "state": trial.state,
        "runs": [Path(os.path.relpath(run, folder)).as_posix() for run in trial.runs],
        "settings": dict(trial.settings),
        "values": dict(trial.values),
        "seed_scores": list(trial.seed_scores),
        "error": trial.error,
    }


def _as_json(results: Results) -> dict[str, object]:
    return {
        "format_version": FORMAT_VERSION,
        "objectives": [objective.name for objective in results.objectives],
        "best": results.winner.number if results.winner else None,
        "baseline": results.baseline.number if results.baseline else None,
        "front": list(results.front),
        "gains": {name: gain.as_json() for name, gain in results.gains.items()},
        "trials": [_trial_as_json(trial, results.folder) for trial in results.trials],
    }
