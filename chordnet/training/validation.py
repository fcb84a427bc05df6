"""Recognising held-out tracks: their scores, the best emission scale, and the calibration of confidences."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple, TypeVar

import numpy as np
import torch

from chordnet.data.tracks import Track
from chordnet.errors import ChordnetError, UsageError
from chordnet.evaluation import calibration
from chordnet.evaluation.metrics import METRICS, SHEET_FIT, TrackScore, overall, score_track
from chordnet.evaluation.sheet_fit import score_against_sheet
from chordnet.inference import batching
from chordnet.inference.analysis import Analysis
from chordnet.inference.analyst import Analyst
from chordnet.inference.paths import reduction
from chordnet.inference.request import Request
from chordnet.model.hybrid import Hybrid
from chordnet.training.distributed import ProcessGroup

T = TypeVar("T")


class Variant(NamedTuple):
    """One way to decode: with the emission scale times ``factor``, and in the ``vocabulary`` of that name."""

    factor: float = 1.0
    vocabulary: str | None = None


class _Verdict(NamedTuple):
    score: TrackScore
    outcomes: np.ndarray


def _score(track: Track, analysis: Analysis, metrics: Sequence[str]) -> TrackScore:
    if track.sheet:
        return score_against_sheet(track.sheet, analysis.segments)
    return score_track(track.segments, analysis.segments, metrics)


def _judge_tracks(
    model: Hybrid,
    tracks: Sequence[Track],
    variants: Sequence[Variant],
    judge: Callable[[Track, Analysis], T],
    group: ProcessGroup,
) -> dict[str, list[T]]:
    """Each track's verdict under each variant. Tracks take the path of ``predict``, and the network runs once."""
    model.eval()
    analyst = Analyst(model)

    def run(batch: list[Track]) -> list[list[T]]:
        songs = analyst.listen([track.as_input() for track in batch], Request())

        verdicts: list[list[T]] = [[] for _ in batch]
        for variant in variants:
            request = Request(vocabulary=variant.vocabulary, emission_factor=variant.factor)
            analyses = analyst.decode(songs, request, None)
            for row, track, analysis in zip(verdicts, batch, analyses, strict=True):
                row.append(judge(track, analysis))
        return verdicts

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
    """For each factor, each track's scores by name, as they would be with the emission scale times that factor."""

    def judge(track: Track, analysis: Analysis) -> TrackScore:
        return _score(track, analysis, metrics)

    rows = _judge_tracks(model, tracks, [Variant(factor) for factor in factors], judge, group)
    return [{name: row[column] for name, row in rows.items()} for column in range(len(factors))]


def score_tracks(
    model: Hybrid, tracks: Sequence[Track], metrics: Sequence[str], group: ProcessGroup
) -> dict[str, TrackScore]:
    """Each track's scores by name. The ranks of ``group`` share the work, and all get the whole result."""
    [scores] = score_factors(model, tracks, [1.0], metrics, group)
    return scores


def best_factor(
    model: Hybrid, tracks: Sequence[Track], factors: Sequence[float], metrics: Sequence[str], group: ProcessGroup
) -> float:
    """The first of the factors on the emission scale that gives the highest mean of ``metrics``."""
    merits = []
    for scores in score_factors(model, tracks, factors, metrics, group):
        means = overall(scores.values())
        merits.append(sum(means.get(name, 0.0) for name in (*metrics, SHEET_FIT)))
    return factors[int(np.argmax(merits))]


def _calibrated_vocabularies(model: Hybrid) -> list[str]:
    """The names of the model's own vocabulary, and then of the smaller ones that it can decode in."""
    names = []
    for name in dict.fromkeys((model.vocabulary.name, "sevenths", "majmin")):
        with contextlib.suppress(UsageError):
            vocabulary, _ = reduction(model.vocabulary, name)
            names.append(vocabulary.name)
    return names


@contextlib.contextmanager
def _without_calibration(model: Hybrid) -> Iterator[None]:
    corrections = model.calibration
    model.calibration = {}
    try:
        yield
    finally:
        model.calibration = corrections


def scores_and_outcomes(
    model: Hybrid, tracks: Sequence[Track], group: ProcessGroup
) -> tuple[dict[str, TrackScore], dict[str, list[np.ndarray]]]:
    """Each track's scores, and what a calibration is fitted to.

    The latter has, for each vocabulary's name, the ``calibration.outcomes`` of each track that is not extra, before
    any correction. A track with a sheet has none.
    """
    vocabularies = _calibrated_vocabularies(model)

    def judge(track: Track, analysis: Analysis) -> _Verdict:
        metrics = METRICS if analysis.vocabulary.name == vocabularies[0] else ()
        outcomes = calibration.outcomes(track.segments, analysis.segments, analysis.vocabulary)
        return _Verdict(_score(track, analysis, metrics), outcomes[:0] if track.sheet else outcomes)

    with _without_calibration(model):
        rows = _judge_tracks(model, tracks, [Variant(vocabulary=name) for name in vocabularies], judge, group)

    scores = {name: row[0].score for name, row in rows.items()}
    main_rows = [rows[track.name] for track in tracks if not track.extra]
    outcomes = {name: [row[column].outcomes for row in main_rows] for column, name in enumerate(vocabularies)}
    return scores, outcomes


def fit_calibration(
    outcomes: Mapping[str, Sequence[np.ndarray]], start: Mapping[str, tuple[float, float]]
) -> dict[str, tuple[float, float]]:
    """Each vocabulary's slope and offset, shrunk towards those of the starting model where it has them."""
    corrections = dict(start)
    for name, songs in outcomes.items():
        rows = np.concatenate(songs)
        if not len(rows):
            continue

        slope, offset = calibration.fit_correction(rows)
        if name in start:
            start_slope, start_offset = start[name]
            slope = calibration.shrunk(slope, start_slope, len(songs))
            offset = calibration.shrunk(offset, start_offset, len(songs))
        corrections[name] = (slope, offset)
    return corrections


def calibration_errors(
    outcomes: Mapping[str, Sequence[np.ndarray]], corrections: Mapping[str, tuple[float, float]]
) -> dict[str, dict[str, float]]:
    """Each vocabulary's calibration error from 0 to 1, ``before`` and ``after`` its correction."""
    errors = {}
    for name, songs in outcomes.items():
        rows = np.concatenate(songs)
        if len(rows) and name in corrections:
            corrected = calibration.corrected(rows, *corrections[name])
            errors[name] = {
                "before": calibration.calibration_error(rows),
                "after": calibration.calibration_error(corrected),
            }
    return errors
