"""Estimating transitions from labels, and whole models without labels."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from chordnet.hmm.algorithms import Lengths, log_likelihood
from chordnet.hmm.categorical import Categorical
from chordnet.hmm.gaussian import GaussianMixture


class Expected(NamedTuple):
    """Posteriors (B, T, S), expected transitions (S, S) and starts (S,), and the log-likelihood (B,)."""

    states: Tensor
    transitions: Tensor
    starts: Tensor
    log_likelihood: Tensor


class Fit(NamedTuple):
    """``history`` has the total log-likelihood before each update."""

    log_transition: Tensor
    log_initial: Tensor
    history: list[float]


def count_transitions(labels: Tensor, states: int) -> Tensor:
    """(S, S) counts of neighbouring pairs in ``labels`` (..., T). Pairs with a -1 are left out."""
    before, after = labels[..., :-1].flatten(), labels[..., 1:].flatten()
    pairs = torch.where((before >= 0) & (after >= 0), before * states + after, states * states)
    counts = pairs.new_zeros(states * states + 1).index_add_(0, pairs, torch.ones_like(pairs))
    return counts[:-1].view(states, states)


def expected_counts(
    log_emission: Tensor, log_transition: Tensor, log_initial: Tensor, lengths: Lengths = None
) -> Expected:
    """The E step of Baum-Welch. Its counts are the gradient of the log-likelihood."""
    emission, transition, initial = (x.detach().requires_grad_() for x in (log_emission, log_transition, log_initial))
    with torch.enable_grad():
        total = log_likelihood(emission, transition, initial, lengths)
        states, transitions, starts = torch.autograd.grad(total.sum(), (emission, transition, initial))
    return Expected(states, transitions, starts, total.detach())


@torch.no_grad()
def baum_welch(
    emissions: GaussianMixture | Categorical,
    observations: Tensor,
    log_transition: Tensor,
    log_initial: Tensor,
    lengths: Lengths = None,
    *,
    iterations: int = 10,
) -> Fit:
    """Fit an HMM to unlabelled ``observations`` (B, T, ...). ``emissions`` is updated in place."""
    history = []
    for _ in range(iterations):
        expected = expected_counts(emissions(observations), log_transition, log_initial, lengths)
        history.append(float(expected.log_likelihood.sum()))
        emissions.update(emissions.statistics(observations.flatten(0, 1), expected.states.flatten(0, 1)))
        log_transition, log_initial = (
            torch.where(counts.sum(-1, keepdim=True) > 0, (counts / counts.sum(-1, keepdim=True)).log(), old)
            for counts, old in ((expected.transitions, log_transition), (expected.starts, log_initial))
        )
    return Fit(log_transition, log_initial, history)
