"""From a path to segments with bass notes and confidences."""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from chordnet.inference.paths import steady_paths
from chordnet.inference.scoring import padded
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


@lru_cache(maxsize=32)
def bass_note_bonus(vocabulary: Vocabulary) -> np.ndarray:
    """(C, 12) what each interval above a chord's root gains, as the one bass note of a whole segment.

    It is minus infinity for a note outside the chord. N, and a chord that names its bass, allow only 0.
    """
    bonus = np.full((len(vocabulary), 12), -np.inf, np.float32)
    for index, chord in enumerate(vocabulary.chords):
        if not chord.bass:
            bonus[index, sorted(chord.core)] = 0
    bonus[:, 0] = ROOT_POSITION_BONUS
    return bonus


def over_interval(label: str, interval: int) -> str:
    """A chord over the note ``interval`` semitones above its root. Players write C/B, and not Cmaj7/B."""
    if "/" in label or label == chords.NO_CHORD:
        return label

    root, _, quality = label.partition(":")
    quality = _OVER_ITS_SEVENTH.get((quality, interval), quality)
    return chords.invert(f"{root}:{quality}", interval)


def bass_probabilities(bass: Tensor, path: Tensor, vocabulary: Vocabulary, inversions: float) -> Tensor:
    """(N, 12) how likely each pitch class is under the chords ``path`` (N,), given the front end's ``bass``."""
    roots = torch.as_tensor(vocabulary.root, device=path.device)[path, None]
    is_root = roots == torch.arange(12, device=roots.device)
    return bass_given_chord(bass + ROOT_FLOOR * is_root, path, vocabulary, inversions)


def bass_lines(
    songs: Sequence[ChordPath], vocabulary: Vocabulary, cost: float, inversions: float, backend: str | None
) -> list[np.ndarray]:
    """Each song's bass notes (N,), as pitch classes.

    Under each chord they are the line that is most often right, less ``cost`` seconds for each change.
    """
    path, lengths = padded([song.path for song in songs])
    bass, _ = padded([song.bass for song in songs if song.bass is not None])
    seconds, _ = padded([torch.from_numpy(np.diff(song.edges)) for song in songs])

    probability = bass_probabilities(bass.flatten(0, 1), path.flatten(), vocabulary, inversions).view_as(bass)
    gain = (probability * seconds.to(bass)[..., None]).masked_fill(probability == 0, -torch.inf)

    # Where the chord changes, the bass is free to change with it.
    costs = cost * (path == path.roll(1, 1))
    lines = steady_paths(gain, lengths, backend, costs).cpu().numpy()
    return [line[: len(song.path)] for line, song in zip(lines, songs, strict=True)]


def _spans(steps: ChordPath, vocabulary: Vocabulary, bass_line: np.ndarray | None) -> list[_Span]:
    path = steps.path.cpu().numpy()
    in_root_position = [_Span(first, last, vocabulary.labels[path[first]]) for first, last in runs(path)]
    if steps.bass is None:
        return in_root_position

    spans = []
    if bass_line is not None:
        intervals = (bass_line - vocabulary.root[path]) % 12
        for first, last in runs(12 * path + intervals):  # a run of one chord over one bass note
            label = over_interval(vocabulary.labels[path[first]], int(intervals[first]))
            spans.append(_Span(first, last, label))
    else:
        bass = steps.bass.cpu().numpy()
        bonus = bass_note_bonus(vocabulary)
        for first, last, label in in_root_position:
            chord = path[first]
            by_interval = np.roll(bass[first:last].mean(0), -vocabulary.root[chord])
            interval = int((by_interval + bonus[chord]).argmax())
            spans.append(_Span(first, last, chords.invert(label, interval)))
    return spans


def make_segments(
    steps: ChordPath,
    vocabulary: Vocabulary,
    calibration: tuple[float, float],
    *,
    bass_cost: float = 0.0,
    inversions: float = 1.0,
    bass_line: np.ndarray | None = None,
) -> list[Segment]:
    """Join the steps of a path into labelled segments, with times in seconds.

    Args:
        steps: The path, whose chords are those of ``vocabulary``.
        vocabulary: It names the chords.
        calibration: The slope and offset that correct the logit of a segment's mean posterior.
        bass_cost: What a change of bass under one chord costs, in seconds. At 0, each chord has one bass note.
        inversions: Multiplies the odds of a bass note that is not the root.
        bass_line: This path's result from ``bass_lines``, if it has been found with those of other songs.
    """
    if bass_line is None and bass_cost and steps.bass is not None:
        [bass_line] = bass_lines([steps], vocabulary, bass_cost, inversions, None)
    spans = _spans(steps, vocabulary, bass_line)

    probability = steps.posterior.gather(1, steps.path[:, None])[:, 0].cpu().numpy()
    means = [float(probability[span.first : span.last].mean()) for span in spans]
    confidences = calibrated(torch.tensor(means, dtype=torch.float64), *calibration).tolist()

    edges = steps.edges.tolist()
    return merge_equal(
        Segment(edges[span.first], edges[span.last], span.label, confidence)
        for span, confidence in zip(spans, confidences, strict=True)
    )
