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
from chordnet.errors import UsageError, warn
from chordnet.evaluation.metrics import METRICS, TrackScore, overall
from chordnet.hmm.parallel import without_spinning
from chordnet.io.files import write_file, write_json
from chordnet.model.file import save_model
from chordnet.model.form import FormModel
from chordnet.model.hybrid import Hybrid
from chordnet.model.named import find_model
from chordnet.model.rhythm import RhythmModel
from chordnet.model.terms import Source, inherited_sources, source_of
from chordnet.ranks import job_rank
from chordnet.training import distributed, validation
from chordnet.training.callbacks.base import Callback
from chordnet.training.callbacks.dispatch import configured_callbacks, require_callbacks
from chordnet.training.checking import check_labels
from chordnet.training.config import Config
from chordnet.training.datasets import folds_to_train, read_corpus, read_unlabelled
from chordnet.training.distributed import ProcessGroup
from chordnet.training.form import FormJob, FormStage
from chordnet.training.job import Job
from chordnet.training.loop import Listener, Trainer
from chordnet.training.networks import NetworkJob
from chordnet.training.optimiser import describe_precision
from chordnet.training.overview import overview
from chordnet.training.preparation import prepare
from chordnet.training.readers import Model, reader_for
from chordnet.training.rhythm import RhythmJob, RhythmStage
from chordnet.training.run_folder import FORMAT_VERSION, RunFolder, as_resumed, differences
from chordnet.training.scarce.self_training import RhythmSelfTraining, SelfTraining
from chordnet.training.scarce.sheets import SheetLabels
from chordnet.training.settings import RunSettings
from chordnet.training.signals import Signals
from chordnet.training.song_scores import write_song_scores
from chordnet.training.stages import BaseStage, JointTraining, Scores, stages_of

Metrics = dict[str, Any]

_MEMORY_ADVICE = "raise trainer.accumulate and resume, or lower trainer.batch_size or trainer.crop_seconds"


def train(config: Config, listeners: Sequence[Listener] = ()) -> Metrics:
    """Train as ``train_in_folder`` does, and return the metrics alone."""
    _, metrics = train_in_folder(config, listeners)
    return metrics


def train_in_folder(
    config: Config,
    listeners: Sequence[Listener] = (),
    *,
    resume_dir: Path | None = None,
    alone: bool = False,
    callbacks: Sequence[Callback] = (),
) -> tuple[Path, Metrics]:
    """Run or resume the training that ``config`` describes.

    Args:
        config: A composed config, as from ``compose_config``.
        listeners: Each is called on rank 0 with the record of every validation.
        resume_dir: The ``run_dir`` of the grid or sweep that the run is part of. The callbacks get it as the run's
            ``parent``, and the hint on how to resume names it.
        alone: Train in this process by itself, even if it is one of several in a torchrun or Slurm job.
        callbacks: They are called after those that the config names. Under cross-validation they serve each fold.

    Returns:
        The run's folder, and the content of its metrics.json.
    """
    require_callbacks(callbacks)
    config = as_resumed(config)
    settings, model, full_config = prepare(config)
    device = device_of_rank(settings.device, job_rank().local_rank)

    with without_spinning(), _process_group(device, alone) as group:
        _require_one_config(full_config, group)
        # The default run_dir has the time in its name, so the ranks may disagree on it.
        run_dir = group.on_rank_zero(lambda: settings.run_dir)
        full_config["run_dir"] = run_dir

        with contextlib.closing(RunFolder(Path(run_dir))) as folder:
            group.on_rank_zero(lambda: folder.open(full_config))
            outermost = resume_dir or folder.path

            def train_fold(fold_config: Config) -> Metrics:
                _, metrics = train_in_folder(
                    fold_config, listeners, resume_dir=outermost, alone=alone, callbacks=callbacks
                )
                return metrics

            if folds := folds_to_train(settings.data):
                return folder.path, _cross_validate(config | {"run_dir": run_dir}, folds, group, train_fold)

            hint = f"the same command with run_dir={outermost} resumes" if group.is_rank_zero else ""
            gpus = [device] if device.type == "cuda" else []
            with Signals(hint) as signals, on_out_of_memory(_MEMORY_ADVICE), torch.random.fork_rng(gpus):
                model.to(device).eval()
                group.on_rank_zero(lambda: _announce_device(folder, settings, model, group.size))

                job = _make_job(model, settings, folder, group)
                group.on_rank_zero(lambda: _record_songs(job, folder))

                every_callback = [*configured_callbacks(settings), *callbacks]
                trainer = Trainer(
                    job, folder, listeners, signals, callbacks=every_callback, config=full_config, parent=resume_dir
                )
                return folder.path, _run_stages(job, folder, trainer, full_config)


