"""One training run, from its config to its model, scores and report."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from chordnet.device import choose_device
from chordnet.errors import UsageError
from chordnet.evaluation import calibration
from chordnet.evaluation.metrics import METRICS, overall
from chordnet.io.files import write_file, write_json
from chordnet.model.decoding import decode, reduction
from chordnet.model.file import save_model
from chordnet.training import distributed
from chordnet.training.config import Config, prepare
from chordnet.training.datasets import load_corpus
from chordnet.training.loop import Listener, Trainer
from chordnet.training.run_folder import FORMAT_VERSION, RunFolder
from chordnet.training.stages import Job, stages_of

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


def _calibrate(job: Job) -> dict[str, dict[str, float]]:
    """Correct the confidences on the main folder's validation songs. Returns the errors before and after."""
    model, errors, vocabularies = job.model, {}, {}
    model.calibration = {}
    for name in (model.vocabulary.name, "sevenths", "majmin"):
        with contextlib.suppress(UsageError):
            vocabularies[name] = reduction(model.vocabulary, name)[0]
    main = [track for track in job.corpus.valid if not track.extra]
    outcomes: dict[str, list[np.ndarray]] = {name: [] for name in vocabularies}
    for track in job.team.share(main):
        frames = track.features.frames()
        heard = model.in_blocks(frames.values)
        for name, vocabulary in vocabularies.items():
            estimate = decode(model, frames, vocabulary=name, heard=heard).segments
            outcomes[name].append(calibration.outcomes(track.segments, estimate, vocabulary))
    for name, mine in outcomes.items():
        rows = np.concatenate(job.team.gather(mine))
        if len(rows):
            model.calibration[name] = line = calibration.fit_correction(rows)
            after = calibration.calibration_error(calibration.corrected(rows, *line))
            errors[name] = {"before": calibration.calibration_error(rows), "after": after}
    return errors


def _finish(job: Job, folder: RunFolder, trainer: Trainer, config: Config) -> Metrics:
    model, corpus, loop = job.model, job.corpus, job.settings.trainer
    stages = dict(trainer.progress.stages)
    if job.settings.language.kind != "none":
        _add_language_model(job)
    errors = _calibrate(job)
    valid = job.score(corpus.valid, METRICS)
    if job.settings.language.kind != "none":
        stages["language"] = overall(valid.values())
    metrics: Metrics = {"format_version": FORMAT_VERSION, "stages": stages, "valid": overall(valid.values())}
    metrics["objective"] = loop.objective(metrics["valid"])
    metrics["calibration_error"] = errors
    metrics["test"] = overall(job.score(corpus.test, METRICS).values()) if loop.test else {}
    hours = sum(track.features.duration for track in corpus.train) / 3600
    model.about = {
        "seed": job.settings.seed,
        "songs": len(corpus.train),
        "hours": round(hours, 2),
        "valid": metrics["valid"],
    }

    def write() -> None:
        save_model(model, folder.model)
        if model.second_pass and job.settings.language.kind == "ngram":
            write_file(folder.path / "language.arpa", model.second_pass.arpa())
        if loop.report:
            from chordnet.evaluation.report import training_report

            page = training_report(model, config, metrics, trainer.progress.history, valid, corpus.valid)
            write_file(folder.path / "report.html", page)
        write_json(folder.metrics, metrics)

    job.team.by_leader(write)
    return metrics


def _cross_validate(config: Config, team: distributed.Team, listeners: Sequence[Listener]) -> Metrics:
    root, data = Path(config["run_dir"]), config["data"]
    folds = [
        train(config | {"run_dir": str(root / f"fold{fold}"), "data": data | {"fold": fold}}, listeners)
        for fold in range(data["folds"])
    ]
    metrics: Metrics = {"format_version": FORMAT_VERSION, "stages": {}, "folds": folds}
    for part in ("valid", "test"):
        shared = [name for name in METRICS if all(name in fold[part] for fold in folds)]
        metrics[part] = {name: float(np.mean([fold[part][name] for fold in folds])) for name in shared}
    metrics["objective"] = float(np.mean([fold["objective"] for fold in folds]))
    team.by_leader(lambda: write_json(root / "metrics.json", metrics))
    return metrics


def train(config: Config, listeners: Sequence[Listener] = ()) -> Metrics:
    """Run or resume the training that ``config`` describes. Returns the content of its metrics.json."""
    settings, model, config = prepare(config)
    with distributed.join(choose_device(settings.device)) as (team, device), contextlib.ExitStack() as stack:
        config["run_dir"] = team.by_leader(lambda: settings.run_dir)  # a default has the time in its name
        folder = RunFolder(Path(config["run_dir"]))
        stack.callback(folder.close)
        team.by_leader(lambda: folder.open(config))
        if settings.data.folds and settings.data.fold is None:
            return _cross_validate(config, team, listeners)
        corpus = load_corpus(settings.data, model.to(device), team)
        team.by_leader(lambda: folder.record_split(corpus.split, corpus.fingerprint))
        if settings.trainer.tensorboard and team.leads:
            listeners = [*listeners, stack.enter_context(_tensorboard(folder.path))]
        job = Job(model, corpus, settings, team)
        trainer = Trainer(job, folder, listeners)
        for stage in stages_of(job):
            trainer.run(stage)
        return _finish(job, folder, trainer, config)
