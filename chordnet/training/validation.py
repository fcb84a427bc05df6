"""Recognising held-out tracks: their scores, the best emission scale, and the calibration of confidences."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, TypeVar

import numpy as np
import torch

from chordnet.data.tracks import Track
from chordnet.errors import ChordnetError, UsageError
from chordnet.evaluation import calibration
from chordnet.evaluation.metrics import METRICS, TrackScore, overall, score_track
from chordnet.inference import batching, pipeline, scoring
from chordnet.inference.analysis import Analysis
from chordnet.inference.paths import reduction
from chordnet.model.hybrid import Hybrid
from chordnet.training.distributed import ProcessGroup

T = TypeVar("T")


class Variant(NamedTuple):
    """One way to decode: the emissions times ``factor``, in ``vocabulary``."""

    factor: float = 1.0
    vocabulary: str | None = None


def _judge_tracks(
    model: Hybrid,
    tracks: Sequence[Track],
    variants: Sequence[Variant],
    judge: Callable[[Track, Analysis], T],
    group: ProcessGroup,
) -> dict[str, list[T]]:
    """Each track's verdict under each variant. Tracks go as in ``predict_many``, and through the network once."""

    def run(batch: list[Track]) -> list[list[T]]:
        frames = [track.features.frames() for track in batch]
        scored = scoring.score(model, [song.values for song in frames])
        verdicts: list[list[T]] = [[] for _ in batch]
        for factor, vocabulary in variants:
            scaled = [song._replace(scores=factor * song.scores) for song in scored]
            analyses = pipeline.analyse(model, frames, vocabulary=vocabulary, scored=scaled)
            for row, track, analysis in zip(verdicts, batch, analyses, strict=True):
                row.append(judge(track, analysis))
        return verdicts

    model.eval()
    mine = {track.name: track for track in group.share(tracks)}
    results = batching.in_batches(
        mine,
        mine.__getitem__,
        run,
        size=lambda track: track.features.count,
        budget=batching.frame_budget(model, None),
        workers=torch.get_num_threads(),
    )
    judged = []
    for result, name in zip(group.progress(results, "scoring", len(mine)), mine, strict=True):
        if isinstance(result, ChordnetError):
            raise result
        judged.append((name, result))
    return dict(sorted(group.gather(judged), key=lambda item: item[0]))


def score_factors(
    model: Hybrid, tracks: Sequence[Track], factors: Sequence[float], metrics: Sequence[str], group: ProcessGroup
) -> list[dict[str, TrackScore]]:
    """For each factor on the emission scale, each track's scores."""

    def judge(track: Track, analysis: Analysis) -> TrackScore:
        return score_track(track.segments, analysis.segments, metrics)

    rows = _judge_tracks(model, tracks, [Variant(factor) for factor in factors], judge, group)
    return [{name: row[column] for name, row in rows.items()} for column in range(len(factors))]


def score_tracks(
    model: Hybrid, tracks: Sequence[Track], metrics: Sequence[str], group: ProcessGroup
) -> dict[str, TrackScore]:
    return score_factors(model, tracks, [1.0], metrics, group)[0]


def best_factor(
    model: Hybrid, tracks: Sequence[Track], factors: Sequence[float], metrics: Sequence[str], group: ProcessGroup
) -> float:
    """The first of the factors on the emission scale that gives the highest mean of ``metrics``."""
    merits = [overall(scores.values()) for scores in score_factors(model, tracks, factors, metrics, group)]
    return factors[int(np.argmax([sum(merit.get(name, 0.0) for name in metrics) for merit in merits]))]


def scores_and_outcomes(
    model: Hybrid, tracks: Sequence[Track], group: ProcessGroup
) -> tuple[dict[str, TrackScore], dict[str, list[np.ndarray]]]:
    """Each track's scores; and by vocabulary, each main track's ``calibration.outcomes`` before any correction."""
    names = []
    for name in dict.fromkeys((model.vocabulary.name, "sevenths", "majmin")):
        with contextlib.suppress(UsageError):
            names.append(reduction(model.vocabulary, name)[0].name)

    def judge(track: Track, analysis: Analysis) -> tuple[TrackScore, np.ndarray]:
        metrics = METRICS if analysis.vocabulary.name == names[0] else ()
        outcomes = calibration.outcomes(track.segments, analysis.segments, analysis.vocabulary)
        return score_track(track.segments, analysis.segments, metrics), outcomes

    corrections, model.calibration = model.calibration, {}
    rows = _judge_tracks(model, tracks, [Variant(vocabulary=name) for name in names], judge, group)
    model.calibration = corrections
    main = [rows[track.name] for track in tracks if not track.extra]
    outcomes = {name: [row[column][1] for row in main] for column, name in enumerate(names)}
    return {name: row[0][0] for name, row in rows.items()}, outcomes


def fit_calibration(
    outcomes: Mapping[str, Sequence[np.ndarray]], start: Mapping[str, tuple[float, float]]
) -> dict[str, tuple[float, float]]:
    """Each vocabulary's slope and offset, shrunk towards those of the starting model where it has them."""
    corrections = dict(start)
    for name, songs in outcomes.items():
        rows = np.concatenate(songs)
        if len(rows):
            slope, offset = calibration.fit_correction(rows)
            if name in start:
                slope = calibration.shrunk(slope, start[name][0], len(songs))
                offset = calibration.shrunk(offset, start[name][1], len(songs))
            corrections[name] = slope, offset
    return corrections


def calibration_errors(
    outcomes: Mapping[str, Sequence[np.ndarray]], corrections: Mapping[str, tuple[float, float]]
) -> dict[str, dict[str, float]]:
    errors = {}
    for name, songs in outcomes.items():
        rows = np.concatenate(songs)
        if len(rows) and name in corrections:
            after = calibration.calibration_error(calibration.corrected(rows, *corrections[name]))
            errors[name] = {"before": calibration.calibration_error(rows), "after": after}
    return errors