# Before the stages


@contextlib.contextmanager
def _process_group(device: torch.device, alone: bool) -> Iterator[ProcessGroup]:
    """Make ``device`` the current one if it is a GPU, and join the run's other processes."""
    with torch.cuda.device(device) if device.type == "cuda" else contextlib.nullcontext():
        if alone:
            yield ProcessGroup()
        else:
            with distributed.join(device) as (group, _):
                yield group


def _require_one_config(config: Config, group: ProcessGroup) -> None:
    first, *others = group.gather([config])
    for other in others:
        if changed := differences(first, other):
            raise UsageError(
                f"the tasks of a job train one model, but their settings differ: {changed}. "
                "For a run in each task, set WORLD_SIZE=1"
            )


def _announce_device(folder: RunFolder, settings: RunSettings, model: Hybrid, processes: int) -> None:
    """Say what the run trains on, in run.json and on standard error."""
    device = describe_device(model.device)
    precision = describe_precision(settings.trainer.precision, model.device)
    folder.record_device(device, precision, processes)

    in_processes = f", in {processes} processes" if processes > 1 else ""
    print(f"training on {device} in {precision}{in_processes}", file=sys.stderr)


def _record_songs(job: Job | NetworkJob, folder: RunFolder) -> None:
    corpus = job.corpus
    unlabelled = job.unlabelled
    fingerprint = corpus._replace(train=[*corpus.train, *unlabelled]).fingerprint
    hashes = [track.features.content_hash for track in (*corpus.train, *unlabelled)]
    folder.record_split(corpus.split, fingerprint, hashes)


def _make_job(model: Model, settings: RunSettings, folder: RunFolder, group: ProcessGroup) -> Job | NetworkJob:
    """Read the run's songs, and return the job for its kind of model."""
    data = settings.data
    reader = reader_for(model, settings.upstream, data.cache_folder, group)
    corpus = read_corpus(data, model, group, reader)
    if isinstance(model, Hybrid):
        corpus = check_labels(corpus, data, model, folder, group)
    unlabelled = read_unlabelled(data, corpus, reader)

    if isinstance(model, RhythmModel):
        return RhythmJob(model, corpus, settings, group, unlabelled=unlabelled)
    if isinstance(model, FormModel):
        return FormJob(model, corpus, settings, group)

    start = find_model(settings.init_from) if settings.init_from else None
    return Job(model, corpus, settings, group, start, unlabelled=unlabelled)


# The stages


def _run_stages(job: Job | NetworkJob, folder: RunFolder, trainer: Trainer, config: Config) -> Metrics:
    """Run each of the job's stages, then score and save the model."""
    stages = _stages(job, folder)
    if job.group.is_rank_zero:
        print(overview(job, stages), file=sys.stderr)
    if isinstance(job, NetworkJob):
        return trainer.run_all(stages, lambda: job.finish(folder, dict(trainer.progress.stages)))

    job.model.about = _about(job)  # so that a checkpoint too says what it learnt from
    if any(track.sheet for track in job.corpus.tracks):
        sheets = SheetLabels(job, folder)
        sheets.begin()
        for stage in stages:
            if isinstance(stage, JointTraining):
                stage.sheets = sheets
    return trainer.run_all(stages, lambda: _finish(job, folder, trainer, config))


def _stages(job: Job | NetworkJob, folder: RunFolder) -> Sequence[BaseStage]:
    if isinstance(job, Job):
        return [*stages_of(job), SelfTraining(job, folder)] if job.unlabelled else stages_of(job)
    if isinstance(job, RhythmJob):
        return [RhythmStage(job), RhythmSelfTraining(job, folder)] if job.unlabelled else [RhythmStage(job)]
    return [FormStage(job)]


# After the stages


