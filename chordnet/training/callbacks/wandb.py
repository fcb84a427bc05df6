"""Tracking a run with Weights & Biases."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from pathlib import Path

from chordnet.errors import UsageError, import_extra
from chordnet.registry import register
from chordnet.training.callbacks.base import ActiveRun
from chordnet.training.callbacks.tracker import FAILED, Point, Tracker, default_name, group_name, shared_config


@register("callback", "wandb")
class WeightsAndBiases(Tracker):
    """Sends a run to Weights & Biases. It leaves alone any run that the caller has begun.

    A setting that is left empty is taken from the library's own variable, such as ``$WANDB_PROJECT``, if that is set.

    Args:
        project: The project's name. By default it is ``chordnet``.
        entity: The user or team.
        name: The run's name. By default it is that of its folder.
        tags: Words to find the run by.
        offline: Whether only to write files, which ``wandb sync`` uploads later.
    """

    title = "Weights & Biases"

    def __init__(
        self, *, project: str = "", entity: str = "", name: str = "", tags: Sequence[str] = (), offline: bool = False
    ) -> None:
        super().__init__()
        import_extra("wandb", "wandb")
        if not all(isinstance(tag, str) for tag in tags):
            raise UsageError(f"tags must be a list of words, not {tags!r}")

        self.project = project or os.environ.get("WANDB_PROJECT") or "chordnet"
        self.entity = entity
        self.name = name or os.environ.get("WANDB_NAME")
        self.tags = list(tags)
        self.offline = offline

    def open(self, run: ActiveRun) -> str:
        """Go on with the run or create it, and send the config. The library's files go into the run's folder."""
        import wandb

        self._tracked = wandb.init(
            id=self.run_id,
            resume="allow" if self.run_id else None,
            project=self.project,
            entity=self.entity or None,
            name=self.name or default_name(run),
            group=os.environ.get("WANDB_RUN_GROUP") or group_name(run),
            tags=self.tags or None,
            mode="offline" if self.offline else None,
            dir=os.environ.get("WANDB_DIR") or run.path,
            reinit="create_new",
        )
        self.run_id = self._tracked.id
        self._curves: set[str] = set()

        # A resume may have changed some values, such as the number of epochs.
        self._tracked.config.update(shared_config(run), allow_val_change=True)
        return str(Path(self._tracked.dir).parent if self._tracked.offline else self._tracked.url)

    def send(self, points: Sequence[Point]) -> None:
        """Log each point as a row, with its step or epoch as the horizontal axis of its curves.

        The library's own step only counts the rows. It refuses to go back, which a run does after it was killed.
        """
        for point in points:
            for name in point.values.keys() - self._curves:
                self._tracked.define_metric(name, step_metric=point.axis)
                self._curves.add(name)
            self._tracked.log(point.values | {point.axis: point.position})

    def send_results(self, scores: Mapping[str, float], files: Sequence[Path]) -> None:
        """Put the scores into the run's summary, and the files into an artifact of the type ``model``."""
        import wandb

        self._tracked.summary.update(dict(scores))

        artifact = wandb.Artifact(f"model-{self.run_id}", type="model")
        for file in files:
            artifact.add_file(str(file))
        self._tracked.log_artifact(artifact)

    def close(self, outcome: str) -> None:
        """Finish the run. The library has no state for one that was stopped, so the summary has the ``outcome``."""
        self._tracked.summary["outcome"] = outcome
        self._tracked.finish(exit_code=1 if outcome == FAILED else 0)
