"""The loop that runs a stage: steps, validation, early stopping, checkpoints."""

from __future__ import annotations

import contextlib
import json
import math
import sys
import time
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from tqdm import tqdm

from chordnet.errors import ChordnetError
from chordnet.io.files import write_file
from chordnet.training import step as steps
from chordnet.training.job import BaseJob
from chordnet.training.optimiser import Optimiser
from chordnet.training.run_folder import Progress, RunFolder, State, load_state, save_state
from chordnet.training.signals import STOP_SIGNALS, Signals
from chordnet.training.stages import BaseStage, Scores

Listener = Callable[[dict[str, Any]], None]
_CHECK_EVERY = 10  # steps between looks at the loss, each of which waits for the device and the other ranks


def _copy(module: nn.Module) -> dict[str, Tensor]:
    return {name: tensor.clone() for name, tensor in module.state_dict().items()}


class Trainer:
    """``listeners`` are called on rank 0 with the record of every validation.

    Whenever no gradient steps are being taken, the saved state is the latest that a run can resume from.
    """

    def __init__(
        self, job: BaseJob, folder: RunFolder, listeners: Sequence[Listener] = (), signals: Signals | None = None
    ) -> None:
        self.job, self.model, self.group, self.settings = job, job.model, job.group, job.settings.trainer
        self.folder, self.listeners, self.signals = folder, listeners, signals or Signals()
        self.optimiser: Optimiser | None = None
        self.criterion = nn.Module()
        resumed = self.group.on_rank_zero(lambda: load_state(folder.last) if folder.last.exists() else None)
        self._stored = resumed or State(Progress(), {}, {}, {})
        self.progress, self.best = self._stored.progress, self._stored.best
        self.average = {name: tensor.to(self.model.device) for name, tensor in self._stored.average.items()}
        if resumed:
            self.model.load_state_dict(resumed.weights)
            where = f" at {self.progress.stage}, epoch {self.progress.epoch + 1}" if self.progress.stage else ""
            self._say(f"resuming the run in {folder.path}{where}")
        self._saved_at = time.monotonic()

    def _say(self, message: str) -> None:
        if self.group.is_rank_zero:
            tqdm.write(message, sys.stderr)

    def _require_finite(self, *values: float) -> None:
        if not all(map(math.isfinite, values)) or not all(x.isfinite().all() for x in self.model.state_dict().values()):
            raise ChordnetError(
                f"the loss or the weights are no longer finite in epoch {self.progress.epoch + 1} of stage "
                f"{self.progress.stage}. The last good state is in {self.folder.last.parent}; "
                "try a lower learning rate, or trainer.precision=fp32, in a new run_dir"
            )

    def _save(self) -> None:
        def write() -> None:
            optimiser = self.optimiser.state() if self.optimiser else {}
            weights, criterion = self.model.state_dict(), self.criterion.state_dict()
            save_state(self.folder.last, State(self.progress, weights, self.best, optimiser, self.average, criterion))
            write_file(self.folder.path / "metrics.jsonl", "".join(json.dumps(x) + "\n" for x in self.progress.history))

        with self.signals.deferred():
            self.group.on_rank_zero(write)
        self._saved_at = time.monotonic()

    def _check(self, losses: list[Tensor], *, last: bool) -> None:
        """Take in the latest steps' losses. Save if it is time or a signal has reached any rank, and pass that on."""
        due = last or time.monotonic() - self._saved_at > self.settings.checkpoint_seconds
        flags = [due, *(number in self.signals.pending for number in STOP_SIGNALS)]
        news = self.group.sum(torch.cat([torch.stack(losses), losses[0].new_tensor(flags)])).tolist()
        summed, (save, *received) = news[: len(losses)], news[len(losses) :]
        self._require_finite(*summed)
        for loss in summed:
            self.progress.loss_sum += loss
        if save or any(received):
            self._save()
        self.signals.pass_on([number for number, count in zip(STOP_SIGNALS, received, strict=True) if count])

    def _pieces(self, rows: np.ndarray) -> list[np.ndarray]:
        """This rank's crops of a batch, in the pieces that are computed at once."""
        mine = rows[self.group.rank :: self.group.size]
        return [piece for piece in np.array_split(mine, self.settings.accumulate) if len(piece)]

    def _steps(self, stage: BaseStage, optimiser: Optimiser, objective: nn.Module) -> float:
        """The rest of this epoch's gradient steps. Returns their mean loss."""
        progress, tracks = self.progress, self.job.corpus.train
        position = [stage.seed, progress.epoch, *stage.name.encode()]
        batches, first = self.job.plan(tracks, position), progress.step
        pieces = [self._pieces(rows) for rows in batches[first:]]
        # Every rank must take part in every step. One that is left without a crop takes another's, at no weight.
        to_load = [x for mine, rows in zip(pieces, batches[first:], strict=True) for x in mine or [rows[:1]]]
        title = f"{stage.name} {progress.epoch + 1}/{stage.limits.epochs}"
        losses: list[Tensor] = []
        with (
            self.signals.deferred(),
            contextlib.closing(self.job.load(tracks, to_load, augmented=True)) as loader,
            self.group.progress(None, title, len(batches), first) as bar,
        ):
            objective.train()
            for step, mine in enumerate(pieces, first):
                loaded = [next(loader) for _ in range(max(1, len(mine)))]
                frames = int(batches[step][:, 2].sum()) if mine else math.inf
                done = (progress.epoch + (step + 0.5) / len(batches)) / stage.limits.epochs
                steps.seed_step(self.model.device, [*position, step, self.group.rank])
                losses.append(steps.gradient_step(stage, optimiser, loaded, frames, done, objective))
                progress.step = step + 1
                if stage.average_epochs:
                    span = min(progress.epoch * len(batches) + progress.step, stage.average_epochs * len(batches))
                    steps.update_average(self.average, self.model.state_dict(), 1 / max(span, 1))
                bar.update()
                last, signalled = progress.step == len(batches), self.signals.pending and self.group.size == 1
                if last or signalled or progress.step % _CHECK_EVERY == 0:
                    self._check(losses, last=last)
                    losses.clear()
                    bar.set_postfix(loss=f"{progress.loss_sum / progress.step:.4f}", refresh=False)
            objective.eval()
        # Each rank's running statistics, as of batch norm, have moved on since the last step began.
        self.group.broadcast([*self.model.state_dict().values(), *self.average.values()])
        return progress.loss_sum / len(batches)

    def _judge(self, stage: BaseStage, loss: float | None) -> None:
        """Validate the weights, or their running average, and keep them if they are the best."""
        progress, latest = self.progress, _copy(self.model)
        self.model.load_state_dict(self.average or latest)
        scores = stage.validate(self.settings.monitor)
        merit = stage.merit(scores)
        self._require_finite(merit)
        gain = math.inf if progress.best is None else merit - progress.best
        progress.stale = 0 if gain > self.settings.min_delta else progress.stale + 1
        if gain > 0:
            progress.best, self.best = merit, _copy(self.model)
            self.group.on_rank_zero(lambda: self.job.save(self.folder.best))
        self.model.load_state_dict(latest)
        record = {"stage": stage.name, "epoch": progress.epoch, "train_loss": loss, "valid": scores, "merit": merit}
        progress.history.append(record)
        shown = ", ".join(f"{name} {value:.4f}" for name, value in scores.items())
        self._say(f"{stage.name} epoch {progress.epoch}/{stage.limits.epochs}: valid {shown}")
        if self.group.is_rank_zero:
            for listener in self.listeners:
                listener(record)

    def _begin(self, stage: BaseStage) -> None:
        self.optimiser, self.criterion = stage.optimiser(), stage.criterion
        if self.progress.stage == stage.name:
            self.criterion.load_state_dict(self._stored.criterion)
            if self.optimiser:
                self.optimiser.restore(self._stored.optimiser)
            return
        self.progress = Progress(stage.name, history=self.progress.history, stages=self.progress.stages)
        if stage.keeps_start:
            self._judge(stage, None)
        stage.start(self.progress.notes)
        self._save()

    def run(self, stage: BaseStage) -> Scores:
        """Run or resume a stage, and leave the model at its best weights."""
        self.model.eval()
        if stage.name in self.progress.stages:
            return self.progress.stages[stage.name]
        self._begin(stage)
        progress, optimiser = self.progress, self.optimiser
        with steps.objective_of(stage, optimiser) if optimiser else contextlib.nullcontext() as objective:
            while progress.epoch < stage.limits.epochs and progress.stale < stage.limits.patience:
                loss = self._steps(stage, optimiser, objective) if optimiser and objective else None
                if not stage.after_steps(progress.epoch, progress.notes):
                    break
                self._require_finite()
                progress.epoch, progress.step, progress.loss_sum = progress.epoch + 1, 0, 0.0
                self._judge(stage, loss)
                self._save()
        self.model.load_state_dict(self.best)
        stage.finish()
        progress.stages[stage.name] = stage.summary()
        progress.stage, self.optimiser, self.average = "", None, {}
        self._save()
        return progress.stages[stage.name]
