"""The table that ranks the runs of a grid or sweep."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

_UNFINISHED_SCORE = -1  # sorts below every real score, which is from 0 to 1


class Ranked(NamedTuple):
    """One run of a grid or sweep.

    Attributes:
        score: Its objective on the validation songs, from 0 to 1, or None if it did not finish.
        folder: Its folder.
        settings: The overrides that set it apart from the other runs.
    """

    score: float | None
    folder: str
    settings: str


def ranking(runs: Sequence[Ranked]) -> str:
    """Return the text of ranking.txt: a row for each run, with the best first and the unfinished ones last."""
    best_first = sorted(runs, key=lambda run: _UNFINISHED_SCORE if run.score is None else run.score, reverse=True)

    lines = ["rank   valid  run and settings"]
    for rank, run in enumerate(best_first, 1):
        score = "-" if run.score is None else f"{run.score:.4f}"
        lines.append(f"{rank:>4}  {score:>6}  {run.folder}  {run.settings}")
    return "\n".join(lines) + "\n"
