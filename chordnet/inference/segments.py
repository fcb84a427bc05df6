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
ROOT_FLOOR = 0.005  # added to the root's probability, so that it stands where no note of the chord is heard in the bass
UNCALIBRATED = (1.0, 0.0)  # the slope and offset that leave a confidence as it is

# For a quality and the semitones from its root to its seventh, the triad that is left when that seventh is the bass.
_OVER_ITS_SEVENTH = {("maj7", 11): "maj", ("min7", 10): "min", ("minmaj7", 11): "min"}


class ChordPath(NamedTuple):
    """A recording's chords in N steps, which are frames or beats.

    Attributes:
        edges: (N + 1,) the times between the steps, in seconds.
        path: (N,) the index of each step's chord.
        posterior: (N, C) the probabilities that confidences come from.
        bass: (N, 12) the probability of each pitch class in the bass, or None for no inversions.
    """

    edges: np.ndarray
    path: Tensor
    posterior: Tensor
    bass: Tensor | None


class _Span(NamedTuple):
    """The steps from ``first`` up to but not including ``last``, which have one label."""

    first: int
    last: int
    label: str


def calibrated(probability: Tensor, slope: float, offset: float) -> Tensor:
    """Probabilities of any shape, corrected by a ``slope`` and an ``offset`` on their logits."""
    probability = probability.clamp(1e-6, 1 - 1e-6)
    logit = (probability / (1 - probability)).log()
    return (slope * logit + offset).sigmoid()


def _over_likeliest_tone(label: str, bass: np.ndarray) -> str:
    """Invert a chord to the one of its tones that is likeliest in ``bass`` (12,)."""
    chord = chords.parse(label)
    if chord is None or chord.bass:
        return label

    def merit(interval: int) -> float:
        bonus = ROOT_POSITION_BONUS if interval == 0 else 0.0
        return bass[(chord.root + interval) % 12] + bonus

    return chords.invert(label, max(sorted(chord.core), key=merit))


def _over_interval(label: str, interval: int) -> str:
    """A chord over the note ``interval`` semitones above its root. Players write C/B, and not Cmaj7/B."""
    if "/" in label or label == chords.NO_CHORD:
        return label

    root, _, quality = label.partition(":")
    quality = _OVER_ITS_SEVENTH.get((quality, interval), quality)
    return chords.invert(f"{root}:{quality}", interval)


def _bass_line(steps: ChordPath, vocabulary: Vocabulary, cost: float, inversions: float) -> np.ndarray:
    """(N,) pitch classes. Under each chord, the line that is most often right, less ``cost`` seconds a change."""
    assert steps.bass is not None
    roots = torch.as_tensor(vocabulary.root, device=steps.path.device)[steps.path, None]
    is_root = roots == torch.arange(12, device=roots.device)
    bass = steps.bass + ROOT_FLOOR * is_root
    probability = bass_given_chord(bass, steps.path, vocabulary, inversions).cpu().numpy()

    seconds = np.diff(steps.edges)[:, None]
    gain = np.where(probability > 0, probability * seconds, -np.inf)

    line = probability.argmax(1)
    for first, last in runs(steps.path.cpu().numpy()):
        if np.ptp(line[first:last]):  # a line that never changes is already the best
            line[first:last] = switching_path(gain[first:last], np.full(last - first, cost))
    return line


def _spans(steps: ChordPath, vocabulary: Vocabulary, bass_cost: float, inversions: float) -> list[_Span]:
    path = steps.path.cpu().numpy()
    in_root_position = [_Span(first, last, vocabulary.labels[path[first]]) for first, last in runs(path)]
    if steps.bass is None:
        return in_root_position

    spans = []
    if bass_cost:
        intervals = (_bass_line(steps, vocabulary, bass_cost, inversions) - vocabulary.root[path]) % 12
        for first, last in runs(12 * path + intervals):  # a run of one chord over one bass note
            label = _over_interval(vocabulary.labels[path[first]], int(intervals[first]))
            spans.append(_Span(first, last, label))
    else:
        bass = steps.bass.cpu().numpy()
        for first, last, label in in_root_position:
            spans.append(_Span(first, last, _over_likeliest_tone(label, bass[first:last].mean(0))))
    return spans


def make_segments(
    steps: ChordPath,
    vocabulary: Vocabulary,
    calibration: tuple[float, float],
    *,
    bass_cost: float = 0.0,
    inversions: float = 1.0,
) -> list[Segment]:
    """Join the steps of a path into labelled segments, with times in seconds.

    Args:
        steps: The path, whose chords are those of ``vocabulary``.
        vocabulary: It names the chords.
        calibration: The slope and offset that correct the logit of a segment's mean posterior.
        bass_cost: What a change of bass under one chord costs, in seconds. At 0, each chord has one bass note.
        inversions: Multiplies the odds of a bass note that is not the root.
    """
    spans = _spans(steps, vocabulary, bass_cost, inversions)

    probability = steps.posterior.gather(1, steps.path[:, None])[:, 0].cpu().numpy()
    means = [float(probability[span.first : span.last].mean()) for span in spans]
    confidences = calibrated(torch.tensor(means, dtype=torch.float64), *calibration).tolist()

    edges = steps.edges.tolist()
    return merge_equal(
        Segment(edges[span.first], edges[span.last], span.label, confidence)
        for span, confidence in zip(spans, confidences, strict=True)
    )
