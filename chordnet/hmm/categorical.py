"""Discrete emissions."""

from __future__ import annotations

import torch
from torch import Tensor, nn

from chordnet.hmm.numerics import widest


class Categorical(nn.Module):
    """Maps symbols (...) to log probabilities (..., S). EM works as for ``GaussianMixture``."""

    def __init__(self, states: int, symbols: int) -> None:
        super().__init__()
        self.logit = nn.Parameter(0.1 * torch.randn(states, symbols))

    def forward(self, observations: Tensor) -> Tensor:
        return self.logit.log_softmax(1).T[observations]

    @torch.no_grad()
    def statistics(self, observations: Tensor, states: Tensor) -> Tensor:
        """(S, symbols) counts, from (N,) labels (-1: left out) or (N, S) posteriors."""
        if not states.is_floating_point():
            states = states[:, None] == torch.arange(len(self.logit), device=states.device)
        counts = torch.zeros_like(self.logit, dtype=widest(states.device))
        return counts.index_add_(1, observations, states.T.to(counts.dtype))

    @torch.no_grad()
    def update(self, statistics: Tensor, *, prior: float = 0.0) -> None:
        """``prior`` counts are spread over each state's symbols."""
        counts = statistics + prior / statistics.shape[1] + 1e-20
        self.logit.copy_((counts / counts.sum(1, keepdim=True)).log())
