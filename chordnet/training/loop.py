"""The loop that runs a stage: steps, validation, early stopping, checkpoints."""

from __future__ import annotations

import contextlib
import json
import math
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from chordnet.data.batches import Batch
from chordnet.errors import ChordnetError
from chordnet.evaluation.metrics import COMPARISONS
from chordnet.io.files import write_file
from chordnet.model.file import save_model
from chordnet.training.optimiser import Optimiser
from chordnet.training.run_folder import Progress, RunFolder, State, load_state, save_state
from chordnet.training.stages import Job, Scores, Stage

Listener = Callable[[dict[str, Any]], None]
_CHECK_EVERY = 10  # steps between looks at the loss, each of which waits for the device


class Interrupted(ChordnetError):
    """A signal stopped the run, after its state was saved."""

    def __init__(self, message: str, status: int = 1) -> None:
        super().__init__(message)
        self.status = status


@contextlib.contextmanager
def _deferred_signals() -> Iterator[list[int]]:
    """Note SIGTERM and SIGINT, to be acted on between steps. A second one acts at once."""
    received: list[int] = []

    def note(number: int, _frame: object) -> None:
        if received and number == signal.SIGINT:
            raise KeyboardInterrupt
        received.append(number)

    numbers = (signal.SIGTERM, signal.SIGINT) if threading.current_thread() is threading.main_thread() else ()
    previous = {number: signal.signal(number, note) for number in numbers}
    try:
        yield received
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)


def gradient_step(stage: Stage, optimiser: Optimiser, batches: Sequence[Batch], frames: int, done: float) -> Tensor:
    """One update from this rank's pieces of a global batch of ``frames``. Returns their share of its loss."""
    total = torch.zeros((), device=stage.model.device)
    for batch in batches:
        with optimiser.autocast():
            outputs = stage.model.frontend(batch.features, batch.lengths)
        loss = stage.loss(batch, outputs) / frames
        optimiser.backward(loss)
        total += loss.detach()
    optimiser.step(done)
    return total


class Trainer:
    """``listeners`` hear of every validation, on the leader."""

    def __init__(self, job: Job, folder: RunFolder, listeners: Sequence[Listener] = ()) -> None:
        self.job, self.model, self.folder, self.listeners = job, job.model, folder, listeners
        self.optimiser: Optimiser | None = None
        resumed = job.team.by_leader(lambda: load_state(folder.last) if folder.last.exists() else None)
        self.progress, weights, self.best, self._stored = resumed or State(Progress(), {}, {}, {})
        if resumed:
            self.model.load_state_dict(weights)
            where = f" at {self.progress.stage}, epoch {self.progress.epoch + 1}" if self.progress.stage else ""
            self._say(f"resuming the run in {folder.path}{where}")
        self._saved_at = time.monotonic()

    def _say(self, message: str) -> None:
        if self.job.team.leads:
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
            save_state(self.folder.last, State(self.progress, self.model.state_dict(), self.best, optimiser))
            write_file(self.folder.path / "metrics.jsonl", "".join(json.dumps(x) + "\n" for x in self.progress.history))

        self.job.team.by_leader(write)
        self._saved_at = time.monotonic()

    def _steps(self, stage: Stage, optimiser: Optimiser) -> float:
        """The rest of this epoch's gradient steps. Returns their mean loss."""
        job, progress, loop = self.job, self.progress, self.job.settings.trainer
        batches = job.plan(job.corpus.train, [job.settings.seed, progress.epoch, *stage.name.encode()])
        first, device = progress.step, self.model.device
        pieces = [
            [piece for piece in np.array_split(rows[job.team.rank :: job.team.size], loop.accumulate) if len(piece)]
            for rows in batches[first:]
        ]
        loader = job.load(job.corpus.train, [piece for step in pieces for piece in step], augmented=True)
        title, pending = f"{stage.name} {progress.epoch + 1}/{stage.limits.epochs}", torch.zeros((), device=device)
        bar = tqdm(None, title, len(batches), False, initial=first, mininterval=0.5, disable=not job.team.leads)
        with _deferred_signals() as signals, bar:
            for step, mine in enumerate(pieces, first):
                done = (progress.epoch + (step + 0.5) / len(batches)) / stage.limits.epochs
                frames = int(batches[step][:, 2].sum())
                pending += gradient_step(stage, optimiser, [next(loader) for _ in mine], frames, done)
                progress.step = step + 1
                bar.update()
                if progress.step % _CHECK_EVERY and progress.step < len(batches):
                    continue
                due = time.monotonic() - self._saved_at > loop.checkpoint_seconds
                news = torch.cat([pending[None], torch.tensor([len(signals), due], device=device)])
                loss, stop, save = job.team.sum(news).tolist()
                pending.zero_()
                self._require_finite(loss)
                progress.loss_sum += loss
                bar.set_postfix(loss=f"{progress.loss_sum / progress.step:.4f}", refresh=False)
                if stop or save:
                    self._save()
                if stop:
                    status = 128 + (signals[0] if signals else signal.SIGTERM)
                    raise Interrupted(f"stopped; the same command with run_dir={self.folder.path} resumes", status)
        if signals:  # it came after the last look
            signal.raise_signal(signals[0])
        return progress.loss_sum / len(batches)

    def _judge(self, stage: Stage, loss: float | None) -> None:
        """Validate, and keep the weights if they are the best."""
        progress, loop = self.progress, self.job.settings.trainer
        scores = stage.validate(loop.monitor)
        merit = stage.merit(scores)
        self._require_finite(merit)
        gain = math.inf if progress.best is None else merit - progress.best
        progress.stale = 0 if gain > loop.min_delta else progress.stale + 1
        if gain > 0:
            progress.best, self.best = merit, {name: x.detach().clone() for name, x in self.model.state_dict().items()}
            self.job.team.by_leader(lambda: save_model(self.model, self.folder.best))
        record = {"stage": stage.name, "epoch": progress.epoch, "train_loss": loss, "valid": scores, "merit": merit}
        progress.history.append(record)
        shown = ", ".join(f"{name} {value:.4f}" for name, value in scores.items())
        self._say(f"{stage.name} epoch {progress.epoch}/{stage.limits.epochs}: valid {shown}")
        for listener in self.listeners if self.job.team.leads else ():
            listener(record)

    def run(self, stage: Stage) -> Scores:
        """Run or resume a stage, and leave the model at its best weights."""
        progress = self.progress
        if stage.name in progress.stages:
            return progress.stages[stage.name]
        self.optimiser = stage.optimiser()
        if progress.stage != stage.name:
            self.progress = progress = Progress(stage.name, history=progress.history, stages=progress.stages)
            if stage.keeps_start:
                self._judge(stage, None)
            stage.start(progress.notes)
        elif self.optimiser:
            self.optimiser.restore(self._stored)
        while progress.epoch < stage.limits.epochs and progress.stale < stage.limits.patience:
            loss = self._steps(stage, self.optimiser) if self.optimiser else None
            if not stage.after_steps(progress.epoch, progress.notes):
                break
            self._require_finite()
            progress.epoch, progress.step, progress.loss_sum = progress.epoch + 1, 0, 0.0
            self._judge(stage, loss)
            self._save()
        self.model.load_state_dict(self.best)
        stage.finish()
        progress.stages[stage.name] = stage.validate(COMPARISONS)
        progress.stage, self.optimiser = "", None
        self._save()
        return progress.stages[stage.name]
