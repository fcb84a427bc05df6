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
from chordnet.model.file import describe_network
from chordnet.model.frontends import Outputs
from chordnet.model.rhythm import INTERVALS, RhythmModel
from chordnet.training.job import BaseJob
from chordnet.training.optimiser import Optimiser
from chordnet.training.run_folder import FORMAT_VERSION, RunFolder
from chordnet.training.stages import BaseStage, Scores

# The weights of the other losses, against the beat's in each frame.
_DOWNBEAT_WEIGHT = 1.5
_TEMPO_WEIGHT = 0.04
_COMPOUND_WEIGHT = 0.03


def _binary_loss(outputs: Outputs, targets: dict[str, Tensor], name: str) -> Tensor:
    """(B, T) the binary cross-entropy of the output ``name``, and 0 where its target is unknown."""
    logits = outputs[name][..., 0]
    target = targets[name]
    loss = functional.binary_cross_entropy_with_logits(logits, target.clamp_min(0), reduction="none")
    return loss * (target >= 0)


def _tempo_loss(logits: Tensor, interval: Tensor) -> Tensor:
    """(B, T) the cross-entropy of the beat interval. A fractional target is shared between the two nearest classes."""
    classes = torch.arange(INTERVALS, device=interval.device)
    distance = (classes - interval[..., None]).abs()
    shares = (1 - distance).clamp_min(0)  # all 0 for an unknown interval, which is -1
    return -(shares * logits.log_softmax(2)).sum(2)


def rhythm_loss(outputs: Outputs, targets: dict[str, Tensor]) -> Tensor:
    """Return the weighted sum of the beat, downbeat, tempo and compound-metre losses, summed over the frames.

    Args:
        outputs: The logits ``beat``, ``downbeat`` and ``compound``, each (B, T, 1), and ``interval`` (B, T, INTERVALS).
        targets: The same names, each (B, T), and -1 where unknown.
    """
    tempo = _tempo_loss(outputs["interval"], targets["interval"])
    # Whether a beat is a downbeat is asked only near beats.
    downbeat = _DOWNBEAT_WEIGHT * _binary_loss(outputs, targets, "downbeat") * targets["beat"].clamp_min(0)
    beat = _binary_loss(outputs, targets, "beat")
    compound = _binary_loss(outputs, targets, "compound")
    return (beat + downbeat + _TEMPO_WEIGHT * tempo + _COMPOUND_WEIGHT * compound).sum()


def _mean_beat_score(scores: Scores) -> float:
    return sum(scores.get(name, 0.0) for name in BEAT_METRICS) / len(BEAT_METRICS)


@dataclass(frozen=True)
class RhythmJob(BaseJob):
    """A rhythm model, with its corpus of ``BeatTrack``s."""

    model: RhythmModel

    @property
    def hop_seconds(self) -> float:
        """The time between frames of the rhythm features."""
        return HOP_SECONDS

    def crops(
        self, tracks: Sequence[Any], batches: Sequence[np.ndarray], augmentation: Augmentation | None
    ) -> BeatCrops:
        """Return the data set that reads the planned ``batches``, with their beat targets."""
        return BeatCrops(tracks, batches, augmentation)

    def save(self, path: Path) -> None:
        """Write the rhythm model's file."""
        self.model.save(path)

    def describe(self) -> dict[str, Any]:
        """Return the header of the rhythm model's file."""
        return {"kind": "rhythm model", **describe_network(self.model)}

    def score(self, tracks: Sequence[BeatTrack]) -> Scores:
        """Find the beats of ``tracks``, which the ranks share out, and return the mean of each beat metric."""
        own_scores = []
        for track in self.group.progress(self.group.share(tracks), "scoring"):
            pulse = find_pulse(self.model, track.features.frames())
            scores = score_beats(track.beats, pulse.beats if pulse else None)
            own_scores.append((track.name, scores))

        # In order of name, the mean does not depend on the number of ranks.
        by_name = sorted(self.group.gather(own_scores), key=lambda named: named[0])
        return mean_scores(scores for _, scores in by_name)

    def finish(self, folder: RunFolder, stages: dict[str, Scores]) -> dict[str, Any]:
        """Score the test tracks, write the model and metrics.json, and return the content of the latter."""
        valid = stages["rhythm"]
        metrics = {
            "format_version": FORMAT_VERSION,
            "stages": stages,
            "valid": valid,
            "objective": _mean_beat_score(valid),
            "test": self.score(self.corpus.test) if self.settings.trainer.test else {},
        }
        self.model.about = self.summary | {"valid": valid}

        def write() -> None:
            self.save(folder.model)
            write_json(folder.metrics, metrics)

        self.group.on_rank_zero(write)
        return metrics


class RhythmStage(BaseStage):
    """The one stage of a rhythm run. In fine-tuning, the starting model competes for best."""

    name = "rhythm"
    job: RhythmJob

    def __init__(self, job: RhythmJob) -> None:
        super().__init__(job, job.settings.rhythm)
        self.keeps_start = bool(job.settings.init_from)

    def trained_modules(self) -> nn.Module:
        """Return the whole rhythm model."""
        return self.job.model

    def outputs(self, batch: Batch) -> Outputs:
        """Return the rhythm model's logits by name, each (B, T, width)."""
        return self.job.model(batch.features, batch.lengths)

    def learning_rates(self) -> dict[str, float]:
        """Return the network's peak learning rate. In fine-tuning, ``joint.fine_tune_factor`` multiplies it."""
        settings = self.job.settings
        factor = settings.joint.fine_tune_factor if settings.init_from else 1.0
        return {"network": factor * settings.rhythm.learning_rate}

    def optimiser(self) -> Optimiser:
        """Build the optimiser."""
        return Optimiser(self.job.model, self.learning_rates()["network"], others=[], other_rate=0, loop=self.loop)

    def loss(self, batch: Batch, outputs: Outputs) -> Tensor:
        """Return ``rhythm_loss``, summed over the batch's frames."""
        return rhythm_loss(outputs, batch.targets)

    def validate(self, metrics: Sequence[str]) -> Scores:
        """Return the beat metrics of the validation tracks. ``metrics`` names chord metrics, and is ignored."""
        return self.job.score(self.corpus.valid)

    def merit(self, scores: Scores) -> float:
        """Return the mean of the beat metrics."""
        return _mean_beat_score(scores)
