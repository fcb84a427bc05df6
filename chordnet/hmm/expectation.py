"""The gradient of the posteriors.

Let a path earn ``gain[t, s]`` for being in state s at frame t, and let G be its total. The gradient of E[G] with
respect to any log score is the covariance of G with how often the path uses that score. That needs E[G | state at
t], which is one more recursion in each direction.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from chordnet.hmm.entry import Stepper
from chordnet.hmm.numerics import NEG_INF, Mode, finite, flipped, full_precision, logsumexp
from chordnet.hmm.trellis import Trellis, TrellisOptions, summed_over_batch


class Gradients(NamedTuple):
    """The gradient of E[G]. That of the initial or final scores is the emissions' in the first or last frame.

    Attributes:
        emission: (B, T, S).
        entry: (B, T, S), if it was asked for.
        weights: One for each of the transitions' tensors of weights, if they were asked for.
    """

    emission: Tensor
    entry: Tensor | None
    weights: list[Tensor]


def _above_zero(values: Tensor) -> Tensor:
    """In log space no negative value can be averaged. A constant in each frame cancels in a covariance."""
    return values - values.amin(-1, keepdim=True)


def _weighted(belief: Tensor, amounts: Tensor, mode: Mode) -> Tensor:
    """``belief`` times ``amounts``, which are never logarithms."""
    return belief * amounts if mode == Mode.SCALED else belief + amounts.log()


def _carried(belief: Tensor, gain: Tensor, step: Stepper, entry: Tensor | None) -> Tensor:
    """(B, T, S) the expected gain of the frames before each one, given its state; up to a constant in each frame.

    ``belief`` is the distribution of each frame's state given the frames up to it. All are in the order of the steps.
    """
    carried = torch.zeros_like(gain)
    for frame in range(gain.shape[1] - 1):
        earned = _above_zero(carried[:, frame] + gain[:, frame])
        with_and_without = torch.stack([_weighted(belief[:, frame], earned, step.mode), belief[:, frame]], 1)
        weighted, total = step(with_and_without, None if entry is None else entry[:, frame, None]).unbind(1)

        if step.mode == Mode.SCALED:
            carried[:, frame + 1] = weighted / total.clamp_min(torch.finfo(total.dtype).tiny)
        else:
            carried[:, frame + 1] = (weighted - finite(total)).exp()
    return carried


def _gain_before(trellis: Trellis, gain: Tensor) -> Tensor:
    step = Stepper(trellis.transition, trellis.mode)
    return _carried(trellis.filtered, gain, step, step.in_step_order(trellis.entry, trellis.lengths))


def _gain_after(trellis: Trellis, future: Tensor, gain: Tensor) -> Tensor:
    """As ``_gain_before``, for the frames after each one. ``future`` is the reverse sweep's result."""
    if trellis.mode == Mode.SCALED:
        belief = future * trellis.emission
        belief /= belief.sum(2, keepdim=True).clamp_min(torch.finfo(belief.dtype).tiny)
    else:
        belief = future + trellis.emission
        belief -= finite(logsumexp(belief, 2))[..., None]

    lengths = trellis.lengths
    step = Stepper(trellis.transition, trellis.mode, backwards=True)
    entry = step.in_step_order(trellis.entry, lengths)
    return flipped(_carried(flipped(belief, lengths), flipped(gain, lengths), step, entry), lengths)


def posterior_gradients(trellis: Trellis, gain: Tensor, *, entries: bool, transitions: bool) -> Gradients:
    """The gradient of the sum of ``gain`` (B, T, S) times the posteriors of ``trellis``.

    ``entries`` asks for that of the entry scores, and ``transitions`` for that of the weights.
    """
    trellis.forward()
    future, _ = trellis.sweep(reverse=True)
    posterior = trellis.posterior(future)
    gain = gain.to(posterior.dtype).masked_fill(posterior == 0, 0)

    past = _gain_before(trellis, gain)
    total = past + gain + _gain_after(trellis, future, gain)
    excess = total - (posterior * total).sum(2, keepdim=True)
    of_emission = posterior * excess

    # A path that steps from state i to state j is expected to exceed the mean gain by earned[i] + rest[j].
    earned = _above_zero(past + gain)[:, :-1]
    rest = (excess - past)[:, 1:]

    of_entry = None
    if entries:
        assert trellis.entry is not None
        stayed = (posterior * trellis.stay_share)[:, 1:]
        of_entry = torch.zeros_like(of_emission)
        of_entry[:, 1:] = of_emission[:, 1:] - stayed * (earned + rest)
        of_entry.masked_fill_(trellis.entry == NEG_INF, 0)

    of_weights = []
    if transitions:
        before = trellis.filtered[:, :-1]
        of_earned = trellis.counts_by_sequence(_weighted(before, earned, trellis.mode), (posterior * past)[:, 1:])
        of_rest = trellis.counts(before, posterior[:, 1:] * rest)
        for by_sequence, summed in zip(of_earned, of_rest, strict=True):
            of_weights.append(summed_over_batch(by_sequence, summed.shape) + summed)

    return Gradients(of_emission, of_entry, of_weights)


class Posteriors(torch.autograd.Function):
    """The posteriors under ready ``TrellisOptions``. The inputs are those of ``trellis.LogLikelihood``."""

    @staticmethod
    def forward(
        ctx: Any, settings: TrellisOptions, log_emission: Tensor, log_initial: Tensor, *_weights: Tensor
    ) -> Tensor:
        """The posteriors (B, T, S)."""
        ctx.trellis = Trellis(log_emission.detach(), log_initial.detach(), settings)
        return ctx.trellis.expectations().posterior

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, gain: Tensor) -> tuple[Tensor | None, ...]:
        """The gradient of the sum of ``gain`` (B, T, S) times the posteriors."""
        with full_precision(gain.device):
            emission, _, weights = posterior_gradients(ctx.trellis, gain, entries=False, transitions=True)
        return None, emission, emission[:, 0], *weights
