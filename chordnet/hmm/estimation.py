"""Estimating transitions from labels, and whole models without labels."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from chordnet.hmm.algorithms import Lengths, log_likelihood
from chordnet.hmm.categorical import Categorical
from chordnet.hmm.gaussian import GaussianMixture


class Expected(NamedTuple):
    """The result of an E step.

    Attributes:
        states: (B, T, S) the posterior of each state in each frame.
        transitions: (S, S) how often each transition is expected to be taken, in the whole batch.
        starts: (S,) how many sequences are expected to begin in each state.
        log_likelihood: (B,) in nats.
    """

    states: Tensor
    transitions: Tensor
    starts: Tensor
    log_likelihood: Tensor


class Fit(NamedTuple):
    """The result of Baum-Welch.

    Attributes:
        log_transition: (S, S), [from, to].
        log_initial: (S,).
        history: The batch's total log-likelihood before each update, in nats.
    """

    log_transition: Tensor
    log_initial: Tensor
    history: list[float]


def count_transitions(labels: Tensor, states: int) -> Tensor:
    """Count the neighbouring pairs in ``labels`` (..., T), as (S, S). Pairs with a -1 are left out."""
    before = labels[..., :-1].flatten()
    after = labels[..., 1:].flatten()

    # Pairs to leave out go into one more bin, since selecting the others would wait for the device.
    spare_bin = states * states
    bins = torch.where((before >= 0) & (after >= 0), before * states + after, spare_bin)
    counts = bins.new_zeros(spare_bin + 1).index_add_(0, bins, torch.ones_like(bins))
    return counts[:spare_bin].view(states, states)


def expected_counts(
    log_emission: Tensor,
    log_transition: Tensor,
    log_initial: Tensor,
    lengths: Lengths = None,
    *,
    log_entry: Tensor | None = None,
    log_final: Tensor | None = None,
) -> Expected:
    """The E step of Baum-Welch. Its counts are the gradient of the log-likelihood.

    The arguments are those of ``log_likelihood``, with a matrix (S, S) for the transitions.
    """
    emission = log_emission.detach().requires_grad_()
    transition = log_transition.detach().requires_grad_()
    initial = log_initial.detach().requires_grad_()
    entry = None if log_entry is None else log_entry.detach()

    with torch.enable_grad():
        total = log_likelihood(emission, transition, initial, lengths, log_entry=entry, log_final=log_final)
        states, transitions, starts = torch.autograd.grad(total.sum(), (emission, transition, initial))
    return Expected(states, transitions, starts, total.detach())


def _log_shares(counts: Tensor, fallback: Tensor) -> Tensor:
    """Each row of ``counts`` as log probabilities. A row with no counts is taken from ``fallback``."""
    totals = counts.sum(-1, keepdim=True)
    return torch.where(totals > 0, (counts / totals).log(), fallback)


@torch.no_grad()
def baum_welch(
    emissions: GaussianMixture | Categorical,
    observations: Tensor,
    log_transition: Tensor,
    log_initial: Tensor,
    lengths: Lengths = None,
    *,
    iterations: int = 10,
    log_entry: Tensor | None = None,
    log_final: Tensor | None = None,
) -> Fit:
    """Fit an HMM to unlabelled ``observations`` (B, T, ...), of ``lengths`` (B,) frames.

    ``emissions`` is updated in place. ``log_transition`` (S, S) and ``log_initial`` (S,) are the values to begin
    with, and stay as they are. ``log_entry`` and ``log_final`` are those of ``log_likelihood``, and are not fitted.
    """
    history = []
    for _ in range(iterations):
        expected = expected_counts(
            emissions(observations), log_transition, log_initial, lengths, log_entry=log_entry, log_final=log_final
        )
        history.append(float(expected.log_likelihood.sum()))

        statistics = emissions.statistics(observations.flatten(0, 1), expected.states.flatten(0, 1))
        emissions.update(statistics)
        log_transition = _log_shares(expected.transitions, log_transition)
        log_initial = _log_shares(expected.starts, log_initial)

    return Fit(log_transition, log_initial, history)
