"""How well confidences predict being right, and the correction that makes them do so.

The functions here pass round an array of outcomes (N, 3). Each row is a stretch of time: the confidence of the
estimate there, 1 or 0 for whether it is right, and its length in seconds.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit, logit

from chordnet.evaluation.metrics import line_up
from chordnet.theory.segments import Segment, segment_at
from chordnet.theory.vocabulary import UNSCORED, Vocabulary

_PRIOR_SONGS = 20  # what the starting model's value is worth
_PENALTY = 5  # on the squared distance from no correction, against a loss that is summed over seconds
_SLOPE_RANGE = (0.01, 10)
_OFFSET_RANGE = (-10, 10)
_LEAST_DOUBT = 1e-6  # a confidence is kept this far from 0 and 1, where its log-odds are infinite


def _log_odds(confidence: np.ndarray) -> np.ndarray:
    return logit(confidence.clip(_LEAST_DOUBT, 1 - _LEAST_DOUBT))


def outcomes(reference: Sequence[Segment], estimate: Sequence[Segment], vocabulary: Vocabulary) -> np.ndarray:
    """List the outcomes (N, 3) of one track, wherever it has an estimate and a reference in ``vocabulary``.

    An estimate is right if it is the same chord of ``vocabulary``, whatever its bass.
    """
    edges, reference_labels, estimated_labels = line_up(reference, estimate)
    wanted = np.array([vocabulary.index(label) for label in reference_labels])
    given = np.array([vocabulary.index(label) for label in estimated_labels])

    starts, ends, confidences = np.array([(segment.start, segment.end, segment.confidence) for segment in estimate]).T
    middles = (edges[:-1] + edges[1:]) / 2
    segment_index = segment_at(starts, ends, middles)

    rows = np.stack([confidences[segment_index], wanted == given, np.diff(edges)], axis=1)
    return rows[(segment_index >= 0) & (wanted != UNSCORED)]


def calibration_error(rows: np.ndarray, bins: int = 10) -> float:
    """The mean gap between confidence and accuracy in outcomes (N, 3), over bins of equal width, weighted by time."""
    confidence, right, seconds = rows.T
    bin_index = np.minimum(confidence * bins, bins - 1).astype(int)
    gaps = np.bincount(bin_index, weights=(confidence - right) * seconds)
    return float(np.abs(gaps).sum() / seconds.sum())


def fit_correction(rows: np.ndarray) -> tuple[float, float]:
    """Fit a slope and an offset on the log-odds of the confidences in outcomes (N, 3). This is Platt scaling.

    Where data is scarce, they are held gently to 1 and 0, which change nothing.
    """
    confidence, right, seconds = rows.T
    log_odds = _log_odds(confidence)

    def loss(line: np.ndarray) -> float:
        slope, offset = line
        new_log_odds = slope * log_odds + offset
        cross_entropy = np.logaddexp(0, new_log_odds) - right * new_log_odds
        penalty = _PENALTY * ((slope - 1) ** 2 + offset**2)
        return (seconds @ cross_entropy + penalty) / (seconds.sum() + 1)

    slope, offset = minimize(loss, [1.0, 0.0], bounds=[_SLOPE_RANGE, _OFFSET_RANGE]).x
    return float(slope), float(offset)


def shrunk(fitted: float, start: float, songs: int) -> float:
    """Move a value that was fitted on ``songs`` songs towards ``start``, the starting model's: the fewer, the further.

    A song's errors go together, so it is songs that count, and not seconds.
    """
    trust = songs / (songs + _PRIOR_SONGS)
    return start + trust * (fitted - start)


def corrected(rows: np.ndarray, slope: float, offset: float) -> np.ndarray:
    """Return outcomes (N, 3) with a correction from ``fit_correction`` applied to their confidences."""
    confidence = expit(slope * _log_odds(rows[:, 0]) + offset)
    return np.column_stack([confidence, rows[:, 1:]])
