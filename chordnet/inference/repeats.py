"""Songs repeat themselves, and a passage's repeats mostly have its chords but not its accidents.

Each frame's front-end output is mixed with that of the frames whose surroundings sound most alike.
"""

from __future__ import annotations

import torch
from torch import Tensor
from torch.nn import functional

_SPAN, _STRIDE = 16, 4  # the surroundings: every fourth of 16 frames to each side
_NEAREST, _FARTHEST = 12, 1500  # frames between a passage and its repeat: 1.1 to 140 s at the usual hop of 93 ms
_OWN_SIMILARITY = 0.7  # repeats that are less alike than this leave a frame as it is
_TEMPERATURE = 0.03
_BLOCK = 512  # frames
_CHROMA_WEIGHT, _OBSERVATION_WEIGHT = 0.8, 2.0  # these give the two about equal parts in a fingerprint


def _fingerprints(chroma: Tensor, observations: Tensor) -> Tensor:
    """(T, E) unit vectors, from a frame's input chroma (T, n) and observations, and those around it."""
    loudness = (chroma * chroma).mean(1, keepdim=True).sqrt()
    frame = torch.cat([_CHROMA_WEIGHT * chroma / (loudness + 1e-3), _OBSERVATION_WEIGHT * observations], 1)
    frame = functional.normalize(frame - frame.mean(1, keepdim=True), dim=1, eps=1e-3)
    padded, count = functional.pad(frame, (0, 0, _SPAN, _SPAN)), frame.shape[0]
    taps = [padded[offset : offset + count] for offset in range(0, 2 * _SPAN + 1, _STRIDE)]
    return torch.cat(taps, 1) / len(taps) ** 0.5


def _of_repeats(queries: Tensor, keys: Tensor, outputs: Tensor, offset: int) -> Tensor:
    """The weighted mean of ``outputs`` for each query. Query 0 is the frame of key ``offset``."""
    here = torch.arange(queries.shape[0], dtype=torch.int32, device=keys.device)[:, None] + offset
    distance = (here - torch.arange(keys.shape[0], dtype=torch.int32, device=keys.device)).abs()
    weights = ((queries @ keys.T - _OWN_SIMILARITY) / _TEMPERATURE).exp()
    weights = weights * ((distance >= _NEAREST) & (distance <= _FARTHEST))
    own = outputs[offset : offset + queries.shape[0]]
    return (own + weights @ outputs) / (1 + weights.sum(1, keepdim=True))


def with_repeats(chroma: Tensor, observations: Tensor, outputs: Tensor, share: float) -> Tensor:
    """Give the repeats ``share`` of each row of ``outputs`` (T, D). Time and memory are linear in T."""
    if torch.compiler.is_exporting():  # a traced graph cannot loop over blocks
        prints = _fingerprints(chroma, observations)
        return outputs + share * (_of_repeats(prints, prints, outputs, 0) - outputs)
    means = []
    for first in range(0, len(outputs), _BLOCK):
        around = slice(max(0, first - _FARTHEST - _SPAN), first + _BLOCK + _FARTHEST + _SPAN)
        prints, offset = _fingerprints(chroma[around], observations[around]), first - around.start
        means.append(_of_repeats(prints[offset:][:_BLOCK], prints, outputs[around], offset))
    return outputs + share * (torch.cat(means) - outputs)
