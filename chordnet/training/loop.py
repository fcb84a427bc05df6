"""The loop that runs a stage: steps, validation, early stopping, checkpoints."""

from __future__ import annotations

import contextlib
import json
import math
import sys
import time
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from torch import Tensor, nn
from tqdm import tqdm

from chordnet.errors import ChordnetError
from chordnet.io.files import write_file
from chordnet.training import messages
from chordnet.training import step as steps
from chordnet.training.callbacks.base import ActiveRun, Callback, Step
from chordnet.training.callbacks.dispatch import CallbackList, Listener, ListenerCallback
from chordnet.training.config import Config
from chordnet.training.job import BaseJob
from chordnet.training.messages import EpochTimer
from chordnet.training.optimiser import Optimiser, schedule
from chordnet.training.run_folder import RunFolder
from chordnet.training.signals import Signals
from chordnet.training.stages import BaseStage, Scores
from chordnet.training.state import Progress, State, load_state, save_state
from chordnet.training.step_records import TakenStep, as_steps, plan_step, read_from_device, weights_are_finite

_SYNC_EVERY = 10  # steps between looks at the loss, each of which waits for the device and the other ranks


def _copy_weights(module: nn.Module) -> dict[str, Tensor]:
    return {name: tensor.clone() for name, tensor in module.state_dict().items()}


