"""Beat-synchronous features."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor


def pool(values: Tensor, group: Tensor, groups: int) -> Tensor:
    """(groups, D) means of the rows of ``values`` (T, D) by ``group`` (T,). An empty group gives zeros."""
    sizes = torch.bincount(group, minlength=groups).clamp_min(1)
    return values.new_zeros(groups, values.shape[1]).index_add_(0, group, values) / sizes[:, None]


def means_between(values: Tensor, times: np.ndarray, edges: np.ndarray) -> Tensor:
    """(N, D) means of ``values`` (T, D) at ``times``, between N + 1 ``edges``. An empty stretch takes the next row."""
    firsts = np.searchsorted(times, edges)
    firsts[0], firsts[-1] = 0, len(times)
    sizes = torch.from_numpy(np.diff(firsts)).to(values.device)
    group = torch.arange(len(sizes), device=values.device).repeat_interleave(sizes, output_size=len(values))
    following = torch.from_numpy(firsts[:-1].clip(max=len(times) - 1)).to(values.device)
    return torch.where(sizes[:, None] > 0, pool(values, group, len(sizes)), values[following])
