"""The jobs that ``scripts.benchmarks.hmm`` times, as chordnet and as its peers do them."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from chordnet import hmm

Call = Callable[[], object]


class Problem(NamedTuple):
    """The log scores of a batch: ``emission`` (B, T, S), ``transition`` (S, S) and ``initial`` (S,)."""

    emission: Tensor
    transition: Tensor
    initial: Tensor


class Job(NamedTuple):
    """A computation. ``ours`` prepares it for one of chordnet's back ends, and ``theirs`` for the peer."""

    title: str
    peer: str
    ours: Callable[[Problem, str], Call]
    theirs: Callable[[Problem], Call]


def random_problem(batch: int, frames: int, states: int, device: str) -> Problem:
    """Return seeded random log probabilities, which require gradients."""
    torch.manual_seed(0)
    shapes = ((batch, frames, states), (states, states), (states,))
    return Problem(*(torch.randn(shape).log_softmax(-1).to(device).requires_grad_() for shape in shapes))


def _random_labels(problem: Problem) -> Tensor:
    batch, frames, states = problem.emission.shape
    return torch.randint(states, (batch, frames), device=problem.emission.device)


def _our_likelihood(problem: Problem, backend: str) -> Call:
    labels = _random_labels(problem)

    def gradient() -> object:
        normaliser = hmm.log_likelihood(*problem, backend=backend)
        likelihood = hmm.path_score(*problem, labels) - normaliser
        return torch.autograd.grad(likelihood.sum(), problem)

    return gradient


def _our_normaliser(problem: Problem, backend: str) -> Call:
    return lambda: torch.autograd.grad(hmm.log_likelihood(*problem, backend=backend).sum(), problem)


def _our_viterbi(problem: Problem, backend: str) -> Call:
    return partial(hmm.viterbi, *problem, backend=backend)


def _our_posteriors(problem: Problem, backend: str) -> Call:
    return partial(hmm.posteriors, *problem, backend=backend)


def _crf_gradient(problem: Problem, *, of_normaliser: bool) -> Call:
    from torchcrf import CRF

    warnings.filterwarnings("ignore", module="torchcrf")
    crf = CRF(len(problem.initial), batch_first=True).to(problem.emission.device)
    crf.transitions.data = problem.transition.detach()
    crf.start_transitions.data = problem.initial.detach()

    labels = _random_labels(problem)
    if of_normaliser:  # this private method takes time as the first dimension
        mask = torch.ones_like(labels.T, dtype=torch.bool)
        forward = partial(crf._compute_normalizer, problem.emission.transpose(0, 1), mask)
    else:
        forward = partial(crf, problem.emission, labels)
    return lambda: torch.autograd.grad(forward().sum(), [problem.emission, *crf.parameters()])


def _probabilities(log_scores: Tensor) -> np.ndarray:
    return log_scores.detach().cpu().double().softmax(-1).numpy()


def _librosa_viterbi(problem: Problem) -> Call:
    import librosa

    emission, transition, initial = map(_probabilities, problem)
    by_state = emission.transpose(0, 2, 1).copy()  # (B, S, T)
    return partial(librosa.sequence.viterbi, by_state, transition, p_init=initial)


def _hmmlearn_posteriors(problem: Problem) -> Call:
    from hmmlearn.base import BaseHMM

    class GivenEmissions(BaseHMM):
        def _compute_log_likelihood(self, log_emissions: np.ndarray) -> np.ndarray:
            return log_emissions

    batch, frames, states = problem.emission.shape
    model = GivenEmissions(states, implementation="scaling")  # the faster of its two implementations
    model.startprob_ = _probabilities(problem.initial)
    model.transmat_ = _probabilities(problem.transition)

    end_to_end = problem.emission.detach().cpu().double().flatten(0, 1).numpy()
    return partial(model.predict_proba, end_to_end, [frames] * batch)


LIKELIHOOD = Job("Likelihood and gradient", "pytorch-crf", _our_likelihood, partial(_crf_gradient, of_normaliser=False))
JOBS = (
    LIKELIHOOD,
    Job("Normaliser and gradient", "pytorch-crf", _our_normaliser, partial(_crf_gradient, of_normaliser=True)),
    Job("Viterbi", "librosa", _our_viterbi, _librosa_viterbi),
    Job("Posteriors", "hmmlearn", _our_posteriors, _hmmlearn_posteriors),
)
