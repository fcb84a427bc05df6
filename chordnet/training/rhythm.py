"""Training the rhythm network, in the loop that trains the chords."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from chordnet.data.augment import Augmentation
from chordnet.data.batches import Batch
from chordnet.data.beat_tracks import BeatCrops, BeatTrack
from chordnet.evaluation.form import BEAT_METRICS, mean_scores, score_beats
from chordnet.features.rhythm import HOP_SECONDS
from chordnet.inference.form.beats import find_pulse
from chordnet.io.files import write_json
from chordnet.model.frontends import Outputs
from chordnet.model.rhythm import INTERVALS, RhythmModel
from chordnet.training.job import BaseJob
from chordnet.training.optimiser import Optimiser
from chordnet.training.run_folder import FORMAT_VERSION, RunFolder
from chordnet.training.stages import BaseStage, Scores

_DOWNBEAT_WEIGHT, _TEMPO_WEIGHT, _COMPOUND_WEIGHT = 1.5, 0.04, 0.03  # against the beat's loss in each frame


def rhythm_loss(outputs: Outputs, targets: dict[str, Tensor]) -> Tensor:
    """Summed over the frames. Whether a beat is a downbeat is asked only near beats."""

    def entropy(name: str) -> Tensor:
        logits, wanted = outputs[name][..., 0], targets[name]
        return functional.binary_cross_entropy_with_logits(logits, wanted.clamp_min(0), reduction="none") * (
            wanted >= 0
        )

    interval = targets["interval"][..., None]
    shares = (1 - (torch.arange(INTERVALS, device=interval.device) - interval).abs()).clamp_min(0)  # none for -1
    tempo = -(shares * outputs["interval"].log_softmax(2)).sum(2)
    bars = _DOWNBEAT_WEIGHT * entropy("downbeat") * targets["beat"].clamp_min(0)
    return (entropy("beat") + bars + _TEMPO_WEIGHT * tempo + _COMPOUND_WEIGHT * entropy("compound")).sum()


@dataclass(frozen=True)
class RhythmJob(BaseJob):
    model: RhythmModel

    @property
    def hop_seconds(self) -> float:
        return HOP_SECONDS

    def crops(
        self, tracks: Sequence[Any], batches: Sequence[np.ndarray], augmentation: Augmentation | None
    ) -> BeatCrops:
        return BeatCrops(tracks, batches, augmentation)

    def save(self, path: Path) -> None:
        self.model.save(path)

    def score(self, tracks: Sequence[BeatTrack]) -> Scores:
        scores = []
        for track in self.group.progress(self.group.share(tracks), "scoring"):
            pulse = find_pulse(self.model, track.features.frames())
            scores.append((track.name, score_beats(track.beats, pulse.beats if pulse else None)))
        return mean_scores(row for _, row in sorted(self.group.gather(scores), key=lambda item: item[0]))

    def finish(self, folder: RunFolder, stages: dict[str, Scores]) -> dict[str, Any]:
        valid = stages["rhythm"]
        metrics = {"format_version": FORMAT_VERSION, "stages": stages, "valid": valid, "objective": _merit(valid)}
        metrics["test"] = self.score(self.corpus.test) if self.settings.trainer.test else {}
        self.model.about = self.summary | {"valid": valid}

        def write() -> None:
            self.save(folder.model)
            write_json(folder.metrics, metrics)

        self.group.on_rank_zero(write)
        return metrics


def _merit(scores: Scores) -> float:
    return sum(scores.get(name, 0.0) for name in BEAT_METRICS) / len(BEAT_METRICS)


class RhythmStage(BaseStage):
    name = "rhythm"
    job: RhythmJob

    def __init__(self, job: RhythmJob) -> None:
        super().__init__(job, job.settings.rhythm)
        self.keeps_start = bool(job.settings.init_from)

    def trained_modules(self) -> nn.Module:
        return self.job.model

    def outputs(self, batch: Batch) -> Outputs:
        return self.job.model(batch.features, batch.lengths)

    def optimiser(self) -> Optimiser:
        settings = self.job.settings
        factor = settings.joint.fine_tune_factor if settings.init_from else 1.0
        return Optimiser(self.job.model, factor * settings.rhythm.learning_rate, [], 0, self.loop)

    def loss(self, batch: Batch, outputs: Outputs) -> Tensor:
        return rhythm_loss(outputs, batch.targets)

    def validate(self, metrics: Sequence[str]) -> Scores:
        return self.job.score(self.corpus.valid)

    def merit(self, scores: Scores) -> float:
        return _merit(scores)
