"""From recordings' features to their chords, confidences and keys."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch.nn import functional

from chordnet.features.beats import means_between, pool
from chordnet.features.extractor import Frames
from chordnet.inference.analysis import Analysis
from chordnet.inference.detail import DETAILS, Detail
from chordnet.inference.form import bars, keys
from chordnet.inference.paths import Search, expected_agreement
from chordnet.inference.scoring import Scored, score
from chordnet.inference.segments import ChordPath, make_segments
from chordnet.model.frontends import Outputs
from chordnet.model.hybrid import Hybrid
from chordnet.model.transitions import KeyChord
from chordnet.theory.beats import Beats
from chordnet.theory.segments import Segment

_UNCALIBRATED = (1.0, 0.0)


class Context(NamedTuple):
    """What is known of a recording before its chords. With a ``grid``, they change only on that."""

    beats: Beats | None
    grid: bars.Grid | None
    local_keys: list[Segment]


def beat_synchronous(frames: Frames, beats: Beats | None) -> Frames:
    if beats is None:
        return frames
    beat = torch.from_numpy(np.searchsorted(beats.times, frames.times)).to(frames.values.device)
    return frames._replace(values=pool(frames.values, beat, len(beats.times) + 1)[beat])


def _steps(search: Search, chooser: Search, song: int, outputs: Outputs, grid: bars.Grid | None) -> ChordPath:
    """One recording's path, by frame or on a grid of beats. It is ``chooser``'s, with ``search``'s confidences."""
    model, frames = search.model, search.frames[song]
    # The smaller vocabularies are for those who want plain chords, so they get no inversions.
    bass = model.frontend.bass(outputs) if model.decoder.inversions and search.membership is None else None
    if grid is None:
        return ChordPath(frames.edges, chooser.paths[song], search.certainties(song), bass)
    evidence = chooser.posteriors[song, : len(frames.values)]
    if chooser.rescores:  # the posteriors know nothing of a language model, so its path is moved onto the beats
        evidence = functional.one_hot(chooser.paths[song], len(search.vocabulary)).float()
    path = bars.path_on_grid(expected_agreement(evidence, search.vocabulary), frames.times, grid)
    bass = None if bass is None else means_between(bass, frames.times, grid.edges)
    return ChordPath(grid.edges, path, means_between(search.certainties(song), frames.times, grid.edges), bass)


def _analysis(
    search: Search, song: int, outputs: Outputs, steps: ChordPath, context: Context, detail: Detail
) -> Analysis:
    model, frames, vocabulary = search.model, search.frames[song], search.vocabulary
    count = len(frames.values)
    calibration = model.calibration.get(vocabulary.name, _UNCALIBRATED)
    bass = {"bass_cost": model.decoder.bass_cost, "inversions": detail.inversions}
    segments = make_segments(steps, vocabulary, calibration, **bass)
    local_keys = context.local_keys
    if isinstance(model.transitions, KeyChord) and model.decoder.method != "frame":
        local_keys = keys.local_keys(search.states[song, :count] // len(model.vocabulary), frames)
    key = keys.global_key(model, frames, segments, local_keys)
    return Analysis(
        segments=keys.spelt(segments, key, local_keys),
        key=key,
        local_keys=local_keys if key else [],
        vocabulary=vocabulary,
        frames=frames,
        outputs=model.frontend.packed(outputs),
        posterior=search.posteriors[song, :count],
        beats=context.beats,
    ).having(heads=outputs, tuning=frames.tuning if key else None)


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
    """It empties ``scored``, so that the scores can be let go once the posteriors are there."""
    outputs, beats = [song.outputs for song in scored], [context.beats for context in contexts]
    search_in = partial(Search, model, frames, beats=beats, vocabulary=vocabulary, backend=backend)
    search = chooser = search_in([song.scores for song in scored])
    if (bias := DETAILS[detail].bias(model.vocabulary, model.decoder.rare_cost)).any():
        chooser = search_in([song.scores + bias.to(model.device) for song in scored])
    scored.clear()
    steps = (_steps(search, chooser, song, outputs[song], context.grid) for song, context in enumerate(contexts))
    return [
        _analysis(search, song, outputs[song], own, contexts[song], DETAILS[detail]) for song, own in enumerate(steps)
    ]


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
    contexts = [
        Context(known, bars.given_grid(known, song.duration) if known and on_beats else None, [])
        for song, known in zip(frames, beats, strict=True)
    ]
    scored = list(scored or score(model, [song.values for song in frames]))
    return decode_chords(model, frames, scored, contexts, vocabulary=vocabulary, backend=backend, detail=detail)
