"""The measures of docs/results/decoder.md: those of chords, and those for settings that serve something else.

Each is from 0 to 1, and higher is better.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import mir_eval
import numpy as np
from sklearn.metrics import roc_auc_score

from chordnet.evaluation import calibration
from chordnet.evaluation.form import score_keys
from chordnet.evaluation.metrics import TrackScore, score_track
from chordnet.inference.analysis import Analysis
from chordnet.theory.segments import Segment, merge_equal
from scripts.shared.scores import Scores

_CHORD_METRICS = ("majmin", "sevenths", "majmin_inv", "sevenths_inv", "seg")
_CHANGE_WINDOW = 0.3  # seconds by which a change may be early or late


class Judged(NamedTuple):
    """One song's scores, and its ``calibration.outcomes``: rows (N, 3) of confidence, being right, and seconds."""

    track: TrackScore
    outcomes: np.ndarray


def _changes(segments: Sequence[Segment]) -> np.ndarray:
    return np.array([segment.start for segment in merge_equal(segments)[1:]])


def change_f(truth: Sequence[Segment], estimate: Sequence[Segment]) -> float:
    """Return the F-measure of the times of changes. It counts a false chord in full, however short that is."""
    f_measure, _, _ = mir_eval.onset.f_measure(_changes(truth), _changes(estimate), window=_CHANGE_WINDOW)
    return float(f_measure)


def judge(truth: Sequence[Segment], true_keys: Sequence[Segment], analysis: Analysis) -> Judged:
    """Score one song's chords, changes and keys."""
    track = score_track(truth, analysis.segments, _CHORD_METRICS)
    one_key = [Segment(0.0, analysis.frames.duration, str(analysis.key))] if analysis.key else []

    scores = track.scores | score_keys(true_keys, analysis.local_keys or one_key)
    scores["change_f"] = change_f(truth, analysis.segments)
    return Judged(track._replace(scores=scores), calibration.outcomes(truth, analysis.segments, analysis.vocabulary))


def confidence_scores(outcomes: np.ndarray) -> dict[str, float]:
    """Score one song's confidences, from its rows (N, 3) of confidence, being right, and seconds.

    ``confidence_fit`` is 1 less the Brier score. ``confidence_order`` is the area under the ROC curve, which a song
    that is all right or all wrong does not have.
    """
    confidence, is_right, seconds = outcomes.T

    scores = {}
    if len(outcomes):
        scores["confidence_fit"] = 1 - float(np.average((confidence - is_right) ** 2, weights=seconds))
    if len(np.unique(is_right)) == 2:
        scores["confidence_order"] = float(roc_auc_score(is_right, confidence, sample_weight=seconds))
    return scores


def with_confidence_scores(songs: Mapping[str, Judged]) -> Scores:
    """Return each song's scores, with those of its confidences.

    The model's calibration suits only its own decoder, so the confidences are first calibrated afresh on these songs.
    """
    slope, offset = calibration.fit_correction(np.concatenate([song.outcomes for song in songs.values()]))

    scores = {}
    for name, (track, outcomes) in songs.items():
        of_confidences = confidence_scores(calibration.corrected(outcomes, slope, offset))
        scores[name] = track._replace(scores=track.scores | of_confidences)
    return scores
