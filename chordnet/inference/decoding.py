"""From the network's outputs to chords, confidences and keys, for a batch of songs."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from torch import Tensor
from torch.nn import functional

from chordnet.features.beats import means_between
from chordnet.features.extractor import Frames
from chordnet.inference.analysis import Analysis
from chordnet.inference.detail import DETAILS
from chordnet.inference.form import bars, keys
from chordnet.inference.paths import Search, expected_agreement
from chordnet.inference.request import Request
from chordnet.inference.scoring import batch_decoding_scores
from chordnet.inference.segments import UNCALIBRATED, ChordPath, bass_lines, make_segments
from chordnet.inference.song import Song
from chordnet.model.hybrid import Hybrid
from chordnet.model.transitions import KeyChord


def with_decoding_scores(model: Hybrid, songs: Sequence[Song], request: Request) -> list[Song]:
    """Fill in each song's ``scores`` and, unless the detail is normal, its ``biased_scores``."""
    features = [song.frames.values for song in songs]
    outputs = [song.outputs for song in songs]
    scores = batch_decoding_scores(model, features, outputs, factor=request.emission_factor)
    songs = [replace(song, scores=own) for song, own in zip(songs, scores, strict=True)]

    detail = DETAILS[request.detail]
    if not detail.leans(model.vocabulary):
        return songs

    if detail.refunds:
        scores = batch_decoding_scores(model, features, outputs, factor=request.emission_factor, charge_rare=False)
    biased = [detail.biased(own, model.vocabulary) for own in scores]
    return [replace(song, biased_scores=own) for song, own in zip(songs, biased, strict=True)]


def _search(
    model: Hybrid, songs: Sequence[Song], request: Request, backend: str | None, *, biased: bool = False
) -> Search:
    scores: list[Tensor] = []
    for song in songs:
        own = song.biased_scores if biased else song.scores
        assert own is not None
        scores.append(own)

    frames = [song.frames for song in songs]
    beats = [song.beats if song.beats_guide_chords else None for song in songs]
    entries = [own for song in songs if (own := model.log_entry(song.outputs)) is not None]
    return Search(model, frames, scores, beats, vocabulary=request.vocabulary, backend=backend, log_entries=entries)


def change_times(model: Hybrid, frames: Frames) -> np.ndarray:
    """The T + 1 times at which the chord may change: the frames' edges, moved to onsets if the features have any."""
    offsets = model.features.change_offsets(frames.values)
    if offsets is None:
        return frames.edges

    moved = frames.times + frames.hop * (offsets.cpu().numpy() - 0.5)
    return np.concatenate([[0], moved[1:].clip(0, frames.duration), [frames.duration]])


def _chord_path(song: Song, row: int, search: Search, biased_search: Search) -> ChordPath:
    """The chords of ``biased_search`` with the confidences of ``search``, by frame or on the song's grid."""
    model = search.model
    frames = song.frames

    # The smaller vocabularies are for those who want plain chords, so they get no inversions.
    has_inversions = model.decoder.inversions and search.membership is None
    bass = model.frontend.bass(song.outputs) if has_inversions else None
    if song.grid is None:
        return ChordPath(change_times(model, frames), biased_search.paths[row], search.certainties(row), bass)

    evidence = biased_search.posteriors[row, : len(frames.values)]
    if biased_search.rescores:  # the posteriors know nothing of a language model, so its path is moved onto the beats
        evidence = functional.one_hot(biased_search.paths[row], len(search.vocabulary)).float()
    gain = expected_agreement(evidence, search.vocabulary)
    path = bars.path_on_grid(gain, frames.times, song.grid, search.backend)

    edges = song.grid.edges
    certainties = means_between(search.certainties(row), frames.times, edges)
    if bass is not None:
        bass = means_between(bass, frames.times, edges)
    return ChordPath(edges, path, certainties, bass)


def _bass_lines(paths: Sequence[ChordPath], search: Search, request: Request) -> Sequence[np.ndarray | None]:
    """None stands for a song in which each chord has one bass note, or none."""
    cost = search.model.decoder.bass_cost
    if not cost or paths[0].bass is None:
        return [None] * len(paths)
    return bass_lines(paths, search.vocabulary, cost, DETAILS[request.detail].inversions, search.backend)


def _analysis(song: Song, row: int, search: Search, path: ChordPath, bass_line: np.ndarray | None) -> Analysis:
    model = search.model
    count = len(song.frames.values)
    calibration = model.calibration.get(search.vocabulary.name, UNCALIBRATED)
    segments = make_segments(path, search.vocabulary, calibration, bass_line=bass_line)

    local_keys = song.local_keys
    if isinstance(model.transitions, KeyChord) and model.decoder.method != "frame":
        key_path = search.states[row, :count] // len(model.vocabulary)
        local_keys = keys.local_keys(key_path, song.frames)
    key = keys.global_key(model, song.frames, segments, local_keys)

    analysis = Analysis(
        segments=keys.spelt(segments, key, local_keys),
        key=key,
        local_keys=local_keys if key else [],
        vocabulary=search.vocabulary,
        frames=song.frames,
        outputs=model.frontend.packed(song.outputs),
        posterior=search.posteriors[row, :count],
        beats=song.beats,
    )
    return analysis.having(heads=song.outputs, tuning=song.frames.tuning if key else None)


def decode_songs(model: Hybrid, songs: Sequence[Song], request: Request, backend: str | None) -> list[Analysis]:
    """The chords and keys of songs that have their scores. They go through the HMM together."""
    search = _search(model, songs, request, backend)
    biased_search = search
    if songs[0].biased_scores is not None:
        biased_search = _search(model, songs, request, backend, biased=True)

    paths = [_chord_path(song, row, search, biased_search) for row, song in enumerate(songs)]
    lines = _bass_lines(paths, search, request)
    return [_analysis(song, row, search, paths[row], lines[row]) for row, song in enumerate(songs)]
