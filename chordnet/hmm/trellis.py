"""Forward-backward over any back end, with gradients taken from the posteriors.

Nothing here is larger than (B, T, S) or a block of fixed size.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from chordnet.hmm.backends import Backend
from chordnet.hmm.numerics import NEG_INF, Mode, finite, full_precision, widest
from chordnet.hmm.structure import Structure

_BLOCK_ELEMENTS = 1 << 20
# In scaled mode, an emission so many nats below its frame's peak cannot be seen in any result, and would be a slow
# denormal.
EMISSION_CUT = {torch.float32: -60.0, torch.float64: -400.0}


class BestPath(NamedTuple):
    """``path`` (B, T) holds -1 past each length, and throughout where ``score`` (B,) is not finite."""

    path: Tensor
    score: Tensor


@dataclass(frozen=True)
class TrellisOptions:
    transition: Structure
    lengths: Tensor | None
    backend: Backend
    check: bool

    def trellis(self, log_emission: Tensor, log_initial: Tensor, *, best: bool = False) -> Trellis:
        """A back end may bring its own for mixing transitions."""
        kind = getattr(self.backend, "MixingTrellis", Trellis) if self.transition.mixing else Trellis
        return kind(log_emission.detach(), log_initial.detach(), self, best=best)


class Trellis:
    """The inputs in the form that back ends take: every frame shifted to peak at 0, padding neutral."""

    def __init__(
        self, log_emission: Tensor, log_initial: Tensor, settings: TrellisOptions, *, best: bool = False
    ) -> None:
        transition, self.lengths, self.backend = settings.transition, settings.lengths, settings.backend
        device = log_emission.device
        self.wide, self.dtype = widest(device), torch.promote_types(log_emission.dtype, torch.float32)
        self.mode = Mode.MAX if best else Mode.SCALED if transition.mixing else Mode.LOG
        # Without mixing, a state that is thousands of nats behind can come back, and needs its digits.
        dtype = self.dtype if transition.mixing else self.wide
        top = log_emission.amax(2).to(dtype)
        self.emission = log_emission.to(dtype, copy=True, memory_format=torch.contiguous_format)
        self.emission.sub_(finite(top)[..., None])
        first = log_emission[:, 0].to(self.wide) + log_initial.to(self.wide)
        self.offsets = top.to(self.wide, copy=True)
        self.offsets[:, 0] = first.amax(1)
        self.emission[:, 0] = first - finite(self.offsets[:, :1])
        self.padding = None
        if self.lengths is not None:
            self.padding = torch.arange(top.shape[1], device=device) >= self.lengths[:, None]
            self.offsets.masked_fill_(self.padding, 0)
            self.emission.masked_fill_(self.padding[..., None], 0)
        weights = [weight.detach().to(dtype) for weight in transition.weights]
        self.invalid = ~(self.offsets < math.inf).all(1) | ~(torch.stack([w.amax() for w in weights]) < math.inf).all()
        if settings.check and bool(self.invalid.any()):
            raise ValueError(self._blame(log_initial, weights))
        if transition.mixing:
            peak = weights[0].amax()
            self.offsets[:, 1:] += peak
            weights = [weights[0] - peak if best else (weights[0] - peak).exp()]
        if self.mode == Mode.SCALED:
            cut = EMISSION_CUT[dtype]
            torch.threshold_(self.emission.clamp_min_(cut - 1).exp_(), math.exp(cut), 0.0)
        self.transition = transition.with_weights(weights)

    def _blame(self, log_initial: Tensor, weights: list[Tensor]) -> str:
        for name, values in (("log_initial", log_initial), *(("log_transition", w) for w in weights)):
            if not bool((values < math.inf).all()):
                return f"{name} has NaN or +inf"
        sequence, frame = (~(self.offsets < math.inf)).nonzero()[0].tolist()
        return f"log_emission has NaN or +inf in sequence {sequence}, frame {frame}"

    def total(self, norm: Tensor) -> Tensor:
        """(B,) the sum of everything that was scaled away."""
        terms = (norm.to(self.wide).log() if self.mode == Mode.SCALED else norm) + self.offsets
        terms = terms if self.padding is None else terms.masked_fill(self.padding, 0)
        return terms.sum(1).masked_fill(self.invalid, math.nan).to(self.dtype)

    def best_path(self) -> BestPath:
        path, norm = self.backend.best_path(self.emission, self.transition, self.lengths)
        score = self.total(norm)
        void = ~score.isfinite()[:, None]
        return BestPath(path.masked_fill(void if self.padding is None else void | self.padding, -1), score)

    def forward(self) -> Tensor:
        """The log-likelihood. Leaves ``filtered``, the state distribution given the frames so far."""
        arriving, self.norm = self.backend.sweep(self.mode, self.emission, self.transition, self.lengths, False)
        if self.mode == Mode.SCALED:
            self.filtered = arriving.mul_(self.emission).div_(_nonzero(self.norm)[..., None])
        else:
            self.filtered = arriving.add_(self.emission).sub_(finite(self.norm)[..., None])
        self.log_likelihood = self.total(self.norm)
        return self.log_likelihood

    def smooth(self, weight: Tensor | None, *, transitions: bool, last: bool = False) -> tuple[Tensor, list[Tensor]]:
        """Posteriors and, if asked for, expected transition counts; each sequence's times its ``weight``.

        If this is the ``last`` use of the trellis, they may take over its memory.
        """
        future, _ = self.backend.sweep(self.mode, self.emission, self.transition, self.lengths, True)
        share = (self.log_likelihood != NEG_INF).to(future.dtype).masked_fill(self.invalid, math.nan)
        share = (share if weight is None else share * weight)[:, None].expand_as(self.norm)
        share = share if self.padding is None else share.masked_fill(self.padding, 0)
        if self.mode == Mode.LOG:
            joint = future.add_(self.filtered)
            posterior = joint.sub_(finite(joint.logsumexp(2, keepdim=True))).exp_().mul_(share[..., None])
            return posterior, self.counts(self.filtered[:, :-1], posterior[:, 1:]) if transitions else []
        posterior = self.filtered * future if transitions else future.mul_(self.filtered)
        share = share / _nonzero(posterior.sum(2))
        counts = []
        if transitions:
            onward = future.mul_(self.emission).mul_((share / _nonzero(self.norm))[..., None])
            onward[:, 0] = 0
            counts = [self._pair_counts(onward)]
        return posterior.mul_(share[..., None]), counts

    def _pair_counts(self, onward: Tensor) -> Tensor:
        """xi[i, j] = A[i, j] * sum over t of filtered[t - 1, i] * onward[t, j]: one matrix product."""
        return self.filtered.flatten(0, 1)[:-1].T @ onward.flatten(0, 1)[1:] * self.transition.dense()

    def counts(self, sources: Tensor, targets: Tensor) -> list[Tensor]:
        """Share each frame's ``targets`` (B, T, S) among the transitions that lead there from ``sources``; summed.

        Outside scaled mode, ``sources`` are logarithms, and the step is differentiated a block at a time.
        """
        if self.mode == Mode.SCALED:
            matrix = self.transition.dense()
            return [sources.flatten(0, 1).T @ (targets / _nonzero(sources @ matrix)).flatten(0, 1) * matrix]
        weights = [weight.detach().requires_grad_() for weight in self.transition.weights]
        transition, counts = self.transition.with_weights(weights), [torch.zeros_like(w) for w in weights]
        block = max(1, _BLOCK_ELEMENTS // (transition.edges * len(targets)))
        for before, after in zip(sources.split(block, 1), targets.split(block, 1), strict=True):
            with torch.enable_grad():
                parts = torch.autograd.grad(transition.step(before, Mode.LOG), weights, after)
            for count, part in zip(counts, parts, strict=True):
                count += part
        return counts


def _nonzero(values: Tensor) -> Tensor:
    return values.masked_fill(values == 0, 1)


class LogLikelihood(torch.autograd.Function):
    """d log p / d log emission is the posterior, and d log p / d log transition the expected count."""

    @staticmethod
    def forward(
        ctx: Any, settings: TrellisOptions, log_emission: Tensor, log_initial: Tensor, *_weights: Tensor
    ) -> Tensor:
        ctx.trellis = settings.trellis(log_emission, log_initial)
        return ctx.trellis.forward().clone()

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        with full_precision(gradient.device):
            posterior, counts = ctx.trellis.smooth(gradient, transitions=any(ctx.needs_input_grad[3:]))
        return None, posterior, posterior[:, 0].sum(0), *(counts or [None] * len(ctx.needs_input_grad[3:]))
