"""Training the rhythm network, in the loop that trains the chords."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from chordnet.data.augment import Augmentation
from chordnet.data.batches import Batch
from chordnet.data.beat_tracks import BeatCrops, BeatTrack
from chordnet.evaluation.form import score_beats
from chordnet.features.rhythm import HOP_SECONDS
from chordnet.inference.form.beats import find_pulse
from chordnet.model.frontends import Outputs
from chordnet.model.rhythm import INTERVALS, RhythmModel
from chordnet.training.kinds import RHYTHM
from chordnet.training.networks import NetworkJob, NetworkStage
from chordnet.training.stages import Scores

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


@dataclass(frozen=True)
class RhythmJob(NetworkJob):
    """A rhythm model, with its corpus of ``BeatTrack``s."""

    model: RhythmModel
    kind = RHYTHM

    @property
    def hop_seconds(self) -> float:
        """The time between frames of the rhythm features."""
        return HOP_SECONDS

    def crops(
        self, tracks: Sequence[Any], batches: Sequence[np.ndarray], augmentation: Augmentation | None
    ) -> BeatCrops:
        """Return the data set that reads the planned ``batches``, with their beat targets."""
        return BeatCrops(tracks, batches, augmentation)

    def score_track(self, track: BeatTrack) -> Scores:
        """Track a song's beats, and score them."""
        pulse = find_pulse(self.model, track.features.frames())
        return score_beats(track.beats, pulse.beats if pulse else None)


class RhythmStage(NetworkStage):
    """The stage in which a rhythm model learns from labelled beats."""

    name = "rhythm"
    job: RhythmJob

    def outputs(self, batch: Batch) -> Outputs:
        """Return the rhythm model's logits by name, each (B, T, width)."""
        return self.job.model(batch.features, batch.lengths)

    def loss(self, batch: Batch, outputs: Outputs) -> Tensor:
        """Return ``rhythm_loss``, summed over the batch's frames."""
        return rhythm_loss(outputs, batch.targets)
