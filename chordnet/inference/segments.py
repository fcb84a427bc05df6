"""From a path to segments with bass notes and confidences."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from chordnet.theory import chords
from chordnet.theory.segments import Segment, merge_equal, runs
from chordnet.theory.vocabulary import Vocabulary

ROOT_POSITION_BONUS = 0.1  # by which another bass note's mean probability must beat the root's


class Steps(NamedTuple):
    """A recording in N steps, which are frames or beats, between ``edges`` (N + 1,) in seconds.

    ``path`` (N,) is the chosen chords; ``posterior`` (N, C) and ``bass`` (N, 12) are probabilities.
    """

    edges: np.ndarray
    path: Tensor
    posterior: Tensor
    bass: Tensor | None


def calibrated(probability: Tensor, slope: float, offset: float) -> Tensor:
    probability = probability.clamp(1e-6, 1 - 1e-6)
    return (slope * (probability / (1 - probability)).log() + offset).sigmoid()


def _inversion(label: str, bass: np.ndarray) -> str:
    chord = chords.parse(label)
    if chord is None or chord.bass:
        return label
    tones = sorted(chord.core)
    return chords.invert(label, max(tones, key=lambda i: bass[(chord.root + i) % 12] + ROOT_POSITION_BONUS * (i == 0)))


def make_segments(steps: Steps, vocabulary: Vocabulary, calibration: tuple[float, float]) -> list[Segment]:
    """``calibration`` is the slope and offset that correct the logit of a segment's mean posterior."""
    path = steps.path.cpu().numpy()
    probability = steps.posterior.gather(1, steps.path[:, None])[:, 0].cpu().numpy()
    bass = None if steps.bass is None else steps.bass.cpu().numpy()
    stretches, segments = runs(path), []
    means = torch.tensor([float(probability[first:last].mean()) for first, last in stretches], dtype=torch.float64)
    for (first, last), confidence in zip(stretches, calibrated(means, *calibration).tolist(), strict=True):
        label = vocabulary.labels[path[first]]
        if bass is not None:
            label = _inversion(label, bass[first:last].mean(0))
        segments.append(Segment(float(steps.edges[first]), float(steps.edges[last]), label, confidence))
    return merge_equal(segments)
