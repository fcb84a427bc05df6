"""Scores of beats, keys and sections, by mir_eval. Each is from 0 to 1, and a set's is the mean over its tracks."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Mapping, Sequence

import mir_eval
import numpy as np

from chordnet.evaluation.metrics import key_score
from chordnet.io.annotations import Annotations
from chordnet.theory.beats import Beats
from chordnet.theory.chords import UNKNOWN
from chordnet.theory.keys import Key, longest_key
from chordnet.theory.segments import Segment, labels_at

BEAT_METRICS = ("beat_f", "downbeat_f")
FORM_METRICS = ("local_tonic", "boundary_f", "pairwise_f")
_BOUNDARY_WINDOW = 3.0  # seconds within which a section's boundary is found
_FRAME_SECONDS = 0.5  # between the times at which keys and sections are compared


def _downbeat_times(beats: Beats) -> np.ndarray:
    return np.zeros(0) if beats.downbeat is None else beats.times[beats.downbeat]


def _beat_f_measure(reference: np.ndarray, estimate: np.ndarray) -> float:
    with warnings.catch_warnings(action="ignore"):  # of an empty estimate, which scores 0
        return float(mir_eval.beat.f_measure(reference, estimate))


def score_beats(reference: Beats, estimate: Beats | None) -> dict[str, float]:
    """Give the F-measures ``beat_f`` and ``downbeat_f`` at 70 ms, over the whole track.

    Each is left out if the reference has nothing for it.
    """
    if len(reference.times) == 0:
        return {}

    estimate = estimate or Beats(np.zeros(0))
    scores = {"beat_f": _beat_f_measure(reference.times, estimate.times)}
    if reference.downbeat is not None:
        scores["downbeat_f"] = _beat_f_measure(_downbeat_times(reference), _downbeat_times(estimate))
    return scores


def _tonics_at(keys: Sequence[Segment], times: np.ndarray) -> list[int | None]:
    """The pitch class of the tonic at each time, or None where there is no key."""
    return [None if label == UNKNOWN else Key.parse(label).tonic for label in labels_at(keys, times)]


def _local_tonic_score(reference: Sequence[Segment], estimate: Sequence[Segment]) -> float:
    start = reference[0].start
    end = min(reference[-1].end, estimate[-1].end) if estimate else reference[-1].end
    times = np.arange(start, max(end, start + _FRAME_SECONDS), _FRAME_SECONDS)

    pairs = zip(_tonics_at(reference, times), _tonics_at(estimate, times), strict=True)
    return float(np.mean([given == wanted for wanted, given in pairs if wanted is not None]))


def score_keys(reference: Sequence[Segment], estimate: Sequence[Segment]) -> dict[str, float]:
    """Score segments that are labelled with keys. The key of a track is the one that lasts longest.

    Returns:
        ``tonic``, which is 1 if the track's tonic is right, and ``local_tonic``, the share of the time with the right
        tonic. ``key`` is MIREX's score, and is left out if the reference has tonics alone.
    """
    wanted = longest_key(reference)
    given = longest_key(estimate) if estimate else None
    scores = {
        "tonic": float(given is not None and given.tonic == wanted.tonic),
        "local_tonic": _local_tonic_score(reference, estimate),
    }

    has_mode = " " in reference[0].label  # as in "F# minor"
    if has_mode:
        scores["key"] = key_score(wanted, given)
    return scores


def _fitted_intervals(sections: Sequence[Segment], end: float) -> tuple[np.ndarray, list[str]]:
    """The intervals (N, 2) and labels that mir_eval takes, cut or padded so that they last from 0 to ``end``."""
    kept = [section for section in sections if section.start < end]
    intervals = np.array([(section.start, section.end) for section in kept])
    labels = [section.label for section in kept]
    return mir_eval.util.adjust_intervals(intervals, labels, 0.0, end)


def score_sections(reference: Sequence[Segment], estimate: Sequence[Segment]) -> dict[str, float]:
    """Score sections. An empty estimate counts as one section.

    Returns:
        ``boundary_f``, the F-measure of the boundaries within 3 s, which counts the track's two ends as mir_eval does
        by default; ``inner_boundary_f``, which does not count them; and ``pairwise_f``, the F-measure of the pairs of
        frames that are in like sections.
    """
    end = reference[-1].end
    wanted, wanted_labels = _fitted_intervals(reference, end)
    given, given_labels = _fitted_intervals(estimate or [Segment(0.0, end, "A")], end)

    with warnings.catch_warnings(action="ignore"):  # of a single section, which has no inner boundary
        _, _, boundary_f = mir_eval.segment.detection(wanted, given, _BOUNDARY_WINDOW, trim=False)
        _, _, inner_f = mir_eval.segment.detection(wanted, given, _BOUNDARY_WINDOW, trim=True)
    _, _, pairwise_f = mir_eval.segment.pairwise(wanted, wanted_labels, given, given_labels, frame_size=_FRAME_SECONDS)

    return {"boundary_f": float(boundary_f), "inner_boundary_f": float(inner_f), "pairwise_f": float(pairwise_f)}


def score_form(reference: Annotations, estimate: Annotations) -> dict[str, float]:
    """Score the beats, the keys and the sections of one track, as far as both sides have them."""
    scores: dict[str, float] = {}
    if reference.beats is not None and estimate.beats is not None:
        scores |= score_beats(reference.beats, estimate.beats)
    if reference.keys and estimate.keys is not None:
        scores |= score_keys(reference.keys, estimate.keys)
    if reference.sections and estimate.sections is not None:
        scores |= score_sections(reference.sections, estimate.sections)
    return scores


def mean_scores(tracks: Iterable[Mapping[str, float]]) -> dict[str, float]:
    """Average each metric over the tracks that have it, with equal weights."""
    by_metric: dict[str, list[float]] = {}
    for scores in tracks:
        for metric, score in scores.items():
            by_metric.setdefault(metric, []).append(score)
    return {metric: float(np.mean(values)) for metric, values in by_metric.items()}
