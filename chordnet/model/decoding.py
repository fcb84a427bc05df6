"""From a recording's features to chord segments, confidences and keys."""

from __future__ import annotations

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from chordnet import hmm
from chordnet.errors import UsageError, one_of
from chordnet.features.beats import pool
from chordnet.features.extractor import Frames
from chordnet.model import beat_decoding
from chordnet.model.hybrid import Hybrid
from chordnet.model.transitions import KeyChord
from chordnet.theory import chords, keys
from chordnet.theory.beats import Beats
from chordnet.theory.keys import Key
from chordnet.theory.segments import Segment, frame_edges, merge_equal, runs
from chordnet.theory.vocabulary import QUALITIES, UNSCORED, Vocabulary, triad

# Under `posterior` decoding the right triad earns this share, and the exact chord the rest.
_TRIAD_SHARE = 0.6
_PLAIN_SHARE = 0.5  # for the nearest major or minor chord, when the truth is suspended, diminished or augmented
ROOT_POSITION_BONUS = 0.1  # by which another bass note's mean probability must beat the root's


class Analysis(NamedTuple):
    """``outputs`` (T, D) are the front end's; ``posterior`` (T, C) is over ``vocabulary``.

    ``local_keys`` are segments labelled like ``F# minor``, from models that decode keys.
    """

    segments: list[Segment]
    key: Key | None
    local_keys: list[Segment]
    vocabulary: Vocabulary
    frames: Frames
    outputs: Tensor
    posterior: Tensor
    beats: Beats | None


@lru_cache(maxsize=32)
def agreement(vocabulary: Vocabulary) -> Tensor:
    """(C, C) what a guess earns when the truth is each chord."""
    triads = [(chord.root, triad(chord)) for chord in vocabulary.chords] + [None]
    same = torch.tensor([[a == b for a in triads] for b in triads])
    majmin = Vocabulary("majmin")
    nearest = torch.from_numpy(vocabulary.membership(majmin) > 0).float()
    plain = torch.tensor([majmin.index(label) != UNSCORED for label in vocabulary.labels])
    stands_in = (nearest @ nearest.T > 0) & ~plain[:, None] & plain
    return _TRIAD_SHARE * same + (1 - _TRIAD_SHARE) * torch.eye(len(triads)) + _PLAIN_SHARE * stands_in


@lru_cache(maxsize=32)
def reduction(own: Vocabulary, name: str | None) -> tuple[Vocabulary, Tensor | None]:
    """The vocabulary to decode in, and the matrix that sums probabilities into it."""
    if name is None or name == own.name:
        return own, None
    smaller = Vocabulary(one_of("vocabulary", name, QUALITIES))
    if own.name != "custom" and not set(smaller.labels) <= set(own.labels):
        raise UsageError(f"this model knows the {own.name!r} vocabulary, and cannot give all the chords of {name!r}")
    return smaller, torch.from_numpy(own.membership(smaller))


def _expected_gain(posterior: Tensor, vocabulary: Vocabulary) -> Tensor:
    return posterior @ agreement(vocabulary).to(posterior.device)


def steady_path(gain: Tensor, change_cost: float, backend: str | None) -> Tensor:
    """The path through ``gain`` (T, C) with the highest sum, less a cost for each change."""
    free = torch.eye(gain.shape[1], device=gain.device)
    return hmm.viterbi(gain[None] / change_cost, free - 1, 0 * free[0], backend=backend).path[0]


def chord_posteriors(model: Hybrid, scores: Tensor, backend: str | None) -> Tensor:
    if model.decoder.method == "frame":
        return scores.softmax(1)
    states = hmm.posteriors(model.transitions.expand(scores)[None], *model.transitions(), backend=backend)[0]
    if states.shape == scores.shape:
        return states
    return torch.zeros_like(scores).index_add_(1, model.transitions.chord, states)


def _calibrated(model: Hybrid, vocabulary: Vocabulary, probability: float) -> float:
    slope, offset = model.calibration.get(vocabulary.name, (1.0, 0.0))
    probability = min(max(probability, 1e-6), 1 - 1e-6)
    logit = slope * math.log(probability / (1 - probability)) + offset
    return 0.5 + 0.5 * math.tanh(logit / 2)


