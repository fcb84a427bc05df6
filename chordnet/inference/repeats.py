"""Songs repeat themselves, and a passage's repeats mostly have its chords but not its accidents.

Each frame's front-end output is mixed with that of the frames whose surroundings sound most alike.
"""

from __future__ import annotations

import torch
from torch import Tensor
from torch.nn import functional

# A frame's surroundings are every fourth of the 16 frames to each side: nine frames with itself.
_SPAN = 16
_STRIDE = 4
_SURROUNDING_FRAMES = 9

# Frames between a passage and its repeat: 1.1 to 140 s at the usual hop of 93 ms.
_NEAREST = 12
_FARTHEST = 1500

_OWN_SIMILARITY = 0.7  # repeats that are less alike than this leave a frame as it is
_TEMPERATURE = 0.03
_BLOCK = 128  # frames whose repeats are sought at once

# These give the input chroma and the observations about equal parts in a fingerprint.
_CHROMA_WEIGHT = 0.8
_OBSERVATION_WEIGHT = 2.0


def _fingerprints(chroma: Tensor, observations: Tensor) -> Tensor:
    """(T + 2 * span, E) unit vectors from each frame's input chroma (T, n) and observations, with zeros around them."""
    loudness = (chroma * chroma).mean(1, keepdim=True).sqrt()
    frame = torch.cat([_CHROMA_WEIGHT * chroma / (loudness + 1e-3), _OBSERVATION_WEIGHT * observations], 1)
    frame = functional.normalize(frame - frame.mean(1, keepdim=True), dim=1, eps=1e-3)
    return functional.pad(frame, (0, 0, _SPAN, _SPAN))


def _three_along_diagonals(table: Tensor, step: int) -> Tensor:
    """The sums of three entries of ``table`` that lie ``step`` apart on a diagonal."""
    return table[: -2 * step, : -2 * step] + table[step:-step, step:-step] + table[2 * step :, 2 * step :]


def _mean_of_repeats(queries: Tensor, keys: Tensor, outputs: Tensor, offset: int) -> Tensor:
    """The weighted mean of ``outputs`` for each query. Query 0 is the frame of key ``offset``."""
    # Two passages are as alike as their nine pairs of frames, which lie on a diagonal: three sums of three.
    of_frames = queries / _SURROUNDING_FRAMES @ keys.T
    similarity = _three_along_diagonals(_three_along_diagonals(of_frames, _STRIDE), 3 * _STRIDE)
    count = similarity.shape[0]

    query_frames = torch.arange(count, dtype=torch.int32, device=keys.device) + offset
    key_frames = torch.arange(outputs.shape[0], dtype=torch.int32, device=keys.device)
    distance = (query_frames[:, None] - key_frames).abs()

    weights = ((similarity - _OWN_SIMILARITY) / _TEMPERATURE).exp()
    weights = weights * ((distance >= _NEAREST) & (distance <= _FARTHEST))

    own = outputs[offset : offset + count]
    return (own + weights @ outputs) / (1 + weights.sum(1, keepdim=True))


def with_repeats(chroma: Tensor, observations: Tensor, outputs: Tensor, share: float) -> Tensor:
    """Give a recording's repeats ``share`` of each row of its ``outputs`` (T, D).

    Repeats are found by ``chroma`` (T, n) and ``observations`` (T, D). Time and memory are linear in T.
    """
    fingerprints = _fingerprints(chroma, observations)
    if torch.compiler.is_exporting():  # a traced graph cannot loop over blocks
        return outputs + share * (_mean_of_repeats(fingerprints, fingerprints, outputs, 0) - outputs)

    means = torch.empty_like(outputs)  # a list of small blocks would pin the freed memory between them
    for first in range(0, len(outputs), _BLOCK):
        start = max(0, first - _FARTHEST)
        stop = first + _BLOCK + _FARTHEST
        queries = fingerprints[first : first + _BLOCK + 2 * _SPAN]
        keys = fingerprints[start : stop + 2 * _SPAN]
        means[first : first + _BLOCK] = _mean_of_repeats(queries, keys, outputs[start:stop], first - start)
    return outputs + share * (means - outputs)
