"""The table that ranks the runs of a grid or sweep."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple


class Ranked(NamedTuple):
    """``score`` is on validation data; None for a run that did not finish."""

    score: float | None
    folder: str
    settings: str


def ranking(runs: Sequence[Ranked]) -> str:
    ordered = sorted(runs, key=lambda run: -1 if run.score is None else run.score, reverse=True)
    rows = [
        f"{rank:>4}  {'-' if run.score is None else f'{run.score:.4f}':>6}  {run.folder}  {run.settings}"
        for rank, run in enumerate(ordered, 1)
    ]
    return "\n".join(["rank   valid  run and settings", *rows, ""])
