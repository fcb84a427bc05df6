"""Songs repeat themselves, and a passage's repeats mostly have its chords but not its accidents.

Each frame's front-end output is mixed with that of the frames whose surroundings sound most alike.
"""

from __future__ import annotations

import torch
from torch import Tensor
from torch.nn import functional

# A frame's surroundings are every fourth of the 16 frames to each side: nine frames with itself.
SPAN = 16
_STRIDE = 4
_SURROUNDING_FRAMES = 9

# Frames between a passage and its repeat: 1.1 to 140 s at the usual hop of 93 ms.
_NEAREST = 12
FARTHEST = 1500

_OWN_SIMILARITY = 0.7  # repeats that are less alike than this leave a frame as it is
_TEMPERATURE = 0.03
_BLOCK = 128  # frames whose repeats are sought at once

# These give the input chroma and the observations about equal parts in a fingerprint.
_CHROMA_WEIGHT = 0.8
_OBSERVATION_WEIGHT = 2.0


def fingerprints_of(chroma: Tensor, observations: Tensor) -> Tensor:
    """(T + 2 * SPAN, E) unit vectors from each frame's input chroma (T, n) and observations, with zeros around them."""
    loudness = (chroma * chroma).mean(-1, keepdim=True).sqrt()
    frame = torch.cat([_CHROMA_WEIGHT * chroma / (loudness + 1e-3), _OBSERVATION_WEIGHT * observations], -1)
    frame = functional.normalize(frame - frame.mean(-1, keepdim=True), dim=-1, eps=1e-3)
    return functional.pad(frame, (0, 0, SPAN, SPAN))


def _three_along_diagonals(table: Tensor, step: int) -> Tensor:
    """The sums of three entries of ``table`` that lie ``step`` apart on a diagonal."""
    early = slice(None, -2 * step)
    middle = slice(step, -step)
    late = slice(2 * step, None)
    return table[..., early, early] + table[..., middle, middle] + table[..., late, late]


def mixed_with_repeats(
    queries: Tensor, keys: Tensor, outputs: Tensor, offset: int | Tensor, share: float, real: Tensor | None = None
) -> Tensor:
    """The outputs (Q, D) of Q frames, of which the weighted mean of their repeats has ``share``.

    All the tensors may have a batch as a further first axis.

    Args:
        queries: (Q + 2 * SPAN, E) the fingerprints of those frames, with their surroundings.
        keys: (K + 2 * SPAN, E) likewise for the K frames among which repeats are sought.
        outputs: (K, D) the outputs of those K frames.
        offset: The place among them of the first of the Q frames.
        share: From 0 to 1.
        real: (K, 1) false for frames that are only padding.
    """
    # Two passages are as alike as their nine pairs of frames, which lie on a diagonal: three sums of three.
    of_frames = queries / _SURROUNDING_FRAMES @ keys.mT
    similarity = _three_along_diagonals(_three_along_diagonals(of_frames, _STRIDE), 3 * _STRIDE)
    count = similarity.shape[-2]

    query_frames = torch.arange(count, dtype=torch.int32, device=keys.device) + offset
    key_frames = torch.arange(outputs.shape[-2], dtype=torch.int32, device=keys.device)
    distance = (query_frames[:, None] - key_frames).abs()

    weights = ((similarity - _OWN_SIMILARITY) / _TEMPERATURE).exp()
    weights = weights * ((distance >= _NEAREST) & (distance <= FARTHEST))
    if real is not None:
        weights = weights * real.mT

    own = outputs.index_select(-2, query_frames)
    mean = (own + weights @ outputs) / (1 + weights.sum(-1, keepdim=True))
    return own + share * (mean - own)


def with_repeats(
    chroma: Tensor, observations: Tensor, outputs: Tensor, share: float, real: Tensor | None = None
) -> Tensor:
    """Give a recording's repeats ``share`` of each row of its ``outputs`` (..., T, D).

    Repeats are found by ``chroma`` (..., T, n) and ``observations`` (..., T, D). Time and memory are linear in T. In a
    batch of recordings, ``real`` (B, T, 1) is false for the padding.
    """
    fingerprints = fingerprints_of(chroma, observations)
    if real is not None:
        fingerprints = fingerprints * functional.pad(real, (0, 0, SPAN, SPAN))
    if torch.compiler.is_exporting():  # a pt2 program cannot loop over blocks
        return mixed_with_repeats(fingerprints, fingerprints, outputs, 0, share)

    mixed = torch.empty_like(outputs)  # a list of small blocks would pin the freed memory between them
    for first in range(0, outputs.shape[-2], _BLOCK):
        start = max(0, first - FARTHEST)
        stop = first + _BLOCK + FARTHEST
        queries = fingerprints[..., first : first + _BLOCK + 2 * SPAN, :]
        keys = fingerprints[..., start : stop + 2 * SPAN, :]
        real_keys = None if real is None else real[..., start:stop, :]

        block = mixed_with_repeats(queries, keys, outputs[..., start:stop, :], first - start, share, real_keys)
        mixed[..., first : first + _BLOCK, :] = block
    return mixed
