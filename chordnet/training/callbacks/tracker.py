"""What the callbacks for experiment trackers have in common: what they send, and how they survive a failure."""

from __future__ import annotations

import math
import os
import sys
import time
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from chordnet.errors import warn
from chordnet.model.file import MODEL_NAME
from chordnet.training.callbacks.base import ActiveRun, Callback, Step
from chordnet.training.config import Config

# How a tracked run ends.
FINISHED = "finished"
STOPPED = "stopped"  # by a signal or a pruner
FAILED = "failed"

_RESULT_FILES = (MODEL_NAME, "report.html", "metrics.json", "config.yaml")
_STEP_FIELDS = ("loss", "learning_rate", "gradient_norm", "throughput")
_SEND_SECONDS = 5.0  # steps are gathered for this long, and then sent together
_FIRST_PAUSE_SECONDS = 60.0  # after a failure; each further failure doubles it
_LONGEST_REASON = 300  # characters of a library's error


class Point(NamedTuple):
    """Some values at one place on their curves.

    Attributes:
        axis: ``step`` for a gradient step, or ``epoch`` for a validation.
        position: The step's number in the run, or the epoch's in its stage.
        values: Finite numbers by name, such as ``joint/loss``.
        time: When they were measured, in seconds since 1970.
    """

    axis: str
    position: int
    values: dict[str, float]
    time: float


def _point(axis: str, position: int, stage: str, values: Mapping[str, float | None]) -> Point:
    named = {f"{stage}/{name}": value for name, value in values.items() if value is not None and math.isfinite(value)}
    return Point(axis, position, named, time.time())


def _validation_point(record: Mapping[str, Any]) -> Point:
    values = {f"valid_{name}": score for name, score in record["valid"].items()}
    values["train_loss"] = record["train_loss"]
    return _point("epoch", record["epoch"], record["stage"], values)


def _final_scores(metrics: Mapping[str, Any]) -> dict[str, float]:
    scores = {"objective": metrics["objective"]}
    for split in ("valid", "test"):
        scores |= {f"{split}/{name}": score for name, score in metrics[split].items()}
    return scores


def default_name(run: ActiveRun) -> str:
    """Name a run after its folder. A part of a sweep, grid or cross-validation gets a name like ``search/trials/3``."""
    outermost = Path(os.path.abspath(run.parent or run.path))
    return Path(os.path.relpath(run.path, outermost.parent)).as_posix()


def group_name(run: ActiveRun) -> str | None:
    """Return the name of the folder of the run's sweep, grid or cross-validation, or None if it is part of none."""
    return Path(os.path.abspath(run.parent)).name if run.parent else None


def shared_config(run: ActiveRun) -> Config:
    """Return the run's config without the callbacks' own settings, in which an address may hold a password."""
    return {key: value for key, value in run.config.items() if key != "callback"}


