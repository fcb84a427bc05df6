"""Calls of earlier releases that chordnet itself no longer makes. The table of aliases leads here.

They decode with what they are given: unlike ``Analyst.analyse``, they neither track beats nor run the key network.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from chordnet.features.beats import means_between
from chordnet.features.extractor import Frames
from chordnet.inference.align.matching import Evidence, evidence_from_scores
from chordnet.inference.analysis import Analysis
from chordnet.inference.decoding import decode_songs
from chordnet.inference.detail import DETAILS
from chordnet.inference.form.bars import Grid, given_grid, path_on_grid
from chordnet.inference.inputs import beat_synchronous
from chordnet.inference.paths import Search, steady_paths
from chordnet.inference.recognizer import load_recognizer
from chordnet.inference.request import Request
from chordnet.inference.scoring import Scored, force_silence, network_outputs, score
from chordnet.inference.song import Song
from chordnet.model.hybrid import Hybrid
from chordnet.theory.beats import Beats
from chordnet.theory.segments import Segment

TRACKER_RATE = 22050  # Hz


# Release 0.2


class Context(NamedTuple):
    """What is known of a recording before its chords. With a ``grid``, they change only on that."""

    beats: Beats | None
    grid: Grid | None
    local_keys: list[Segment]


def _without_rare_cost(model: Hybrid, scores: Tensor) -> Tensor:
    """These calls take scores that were already charged the rare cost."""
    return scores + model.decoder.rare_cost * model.is_rare


@torch.no_grad()
def decode_chords(
    model: Hybrid,
    frames: Sequence[Frames],
    scored: list[Scored],
    contexts: Sequence[Context],
    *,
    vocabulary: str | None = None,
    backend: str | None = None,
    detail: str = "normal",
) -> list[Analysis]:
    """The chords of a batch of recordings, from each one's features, decoding scores (T, C) and context."""
    leaning = DETAILS[detail]

    songs = []
    for features, (outputs, scores), context in zip(frames, scored, contexts, strict=True):
        biased = None
        if leaning.leans(model.vocabulary):
            biased = leaning.biased(_without_rare_cost(model, scores) if leaning.refunds else scores, model.vocabulary)
        songs.append(Song("", features, outputs=outputs, scores=scores, biased_scores=biased, **context._asdict()))

    return decode_songs(model, songs, Request(vocabulary=vocabulary, detail=detail), backend)


def analyse(
    model: Hybrid,
    frames: Sequence[Frames],
    *,
    vocabulary: str | None = None,
    beats: Sequence[Beats | None] | None = None,
    on_beats: bool = True,
    backend: str | None = None,
    scored: Sequence[Scored] | None = None,
    detail: str = "normal",
) -> list[Analysis]:
    """The chords of a batch of recordings' features. With ``beats`` and ``on_beats``, every change falls on a beat.

    ``scored`` is the result of ``scoring.score``, for callers that decode it in several ways.
    """
    beats = beats or [None] * len(frames)
    if model.decoder.beat_synchronous:
        frames = list(map(beat_synchronous, frames, beats))

    contexts = []
    for features, known in zip(frames, beats, strict=True):
        grid = given_grid(known, features.duration) if known and on_beats else None
        contexts.append(Context(known, grid, []))

    scored = list(scored or score(model, [features.values for features in frames]))
    return decode_chords(model, frames, scored, contexts, vocabulary=vocabulary, backend=backend, detail=detail)


def evidence_of(model: Hybrid, scored: Scored) -> Evidence:
    """What an alignment goes by, from the result of ``scoring.score``."""
    return evidence_from_scores(model, _without_rare_cost(model, scored.scores), scored.outputs)


# Release 0.1


@torch.no_grad()
def in_blocks(model: Hybrid, features: Tensor) -> tuple[Tensor, Tensor]:
    """One recording's packed outputs (T, size) and log emissions (T, C), from its features (T, D)."""
    [outputs] = network_outputs(model, [features])
    scores = force_silence(model, features.to(model.device), model.scores(outputs))
    return model.frontend.packed(outputs), scores


def steady_path(gain: Tensor, change_cost: float, backend: str | None) -> Tensor:
    """The path (T,) through ``gain`` (T, C) with the highest sum, less ``change_cost`` for each change."""
    return steady_paths(gain[None] / change_cost, None, backend)[0]


def chord_posteriors(model: Hybrid, scores: Tensor, backend: str | None) -> Tensor:
    """The probability of each chord in each frame (T, C), from one recording's scores (T, C)."""
    return Search(model, [], [scores], [], backend=backend).posteriors[0]


def decode(
    model: Hybrid,
    frames: Frames,
    *,
    vocabulary: str | None = None,
    beats: Beats | None = None,
    on_beats: bool = True,
    backend: str | None = None,
    heard: tuple[Tensor, Tensor] | None = None,
) -> Analysis:
    """``analyse`` for one recording. ``heard`` is the result of ``in_blocks``."""
    scored = None
    if heard:
        outputs, scores = heard
        scored = [Scored(model.frontend.named(outputs), model.with_priors(scores))]

    [analysis] = analyse(
        model, [frames], vocabulary=vocabulary, beats=[beats], on_beats=on_beats, backend=backend, scored=scored
    )
    return analysis


def beat_groups(beats: Beats, frames: Frames) -> tuple[np.ndarray, Tensor]:
    """The N + 1 edges of a recording's beats in seconds, and the beat (T,) of each frame."""
    edges = given_grid(beats, frames.duration).edges
    return edges, torch.from_numpy(np.searchsorted(edges[1:-1], frames.times))


def by_beat(values: Tensor, group: Tensor, edges: np.ndarray) -> Tensor:
    """The means (N, D) of ``values`` (T, D) in each of the beats from ``beat_groups``."""
    return means_between(values, group.cpu().numpy(), np.arange(len(edges)))


def best_path(gain: Tensor, group: Tensor, edges: np.ndarray, beats: Beats, backend: str | None) -> Tensor:
    """A chord for each of the beats from ``beat_groups``, by the expected agreement ``gain`` (T, C)."""
    return path_on_grid(gain, edges[group.cpu().numpy()], given_grid(beats, edges[-1]))


def track_beats(samples: np.ndarray) -> Beats | None:
    """The beats of mono samples at ``TRACKER_RATE``, or None if there is no steady pulse."""
    return load_recognizer(None, "cpu").analyse(samples, TRACKER_RATE, beats=True).beats
