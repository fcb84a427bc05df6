"""Arithmetic that stays free of NaN around -inf, in its gradients too."""

from __future__ import annotations

import contextlib
import enum
from contextlib import AbstractContextManager

import torch
from torch import Tensor

NEG_INF = float("-inf")


class Mode(enum.IntEnum):
    """The arithmetic of a recursion."""

    SCALED = 0  # sums of probabilities, rescaled at each frame; exact for mixing transitions only
    LOG = 1  # sums in log space
    MAX = 2  # maxima in log space


def finite(values: Tensor) -> Tensor:
    """Replace -inf by 0, for use as an offset."""
    return values.masked_fill(values == NEG_INF, 0)


def safe_log(values: Tensor) -> Tensor:
    """The logarithm, with a gradient of 0 where ``values`` is 0."""
    is_zero = values == 0
    return values.masked_fill(is_zero, 1).log().masked_fill(is_zero, NEG_INF)


def logsumexp(values: Tensor, dim: int) -> Tensor:
    """As ``torch.logsumexp``, with a gradient of 0 where all the terms are -inf."""
    top = finite(values.detach().amax(dim, keepdim=True))
    return safe_log((values - top).exp().sum(dim)) + top.squeeze(dim)


def flipped(values: Tensor, lengths: Tensor | None) -> Tensor:
    """Reverse each sequence of ``values`` (B, T, ...) within its length (B,). The padding stays at the end."""
    if lengths is None:
        return values.flip(1)

    batch, frames = values.shape[:2]
    time = torch.arange(frames, device=values.device)
    mirrored_time = (lengths[:, None] - 1 - time) % frames
    first_row = frames * torch.arange(batch, device=values.device)
    rows = first_row[:, None] + mirrored_time
    return values.flatten(0, 1).index_select(0, rows.flatten()).view(values.shape)


def widest(device: torch.device) -> torch.dtype:
    """The most precise floating-point type that ``device`` has."""
    return torch.float32 if device.type == "mps" else torch.float64


def full_precision(device: torch.device) -> AbstractContextManager[object]:
    """A context in which autocast is switched off on ``device``."""
    if torch.amp.is_autocast_available(device.type):
        return torch.autocast(device.type, enabled=False)
    return contextlib.nullcontext()


def nonzero(values: Tensor) -> Tensor:
    """Replace 0 by 1, for use as a divisor."""
    return values.masked_fill(values == 0, 1)


def result_type(log_emission: Tensor) -> torch.dtype:
    """The type of the layer's results: float32, or float64 for float64 emissions."""
    return torch.float64 if log_emission.dtype == torch.float64 else torch.float32


def real_frames(values: Tensor, lengths: Tensor | None) -> Tensor:
    """(B, T) whether each frame of ``values`` (B, T, ...) lies within its sequence's length."""
    batch, frames = values.shape[:2]
    if lengths is None:
        return torch.ones(batch, frames, dtype=torch.bool, device=values.device)
    return torch.arange(frames, device=values.device) < lengths[:, None]


def last_frames(values: Tensor, lengths: Tensor | None) -> Tensor:
    """(B, S) each sequence's last frame of ``values`` (B, T, S)."""
    if lengths is None:
        return values[:, -1]
    return values[torch.arange(values.shape[0], device=values.device), lengths - 1]
