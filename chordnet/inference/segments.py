"""From a path to segments with bass notes and confidences."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from chordnet.inference.paths import switching_path
from chordnet.model.bass import bass_given_chord
from chordnet.theory import chords
from chordnet.theory.segments import Segment, merge_equal, runs
from chordnet.theory.vocabulary import Vocabulary

ROOT_POSITION_BONUS = 0.1  # by which another bass note's mean probability must beat the root's
_UNHEARD = 0.005  # added to the root, which then stands where no note of the chord is heard in the bass
_OVER_ITS_SEVENTH = {("maj7", 11): "maj", ("min7", 10): "min", ("minmaj7", 11): "min"}


class ChordPath(NamedTuple):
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


def _with_bass(label: str, interval: int) -> str:
    """A seventh in the bass is written as players do: C/B, and not Cmaj7/B."""
    root, _, quality = label.partition(":")
    return chords.invert(f"{root}:{_OVER_ITS_SEVENTH.get((quality, interval), quality)}", interval)


def _bass_line(steps: ChordPath, vocabulary: Vocabulary, cost: float, inversions: float) -> np.ndarray:
    """(N,) pitch classes. Under each chord, the line that is most often right, less ``cost`` seconds a change."""
    assert steps.bass is not None
    roots = torch.as_tensor(vocabulary.root, device=steps.path.device)[steps.path, None]
    bass = steps.bass + _UNHEARD * (roots == torch.arange(12, device=roots.device))
    probability = bass_given_chord(bass, steps.path, vocabulary, inversions).cpu().numpy()
    line, gain = probability.argmax(1), np.where(probability > 0, probability * np.diff(steps.edges)[:, None], -np.inf)
    for first, last in runs(steps.path.cpu().numpy()):
        if np.ptp(line[first:last]):
            line[first:last] = switching_path(gain[first:last], np.full(last - first, cost))
    return line


def _labelled(
    steps: ChordPath, vocabulary: Vocabulary, bass_cost: float, inversions: float
) -> list[tuple[int, int, str]]:
    """The first and past-the-last step of each segment, and its label."""
    path, labels = steps.path.cpu().numpy(), vocabulary.labels
    if steps.bass is None:
        return [(first, last, labels[path[first]]) for first, last in runs(path)]
    if not bass_cost:
        bass = steps.bass.cpu().numpy()
        return [(first, last, _inversion(labels[path[first]], bass[first:last].mean(0))) for first, last in runs(path)]
    intervals = (_bass_line(steps, vocabulary, bass_cost, inversions) - vocabulary.root[path]) % 12
    labelled = []
    for first, last in runs(12 * path + intervals):
        label = labels[path[first]]
        is_fixed = "/" in label or label == chords.NO_CHORD
        labelled.append((first, last, label if is_fixed else _with_bass(label, int(intervals[first]))))
    return labelled


def make_segments(
    steps: ChordPath,
    vocabulary: Vocabulary,
    calibration: tuple[float, float],
    *,
    bass_cost: float = 0.0,
    inversions: float = 1.0,
) -> list[Segment]:
    """``calibration`` is the slope and offset that correct the logit of a segment's mean posterior."""
    probability = steps.posterior.gather(1, steps.path[:, None])[:, 0].cpu().numpy()
    labelled, edges = _labelled(steps, vocabulary, bass_cost, inversions), steps.edges.tolist()
    means = torch.tensor([float(probability[first:last].mean()) for first, last, _ in labelled], dtype=torch.float64)
    rows = zip(labelled, calibrated(means, *calibration).tolist(), strict=True)
    return merge_equal(
        Segment(edges[first], edges[last], label, confidence) for (first, last, label), confidence in rows
    )
