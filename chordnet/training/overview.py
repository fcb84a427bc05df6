"""What a run says of itself before it trains."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from chordnet.data import splits
from chordnet.model.hybrid import Hybrid
from chordnet.training.job import BaseJob
from chordnet.training.messages import duration
from chordnet.training.settings import DataSettings
from chordnet.training.stages import BaseStage, JointTraining


def _source(data: DataSettings) -> str:
    if data.kind == "synthetic":
        return f"{data.clips} built-in synthetic clips (give data.root=DIR to train on your own songs)"

    text = data.root
    if data.labels:
        text += f", with the labels in {data.labels}"
    if data.split:
        text += f", split by {data.split}"
    if data.fold is not None:
        text += f", fold {data.fold}"
    return text + "".join(f", and {folder}" for folder in data.extra)


def _amount(tracks: Sequence[Any]) -> str:
    hours = sum(track.features.duration for track in tracks) / 3600
    length = f"{hours:.1f} h" if hours >= 1 else f"{hours:.2f} h ({duration(3600 * hours)})"
    text = f"{len(tracks)} {'song' if len(tracks) == 1 else 'songs'}, {length}"

    sheets = sum(bool(getattr(track, "sheet", None)) for track in tracks)
    return f"{text}; {sheets} with a sheet and no times" if sheets else text


def _plan(stage: BaseStage) -> str:
    epochs = stage.limits.epochs
    text = f"up to {epochs} {'epoch' if epochs == 1 else 'epochs'}"

    rates = [f"{rate:g} for the {part}" for part, rate in stage.learning_rates().items()]
    if not rates:
        return f"{text} of counting and EM"
    text += f", peak learning rate {' and '.join(rates)}"

    settings = stage.job.settings
    if isinstance(stage.model, Hybrid) and list(stage.model.frontend.encoder_parameters()):
        text += f", and {settings.trainer.encoder_learning_rate:g} for its encoder"
    if settings.init_from:
        text += f" (the settings times joint.fine_tune_factor={settings.joint.fine_tune_factor:g})"
    if isinstance(stage, JointTraining) and any(track.sheet for track in stage.corpus.train):
        text += f", with sheets.method={stage.sheet_method}"
    return text


def overview(job: BaseJob, stages: Sequence[BaseStage]) -> str:
    """Some lines on the run's data, its model and its stages."""
    rows = {"data": _source(job.settings.data)}
    for part in splits.PARTS:
        rows[f"  {part}"] = _amount(getattr(job.corpus, part))
    if job.unlabelled:
        rows["  unlabelled"] = f"{_amount(job.unlabelled)}, which will be model-labelled"

    weights = sum(parameter.numel() for parameter in job.model.parameters())
    start = f", starting from {job.settings.init_from}" if job.settings.init_from else ""
    rows["model"] = f"{weights:,} weights{start}"

    for stage in stages:
        rows[stage.name] = _plan(stage)

    width = max(map(len, rows)) + 2
    return "\n".join(f"{name:<{width}}{text}" for name, text in rows.items())
