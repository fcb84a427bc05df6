"""Discrete emissions."""

from __future__ import annotations

import torch
from torch import Tensor, nn

from chordnet.hmm.numerics import widest


class Categorical(nn.Module):
    """A distribution over ``symbols`` symbols for each of ``states`` states.

    For EM, add up ``statistics`` over the data and pass the sum to ``update``.
    """

    def __init__(self, states: int, symbols: int) -> None:
        super().__init__()
        self.logit = nn.Parameter(0.1 * torch.randn(states, symbols))

    def forward(self, observations: Tensor) -> Tensor:
        """Map symbols (...) to their log probabilities (..., S) in each state."""
        return self.logit.log_softmax(1).T[observations]

    @torch.no_grad()
    def statistics(self, observations: Tensor, states: Tensor) -> Tensor:
        """The E step: how often each state emits each symbol, as (S, symbols).

        Args:
            observations: (N,) symbols.
            states: (N,) labels with -1 for frames to leave out, or (N, S) posteriors.
        """
        shares = states
        if not states.is_floating_point():
            shares = states[:, None] == torch.arange(len(self.logit), device=states.device)

        counts = torch.zeros_like(self.logit, dtype=widest(states.device))
        return counts.index_add_(1, observations, shares.T.to(counts.dtype))

    @torch.no_grad()
    def update(self, statistics: Tensor, *, prior: float = 0.0) -> None:
        """The M step, from counts (S, symbols). Each state also gets ``prior`` counts, spread over its symbols."""
        symbols = statistics.shape[1]
        counts = statistics + prior / symbols + 1e-20
        self.logit.copy_((counts / counts.sum(1, keepdim=True)).log())
