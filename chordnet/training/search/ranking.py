"""The table that ranks the runs of a grid or sweep."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from chordnet.training.search.results import COMPLETE, FAILED, Results

_UNFINISHED_SCORE = -1  # sorts below every real score, which is from 0 to 1


class Ranked(NamedTuple):
    """One run of a grid, or one trial of a sweep.

    Attributes:
        score: Its objective on the validation songs, from 0 to 1, or None if it did not finish.
        folder: Its folder.
        settings: The overrides that set it apart from the other runs.
    """

    score: float | None
    folder: str
    settings: str


def ranking(runs: Sequence[Ranked], columns: Mapping[str, Sequence[str]] | None = None) -> str:
    """Return the text of ranking.txt: a row for each run, with the best first and the unfinished ones last.

    ``columns`` adds columns after the score. Under each heading, it has a text for each of ``runs``.
    """
    columns = columns or {}
    widths = {heading: max(map(len, [heading, *texts])) for heading, texts in columns.items()}

    def score_of(index: int) -> float:
        score = runs[index].score
        return _UNFINISHED_SCORE if score is None else score

    headings = "".join(f"{heading:>{width}}  " for heading, width in widths.items())
    lines = [f"rank   valid  {headings}run and settings"]
    for rank, index in enumerate(sorted(range(len(runs)), key=score_of, reverse=True), 1):
        run = runs[index]
        score = "-" if run.score is None else f"{run.score:.4f}"
        cells = "".join(f"{columns[heading][index]:>{width}}  " for heading, width in widths.items())
        lines.append(f"{rank:>4}  {score:>6}  {cells}{run.folder}  {run.settings}")
    return "\n".join(lines) + "\n"


def ranked_trials(results: Results) -> list[Ranked]:
    """Return a row for each trial of a sweep, in the order in which ``results`` has them."""
    rows = []
    for trial in results.trials:
        if trial.state == COMPLETE:
            rows.append(Ranked(results.score(trial), str(trial.folder), trial.described))
        else:
            state = "fail" if trial.state == FAILED else trial.state
            rows.append(Ranked(None, str(trial.folder), f"{trial.described} ({state})"))
    return rows


def trial_ranking(results: Results) -> str:
    """Return a sweep's ranking.txt. Several seeds add their standard deviation, and each further objective a column."""
    # Trials with one score keep this order, so the winner is in the first row.
    trials = [*results.best_first, *(trial for trial in results.trials if trial.state != COMPLETE)]

    columns = {}
    if any(trial.spread is not None for trial in trials):
        columns["sd"] = ["-" if trial.spread is None else f"{trial.spread:.4f}" for trial in trials]
    for objective in results.objectives[1:]:
        digits = 4 if objective.metrics else 0
        values = [trial.values.get(objective.name) for trial in trials]
        columns[objective.name] = ["-" if value is None else f"{value:.{digits}f}" for value in values]
    if results.front:
        columns["front"] = ["yes" if trial.number in results.front else "-" for trial in trials]

    return ranking(ranked_trials(dataclasses.replace(results, trials=trials)), columns)