def _finish(job: Job, folder: RunFolder, trainer: Trainer, config: Config) -> Metrics:
    """Give a trained chord model its language model and calibration, score it, and write the run's results."""
    model = job.model
    has_language = job.settings.language.kind != "none"
    if has_language:
        _add_language_model(job)

    song_scores, outcomes = validation.scores_and_outcomes(model, job.corpus.valid, job.group)
    # A model that fine-tuning did not change keeps the calibration that it came with.
    if has_language or not (job.is_unchanged and model.calibration):
        model.calibration = validation.fit_calibration(outcomes, model.calibration)

    valid = overall(song_scores.values())
    stages = dict(trainer.progress.stages)
    if has_language:
        stages["language"] = dict(valid)

    test_scores = job.score(job.corpus.test, METRICS) if job.settings.trainer.test else {}
    metrics: Metrics = {
        "format_version": FORMAT_VERSION,
        "stages": stages,
        "valid": valid,
        "objective": job.settings.trainer.objective(valid),
        "calibration_error": validation.calibration_errors(outcomes, model.calibration),
        "test": overall(test_scores.values()),
    }
    if job.start:
        metrics["before"] = _scores_before_fine_tuning(job, job.start)

    model.about = model.about | {"valid": valid}

    if job.is_unchanged and job.group.is_rank_zero:
        warn(f"no epoch beat {job.settings.init_from} on the validation songs, so its weights are kept unchanged")

    history = trainer.progress.history
    job.group.on_rank_zero(lambda: write_song_scores(folder.path, song_scores, test_scores))
    job.group.on_rank_zero(lambda: _write_results(job, folder, config, metrics, history, song_scores))
    return metrics


def _about(job: Job) -> dict[str, Any]:
    """What a chord model's file records of its training, apart from its scores."""
    chroma_files = sum(track.is_chroma_file for track in job.corpus.train)
    return job.summary | {"chroma_files": chroma_files, "data": _data_sources(job)}


def _data_sources(job: Job) -> list[Source]:
    """The sets of songs that the model has learnt from, in this run and before it."""
    data = job.settings.data
    sources = inherited_sources(job.start.about) if job.start else []
    if data.kind == "synthetic":
        sources.append({"name": "chordnet's synthetic clips", "licence": "MIT"})
    else:
        sources.append(source_of(Path(data.root)))

    sources += [source_of(Path(folder)) for folder in data.extra]
    sources += [source_of(Path(folder), ", model-labelled") for folder in data.unlabelled]
    return sources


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


def _scores_before_fine_tuning(job: Job, start: Hybrid) -> dict[str, Scores]:
    """Score the model of ``init_from`` on the same songs as the trained one."""
    start_job = dataclasses.replace(job, model=start.to(job.model.device))
    test_tracks = job.corpus.test if job.settings.trainer.test else []
    return {
        "valid": overall(start_job.score(job.corpus.valid, METRICS).values()),
        "test": overall(start_job.score(test_tracks, METRICS).values()),
    }


def _write_results(
    job: Job,
    folder: RunFolder,
    config: Config,
    metrics: Metrics,
    history: list[dict[str, Any]],
    song_scores: dict[str, TrackScore],
) -> None:
    model = job.model
    save_model(model, folder.model)
    if model.second_pass and job.settings.language.kind == "ngram":
        write_file(folder.path / "language.arpa", model.second_pass.arpa())

    if job.settings.trainer.report:
        from chordnet.evaluation.report import training_report

        page = training_report(model, config, metrics, history, song_scores, job.corpus.valid)
        write_file(folder.path / "report.html", page)

    # This goes last, because a folder that has it counts as finished.
    write_json(folder.metrics, metrics)


# Cross-validation


def _cross_validate(
    config: Config, numbers: Sequence[int], group: ProcessGroup, train_fold: Callable[[Config], Metrics]
) -> Metrics:
    """Train each fold in ``run_dir/foldN``, and write the means of their scores to ``run_dir``."""
    root = Path(config["run_dir"])
    folds = []
    for number in numbers:
        fold_config = config | {"run_dir": str(root / f"fold{number}"), "data": config["data"] | {"fold": number}}
        folds.append(train_fold(fold_config))

    metrics: Metrics = {
        "format_version": FORMAT_VERSION,
        "stages": {},
        "folds": folds,
        "fold_numbers": list(numbers),
        "valid": _mean_over_folds([fold["valid"] for fold in folds]),
        "test": _mean_over_folds([fold["test"] for fold in folds]),
        "objective": float(np.mean([fold["objective"] for fold in folds])),
    }
    group.on_rank_zero(lambda: write_json(root / "metrics.json", metrics))
    return metrics


def _mean_over_folds(folds: Sequence[Scores]) -> Scores:
    """The mean of each score that every fold has."""
    shared = [name for name in folds[0] if all(name in fold for fold in folds)]
    return {name: float(np.mean([fold[name] for fold in folds])) for name in shared}
