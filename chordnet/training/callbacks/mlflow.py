"""Tracking a run with MLflow."""

from __future__ import annotations

import contextlib
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from chordnet.errors import import_extra, warn
from chordnet.registry import register
from chordnet.training.callbacks.base import ActiveRun
from chordnet.training.callbacks.tracker import (
    FAILED,
    FINISHED,
    STOPPED,
    Point,
    Tracker,
    default_name,
    group_name,
    shared_config,
)
from chordnet.training.config import flatten

_STATUS = {FINISHED: "FINISHED", STOPPED: "KILLED", FAILED: "FAILED"}
_RETRIES_VARIABLE = "MLFLOW_HTTP_REQUEST_MAX_RETRIES"
_CREDENTIALS = re.compile(r"(?<=://)[^/]*@")  # as in postgresql://user:password@host


@contextlib.contextmanager
def _few_retries() -> Iterator[None]:
    """By default, MLflow tries a dead server for minutes, in which nothing would be trained."""
    if _RETRIES_VARIABLE in os.environ:
        yield
        return

    os.environ[_RETRIES_VARIABLE] = "1"
    try:
        yield
    finally:
        os.environ.pop(_RETRIES_VARIABLE, None)


@register("callback", "mlflow")
class MLflow(Tracker):
    """Sends a run to MLflow. It uses a client of its own, and leaves alone any run that the caller has begun.

    Args:
        uri: The tracking server or database. By default it is MLflow's own choice: ``$MLFLOW_TRACKING_URI``, or else
            a store in the working directory.
        experiment: The experiment's name. By default it is ``$MLFLOW_EXPERIMENT_NAME``, or else ``chordnet``.
        name: The run's name. By default it is that of its folder.
    """

    title = "MLflow"

    def __init__(self, *, uri: str = "", experiment: str = "", name: str = "") -> None:
        super().__init__()
        import_extra("mlflow", "mlflow")
        self.uri = uri
        self.experiment = experiment or os.environ.get("MLFLOW_EXPERIMENT_NAME") or "chordnet"
        self.name = name

    @_few_retries()
    def open(self, run: ActiveRun) -> str:
        """Go on with the run or create it, and send the config as its parameters."""
        from mlflow import MlflowClient

        self._run = run
        self._client = MlflowClient(self.uri or None)
        tracked = self._reopen() or self._create(run)
        self.run_id = tracked.info.run_id
        self._send_config(run, tracked.data.params)

        address = _CREDENTIALS.sub("", self._client.tracking_uri)
        return f"run {tracked.info.run_name} ({self.run_id}) in {address}"

    @_few_retries()
    def send(self, points: Sequence[Point]) -> None:
        """Log each value as a metric."""
        from mlflow.entities import Metric

        metrics = []
        for point in points:
            milliseconds = round(1000 * point.time)
            metrics += [Metric(name, value, milliseconds, point.position) for name, value in point.values.items()]
        self._client.log_batch(self._tracked_id, metrics, synchronous=True)

    @_few_retries()
    def send_results(self, scores: Mapping[str, float], files: Sequence[Path]) -> None:
        """Log the scores as metrics, and the files as artifacts."""
        for name, score in scores.items():
            self._client.log_metric(self._tracked_id, name, score, step=self._run.steps, synchronous=True)
        for file in files:
            self._client.log_artifact(self._tracked_id, str(file))

    @_few_retries()
    def close(self, outcome: str) -> None:
        """Set the run's status."""
        self._client.set_terminated(self._tracked_id, _STATUS[outcome])

    @property
    def _tracked_id(self) -> str:
        assert self.run_id is not None
        return self.run_id

    def _reopen(self) -> Any:
        """The run that ``run_id`` names, set running again. It is None if there is none to go on with."""
        from mlflow.exceptions import MlflowException

        if self.run_id is None:
            return None

        try:
            tracked = self._client.get_run(self.run_id)
        except MlflowException as error:
            if error.error_code != "RESOURCE_DOES_NOT_EXIST":
                raise
            tracked = None

        if tracked is None or tracked.info.lifecycle_stage == "deleted":
            warn(f"MLflow's store does not have the run {self.run_id} that this one began as, so a new one begins")
            self.begin_anew()
            return None

        self._client.update_run(self.run_id, "RUNNING")
        return tracked

    def _create(self, run: ActiveRun) -> Any:
        tags = {"run_dir": str(run.path.resolve())}
        if group := group_name(run):
            tags["group"] = group
        return self._client.create_run(self._experiment_id(), tags=tags, run_name=self.name or default_name(run))

    def _experiment_id(self) -> str:
        from mlflow.exceptions import MlflowException

        if experiment := self._client.get_experiment_by_name(self.experiment):
            return experiment.experiment_id

        try:
            return self._client.create_experiment(self.experiment)
        except MlflowException:
            # Another worker of the sweep may have just created it.
            if experiment := self._client.get_experiment_by_name(self.experiment):
                return experiment.experiment_id
            raise

    def _send_config(self, run: ActiveRun, sent: Mapping[str, str]) -> None:
        """MLflow refuses to change a parameter, so a value that a resume has changed becomes a tag."""
        from mlflow.entities import Param, RunTag

        texts = {key: str(value) for key, value in flatten(shared_config(run))}
        new = [Param(key, text) for key, text in texts.items() if key not in sent]
        changed = [RunTag(key, text) for key, text in texts.items() if key in sent and sent[key] != text]
        self._client.log_batch(self._tracked_id, params=new, tags=changed, synchronous=True)