def _inversion(label: str, bass: np.ndarray) -> str:
    chord = chords.parse(label)
    if chord is None or chord.bass:
        return label
    tones = sorted(chord.core)
    return chords.invert(label, max(tones, key=lambda i: bass[(chord.root + i) % 12] + ROOT_POSITION_BONUS * (i == 0)))


def _global_key(model: Hybrid, frames: Frames, segments: list[Segment], local_keys: list[Segment]) -> Key | None:
    key = keys.key_of_chords(segments)
    if key is not None and model.decoder.key != "chords":
        chroma = torch.nn.functional.normalize(model.features.profile(frames.values), 1).mean(0)
        return Key.from_number(int(keys.profile_scores(chroma.cpu().numpy(), model.decoder.key).argmax()))
    if key is not None and local_keys:
        names = sorted({k.label for k in local_keys})
        return Key.parse(max(names, key=lambda name: sum(k.end - k.start for k in local_keys if k.label == name)))
    return key


@torch.no_grad()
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
    """With ``beats`` and ``on_beats``, every change falls on a beat.

    ``heard`` is the result of ``model.in_blocks``, for callers that decode it in several ways.
    """
    target, membership = reduction(model.vocabulary, vocabulary)
    edges = frame_edges(len(frames.values), frames.hop, frames.start, frames.duration)
    if beats is not None and model.decoder.beat_synchronous:
        beat = torch.from_numpy(np.searchsorted(beats.times, frames.times)).to(frames.values.device)
        frames = frames._replace(values=pool(frames.values, beat, len(beats.times) + 1)[beat])
    outputs, scores = heard or model.in_blocks(frames.values)
    posterior = chord_posteriors(model, scores, backend)
    local_keys: list[Segment] = []
    path = None
    if model.decoder.method == "frame":
        path = scores.argmax(1)
    elif model.decoder.method == "viterbi" or model.second_pass or isinstance(model.transitions, KeyChord):
        states = hmm.viterbi(model.transitions.expand(scores)[None], *model.transitions(), backend=backend).path[0]
        path = model.transitions.chord[states]
        if isinstance(model.transitions, KeyChord):
            key_path = (states // len(model.vocabulary)).cpu().numpy()
            local_keys = merge_equal(
                Segment(float(edges[a]), float(edges[b]), str(Key.from_number(key_path[a]))) for a, b in runs(key_path)
            )
        if model.second_pass:
            stay, switch, shortest = model.transitions.segmental()
            arrays = (x.cpu().numpy() for x in (scores, path, stay, switch))
            path = torch.from_numpy(model.second_pass(*arrays, shortest=shortest, edges=edges, beats=beats)).to(
                path.device
            )
        elif model.decoder.method == "posterior":
            path = None
    del scores
    if membership is not None:
        posterior = posterior @ membership.to(posterior.device)
        path = membership.to(path.device).argmax(1)[path] if path is not None and model.second_pass else None
    shown = posterior
    bass = model.frontend.bass(outputs) if model.decoder.inversions and membership is None else None
    if beats is not None and on_beats:
        edges, group = beat_decoding.beat_groups(beats, frames)
        group = group.to(posterior.device)
        path = beat_decoding.best_path(_expected_gain(posterior, target), group, edges, beats, backend)
        posterior = beat_decoding.by_beat(posterior, group, edges)
        bass = None if bass is None else beat_decoding.by_beat(bass, group, edges)
    elif path is None:
        path = steady_path(_expected_gain(posterior, target), model.decoder.change_cost / frames.hop, backend)
    chosen, steps = posterior.gather(1, path[:, None])[:, 0].cpu().numpy(), path.cpu().numpy()
    notes = None if bass is None else bass.cpu().numpy()
    segments = []
    for first, last in runs(steps):
        label = target.labels[steps[first]]
        label = label if notes is None else _inversion(label, notes[first:last].mean(0))
        confidence = _calibrated(model, target, float(chosen[first:last].mean()))
        segments.append(Segment(float(edges[first]), float(edges[last]), label, confidence))
    segments = merge_equal(segments)
    key = _global_key(model, frames, segments, local_keys)
    segments = [
        s._replace(label=keys.spell(s.label, keys.key_at(local_keys, (s.start + s.end) / 2) or key)) for s in segments
    ]
    return Analysis(segments, key, local_keys, target, frames, outputs, shown, beats)
