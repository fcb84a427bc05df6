"""Beat-synchronous features."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor


def pool(values: Tensor, group: Tensor, groups: int) -> Tensor:
    """Average the rows of ``values`` (T, D) by ``group`` (T,), giving (groups, D). An empty group gives zeros."""
    sizes = torch.bincount(group, minlength=groups).clamp_min(1)
    sums = values.new_zeros(groups, values.shape[1]).index_add_(0, group, values)
    return sums / sizes[:, None]


def means_between(values: Tensor, times: np.ndarray, edges: np.ndarray) -> Tensor:
    """Average frames (T, D) at ``times`` (T,) between N + 1 ``edges``, giving (N, D). Times and edges are in seconds.

    The first and last intervals also take any frames beyond them. An interval with no frame takes the next one.
    """
    first_frames = np.searchsorted(times, edges)
    first_frames[0] = 0
    first_frames[-1] = len(times)

    sizes = torch.from_numpy(np.diff(first_frames)).to(values.device)
    interval = torch.arange(len(sizes), device=values.device).repeat_interleave(sizes, output_size=len(values))
    means = pool(values, interval, len(sizes))

    next_frames = torch.from_numpy(first_frames[:-1].clip(max=len(times) - 1)).to(values.device)
    return torch.where(sizes[:, None] > 0, means, values[next_frames])
