"""One training run, from its config to its model, scores and report."""

from __future__ import annotations

import contextlib
import dataclasses
import sys
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch

from chordnet.device import describe_device, device_of_rank, on_out_of_memory
from chordnet.errors import UsageError
from chordnet.evaluation.metrics import METRICS, overall
from chordnet.io.files import write_file, write_json
from chordnet.model.file import save_model
from chordnet.model.hybrid import Hybrid
from chordnet.model.named import find_model
from chordnet.model.rhythm import RhythmModel
from chordnet.ranks import job_rank
from chordnet.training import distributed, validation
from chordnet.training.config import Config
from chordnet.training.datasets import Corpus, read_corpus
from chordnet.training.distributed import ProcessGroup
from chordnet.training.job import Job
from chordnet.training.loop import Listener, Trainer
from chordnet.training.optimiser import describe_precision
from chordnet.training.preparation import prepare
from chordnet.training.rhythm import RhythmJob, RhythmStage
from chordnet.training.run_folder import FORMAT_VERSION, RunFolder, as_begun, differences, read_record
from chordnet.training.settings import RunSettings
from chordnet.training.signals import Signals
from chordnet.training.stages import stages_of

_MEMORY_ADVICE = "raise trainer.accumulate and resume, or lower trainer.batch_size or trainer.crop_seconds"
Metrics = dict[str, Any]


@contextlib.contextmanager
def _tensorboard(folder: Path) -> Iterator[Listener]:
    from torch.utils.tensorboard import SummaryWriter

    def write(record: dict[str, Any]) -> None:
        values = {f"valid_{name}": x for name, x in record["valid"].items()} | {"train_loss": record["train_loss"]}
        for name, value in values.items():
            if value is not None:
                writer.add_scalar(f"{record['stage']}/{name}", value, record["epoch"])
        writer.flush()

    with SummaryWriter(str(folder / "tensorboard")) as writer:
        yield write


def _add_language_model(job: Job) -> None:
    from chordnet.language.second_pass import train_second_pass

    language = job.settings.language
    job.model.second_pass = train_second_pass(
        job.model.vocabulary,
        [track.segments for track in job.corpus.train if not track.extra],
        order=language.order,
        factored=language.kind == "factored",
        parallel=language.backoff == "parallel",
        weight=language.weight,
        beam=language.beam,
        arpa=Path(language.arpa) if language.arpa else None,
    )


def _finish(job: Job, folder: RunFolder, trainer: Trainer, config: Config) -> Metrics:
    model, corpus, loop = job.model, job.corpus, job.settings.trainer
    stages, has_language = dict(trainer.progress.stages), job.settings.language.kind != "none"
    if has_language:
        _add_language_model(job)
    valid, outcomes = validation.scores_and_outcomes(model, corpus.valid, job.group)
    if has_language or not (job.is_unchanged and model.calibration):
        model.calibration = validation.fit_calibration(outcomes, model.calibration)
    if has_language:
        stages["language"] = overall(valid.values())
    metrics: Metrics = {"format_version": FORMAT_VERSION, "stages": stages, "valid": overall(valid.values())}
    metrics["objective"] = loop.objective(metrics["valid"])
    metrics["calibration_error"] = validation.calibration_errors(outcomes, model.calibration)
    metrics["test"] = overall(job.score(corpus.test, METRICS).values()) if loop.test else {}
    if job.start:
        start = dataclasses.replace(job, model=job.start.to(model.device))
        parts = {"valid": corpus.valid, "test": corpus.test if loop.test else []}
        metrics["before"] = {name: overall(start.score(tracks, METRICS).values()) for name, tracks in parts.items()}
    chroma_files = sum(track.is_chroma_file for track in corpus.train)
    model.about = job.summary | {"chroma_files": chroma_files, "valid": metrics["valid"]}

    def write() -> None:
        save_model(model, folder.model)
        if model.second_pass and job.settings.language.kind == "ngram":
            write_file(folder.path / "language.arpa", model.second_pass.arpa())
        if loop.report:
            from chordnet.evaluation.report import training_report

            page = training_report(model, config, metrics, trainer.progress.history, valid, corpus.valid)
            write_file(folder.path / "report.html", page)
        write_json(folder.metrics, metrics)

    job.group.on_rank_zero(write)
    return metrics


