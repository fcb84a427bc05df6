"""The gain of one setting over another, with an interval for the luck of the songs and of the seeds.

A paired bootstrap over the songs, as in ``chordnet evaluate``, says how far the gain would move with other songs.
Welch's t interval over the seeds says how far it would move if both were trained again. The two distances are added
in quadrature. What differs by song and by seed at once is in both, so the interval errs on the wide side.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy import stats

from chordnet.errors import InputError
from chordnet.evaluation.comparison import compare_systems
from chordnet.evaluation.metrics import TrackScore
from chordnet.training.song_scores import SongScores

FEWEST_SONGS = 5  # a bootstrap over fewer has too few different draws to say anything
_UPPER_QUANTILE = 0.975  # of a 95% interval
_SAME_LENGTH_SECONDS = 0.01


class Gain(NamedTuple):
    """One score less another. Scores are shares from 0 to 1.

    Attributes:
        score: The first score, as the mean over its seeds on the songs that both have.
        baseline: The second score, in the same way.
        low: The lower end of the gain's 95% interval, or None if there are too few songs and seeds for one.
        high: Its upper end, or None.
        songs: The number of songs that were paired, or 0 if only each run's overall score was known.
        seeds: The number of seeds of the side that has fewer.
    """

    score: float
    baseline: float
    low: float | None
    high: float | None
    songs: int
    seeds: int

    @property
    def mean(self) -> float:
        """The gain itself."""
        return self.score - self.baseline

    @property
    def allows_for(self) -> tuple[str, ...]:
        """Which of ``songs`` and ``seeds`` the interval allows for the luck of."""
        has_enough = {"songs": self.songs >= FEWEST_SONGS, "seeds": self.seeds > 1}
        return tuple(source for source, enough in has_enough.items() if enough)

    def interval_text(self) -> str:
        """Format the interval in points, as ``[-0.1, +3.1]``, or give a dash if there is none."""
        if self.low is None or self.high is None:
            return "-"
        return f"[{100 * self.low:+.1f}, {100 * self.high:+.1f}]"

    def as_json(self) -> dict[str, object]:
        """Return the fields and the properties by name."""
        return self._asdict() | {"mean": self.mean, "allows_for": list(self.allows_for)}


def shared_songs(runs: Sequence[SongScores]) -> list[str]:
    """Return the songs that every run has scored. Two songs of one name but of different lengths are not the same."""
    first = runs[0]

    def has(run: SongScores, name: str) -> bool:
        return name in run and abs(run[name].seconds - first[name].seconds) < _SAME_LENGTH_SECONDS

    return [name for name in first if all(has(run, name) for run in runs)]


def mean_by_song(runs: Sequence[SongScores]) -> SongScores:
    """Return each song's mean scores over runs that all have the songs of the first."""
    means = {}
    for name, song in runs[0].items():
        rows = [run[name].scores for run in runs]
        metrics = dict.fromkeys(metric for row in rows for metric in row)
        scores = {metric: float(np.mean([row[metric] for row in rows if metric in row])) for metric in metrics}
        means[name] = song._replace(scores=scores)
    return means


def _overall(run: SongScores, metrics: Sequence[str]) -> float:
    """The mean of ``metrics``, each over the songs that have it, weighted by their length."""
    means = []
    for metric in metrics:
        songs = [song for song in run.values() if metric in song.scores]
        if not songs:
            raise InputError(f"none of the songs that the runs share has a {metric} score")
        means.append(np.average([song.scores[metric] for song in songs], weights=[song.seconds for song in songs]))
    return float(np.mean(means))


def _as_one_metric(run: SongScores, metrics: Sequence[str]) -> SongScores:
    """Give each song the mean of those ``metrics`` that it has, under the name ``mean``."""
    merged = {}
    for name, song in run.items():
        scores = [song.scores[metric] for metric in metrics if metric in song.scores]
        if scores:
            merged[name] = TrackScore({"mean": float(np.mean(scores))}, song.seconds, {}, {})
    return merged


def _seed_margin(scores: Sequence[float], baselines: Sequence[float]) -> float:
    """Half the width of Welch's 95% interval for the difference of two means, or 0 without two seeds on each side."""
    sides = (scores, baselines)
    if min(map(len, sides)) < 2:
        return 0.0

    variances = np.array([np.var(side, ddof=1) / len(side) for side in sides])
    if not variances.sum():
        return 0.0

    # The Welch-Satterthwaite equation.
    freedoms = np.array([len(side) - 1 for side in sides])
    freedom = variances.sum() ** 2 / (variances**2 / freedoms).sum()
    return float(stats.t.ppf(_UPPER_QUANTILE, freedom) * math.sqrt(variances.sum()))


def _gain(scores: Sequence[float], baselines: Sequence[float], songs: int, below: float, above: float) -> Gain:
    """Add the seeds' margin to the distances ``below`` and ``above`` the gain that the songs give."""
    seeds = min(len(scores), len(baselines))
    gain = Gain(float(np.mean(scores)), float(np.mean(baselines)), None, None, songs, seeds)
    if not gain.allows_for:
        return gain

    margin = _seed_margin(scores, baselines)
    return gain._replace(low=gain.mean - math.hypot(below, margin), high=gain.mean + math.hypot(above, margin))


def gain_by_song(runs: Sequence[SongScores], baselines: Sequence[SongScores], metrics: Sequence[str]) -> Gain:
    """Return the gain in the mean of ``metrics``, on the songs that all have. Each side has a run for each seed.

    Raises:
        InputError: If they share no song, or none that has one of the metrics.
    """
    names = shared_songs([*runs, *baselines])
    if not names:
        raise InputError("the runs have no held-out song in common")
    runs = [{name: run[name] for name in names} for run in runs]
    baselines = [{name: run[name] for name in names} for run in baselines]

    scores = [_overall(run, metrics) for run in runs]
    baseline_scores = [_overall(run, metrics) for run in baselines]

    sides = {"runs": runs, "baselines": baselines}
    systems = {side: _as_one_metric(mean_by_song(seeds), metrics) for side, seeds in sides.items()}
    bootstrap = compare_systems(systems, "mean")
    if bootstrap.tracks < FEWEST_SONGS:
        return _gain(scores, baseline_scores, bootstrap.tracks, below=0.0, above=0.0)

    [gap] = bootstrap.differences
    return _gain(scores, baseline_scores, bootstrap.tracks, below=gap.mean - gap.low, above=gap.high - gap.mean)


def gain_overall(
    runs: Sequence[Mapping[str, float]], baselines: Sequence[Mapping[str, float]], metrics: Sequence[str]
) -> Gain:
    """As ``gain_by_song``, from each run's overall scores. The interval then allows for the seeds alone."""

    def mean_of_metrics(scores: Mapping[str, float]) -> float:
        if missing := [metric for metric in metrics if metric not in scores]:
            raise InputError(f"one of the runs has no {missing[0]} score")
        return float(np.mean([scores[metric] for metric in metrics]))

    scores = [mean_of_metrics(run) for run in runs]
    baseline_scores = [mean_of_metrics(run) for run in baselines]
    return _gain(scores, baseline_scores, songs=0, below=0.0, above=0.0)
