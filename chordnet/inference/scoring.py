"""From features to the front end's outputs and the chords' scores, in bounded memory."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from chordnet.inference.repeats import with_repeats
from chordnet.model.frontends import SILENCE, Outputs
from chordnet.model.hybrid import Hybrid

_BLOCK = 3072  # frames
_CERTAIN = 1000.0  # nats


class Scored(NamedTuple):
    """One recording's named outputs, each (T, width), and its log emissions (T, C)."""

    outputs: Outputs
    scores: Tensor


def padded(sequences: Sequence[Tensor]) -> tuple[Tensor, Tensor | None]:
    """(B, T, ...) with zeros past each sequence, and the lengths; None for a batch of one."""
    if len(sequences) == 1:
        return sequences[0][None], None
    lengths = torch.tensor([len(sequence) for sequence in sequences], device=sequences[0].device)
    return pad_sequence(list(sequences), batch_first=True), lengths


def in_blocks(compute: Callable[[slice], Outputs], count: int, radius: int | None) -> Outputs:
    """Join ``compute``'s results (B, frames, width) on blocks that overlap by ``radius``, so there are no seams."""
    if radius is None or count <= _BLOCK:
        return compute(slice(0, count))
    joined: Outputs = {}
    for first in range(0, count, _BLOCK):
        start = max(0, first - radius)
        for name, values in compute(slice(start, first + _BLOCK + radius)).items():
            if name not in joined:
                joined[name] = values.new_empty(len(values), count, *values.shape[2:])
            joined[name][:, first : first + _BLOCK] = values[:, first - start :][:, :_BLOCK]
    return joined


def _frontend_outputs(model: Hybrid, songs: Sequence[Tensor]) -> list[Outputs]:
    # Chroma files are narrower than audio's features, and cannot share a batch with them.
    alike = len({features.shape[1] for features in songs}) == 1
    if len(songs) > 1 and not (alike and model.frontend.masks_padding):
        return [_frontend_outputs(model, [features])[0] for features in songs]
    batch, lengths = padded(songs)

    def compute(block: slice) -> Outputs:
        features = batch[:, block]
        inside = None if lengths is None else (lengths - block.start).clamp(1, features.shape[1])
        return model.outputs(features, inside, recognition=True)

    outputs = in_blocks(compute, batch.shape[1], model.frontend.radius)
    return [{name: x[row, : len(features)] for name, x in outputs.items()} for row, features in enumerate(songs)]


def pool_repeats(model: Hybrid, features: Tensor, outputs: Tensor) -> Tensor:
    """Mix one recording's packed outputs (T, size) with those of its repeated passages."""
    if not model.decoder.repeats:
        return outputs
    chroma = features[:, : model.features.size]
    return with_repeats(chroma, model.observations(outputs), outputs, model.decoder.repeats)


def force_silence(model: Hybrid, features: Tensor, scores: Tensor) -> Tensor:
    """A recording with no sound at all is N, whatever the model has learned to expect."""
    none = torch.arange(len(model.vocabulary), device=scores.device) == model.vocabulary.none
    return scores + _CERTAIN * (none & (torch.maximum(features.max(), -features.min()) < SILENCE))


def _scores(model: Hybrid, features: Tensor, packed: Tensor) -> Tensor:
    blocks = in_blocks(lambda block: {"": model.scores(packed[None, block])}, len(packed), model.score_radius)
    return force_silence(model, features, blocks[""][0])


@torch.no_grad()
def with_scores(model: Hybrid, features: Tensor, outputs: Outputs) -> Scored:
    """From one recording's outputs, whose repeats are already pooled."""
    return Scored(outputs, _scores(model, features, model.frontend.packed(outputs)))


def _scored(model: Hybrid, features: Tensor, outputs: Outputs) -> Scored:
    pooled = pool_repeats(model, features, model.frontend.packed(outputs))
    return Scored(outputs | model.frontend.named(pooled), _scores(model, features, pooled))


@torch.no_grad()
def score(model: Hybrid, songs: Sequence[Tensor]) -> list[Scored]:
    """Outputs and scores for each recording's features (T, D)."""
    songs = [features.to(model.device) for features in songs]
    return [_scored(model, *song) for song in zip(songs, _frontend_outputs(model, songs), strict=True)]