def _cross_validate(config: Config, group: ProcessGroup, train_fold: Callable[[Config], Metrics]) -> Metrics:
    root, data = Path(config["run_dir"]), config["data"]
    folds = [
        train_fold(config | {"run_dir": str(root / f"fold{fold}"), "data": data | {"fold": fold}})
        for fold in range(data["folds"])
    ]
    metrics: Metrics = {"format_version": FORMAT_VERSION, "stages": {}, "folds": folds}
    for part in ("valid", "test"):
        shared = [name for name in folds[0][part] if all(name in fold[part] for fold in folds)]
        metrics[part] = {name: float(np.mean([fold[part][name] for fold in folds])) for name in shared}
    metrics["objective"] = float(np.mean([fold["objective"] for fold in folds]))
    group.on_rank_zero(lambda: write_json(root / "metrics.json", metrics))
    return metrics


def _job(model: Hybrid | RhythmModel, corpus: Corpus, settings: RunSettings, group: ProcessGroup) -> Job | RhythmJob:
    if isinstance(model, RhythmModel):
        return RhythmJob(model, corpus, settings, group)
    return Job(model, corpus, settings, group, find_model(settings.init_from) if settings.init_from else None)


def _run(
    job: Job | RhythmJob, folder: RunFolder, config: Config, listeners: Sequence[Listener], signals: Signals
) -> Metrics:
    with contextlib.ExitStack() as stack:
        if job.settings.trainer.tensorboard and job.group.is_rank_zero:
            listeners = [*listeners, stack.enter_context(_tensorboard(folder.path))]
        trainer = Trainer(job, folder, listeners, signals)
        if isinstance(job, RhythmJob):
            trainer.run(RhythmStage(job))
            return job.finish(folder, dict(trainer.progress.stages))
        for stage in stages_of(job):
            trainer.run(stage)
        return _finish(job, folder, trainer, config)


def _announce(folder: RunFolder, settings: RunSettings, model: Hybrid, processes: int) -> None:
    device, precision = describe_device(model.device), describe_precision(settings.trainer.precision, model.device)
    folder.record_device(device, precision, processes)
    shared = f", in {processes} processes" if processes > 1 else ""
    print(f"training on {device} in {precision}{shared}", file=sys.stderr)


def _require_one_config(config: Config, group: ProcessGroup) -> None:
    first, *others = group.gather([config])
    for other in others:
        if changed := differences(first, other):
            raise UsageError(
                f"the tasks of a job train one model, but their settings differ: {changed}. "
                "For a run in each task, set WORLD_SIZE=1"
            )


def train_in_folder(
    config: Config, listeners: Sequence[Listener] = (), *, resume_dir: Path | None = None, alone: bool = False
) -> tuple[Path, Metrics]:
    """Run or resume the training that ``config`` describes. Returns its folder and the content of its metrics.json.

    ``resume_dir`` is the ``run_dir`` of the grid or sweep that the run is part of. With ``alone``, a process of a
    job trains by itself.
    """
    if record := read_record(Path(str(config["run_dir"])) / "run.json"):
        config = as_begun(config, record["config"])
    settings, model, full = prepare(config)
    device = device_of_rank(settings.device, job_rank().local_rank)
    with contextlib.ExitStack() as stack:
        if device.type == "cuda":
            stack.enter_context(torch.cuda.device(device))
        group = ProcessGroup() if alone else stack.enter_context(distributed.join(device))[0]
        _require_one_config(full, group)
        full["run_dir"] = group.on_rank_zero(lambda: settings.run_dir)  # a default has the time in its name
        folder = RunFolder(Path(full["run_dir"]))
        resume_dir = resume_dir or folder.path
        stack.callback(folder.close)
        group.on_rank_zero(lambda: folder.open(full))
        if settings.data.folds and settings.data.fold is None:

            def train_fold(fold: Config) -> Metrics:
                return train_in_folder(fold, listeners, resume_dir=resume_dir, alone=alone)[1]

            return folder.path, _cross_validate(config | {"run_dir": full["run_dir"]}, group, train_fold)
        hint = f"the same command with run_dir={resume_dir} resumes" if group.is_rank_zero else ""
        signals = stack.enter_context(Signals(hint))
        stack.enter_context(on_out_of_memory(_MEMORY_ADVICE))
        stack.enter_context(torch.random.fork_rng([device] if device.type == "cuda" else []))
        model.to(device).eval()
        group.on_rank_zero(lambda: _announce(folder, settings, model, group.size))
        corpus = read_corpus(settings.data, model, group)
        group.on_rank_zero(lambda: folder.record_split(corpus.split, corpus.fingerprint))
        return folder.path, _run(_job(model, corpus, settings, group), folder, full, listeners, signals)


def train(config: Config, listeners: Sequence[Listener] = ()) -> Metrics:
    """As ``train_in_folder``, for the metrics alone."""
    return train_in_folder(config, listeners)[1]
