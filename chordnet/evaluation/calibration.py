"""How well confidences predict being right, and the correction that makes them do so."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit, logit

from chordnet.evaluation.metrics import line_up
from chordnet.theory.segments import Segment, segment_at
from chordnet.theory.vocabulary import UNSCORED, Vocabulary

_PRIOR_SONGS = 20  # what the starting model's value is worth


def outcomes(reference: Sequence[Segment], estimate: Sequence[Segment], vocabulary: Vocabulary) -> np.ndarray:
    """Rows of (confidence, right, seconds). Right is the same chord of ``vocabulary``, whatever the bass."""
    edges, truth, guess = line_up(reference, estimate)
    starts, ends, confidence = np.array([(s.start, s.end, s.confidence) for s in estimate]).T
    index = segment_at(starts, ends, (edges[:-1] + edges[1:]) / 2)
    wanted, given = (np.array([vocabulary.index(label) for label in labels]) for labels in (truth, guess))
    return np.stack([confidence[index], wanted == given, np.diff(edges)], 1)[(index >= 0) & (wanted != UNSCORED)]


def calibration_error(rows: np.ndarray, bins: int = 10) -> float:
    """The mean gap between confidence and accuracy over equal-width bins, weighted by time."""
    confidence, right, seconds = rows.T
    gaps = np.bincount(np.minimum(confidence * bins, bins - 1).astype(int), (confidence - right) * seconds)
    return float(np.abs(gaps).sum() / seconds.sum())


def fit_correction(rows: np.ndarray) -> tuple[float, float]:
    """Slope and offset on the logit (Platt scaling), held gently to no change where data is scarce."""
    confidence, right, seconds = rows.T
    odds = logit(confidence.clip(1e-6, 1 - 1e-6))

    def loss(line: np.ndarray) -> float:
        corrected = line[0] * odds + line[1]
        penalty = 5 * ((line[0] - 1) ** 2 + line[1] ** 2)
        return (seconds @ (np.logaddexp(0, corrected) - right * corrected) + penalty) / (seconds.sum() + 1)

    slope, offset = minimize(loss, [1.0, 0.0], bounds=[(0.01, 10), (-10, 10)]).x
    return float(slope), float(offset)


def shrunk(fitted: float, start: float, songs: int) -> float:
    """What to believe of a value fitted on ``songs`` songs, given the starting model's.

    A song's errors go together, so it is songs that count, and not seconds.
    """
    return start + songs / (songs + _PRIOR_SONGS) * (fitted - start)


def corrected(rows: np.ndarray, slope: float, offset: float) -> np.ndarray:
    return np.column_stack([expit(slope * logit(rows[:, 0].clip(1e-6, 1 - 1e-6)) + offset), rows[:, 1:]])
