"""The loop that runs a stage: steps, validation, early stopping, checkpoints."""

from __future__ import annotations

import contextlib
import json
import math
import sys
import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from tqdm import tqdm

from chordnet.data.plans import LENGTH_COLUMN
from chordnet.errors import ChordnetError
from chordnet.io.files import write_file
from chordnet.training import step as steps
from chordnet.training.job import BaseJob
from chordnet.training.optimiser import Optimiser
from chordnet.training.run_folder import Progress, RunFolder, State, load_state, save_state
from chordnet.training.signals import STOP_SIGNALS, Signals
from chordnet.training.stages import BaseStage, Scores

Listener = Callable[[dict[str, Any]], None]

_SYNC_EVERY = 10  # steps between looks at the loss, each of which waits for the device and the other ranks


class _PlannedStep(NamedTuple):
    """This rank's part in one gradient step."""

    number: int  # within the epoch, from 0
    micro_batches: list[np.ndarray]  # the crops of each forward pass
    frames: float  # of the batch over all ranks, which the summed loss is divided by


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

    Attributes:
        progress: How far the run has come.
        best: The weights that have validated best in the current stage.
        average: The running average of the weights, which is empty in a stage that keeps none.
        optimiser: The current stage's, or None if it takes no gradient steps.
        criterion: The current stage's.
    """

    def __init__(
        self, job: BaseJob, folder: RunFolder, listeners: Sequence[Listener] = (), signals: Signals | None = None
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
        if resumed:
            self.model.load_state_dict(resumed.weights)
            where = f" at {self.progress.stage}, epoch {self.progress.epoch + 1}" if self.progress.stage else ""
            self._log(f"resuming the run in {folder.path}{where}")

        self._saved_at = time.monotonic()

    def run(self, stage: BaseStage) -> Scores:
        """Run or resume a stage, leave the model at its best weights, and return the stage's summary.

        A stage that the run has already finished is not run again.
        """
        self.model.eval()
        if stage.name in self.progress.stages:
            return self.progress.stages[stage.name]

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
        self.progress = Progress(stage.name, history=self.progress.history, stages=self.progress.stages)
        if stage.keeps_start:
            self._validate(stage, train_loss=None)
        stage.start(self.progress.notes)
        self._save()

    def _run_epochs(self, stage: BaseStage, objective: nn.Module | None) -> None:
        """Run epochs until the stage's limit, until patience runs out, or until the stage gives up."""
        progress = self.progress
        while progress.epoch < stage.limits.epochs and progress.stale < stage.limits.patience:
            train_loss = None
            if objective is not None:
                train_loss = self._take_steps(stage, objective)

            keep_epoch = stage.after_steps(progress.epoch, progress.notes)
            if not keep_epoch:
                return
            self._require_finite()

            progress.epoch += 1
            progress.step = 0
            progress.loss_sum = 0.0
            self._validate(stage, train_loss)
            self._save()

    def _finish_stage(self, stage: BaseStage) -> None:
        self.model.load_state_dict(self.best)
        stage.finish()
        self.progress.stages[stage.name] = stage.summary()

        self.progress.stage = ""
        self.optimiser = None
        self.average = {}
        self._save()

    # An epoch's gradient steps

    def _take_steps(self, stage: BaseStage, objective: nn.Module) -> float:
        """Take the rest of this epoch's gradient steps, and return the epoch's mean loss."""
        assert self.optimiser is not None
        progress = self.progress
        tracks = self.job.corpus.train

        epoch_seed = [stage.seed, progress.epoch, *stage.name.encode()]
        batches = self.job.plan(tracks, epoch_seed)
        epoch_steps = len(batches)
        remaining = [self._plan_step(number, batches[number]) for number in range(progress.step, epoch_steps)]
        to_load = [crops for step in remaining for crops in step.micro_batches]

        title = f"{stage.name} {progress.epoch + 1}/{stage.limits.epochs}"
        losses: list[Tensor] = []
        with (
            self.signals.deferred(),
            contextlib.closing(self.job.load(tracks, to_load, augmented=True)) as loader,
            self.group.progress(None, title, epoch_steps, progress.step) as bar,
        ):
            objective.train()
            for step in remaining:
                loaded = [next(loader) for _ in step.micro_batches]
                # The schedule is read in the middle of the step, so that no step has a learning rate of 0.
                stage_done = (progress.epoch + (step.number + 0.5) / epoch_steps) / stage.limits.epochs
                steps.seed_step(self.model.device, [*epoch_seed, step.number, self.group.rank])
                losses.append(steps.gradient_step(stage, self.optimiser, loaded, step.frames, stage_done, objective))

                progress.step = step.number + 1
                if stage.average_epochs:
                    self._update_average(stage.average_epochs, epoch_steps)
                bar.update()

                is_last = progress.step == epoch_steps
                # Several ranks must all synchronise at the same step, so only a lone one heeds a signal at once.
                is_signalled = bool(self.signals.pending) and self.group.size == 1
                if is_last or is_signalled or progress.step % _SYNC_EVERY == 0:
                    self._synchronise(losses, must_save=is_last)
                    losses.clear()
                    bar.set_postfix(loss=f"{progress.loss_sum / progress.step:.4f}", refresh=False)
            objective.eval()

        # Each rank's running statistics, as of batch norm, have moved on since the last step began.
        self.group.broadcast([*self.model.state_dict().values(), *self.average.values()])
        return progress.loss_sum / epoch_steps

    def _plan_step(self, number: int, batch: np.ndarray) -> _PlannedStep:
        """Pick this rank's crops of a batch, and split them into ``trainer.accumulate`` micro-batches."""
        own_crops = batch[self.group.rank :: self.group.size]
        if not len(own_crops):
            # Every rank must take part in every step. This one borrows a crop, and its loss is divided down to 0.
            return _PlannedStep(number, [batch[:1]], frames=math.inf)

        micro_batches = [crops for crops in np.array_split(own_crops, self.settings.accumulate) if len(crops)]
        return _PlannedStep(number, micro_batches, frames=int(batch[:, LENGTH_COLUMN].sum()))

    def _update_average(self, average_epochs: float, epoch_steps: int) -> None:
        """The average is a plain mean for its first ``average_epochs``, and an exponential one from then on."""
        steps_taken = self.progress.epoch * epoch_steps + self.progress.step
        window = min(steps_taken, average_epochs * epoch_steps)
        steps.update_average(self.average, self.model.state_dict(), 1 / max(window, 1))

    def _synchronise(self, losses: list[Tensor], *, must_save: bool) -> None:
        """Add up the latest steps' losses over the ranks, save if it is time, and act on any rank's signals."""
        save_is_due = must_save or time.monotonic() - self._saved_at > self.settings.checkpoint_seconds
        signal_flags = [number in self.signals.pending for number in STOP_SIGNALS]

        # One sum carries the losses and the flags, so that the ranks wait for each other once.
        flags = losses[0].new_tensor([save_is_due, *signal_flags])
        totals = self.group.sum(torch.cat([torch.stack(losses), flags])).tolist()
        step_losses = totals[: len(losses)]
        ranks_due_to_save, *signal_counts = totals[len(losses) :]

        self._require_finite(*step_losses)
        for loss in step_losses:
            self.progress.loss_sum += loss

        received = [number for number, count in zip(STOP_SIGNALS, signal_counts, strict=True) if count]
        if ranks_due_to_save or received:
            self._save()
        self.signals.pass_on(received)

    # Validation

    def _validate(self, stage: BaseStage, train_loss: float | None) -> None:
        """Validate the weights, or their running average, and keep them if they are the best."""
        latest = _copy_weights(self.model)
        self.model.load_state_dict(self.average or latest)
        scores = stage.validate(self.settings.monitor)
        merit = stage.merit(scores)
        self._require_finite(merit)
        self._keep_if_best(merit)
        self.model.load_state_dict(latest)

        self._record_validation(stage, train_loss, scores, merit)

    def _keep_if_best(self, merit: float) -> None:
        """Any gain makes the model's weights the best, but only one above ``min_delta`` renews patience."""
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

    def _record_validation(self, stage: BaseStage, train_loss: float | None, scores: Scores, merit: float) -> None:
        """Add a validation to the history, print it, and tell the listeners."""
        epoch = self.progress.epoch
        record = {"stage": stage.name, "epoch": epoch, "train_loss": train_loss, "valid": scores, "merit": merit}
        self.progress.history.append(record)

        shown = ", ".join(f"{name} {value:.4f}" for name, value in scores.items())
        self._log(f"{stage.name} epoch {epoch}/{stage.limits.epochs}: valid {shown}")

        if self.group.is_rank_zero:
            for listener in self.listeners:
                listener(record)

    # Checkpoints and messages

    def _require_finite(self, *values: float) -> None:
        """Stop the run if any of ``values`` or of the weights is not finite, before that can be saved."""
        tensors = self.model.state_dict().values()
        weights = [tensor for tensor in tensors if tensor.is_floating_point() and tensor.numel()]
        largest_weight = torch.stack(torch._foreach_norm(weights, math.inf)).max().item()  # a maximum keeps NaN
        if all(map(math.isfinite, (*values, largest_weight))):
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
        )
        save_state(self.folder.last, state)

        history = "".join(json.dumps(record) + "\n" for record in self.progress.history)
        write_file(self.folder.path / "metrics.jsonl", history)

    def _log(self, message: str) -> None:
        if self.group.is_rank_zero:
            tqdm.write(message, sys.stderr)