class Trainer:
    """Runs the stages of one job, and resumes from the state in its folder if there is one.

    Whenever no gradient steps are being taken, the saved state is the latest that a run can resume from.

    Args:
        job: The model, its data and its settings.
        folder: Where the checkpoints and the history go.
        listeners: Each is called on rank 0 with the record of every validation.
        signals: The handler that holds stop signals back until the state is saved.
        callbacks: Their hooks are called on rank 0, before the listeners.
        config: The run's whole config, for the callbacks.
        parent: The folder of the sweep, grid or cross-validation that the run is part of, for the callbacks.

    Attributes:
        progress: How far the run has come.
        best: The weights that have validated best in the current stage.
        average: The running average of the weights, which is empty in a stage that keeps none.
        optimiser: The current stage's, or None if it takes no gradient steps.
        criterion: The current stage's.
    """

    def __init__(
        self,
        job: BaseJob,
        folder: RunFolder,
        listeners: Sequence[Listener] = (),
        signals: Signals | None = None,
        *,
        callbacks: Sequence[Callback] = (),
        config: Config | None = None,
        parent: Path | None = None,
    ) -> None:
        self.job = job
        self.model = job.model
        self.group = job.group
        self.settings = job.settings.trainer
        self.folder = folder
        self.listeners = listeners
        self.signals = signals or Signals()

        self.optimiser: Optimiser | None = None
        self.criterion = nn.Module()

        resumed = self.group.on_rank_zero(lambda: load_state(folder.last) if folder.last.exists() else None)
        self._initial_state = resumed or State(Progress(), weights={}, best={}, optimiser={})
        self.progress = self._initial_state.progress
        self.best = self._initial_state.best
        self.average = {name: tensor.to(self.model.device) for name, tensor in self._initial_state.average.items()}
        self._latest: Mapping[str, Tensor] = {}
        self._earlier = self._initial_state.earlier
        if resumed:
            self.model.load_state_dict(resumed.weights)
            where = f" at {self.progress.stage}, epoch {self.progress.epoch + 1}" if self.progress.stage else ""
            self._log(f"resuming the run in {folder.path}{where}")

        every_callback = [*callbacks, *map(ListenerCallback, listeners)]
        self._callbacks = CallbackList(every_callback if self.group.is_rank_zero else [])
        self._active_run = ActiveRun(self.model, config or {}, folder.path, parent, bool(resumed), self.progress)
        self._saved_at = time.monotonic()

    def run_all(self, stages: Sequence[BaseStage], finish: Callable[[], dict[str, Any]]) -> dict[str, Any]:
        """Run the stages and then ``finish``, between the callbacks' first and last hooks.

        ``finish`` writes the run's results, and returns the metrics, which this returns too.
        """
        try:
            self._start_callbacks()
            for stage in stages:
                self.run(stage)

            metrics = finish()
            self._call_hook(self._callbacks.on_run_end, metrics)
        except BaseException as error:
            self._callbacks.on_exception(self._active_run, error)
            raise
        return metrics

    def run(self, stage: BaseStage) -> Scores:
        """Run or resume a stage, leave the model at its best weights, and return the stage's summary.

        A stage that the run has already finished is not run again. After a callback has stopped the run, one with
        gradient steps is left out, and its summary is empty.
        """
        self.model.eval()
        if stage.name in self.progress.stages:
            return self.progress.stages[stage.name]
        if self.progress.run_is_stopped and self.progress.stage != stage.name and stage.learning_rates():
            return {}

        self.optimiser = stage.optimiser()
        self.criterion = stage.criterion
        if self.progress.stage == stage.name:
            self._resume_stage()
        else:
            self._start_stage(stage)

        if self.optimiser:
            with steps.objective_of(stage, self.optimiser) as objective:
                self._run_epochs(stage, objective)
        else:
            self._run_epochs(stage, objective=None)

        self._finish_stage(stage)
        return self.progress.stages[stage.name]

    # A stage

    def _resume_stage(self) -> None:
        self.criterion.load_state_dict(self._initial_state.criterion)
        if self.optimiser:
            self.optimiser.restore(self._initial_state.optimiser)

    def _start_stage(self, stage: BaseStage) -> None:
        self.progress.begin_stage(stage.name)
        self.average = {}
        self._latest = {}
        self._call_hook(self._callbacks.on_stage_start)

        if stage.keeps_start:
            self._validate(stage, train_loss=None, timer=EpochTimer())
        stage.start(self.progress.notes)
        self._save()

    def _has_epochs_left(self, stage: BaseStage) -> bool:
        progress = self.progress
        # A stage that a callback ends still validates the steps that it took, and must have some epoch to keep.
        is_ended = progress.stage_is_ended and progress.step == 0 and progress.best is not None
        return progress.epoch < stage.limits.epochs and progress.stale < stage.limits.patience and not is_ended

    def _run_epochs(self, stage: BaseStage, objective: nn.Module | None) -> None:
        """Run epochs until the stage's limit, until patience runs out, or until the stage or a callback ends it."""
        progress = self.progress
        while self._has_epochs_left(stage):
            timer = EpochTimer()
            train_loss = None
            if objective is not None:
                train_loss = self._take_steps(stage, objective, timer)

            keep_epoch = stage.after_steps(progress.epoch, progress.notes)
            if not keep_epoch:
                return
            self._require_finite(bool(weights_are_finite(self.model)))

            progress.epoch += 1
            progress.step = 0
            progress.loss_sum = 0.0
            self._validate(stage, train_loss, timer)
            self._save()

        if progress.epoch < stage.limits.epochs:
            by_patience = f"{progress.stale} epochs in a row gained nothing ({stage.name}.patience)"
            cause = "a callback asked for that" if progress.stage_is_ended else by_patience
            self._log(f"{stage.name} ends early, since {cause}")

    def _finish_stage(self, stage: BaseStage) -> None:
        """The saved state keeps the last epoch's weights and optimiser too, in case the stage is given more epochs."""
        self._latest = _copy_weights(self.model)
        self.model.load_state_dict(self.best)
        stage.finish()
        summary = self._unless_earlier_was_better(stage, stage.summary())
        self.progress.stages[stage.name] = summary
        self._call_hook(self._callbacks.on_stage_end, summary)

        self.progress.stage = ""
        self._save()

    def _unless_earlier_was_better(self, stage: BaseStage, summary: Scores) -> Scores:
        """If more epochs have gained nothing, go back to the model that the stage first ended with, and its summary."""
        earlier_scores = self.progress.earlier_scores
        earlier_weights = self._earlier
        self.progress.earlier_scores = None
        self._earlier = {}
        if earlier_scores is None or stage.merit(summary) > stage.merit(earlier_scores):
            return summary

        self._log(f"the further epochs of {stage.name} gave no better model, so the earlier one is kept")
        self.model.load_state_dict(earlier_weights)
        return earlier_scores

    # An epoch's gradient steps

    def _take_steps(self, stage: BaseStage, objective: nn.Module, timer: EpochTimer) -> float:
        """Take the rest of this epoch's gradient steps, and return the epoch's mean loss."""
        assert self.optimiser is not None
        progress = self.progress
        tracks = stage.training_tracks(progress.epoch, progress.notes)
        stage.before_steps(tracks)

        epoch_seed = [stage.seed, progress.epoch, *stage.name.encode()]
        batches = self.job.plan(tracks, epoch_seed)
        epoch_steps = len(batches)
        remaining = [
            plan_step(number, batches[number], self.group, self.settings.accumulate)
            for number in range(progress.step, epoch_steps)
        ]
        to_load = [crops for step in remaining for crops in step.micro_batches]

        title = f"{stage.name} {progress.epoch + 1}/{stage.limits.epochs}"
        peak_rate = next(iter(stage.learning_rates().values()), math.nan)
        taken: list[TakenStep] = []
        with (
            self.signals.deferred(),
            contextlib.closing(self.job.load(tracks, to_load, augmented=True)) as loader,
            self.group.progress(None, title, epoch_steps, progress.step) as bar,
        ):
            objective.train()
            timer.start_steps(share_left=len(remaining) / epoch_steps)
            for step in remaining:
                # A signal may add a synchronisation. The steps end at a regular one, as those of an unbroken run do.
                if progress.stage_is_ended and progress.step and progress.step % _SYNC_EVERY == 0:
                    break

                loaded = [next(loader) for _ in step.micro_batches]
                # The schedule is read in the middle of the step, so that no step has a learning rate of 0.
                stage_done = (progress.epoch + (step.number + 0.5) / epoch_steps) / stage.limits.epochs
                steps.seed_step(self.model.device, [*epoch_seed, step.number, self.group.rank])
                loss = steps.gradient_step(stage, self.optimiser, loaded, step.frames, stage_done, objective)

                rate = peak_rate * schedule(self.settings.schedule, self.settings.warmup, stage_done)
                taken.append(TakenStep(loss, self.optimiser.gradient_norm, rate, step.frames))
                progress.step = step.number + 1
                progress.total_steps += 1
                if stage.average_epochs:
                    self._update_average(stage.average_epochs, epoch_steps)
                bar.update()

                is_last = progress.step == epoch_steps
                # Several ranks must all synchronise at the same step, so only a lone one heeds a signal at once.
                is_signalled = bool(self.signals.pending) and self.group.size == 1
                if is_last or is_signalled or progress.step % _SYNC_EVERY == 0:
                    self._synchronise(taken, objective, timer, must_save=is_last)
                    taken.clear()
                    bar.set_postfix(loss=f"{progress.loss_sum / progress.step:.4f}", refresh=False)
            objective.eval()

        # Each rank's running statistics, as of batch norm, have moved on since the last step began.
        self.group.broadcast([*self.model.state_dict().values(), *self.average.values()])
        return progress.loss_sum / progress.step

    def _update_average(self, average_epochs: float, epoch_steps: int) -> None:
        """The average is a plain mean for its first ``average_epochs``, and an exponential one from then on."""
        steps_taken = self.progress.epoch * epoch_steps + self.progress.step
        window = min(steps_taken, average_epochs * epoch_steps)
        steps.update_average(self.average, self.model.state_dict(), 1 / max(window, 1))

    def _synchronise(self, taken: list[TakenStep], objective: nn.Module, timer: EpochTimer, *, must_save: bool) -> None:
        """Read the latest steps' results, tell the callbacks, save if it is time, and act on any rank's signals."""
        save_is_due = must_save or time.monotonic() - self._saved_at > self.settings.checkpoint_seconds
        readings = read_from_device(taken, self.model, self.group, self.signals.pending, save_is_due)
        self._require_finite(readings.weights_are_finite, *readings.losses)
        for loss in readings.losses:
            self.progress.loss_sum += loss

        throughput = sum(step.frames for step in taken) * self.job.hop_seconds / timer.lap()
        objective.eval()
        self._call_hook(self._deliver_steps, as_steps(taken, readings, self.progress, throughput))
        objective.train()

        if readings.save_is_due or readings.signals:
            self._save()
        self.signals.pass_on(readings.signals)
        timer.lap()  # callbacks and saving do not count against the next steps' throughput

    # Validation

    def _validate(self, stage: BaseStage, train_loss: float | None, timer: EpochTimer) -> None:
        """Validate the weights, or their running average, and keep them if they are the best."""
        latest = _copy_weights(self.model)
        self.model.load_state_dict(self.average or latest)
        scores = stage.validate(self.settings.monitor)
        merit = stage.merit(scores)
        self._require_finite(bool(weights_are_finite(self.model)), merit)
        is_best = self._keep_if_best(merit)

        epoch = self.progress.epoch
        record = {"stage": stage.name, "epoch": epoch, "train_loss": train_loss, "valid": scores, "merit": merit}
        self.progress.history.append(record)
        self.group.on_rank_zero(self._write_history)  # at once, since a pruner may end the run on seeing it

        if self.settings.keep_epochs:
            self.group.on_rank_zero(lambda: self.job.save(self.folder.model_of_epoch(stage.name, epoch)))

        epochs_left = stage.limits.epochs - epoch if epoch and self._has_epochs_left(stage) else 0
        self._log(f"{messages.epoch_text(record, stage.limits.epochs, is_best=is_best)}; {timer.text(epochs_left)}")
        self._call_hook(self._callbacks.on_validation, record)
        self.model.load_state_dict(latest)

    def _keep_if_best(self, merit: float) -> bool:
        """Any gain makes the model's weights the best, but only one above ``min_delta`` renews patience.

        Returns whether they are the best.
        """
        progress = self.progress
        gain = math.inf if progress.best is None else merit - progress.best
        if gain > self.settings.min_delta:
            progress.stale = 0
        else:
            progress.stale += 1

        if gain > 0:
            progress.best = merit
            self.best = _copy_weights(self.model)
            self.group.on_rank_zero(lambda: self.job.save(self.folder.best))
        return gain > 0

    # Callbacks

    def _start_callbacks(self) -> None:
        saved = self._initial_state

        def start(run: ActiveRun) -> None:
            self._callbacks.load_state_dict(dict(saved.callbacks))
            self._callbacks.on_run_start(run)

            # A tracker that is new to the run must keep its name for it, even if there is nothing left to train.
            if run.is_resumed and (states := self._callbacks.state_dict()):
                save_state(self.folder.last, saved._replace(callbacks=states))

        self._call_hook(start)

    def _deliver_steps(self, run: ActiveRun, delivered: list[Step]) -> None:
        for step in delivered:
            self._callbacks.on_step(run, step)

    def _call_hook(self, hook: Callable[..., None], *arguments: Any) -> None:
        """Call a hook on rank 0, and let all ranks know if it has ended the stage or stopped the run."""
        progress = self.progress

        def call() -> tuple[bool, bool]:
            hook(self._active_run, *arguments)
            return progress.stage_is_ended, progress.run_is_stopped

        progress.stage_is_ended, progress.run_is_stopped = self.group.on_rank_zero(call)

    # Checkpoints and messages

    def _require_finite(self, has_finite_weights: bool, *values: float) -> None:
        """Stop the run if the weights or any of ``values`` are not finite, before that can be saved."""
        if has_finite_weights and all(map(math.isfinite, values)):
            return
        raise ChordnetError(
            f"the loss or the weights are no longer finite in epoch {self.progress.epoch + 1} of stage "
            f"{self.progress.stage}. The last good state is in {self.folder.last.parent}; "
            "try a lower learning rate, or trainer.precision=fp32, in a new run_dir"
        )

    def _save(self) -> None:
        """Have rank 0 write the resume state and the history. Signals wait until it has."""
        with self.signals.deferred():
            self.group.on_rank_zero(self._write_state)
        self._saved_at = time.monotonic()

    def _write_state(self) -> None:
        state = State(
            progress=self.progress,
            weights=self.model.state_dict(),
            best=self.best,
            optimiser=self.optimiser.state() if self.optimiser else {},
            average=self.average,
            criterion=self.criterion.state_dict(),
            callbacks=self._callbacks.state_dict(),
            latest=self._latest,
            earlier=self._earlier,
            model=self.job.describe(),
        )
        save_state(self.folder.last, state)
        self._write_history()

    def _write_history(self) -> None:
        history = "".join(json.dumps(record) + "\n" for record in self.progress.history)
        write_file(self.folder.path / "metrics.jsonl", history)

    def _log(self, message: str) -> None:
        if self.group.is_rank_zero:
            tqdm.write(message, sys.stderr)
