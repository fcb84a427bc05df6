"""The base class of callbacks, and what their hooks are given."""

from __future__ import annotations

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from chordnet.training.state import Progress


class Step(NamedTuple):
    """What one gradient step measured.

    Attributes:
        stage: The name of its stage.
        epoch: Its epoch in that stage, counted from 1.
        number: Its place among all the steps of the run, counted from 1.
        loss: The mean loss of a frame of its batch.
        learning_rate: The network's, with the schedule applied. With a fixed front end, it is the HMM's.
        gradient_norm: The norm of the whole gradient, before clipping.
        throughput: Seconds of music trained on in a second, by all processes together. It is the mean over the steps
            that are delivered together.
    """

    stage: str
    epoch: int
    number: int
    loss: float
    learning_rate: float
    gradient_norm: float
    throughput: float


@dataclass(frozen=True)
class ActiveRun:
    """A run in progress, as a callback sees it.

    Attributes:
        model: The model that is being trained, on its device and in evaluation mode. Do not change its weights.
        config: The run's whole config, as in its config.yaml.
        path: The run's folder.
        parent: The folder of the sweep, grid or cross-validation that the run is part of, or None.
        is_resumed: Whether the run goes on from a saved state.
    """

    model: Any = field(repr=False)
    config: dict[str, Any] = field(repr=False)
    path: Path
    parent: Path | None
    is_resumed: bool
    _progress: Progress = field(repr=False)

    @property
    def stage(self) -> str:
        """``pretrain``, ``hmm``, ``joint``, ``rhythm``, ``form`` or ``self_training``; or empty between them."""
        return self._progress.stage

    @property
    def epoch(self) -> int:
        """The number of epochs that the stage has finished."""
        return self._progress.epoch

    @property
    def steps(self) -> int:
        """The number of gradient steps that the run has taken, in all its stages."""
        return self._progress.total_steps

    @property
    def history(self) -> list[dict[str, Any]]:
        """The record of each validation so far, including those from before a resume."""
        return list(self._progress.history)

    def end_stage(self) -> None:
        """End the stage early, at its best epoch, and go on to the next. An epoch that is cut short is validated."""
        self._progress.stage_is_ended = True

    def stop(self) -> None:
        """End the stage, and leave out all later gradient steps. The run still scores and writes its model.

        If the HMM has not been fitted yet, that is still done, since the model would be useless without it.
        """
        self.end_stage()
        self._progress.run_is_stopped = True


class Callback:
    """Code that a run calls at fixed points. Derive from this class, and define the hooks that you need.

    Pass an instance to ``chordnet.train`` or ``chordnet.sweep``. Or register the class in the group ``callback``, and
    name it in ``trainer.callbacks``; the keywords of its constructor are then the config keys ``callback.NAME.KEY``.
    A constructor is also called just to check those settings, so files and connections are opened in ``on_run_start``.

    Of several processes, only rank 0 calls the hooks. An exception in a hook ends the run, which can then be resumed.

    Examples:
        >>> import chordnet
        >>> class GoodEnough(chordnet.Callback):
        ...     def on_validation(self, run, record):
        ...         if record["valid"].get("majmin", 0) > 0.3:
        ...             print("stopping after", run.stage, run.epoch)
        ...             run.stop()
        >>> small = ["experiment=gaussian_hmm", "data.clips=12", "data.seconds=6", "trainer.report=false"]
        >>> run = chordnet.train(*small, "hmm.epochs=5", callbacks=[GoodEnough()])
        stopping after hmm 1
    """

    def on_run_start(self, run: ActiveRun) -> None:
        """Act when the songs have been read. This is called at every start and resume, after ``load_state_dict``."""

    def on_stage_start(self, run: ActiveRun) -> None:
        """Act when a stage begins. This is not called again when a stage resumes or gets more epochs."""

    def on_step(self, run: ActiveRun, step: Step) -> None:
        """Act on a gradient step.

        Reading a number from a GPU makes it wait, so steps are delivered up to ten at a time, each once and in order.
        ``run.model`` has the weights from after the last of them.
        """

    def on_validation(self, run: ActiveRun, record: dict[str, Any]) -> None:
        """Act on an epoch's validation. ``run.model`` has the weights that were validated.

        Args:
            run: The run.
            record: The line of metrics.jsonl: ``stage``, ``epoch``, ``train_loss``, the scores from 0 to 1 in
                ``valid``, and the ``merit`` that picks the best epoch. Epoch 0 is the model that a stage starts from.
        """

    def on_stage_end(self, run: ActiveRun, scores: dict[str, float]) -> None:
        """Act when a stage has ended. ``run.model`` has the weights that it kept, and ``scores`` are theirs."""

    def on_run_end(self, run: ActiveRun, metrics: dict[str, Any]) -> None:
        """Act when the model and the report have been written. ``metrics`` is the content of metrics.json."""

    def on_exception(self, run: ActiveRun, error: BaseException) -> None:
        """Act, in place of ``on_run_end``, when an error, a signal or a sweep's pruner ends the run."""

    def state_dict(self) -> dict[str, Any]:
        """Return what to save with the resume state. Each value is a tensor, or something that JSON can hold."""
        return {}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Take back what ``state_dict`` returned, with its tensors on the CPU. Only a resumed run calls this."""
