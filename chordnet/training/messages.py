"""What a run prints while it trains."""

from __future__ import annotations

import time
from collections.abc import Mapping
from typing import Any


def duration(seconds: float) -> str:
    """Write a length of time as people say it, such as ``8.2 s``, ``12 min`` or ``3.5 h``."""
    if seconds < 10:
        return f"{seconds:.1f} s"
    if seconds < 120:
        return f"{seconds:.0f} s"
    if seconds < 90 * 60:
        return f"{seconds / 60:.0f} min"
    return f"{seconds / 3600:.1f} h"


def scores_text(scores: Mapping[str, float]) -> str:
    """List validation scores in percent, as in ``majmin 86.4%, sevenths 75.8%``. A loss is no share of anything."""
    texts = [f"{name} {value:.4f}" if name == "loss" else f"{name} {value:.1%}" for name, value in scores.items()]
    return ", ".join(texts)


def epoch_text(record: Mapping[str, Any], epochs: int, *, is_best: bool) -> str:
    """Describe the ``record`` of a validation in a stage of at most so many ``epochs``."""
    heading = f"{record['stage']} epoch {record['epoch']}/{epochs}"
    loss = "" if record["train_loss"] is None else f"loss {record['train_loss']:.4f}, "
    best = " (best)" if is_best and record["epoch"] else ""
    return f"{heading}: {loss}valid {scores_text(record['valid'])}{best}"


class EpochTimer:
    """Times one epoch, from the moment at which it is made."""

    def __init__(self) -> None:
        self._began = time.perf_counter()
        self._lap_began = self._began
        self._step_seconds = 0.0
        self._share_of_steps = 1.0

    def start_steps(self, share_left: float) -> None:
        """Note that the gradient steps begin. In a resumed epoch, only a share of them from 0 to 1 is left."""
        self._lap_began = time.perf_counter()
        self._share_of_steps = share_left

    def lap(self) -> float:
        """Return the seconds since the last lap, or since the steps began."""
        now = time.perf_counter()
        seconds = now - self._lap_began
        self._lap_began = now
        self._step_seconds += seconds
        return seconds

    def text(self, epochs_left: int) -> str:
        """Say how long the epoch has taken, and how long so many more will take."""
        seconds = time.perf_counter() - self._began
        if not epochs_left or not self._share_of_steps:
            return duration(seconds)

        before_resume = self._step_seconds * (1 / self._share_of_steps - 1)
        return f"{duration(seconds)}, {duration(epochs_left * (seconds + before_resume))} left in this stage"
