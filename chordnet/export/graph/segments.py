"""The graph's step from a path of chords to segments with bass notes and confidences.

Labels are numbers until the very end. Their texts are looked up in tables, which Python's own rules fill in.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from chordnet.export.graph.builder import Value
from chordnet.export.graph.paths import switching_path
from chordnet.export.graph.sequences import Segments, delayed, means_between, merge_equal, runs
from chordnet.export.graph.tracing import Tracer, rows
from chordnet.inference.segments import UNCALIBRATED, bass_note_bonus, bass_probabilities, calibrated, over_interval
from chordnet.model.bass import bass_prior
from chordnet.model.hybrid import Hybrid
from chordnet.theory import chords
from chordnet.theory.vocabulary import Vocabulary

_BARRED = -1e3  # the gain of a bass note that a chord cannot have
_LEAST_SECONDS = 1e-6  # for a frame that lies before the recording's start, so that it still has a likeliest bass


class Bass(NamedTuple):
    """The bass notes of a path.

    Attributes:
        intervals: (T,) in semitones above each frame's root. It is 0 for a chord whose own label names its bass.
        labels: The text of every chord over every bass note that it can have, each once.
        label_numbers: (C, 12) the place among ``labels`` of each chord over each interval.
    """

    intervals: Value
    labels: list[str]
    label_numbers: np.ndarray


def _pitch_classes(vocabulary: Vocabulary) -> np.ndarray:
    """(C, 12) the pitch class of each interval above each chord's root."""
    return (vocabulary.root[:, None] + np.arange(12)) % 12


def _with_labels(
    intervals: Value, vocabulary: Vocabulary, is_possible: np.ndarray, name: Callable[[str, int], str]
) -> Bass:
    """Label each chord over each interval that ``is_possible`` (C, 12), as ``name`` does."""
    numbers: dict[str, int] = {}
    label_numbers = np.zeros(is_possible.shape, np.int64)
    for chord, interval in np.argwhere(is_possible).tolist():
        label = name(vocabulary.labels[chord], interval)
        label_numbers[chord, interval] = numbers.setdefault(label, len(numbers))
    return Bass(intervals, list(numbers), label_numbers)


def _root_position(path: Value, vocabulary: Vocabulary) -> Bass:
    is_root = np.tile(np.arange(12) == 0, (len(vocabulary), 1))
    return _with_labels(path * 0, vocabulary, is_root, chords.invert)


def _one_note(path: Value, probability: Value, vocabulary: Vocabulary) -> Bass:
    """Give each chord the one of its tones that is likeliest on average."""
    graph = path.graph
    bonus = bass_note_bonus(vocabulary)
    first, last, run_of_frame = runs(path)
    chord = path[first]

    means = means_between(probability, first, last)
    by_interval = means.in_each_row(graph.value(_pitch_classes(vocabulary), np.int64)[chord])
    merit = by_interval + graph.value(bonus.clip(_BARRED), np.float32)[chord]
    return _with_labels(merit.argmax(1)[run_of_frame], vocabulary, np.isfinite(bonus), chords.invert)


def _line(tracer: Tracer, model: Hybrid, path: Value, probability: Value, seconds: Value, inversions: float) -> Bass:
    """Find the line that is most often right, less a cost for each change under one chord."""
    graph = path.graph
    vocabulary = model.vocabulary
    given_chord = partial(bass_probabilities, vocabulary=vocabulary, inversions=inversions)
    probability = tracer.call("the bass line", given_chord, rows(probability, 12), rows(path))

    gain = (probability * seconds.at_least(_LEAST_SECONDS).column()).where(probability > 0, _BARRED)
    costs = path.equals(delayed(path)).astype(np.float32) * model.decoder.bass_cost
    line = switching_path(gain, 12, costs)

    # The line of a chord that names its bass is that note, and so its interval comes out as 0.
    own_bass = np.array([chord.bass for chord in vocabulary.chords] + [0])
    intervals = (line - graph.value(vocabulary.root + own_bass, np.int64)[path]) % 12

    pitch_classes = (_pitch_classes(vocabulary) + own_bass[:, None]) % 12
    is_possible = np.take_along_axis(bass_prior(vocabulary, inversions).numpy() > 0, pitch_classes, 1)
    return _with_labels(intervals, vocabulary, is_possible, over_interval)


def find_bass(
    tracer: Tracer, model: Hybrid, path: Value, probability: Value | None, seconds: Value, inversions: float
) -> Bass:
    """Follows ``inference.segments._spans``: choose the bass notes by the model's own rule.

    Args:
        tracer: The graph's.
        model: Its vocabulary and decoder settings are used.
        path: (T,) the chords.
        probability: (T, 12) of each pitch class in the bass, or None if the front end does not predict it.
        seconds: (T,) the frames' lengths, in float32.
        inversions: Multiplies the odds of a bass note that is not the root.
    """
    if probability is None or not model.decoder.inversions:
        return _root_position(path, model.vocabulary)
    if model.decoder.bass_cost:
        return _line(tracer, model, path, probability, seconds, inversions)
    return _one_note(path, probability, model.vocabulary)


def make_segments(tracer: Tracer, model: Hybrid, path: Value, bass: Bass, certainties: Value, edges: Value) -> Segments:
    """Follows ``inference.segments.make_segments``. The segments' labels are places among ``bass.labels``.

    The chords ``path`` (T,) lie between ``edges`` (T + 1,) in seconds, and their ``certainties`` are (T, C).
    """
    chord_over_bass = path * 12 + bass.intervals
    first, last, _ = runs(chord_over_bass)
    label = path.graph.value(bass.label_numbers.flatten(), np.int64)[chord_over_bass[first]]

    slope, offset = model.calibration.get(model.vocabulary.name, UNCALIBRATED)
    means = means_between(certainties.in_each_row(path.column()), first, last).reshape(-1)
    confidence = tracer.call("the calibration", partial(calibrated, slope=slope, offset=offset), rows(means))
    return merge_equal(Segments(edges[first], edges[last], label, confidence))
