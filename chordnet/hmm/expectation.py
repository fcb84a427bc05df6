"""Posteriors with a gradient.

Let a path earn ``gain[t, s]`` for being in state s at frame t, and let G be its total. The gradient of E[G] with
respect to any log score is the covariance of G with how often the path uses that score. That needs E[G | state at
t], which is one more recursion in each direction.
"""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from chordnet.hmm.numerics import Mode, finite, flipped, full_precision, logsumexp
from chordnet.hmm.structure import Structure
from chordnet.hmm.trellis import Trellis, TrellisOptions


def _above_zero(values: Tensor) -> Tensor:
    """In log space no negative value can be averaged. A constant in each frame cancels in a covariance."""
    return values - values.amin(-1, keepdim=True)


def _carried(belief: Tensor, gain: Tensor, transition: Structure, mode: Mode) -> Tensor:
    """(B, T, S) the expected gain of the frames before each one, given its state; up to a constant in each frame.

    ``belief`` is the distribution of each frame's state given the frames up to it.
    """
    carried = torch.zeros_like(gain)
    for frame in range(1, gain.shape[1]):
        before, earned = belief[:, frame - 1], _above_zero(carried[:, frame - 1] + gain[:, frame - 1])
        if mode == Mode.SCALED:
            weighted, total = transition.step(torch.stack([before * earned, before]), mode)
            carried[:, frame] = weighted / total.clamp_min(torch.finfo(total.dtype).tiny)
        else:
            weighted, total = transition.step(torch.stack([before + earned.log(), before]), mode)
            carried[:, frame] = (weighted - finite(total)).exp()
    return carried


def _transition_gradient(
    trellis: Trellis, earned: Tensor, posterior: Tensor, rest: Tensor, past: Tensor
) -> list[Tensor]:
    """The sum over frames of P(i, j) (earned[i] + rest[j]), as two sets of weighted counts."""
    before = trellis.filtered[:, :-1]
    weighted = before * earned[:, :-1] if trellis.mode == Mode.SCALED else before + earned[:, :-1].log()
    of_past = trellis.counts(weighted, (posterior * past)[:, 1:])
    of_rest = trellis.counts(before, (posterior * rest)[:, 1:])
    return [first + second for first, second in zip(of_past, of_rest, strict=True)]


class Posteriors(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, settings: TrellisOptions, log_emission: Tensor, log_initial: Tensor, *_weights: Tensor
    ) -> Tensor:
        trellis = settings.trellis(log_emission, log_initial)
        trellis.forward()
        ctx.trellis = trellis
        return trellis.smooth(None, transitions=False)[0].to(trellis.dtype)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, gain: Tensor) -> tuple[Tensor | None, ...]:
        trellis: Trellis = ctx.trellis
        mode, lengths, transition = trellis.mode, trellis.lengths, trellis.transition
        with full_precision(gain.device):
            posterior = trellis.smooth(None, transitions=False)[0]
            gain = gain.to(posterior.dtype).masked_fill(posterior == 0, 0)
            ahead, _ = trellis.backend.sweep(mode, trellis.emission, transition, lengths, True)
            if mode == Mode.SCALED:
                ahead = ahead * trellis.emission
                ahead /= ahead.sum(2, keepdim=True).clamp_min(torch.finfo(ahead.dtype).tiny)
            else:
                ahead = ahead + trellis.emission
                ahead -= finite(logsumexp(ahead, 2))[..., None]
            past = _carried(trellis.filtered, gain, transition, mode)
            backwards = _carried(flipped(ahead, lengths), flipped(gain, lengths), transition.reversed(), mode)
            total = past + gain + flipped(backwards, lengths)
            excess = total - (posterior * total).sum(2, keepdim=True)
            emission = posterior * excess
            weights: list[Any] = [None] * len(transition.weights)
            if any(ctx.needs_input_grad[3:]):
                weights = _transition_gradient(trellis, _above_zero(past + gain), posterior, excess - past, past)
        return None, emission, emission[:, 0].sum(0), *weights
