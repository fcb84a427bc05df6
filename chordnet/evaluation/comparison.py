"""Whether systems differ by more than the choice of tracks explains."""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy import stats

from chordnet.errors import InputError
from chordnet.evaluation.metrics import TrackScore

_INTERVAL = (0.025, 0.975)  # quantiles


class Difference(NamedTuple):
    """The score of the system ``first`` minus that of ``second``, with its 95% interval from ``low`` to ``high``.

    Scores are from 0 to 1, and ``mean`` is weighted by the tracks' lengths.
    """

    first: str
    second: str
    mean: float
    low: float
    high: float


class Comparison(NamedTuple):
    """How several systems differ on one metric.

    Attributes:
        metric: Its name.
        tracks: The number of tracks that every system scored.
        differences: One for each pair of systems.
        friedman_statistic: The chi-square of Friedman's test, which ranks the systems on each track.
        friedman_p: The probability of so large a statistic if the systems were equally good.
    """

    metric: str
    tracks: int
    differences: list[Difference]
    friedman_statistic: float
    friedman_p: float


def friedman(scores: np.ndarray) -> tuple[float, float]:
    """Give the statistic and the p-value of Friedman's test on scores (tracks, systems), corrected for ties.

    Unlike SciPy's, it takes as few as two systems.
    """
    systems = scores.shape[1]
    mean_rank = (systems + 1) / 2
    centred_ranks = stats.rankdata(scores, axis=1) - mean_rank

    between_systems = np.square(centred_ranks.sum(0)).sum()
    total = np.square(centred_ranks).sum()
    statistic = (systems - 1) * between_systems / total if total else 0.0
    return float(statistic), float(stats.chi2.sf(statistic, systems - 1))


def _resampled_means(scores: np.ndarray, seconds: np.ndarray, resamples: int, seed: int) -> np.ndarray:
    """Each system's weighted mean (resamples, systems) on tracks that are drawn with replacement, the same for all."""
    tracks = len(scores)
    times_drawn = np.random.default_rng(seed).multinomial(tracks, np.ones(tracks) / tracks, resamples)
    weights = times_drawn * seconds
    return weights @ scores / weights.sum(1, keepdims=True)


def compare_systems(
    systems: Mapping[str, Mapping[str, TrackScore]], metric: str = "majmin", *, resamples: int = 5000, seed: int = 0
) -> Comparison:
    """Compare systems by a paired bootstrap and by Friedman's test, on the tracks that all of them scored.

    Args:
        systems: By each system's name, its scores by each track's name.
        metric: The one to compare them on.
        resamples: The number of bootstrap samples.
        seed: The seed for drawing them.
    """

    def is_scored_by_all(track: str) -> bool:
        return all(track in system and metric in system[track].scores for system in systems.values())

    first_system = next(iter(systems.values()))
    shared = [track for track in first_system if is_scored_by_all(track)]
    if not shared:
        raise InputError(f"no track has a {metric} score from every system")

    scores = np.array([[system[track].scores[metric] for system in systems.values()] for track in shared])
    seconds = np.array([first_system[track].seconds for track in shared])
    means = seconds @ scores / seconds.sum()
    resampled = _resampled_means(scores, seconds, resamples, seed)

    names = list(systems)
    differences = []
    for first, second in itertools.combinations(range(len(names)), 2):
        mean = float(means[first] - means[second])
        low, high = np.quantile(resampled[:, first] - resampled[:, second], _INTERVAL).tolist()
        differences.append(Difference(names[first], names[second], mean, low, high))

    statistic, p_value = friedman(scores)
    return Comparison(metric, len(shared), differences, statistic, p_value)
