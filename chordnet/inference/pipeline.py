"""From recordings' features to their chords, confidences and keys."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import torch
from torch.nn import functional

from chordnet.features.beats import pool
from chordnet.features.extractor import Frames
from chordnet.inference import bars, keys
from chordnet.inference.analysis import Analysis
from chordnet.inference.paths import Search, expected_agreement
from chordnet.inference.scoring import Scored, score
from chordnet.inference.segments import Steps, make_segments
from chordnet.model.frontends import Outputs
from chordnet.model.hybrid import Hybrid
from chordnet.model.transitions import KeyChord
from chordnet.theory.beats import Beats

_UNCALIBRATED = (1.0, 0.0)


def _beat_synchronous(frames: Frames, beats: Beats | None) -> Frames:
    if beats is None:
        return frames
    beat = torch.from_numpy(np.searchsorted(beats.times, frames.times)).to(frames.values.device)
    return frames._replace(values=pool(frames.values, beat, len(beats.times) + 1)[beat])


def _steps(search: Search, song: int, outputs: Outputs, on_beats: bool) -> Steps:
    """One recording's path, by frame or by beat."""
    model, frames, beats = search.model, search.frames[song], search.beats[song]
    posterior = search.posteriors[song, : len(frames.values)]
    # The smaller vocabularies are for those who want plain chords, so they get no inversions.
    bass = model.frontend.bass(outputs) if model.decoder.inversions and search.membership is None else None
    if beats is None or not on_beats:
        return Steps(frames.edges, search.paths[song], posterior, bass)
    # The posteriors know nothing of a language model, so then it is its path that is moved onto the beats.
    evidence = functional.one_hot(search.paths[song], len(search.vocabulary)).float() if search.rescores else posterior
    edges, group = bars.beat_groups(beats, frames)
    group = group.to(posterior.device)
    path = bars.best_path(expected_agreement(evidence, search.vocabulary), group, edges, beats, search.backend)
    bass = None if bass is None else bars.by_beat(bass, group, edges)
    return Steps(edges, path, bars.by_beat(posterior, group, edges), bass)


def _analysis(search: Search, song: int, outputs: Outputs, on_beats: bool) -> Analysis:
    model, frames, vocabulary = search.model, search.frames[song], search.vocabulary
    count = len(frames.values)
    calibration = model.calibration.get(vocabulary.name, _UNCALIBRATED)
    segments = make_segments(_steps(search, song, outputs, on_beats), vocabulary, calibration)
    local_keys = []
    if isinstance(model.transitions, KeyChord) and model.decoder.method != "frame":
        local_keys = keys.local_keys(search.states[song, :count] // len(model.vocabulary), frames)
    key = keys.global_key(model, frames, segments, local_keys)
    return Analysis(
        segments=keys.spelt(segments, key, local_keys),
        key=key,
        local_keys=local_keys,
        vocabulary=vocabulary,
        frames=frames,
        outputs=model.frontend.packed(outputs),
        posterior=search.posteriors[song, :count],
        beats=search.beats[song],
    ).having(heads=outputs)


@torch.no_grad()
def analyse(
    model: Hybrid,
    frames: Sequence[Frames],
    *,
    vocabulary: str | None = None,
    beats: Sequence[Beats | None] | None = None,
    on_beats: bool = True,
    backend: str | None = None,
    scored: Sequence[Scored] | None = None,
) -> list[Analysis]:
    """Analyse a batch of recordings. With ``beats`` and ``on_beats``, every change falls on a beat.

    ``scored`` is the result of ``scoring.score``, for callers that decode it in several ways.
    """
    beats = beats or [None] * len(frames)
    if model.decoder.beat_synchronous:
        frames = list(map(_beat_synchronous, frames, beats))
    outputs, scores = zip(*(scored or score(model, [song.values for song in frames])), strict=True)
    search = Search(model, frames, scores, beats, vocabulary=vocabulary, backend=backend)
    del scores  # the search lets them go once it has the posteriors
    return [_analysis(search, song, heads, on_beats) for song, heads in enumerate(outputs)]