class Tracker(Callback):
    """A callback that sends a run to an experiment tracker. A subclass defines the four methods that talk to it.

    If one of those raises an exception, the training goes on. What could not be sent is kept, and is sent when a later
    attempt succeeds. The attempts become rarer, since each may have to wait for a server.

    Attributes:
        title: The tracker's name in messages.
        run_id: The tracker's name for the run, or None before it has one. A resumed run has that of its first start.
    """

    title = "the tracker"
    run_id: str | None
    _waiting: list[Point]
    _pause_seconds: float

    def __init__(self) -> None:
        self._forget_run()

    def open(self, run: ActiveRun) -> str:
        """Go on with the tracked run ``run_id``, or begin one and set ``run_id``. Send the config.

        Returns:
            Where the user finds the tracked run.
        """
        raise NotImplementedError

    def send(self, points: Sequence[Point]) -> None:
        """Add points to the curves."""
        raise NotImplementedError

    def send_results(self, scores: Mapping[str, float], files: Sequence[Path]) -> None:
        """Store the final scores, such as ``test/majmin``, and the model's file, the report and the like."""
        raise NotImplementedError

    def close(self, outcome: str) -> None:
        """End the tracked run as ``finished``, ``stopped`` or ``failed``."""
        raise NotImplementedError

    # Hooks

    def on_run_start(self, run: ActiveRun) -> None:
        """Open the tracked run, and send the validations that it has missed."""
        self._waiting = [_validation_point(record) for record in run.history[self._validations_sent :]]
        self._send_if_due(run)

    def on_step(self, run: ActiveRun, step: Step) -> None:
        """Queue the step's values, and send the queue every few seconds."""
        values = {name: getattr(step, name) for name in _STEP_FIELDS}
        self._waiting.append(_point("step", step.number, step.stage, values))
        if time.monotonic() - self._sent_at > _SEND_SECONDS:
            self._send_if_due(run)

    def on_validation(self, run: ActiveRun, record: dict[str, Any]) -> None:
        """Send the scores, and the steps before them."""
        self._waiting.append(_validation_point(record))
        self._send_if_due(run)

    def on_run_end(self, run: ActiveRun, metrics: dict[str, Any]) -> None:
        """Send the final scores and the run's files, and end the tracked run."""
        files = [run.path / name for name in _RESULT_FILES if (run.path / name).exists()]

        def send_all() -> None:
            self._send_waiting(run)
            self.send_results(_final_scores(metrics), files)

        advice = "The run's own files are complete. Running it again in the same run_dir sends its scores and model"
        self._attempt(send_all, advice)
        self._end(FINISHED)

    def on_exception(self, run: ActiveRun, error: BaseException) -> None:
        """Send what is waiting, and end the tracked run as stopped or failed."""
        self._send_if_due(run)

        # Optuna is an extra, so its exception is known by name.
        is_failure = isinstance(error, Exception) and type(error).__name__ != "TrialPruned"
        self._end(FAILED if is_failure else STOPPED)

    def state_dict(self) -> dict[str, Any]:
        """Return the tracked run's name, and how many of the validations it has."""
        return {"run_id": self.run_id, "validations_sent": self._validations_sent}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Take back what ``state_dict`` returned."""
        self.run_id = state["run_id"]
        self._validations_sent = state["validations_sent"]

    # Sending

    def begin_anew(self) -> None:
        """Give up the tracked run ``run_id``, which the tracker does not have. The next gets all the validations."""
        self.run_id = None
        self._validations_sent = 0

    def _send_if_due(self, run: ActiveRun) -> None:
        if time.monotonic() >= self._paused_until:
            self._attempt(lambda: self._send_waiting(run), "Training goes on, and it will be tried again later")

    def _send_waiting(self, run: ActiveRun) -> None:
        if not self._is_open:
            self._open(run)

        self.send(self._waiting)
        self._validations_sent += sum(point.axis == "epoch" for point in self._waiting)
        self._waiting = []
        self._sent_at = time.monotonic()

    def _open(self, run: ActiveRun) -> None:
        known = self._validations_sent
        place = self.open(run)
        self._is_open = True
        print(f"{self.title}: {place}", file=sys.stderr)

        lost = run.history[self._validations_sent : known]
        self._waiting = [*map(_validation_point, lost), *self._waiting]

    def _attempt(self, action: Callable[[], None], consequence: str) -> None:
        try:
            action()
        except Exception as error:  # a tracker's library can fail in any way
            reason = " ".join(str(error).split())[:_LONGEST_REASON].rstrip(".")
            warn(f"{self.title} failed ({type(error).__name__}: {reason}). {consequence}")
            self._paused_until = time.monotonic() + self._pause_seconds
            self._pause_seconds *= 2
        else:
            self._pause_seconds = _FIRST_PAUSE_SECONDS

    def _end(self, outcome: str) -> None:
        if self._is_open:
            self._attempt(lambda: self.close(outcome), "It may go on showing the run as running")
        self._forget_run()

    def _forget_run(self) -> None:
        """One instance can serve the trials of a sweep in turn, each as a tracked run of its own."""
        self.run_id = None
        self._validations_sent = 0
        self._is_open = False
        self._waiting = []
        self._sent_at = -math.inf
        self._paused_until = -math.inf
        self._pause_seconds = _FIRST_PAUSE_SECONDS
