"""Whether systems differ by more than the choice of tracks explains."""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy import stats

from chordnet.errors import InputError
from chordnet.evaluation.metrics import TrackScore


class Difference(NamedTuple):
    """``first`` minus ``second``, with its 95% interval."""

    first: str
    second: str
    mean: float
    low: float
    high: float


class Comparison(NamedTuple):
    metric: str
    tracks: int
    differences: list[Difference]
    friedman_statistic: float
    friedman_p: float


def friedman(scores: np.ndarray) -> tuple[float, float]:
    """The statistic and p-value for (tracks, systems), corrected for ties. Unlike SciPy's, it takes two."""
    tracks, systems = scores.shape
    ranks = stats.rankdata(scores, axis=1) - (systems + 1) / 2
    spread = np.square(ranks).sum()
    statistic = (systems - 1) * np.square(ranks.sum(0)).sum() / spread if spread else 0.0
    return float(statistic), float(stats.chi2.sf(statistic, systems - 1))


def compare_systems(
    systems: Mapping[str, Mapping[str, TrackScore]], metric: str = "majmin", *, resamples: int = 5000, seed: int = 0
) -> Comparison:
    """A paired bootstrap over the tracks that every system scored, and Friedman's test."""
    first = next(iter(systems.values()))
    shared = [t for t in first if all(t in s and metric in s[t].scores for s in systems.values())]
    if not shared:
        raise InputError(f"no track has a {metric} score from every system")
    scores = np.array([[system[track].scores[metric] for system in systems.values()] for track in shared])
    seconds = np.array([first[track].seconds for track in shared])
    weights = (
        np.random.default_rng(seed).multinomial(len(shared), np.ones(len(shared)) / len(shared), resamples) * seconds
    )
    resampled, means = weights @ scores / weights.sum(1, keepdims=True), seconds @ scores / seconds.sum()
    differences = [
        Difference(
            a, b, float(means[i] - means[j]), *np.quantile(resampled[:, i] - resampled[:, j], [0.025, 0.975]).tolist()
        )
        for (i, a), (j, b) in itertools.combinations(enumerate(systems), 2)
    ]
    return Comparison(metric, len(shared), differences, *friedman(scores))
