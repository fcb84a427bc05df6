"""From features to the front end's outputs and the chords' scores, in bounded memory."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from chordnet.features.samples import SAMPLES
from chordnet.hmm.numerics import real_frames
from chordnet.inference.repeats import with_repeats
from chordnet.model.frontends import SILENCE, Outputs
from chordnet.model.hybrid import Hybrid

BLOCK_FRAMES = 3072  # frames that are computed at once
_CERTAIN = 1000.0  # nats, a lead that no other chord can make up


class Scored(NamedTuple):
    """One recording's named outputs, each (T, width), and its ``decoding_scores`` (T, C)."""

    outputs: Outputs
    scores: Tensor


def padded(sequences: Sequence[Tensor]) -> tuple[Tensor, Tensor | None]:
    """A batch (B, T, ...) with zeros past each sequence, and the lengths (B,). A batch of one has no lengths."""
    if len(sequences) == 1:
        return sequences[0][None], None

    lengths = torch.tensor([len(sequence) for sequence in sequences], device=sequences[0].device)
    return pad_sequence(list(sequences), batch_first=True), lengths


def _real(batch: Tensor, lengths: Tensor | None) -> Tensor | None:
    """(B, T, 1) false for the padding of a batch (B, T, ...), or None if it has no lengths."""
    return None if lengths is None else real_frames(batch, lengths)[..., None]


def in_blocks(compute: Callable[[slice], Outputs], count: int, radius: int | None) -> Outputs:
    """Run ``compute`` on blocks of a sequence of ``count`` frames, and join its results, each (B, frames, width).

    The blocks overlap by ``radius`` frames, so there are no seams. With no radius, the sequence is one block.
    """
    if radius is None or count <= BLOCK_FRAMES:
        return compute(slice(0, count))

    joined: Outputs = {}
    for first in range(0, count, BLOCK_FRAMES):
        start = max(0, first - radius)
        overlap = first - start
        for name, values in compute(slice(start, first + BLOCK_FRAMES + radius)).items():
            if name not in joined:
                joined[name] = values.new_empty(len(values), count, *values.shape[2:])
            joined[name][:, first : first + BLOCK_FRAMES] = values[:, overlap : overlap + BLOCK_FRAMES]
    return joined


def _frontend_outputs(model: Hybrid, songs: Sequence[Tensor]) -> list[Outputs]:
    # Chroma files are narrower than audio's features, and cannot share a batch with them.
    equally_wide = len({features.shape[1] for features in songs}) == 1
    can_share_batch = equally_wide and model.frontend.masks_padding
    if len(songs) > 1 and not can_share_batch:
        return [_frontend_outputs(model, [features])[0] for features in songs]

    batch, lengths = padded(songs)

    def compute(block: slice) -> Outputs:
        features = batch[:, block]
        lengths_in_block = None if lengths is None else (lengths - block.start).clamp(1, features.shape[1])
        return model.outputs(features, lengths_in_block, recognition=True)

    outputs = in_blocks(compute, batch.shape[1], model.frontend.radius)

    unpadded = []
    for row, features in enumerate(songs):
        unpadded.append({name: values[row, : len(features)] for name, values in outputs.items()})
    return unpadded


def pool_repeats(model: Hybrid, features: Tensor, outputs: Tensor, real: Tensor | None = None) -> Tensor:
    """Mix packed outputs (..., T, size) with those of repeated passages. ``features`` is (..., T, D).

    In a batch of recordings, ``real`` (B, T, 1) is false for the padding.
    """
    if not model.decoder.repeats:
        return outputs

    observations = model.observations(outputs)
    chroma = observations if SAMPLES in model.features.groups() else features[..., : model.features.size]
    return with_repeats(chroma, observations, outputs, model.decoder.repeats, real)


@torch.no_grad()
def network_outputs(model: Hybrid, songs: Sequence[Tensor]) -> list[Outputs]:
    """For each recording's features (T, D), the front end's outputs (T, width) with repeated passages pooled."""
    songs = [features.to(model.device) for features in songs]
    outputs = _frontend_outputs(model, songs)

    packed, lengths = padded([model.frontend.packed(own) for own in outputs])
    chroma, _ = padded([features[:, : model.features.size] for features in songs])
    pooled = pool_repeats(model, chroma, packed, _real(packed, lengths))

    rows = zip(songs, outputs, pooled, strict=True)
    return [own | model.frontend.named(row[: len(features)]) for features, own, row in rows]


def force_silence(model: Hybrid, features: Tensor, scores: Tensor) -> Tensor:
    """Make N certain in ``scores`` (T, C) if ``features`` hold no sound at all, whatever the model expects."""
    is_silent = torch.maximum(features.max(), -features.min()) < SILENCE
    is_no_chord = torch.arange(len(model.vocabulary), device=scores.device) == model.vocabulary.none
    return scores + _CERTAIN * (is_no_chord & is_silent)


@torch.no_grad()
def batch_decoding_scores(
    model: Hybrid,
    features: Sequence[Tensor],
    outputs: Sequence[Outputs],
    *,
    factor: float = 1.0,
    charge_rare: bool = True,
) -> list[Tensor]:
    """``Hybrid.decoding_scores`` (T, C) for each of some recordings of any length, from their ``network_outputs``."""
    packed, lengths = padded([model.frontend.packed(own) for own in outputs])
    real = _real(packed, lengths)

    def compute(block: slice) -> Outputs:
        own_real = None if real is None else real[:, block]
        scores = model.decoding_scores(packed[:, block], factor=factor, charge_rare=charge_rare, real=own_real)
        return {"scores": scores}

    scores = in_blocks(compute, packed.shape[1], model.score_radius)["scores"]
    rows = zip(features, scores, strict=True)
    return [force_silence(model, own.to(model.device), row[: len(own)]) for own, row in rows]


def decoding_scores(
    model: Hybrid, features: Tensor, outputs: Outputs, *, factor: float = 1.0, charge_rare: bool = True
) -> Tensor:
    """``batch_decoding_scores`` (T, C) for one recording."""
    [scores] = batch_decoding_scores(model, [features], [outputs], factor=factor, charge_rare=charge_rare)
    return scores


def with_scores(model: Hybrid, features: Tensor, outputs: Outputs) -> Scored:
    """One recording's ``network_outputs`` together with their ``decoding_scores``."""
    return Scored(outputs, decoding_scores(model, features, outputs))


def score(model: Hybrid, songs: Sequence[Tensor]) -> list[Scored]:
    """The outputs and the decoding scores for each recording's features (T, D)."""
    outputs = network_outputs(model, songs)
    return [with_scores(model, features, own) for features, own in zip(songs, outputs, strict=True)]
