"""Forward-backward and Viterbi over any back end, with gradients taken from the posteriors.

Nothing here is larger than (B, T, S), the edges of each sequence, or a block of fixed size.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from chordnet.hmm.backends import Backend
from chordnet.hmm.entry import Stepper
from chordnet.hmm.numerics import (
    NEG_INF,
    Mode,
    finite,
    full_precision,
    nonzero,
    real_frames,
    result_type,
    widest,
)
from chordnet.hmm.structure import Dense, Structure

_BLOCK_ELEMENTS = 1 << 20

# In scaled mode, an emission so many nats below its frame's peak cannot be seen in any result, and would be a slow
# denormal.
EMISSION_CUT = {torch.float32: -60.0, torch.float64: -400.0}


class BestPath(NamedTuple):
    """The result of Viterbi.

    Attributes:
        path: (B, T) states. It holds -1 past each length, and throughout where the score is not finite.
        score: (B,) the path's log score.
    """

    path: Tensor
    score: Tensor


class Expectations(NamedTuple):
    """The result of forward-backward. Each expectation is the gradient of a sequence's log-likelihood.

    Attributes:
        log_likelihood: (B,).
        posterior: (B, T, S) the probability of each state in each frame.
        entered: (B, T, S) the probability of entering it there from another state, if that was asked for.
        counts: For each tensor of weights, how often each sequence uses each edge (B, ...), if that was asked for.
    """

    log_likelihood: Tensor
    posterior: Tensor
    entered: Tensor | None
    counts: list[Tensor]


@dataclass(frozen=True)
class TrellisOptions:
    """All that a trellis needs, besides the emissions and the initial scores.

    Attributes:
        transition: Its ``mixing`` says whether sums may run in scaled mode, with the entry scores included.
        lengths: (B,) from 1 to T, or None if every sequence has T frames.
        backend: What runs the recursions.
        check: Whether NaN and +inf raise ValueError. Otherwise they give a NaN score.
        entry: (B, T, S) or (B, T, 1) entry scores, which are 0 in the first frame and in the padding.
        final: (B, S) the scores of ending in each state.
        needs_float64: Whether the transitions count as mixing in float64 alone.
    """

    transition: Structure
    lengths: Tensor | None
    backend: Backend
    check: bool
    entry: Tensor | None = None
    final: Tensor | None = None
    needs_float64: bool = False

    def trellis(self, log_emission: Tensor, log_initial: Tensor, *, best: bool = False) -> BaseTrellis:
        """The fastest trellis for these options. A back end may bring its own kinds."""
        kind = getattr(self.backend, "MixingTrellis" if self.transition.mixing else "GraphTrellis", Trellis)
        return kind(log_emission.detach(), log_initial.detach(), self, best=best)


def summed_over_batch(counts: Tensor, shape: torch.Size, sequence_weight: Tensor | None = None) -> Tensor:
    """From each sequence's ``counts`` (B, ...), times its weight (B,), to a gradient for weights of ``shape``."""
    if sequence_weight is not None:
        counts = counts * sequence_weight.view(-1, *[1] * (counts.ndim - 1))
    return counts.sum_to_size(shape)


def _is_valid(values: Tensor) -> bool:
    return bool((values < math.inf).all())


def raise_for_invalid(log_emission: Tensor, log_initial: Tensor, settings: TrellisOptions) -> None:
    """Raise a ValueError that says where the inputs have NaN or +inf, if they do."""
    named = [("log_initial", log_initial), ("log_final", settings.final)]
    named += [("log_transition", weights) for weights in settings.transition.weights]
    for name, values in named:
        if values is not None and not _is_valid(values):
            raise ValueError(f"{name} has NaN or +inf")

    is_real = real_frames(log_emission, settings.lengths)
    for name, values in (("log_emission", log_emission), ("log_entry", settings.entry)):
        if values is not None and not _is_valid(values[is_real]):
            is_wrong = is_real & ~(values < math.inf).all(2)
            sequence, frame = is_wrong.nonzero()[0].tolist()
            raise ValueError(f"{name} has NaN or +inf in sequence {sequence}, frame {frame}")


class BaseTrellis(ABC):
    """The recursions over one batch.

    Args:
        log_emission: (B, T, S).
        log_initial: (S,) or (B, S).
        settings: The other inputs.
        best: True for ``best_path``, and False for the other methods.
    """

    def __init__(
        self, log_emission: Tensor, log_initial: Tensor, settings: TrellisOptions, *, best: bool = False
    ) -> None:
        self.settings = settings
        self.dtype = result_type(log_emission)

        is_mixing = bool(settings.transition.mixing)
        if best:
            self.mode = Mode.MAX
        else:
            self.mode = Mode.SCALED if is_mixing else Mode.LOG

        # Without mixing, a state that is thousands of nats behind can come back, and needs its digits.
        self.wide = widest(log_emission.device)
        self.working_dtype = self.dtype if is_mixing and not settings.needs_float64 else self.wide

    @abstractmethod
    def best_path(self) -> BestPath:
        """Run Viterbi."""

    @abstractmethod
    def forward(self) -> Tensor:
        """The log-likelihood (B,)."""

    @abstractmethod
    def expectations(self, *, entries: bool = False, transitions: bool = False) -> Expectations:
        """Run forward-backward. ``entries`` asks for ``entered``, and ``transitions`` for ``counts``."""

    def smooth(self, weight: Tensor | None, *, transitions: bool, last: bool = False) -> tuple[Tensor, list[Tensor]]:
        """The posteriors (B, T, S) and, with ``transitions``, the expected counts of the whole batch.

        Each sequence counts by its ``weight`` (B,). ``last`` has no effect.
        """
        _, posterior, _, counts = self.expectations(transitions=transitions)
        if weight is not None:
            posterior = posterior * weight[:, None, None]

        pairs = zip(counts, self.settings.transition.weights, strict=False)
        return posterior, [summed_over_batch(count, weights.shape, weight) for count, weights in pairs]


class Trellis(BaseTrellis):
    """The recursions as sweeps of a back end, between torch operations.

    Attributes:
        emission: (B, T, S) in the form that back ends take. The initial and final scores are added, every frame is
            shifted to peak at 0, and the padding is neutral. In scaled mode these are probabilities.
        transition: The transitions in that form.
        entry: The entry scores in that form, if there are any.
        offsets: (B, T) the log scores that the shifts took away.
        filtered: (B, T, S) after ``forward``, the state distribution given the frames so far.
        stay_share: (B, T, S) after ``forward`` with entry scores, the share of each state's score that was in that
            state a frame before.
    """

    def __init__(
        self, log_emission: Tensor, log_initial: Tensor, settings: TrellisOptions, *, best: bool = False
    ) -> None:
        super().__init__(log_emission, log_initial, settings, best=best)
        self.lengths = settings.lengths
        self.backend = settings.backend
        self.padding = None if self.lengths is None else ~real_frames(log_emission, self.lengths)
        self.log_likelihood: Tensor | None = None

        weights = [weight.detach().to(self.working_dtype) for weight in settings.transition.weights]
        self.transition = settings.transition.with_weights(weights)
        self.entry = None if settings.entry is None else settings.entry.to(self.working_dtype)
        self.emission, self.offsets = self._shifted_emissions(log_emission, log_initial)

        self.invalid = self._has_nan_or_infinity()
        if settings.check and bool(self.invalid.any()):
            raise_for_invalid(log_emission, log_initial, settings)

        if self.transition.mixing:
            self._shift_transitions()
        if self.mode == Mode.SCALED:
            self._leave_log_space()

    def _shifted_emissions(self, log_emission: Tensor, log_initial: Tensor) -> tuple[Tensor, Tensor]:
        top = log_emission.amax(2).to(self.working_dtype)
        emission = log_emission.to(self.working_dtype, copy=True, memory_format=torch.contiguous_format)
        emission.sub_(finite(top)[..., None])
        offsets = top.to(self.wide, copy=True)

        # The initial and final scores are added in full precision, before the shift.
        def set_frames(index: Any, scores: Tensor) -> None:
            peak = scores.amax(1)
            offsets[index] = peak
            emission[index] = (scores - finite(peak)[:, None]).to(emission.dtype)

        first = log_emission[:, 0].to(self.wide) + log_initial.to(self.wide)
        set_frames((slice(None), 0), first)

        if self.settings.final is not None:
            batch, frames, _ = emission.shape
            sequence = torch.arange(batch, device=emission.device)
            end = torch.full_like(sequence, frames - 1) if self.lengths is None else self.lengths - 1
            last = torch.where(end[:, None] == 0, first, log_emission[sequence, end].to(self.wide))
            set_frames((sequence, end), last + self.settings.final.to(self.wide))

        if self.padding is not None:
            offsets.masked_fill_(self.padding, 0)
            emission.masked_fill_(self.padding[..., None], 0)
        return emission, offsets

    def _has_nan_or_infinity(self) -> Tensor:
        """(B,) whether a sequence's inputs do. A maximum keeps both."""
        highest = self.offsets.amax(1)
        if self.entry is not None:
            highest = torch.maximum(highest, self.entry.amax((1, 2)))

        is_matrix = isinstance(self.transition, Dense)
        for weights in self.transition.weights:
            highest = torch.maximum(highest, weights.amax() if is_matrix else weights.amax(-1))
        return ~(highest < math.inf)

    def _shift_transitions(self) -> None:
        matrix = self.transition.dense()
        peak = matrix.amax()
        self.offsets[:, 1:] += peak
        self.transition = self.transition.with_weights([matrix - peak])

    def _leave_log_space(self) -> None:
        self.transition = self.transition.with_weights([self.transition.dense().exp()])
        if self.entry is not None:
            self.entry = self.entry.exp()

        cut = EMISSION_CUT[self.working_dtype]
        self.emission.clamp_min_(cut - 1).exp_()
        torch.threshold_(self.emission, math.exp(cut), 0.0)

    def sweep(self, *, reverse: bool) -> tuple[Tensor, Tensor]:
        """``Backend.sweep`` over this batch."""
        return self.backend.sweep(self.mode, self.emission, self.transition, self.lengths, reverse, self.entry)

    def total(self, norm: Tensor) -> Tensor:
        """(B,) the log of everything that was scaled away, given a sweep's ``norm`` (B, T)."""
        log_norm = norm.to(self.wide).log() if self.mode == Mode.SCALED else norm
        terms = log_norm + self.offsets
        if self.padding is not None:
            terms = terms.masked_fill(self.padding, 0)
        return terms.sum(1).masked_fill(self.invalid, math.nan).to(self.dtype)

    def best_path(self) -> BestPath:
        """Run Viterbi."""
        path, norm = self.backend.best_path(self.emission, self.transition, self.lengths, self.entry)
        score = self.total(norm)

        is_void = ~score.isfinite()[:, None]
        if self.padding is not None:
            is_void = is_void | self.padding
        return BestPath(path.masked_fill(is_void, -1), score)

    def forward(self) -> Tensor:
        """The log-likelihood (B,). This also sets ``filtered`` and ``stay_share``."""
        arriving, self.norm = self.sweep(reverse=False)

        scores = arriving if self.entry is None else arriving.clone()
        if self.mode == Mode.SCALED:
            self.filtered = scores.mul_(self.emission).div_(nonzero(self.norm)[..., None])
        else:
            self.filtered = scores.add_(self.emission).sub_(finite(self.norm)[..., None])

        if self.entry is not None:
            self.stay_share = self._stay_share(arriving, self.entry)
        self.log_likelihood = self.total(self.norm)
        return self.log_likelihood

    def _stay_share(self, arriving: Tensor, entry: Tensor) -> Tensor:
        stayed = Stepper(self.transition, self.mode).stayed(self.filtered[:, :-1])
        share = torch.ones_like(arriving)
        if self.mode == Mode.SCALED:
            share[:, 1:] = stayed / nonzero(arriving[:, 1:])
        else:
            share[:, 1:] = (stayed - finite(arriving[:, 1:])).exp()
        return share.clamp_max_(1).masked_fill_(entry == NEG_INF, 1)

    def posterior(self, future: Tensor) -> Tensor:
        """(B, T, S) the posteriors in the working type, after ``forward``. ``future`` is the reverse sweep's result."""
        assert self.log_likelihood is not None
        is_possible = self.log_likelihood != NEG_INF
        weight = is_possible.to(future.dtype).masked_fill(self.invalid, math.nan)[:, None].expand_as(self.norm)
        if self.padding is not None:
            weight = weight.masked_fill(self.padding, 0)

        if self.mode == Mode.SCALED:
            joint = future * self.filtered
            return joint.mul_((weight / nonzero(joint.sum(2)))[..., None])

        joint = future + self.filtered
        return joint.sub_(finite(joint.logsumexp(2, keepdim=True))).exp_().mul_(weight[..., None])

    def expectations(self, *, entries: bool = False, transitions: bool = False) -> Expectations:
        """Run forward-backward. ``entries`` asks for ``entered``, and ``transitions`` for ``counts``."""
        log_likelihood = self.forward() if self.log_likelihood is None else self.log_likelihood
        posterior = self.posterior(self.sweep(reverse=True)[0])

        entered = None
        if entries:
            entered = (posterior * (1 - self.stay_share)).to(self.dtype)

        counts = []
        if transitions:
            by_sequence = self.counts_by_sequence(self.filtered[:, :-1], posterior[:, 1:])
            counts = [count.to(self.dtype) for count in by_sequence]
        return Expectations(log_likelihood, posterior.to(self.dtype), entered, counts)

    def counts_by_sequence(self, sources: Tensor, targets: Tensor) -> list[Tensor]:
        """Share each frame's ``targets`` among the edges that lead there from ``sources``, and sum over the frames.

        Args:
            sources: (B, T - 1, S) scores of every frame but the last, in this trellis's arithmetic.
            targets: (B, T - 1, S) amounts in every frame but the first. In log mode, none may be negative.

        Returns:
            For each tensor of weights, its edges' sums (B, ...) in each sequence.
        """
        step = Stepper(self.transition, self.mode)
        entry = None if self.entry is None else self.entry[:, 1:]
        if self.mode == Mode.SCALED:
            return step.counts(sources, targets / nonzero(step(sources, entry)), entry)

        # A block of frames at a time, since log space needs a term for every edge in every frame.
        batch, frames, _ = targets.shape
        block_frames = max(1, _BLOCK_ELEMENTS // (self.transition.edges * batch))
        totals: list[Tensor] = []
        for start in range(0, max(frames, 1), block_frames):
            block = slice(start, start + block_frames)
            block_entry = None if entry is None else entry[:, block]
            after = targets[:, block].log() - finite(step(sources[:, block], block_entry))
            counts = step.counts(sources[:, block], after, block_entry)
            totals = [total + count for total, count in zip(totals, counts, strict=True)] if totals else counts
        return totals

    def counts(self, sources: Tensor, targets: Tensor) -> list[Tensor]:
        """As ``counts_by_sequence`` for ``targets`` of either sign, with each result in the shape of its weights."""
        if self.mode == Mode.SCALED:
            counts = self.counts_by_sequence(sources, targets)
        else:
            gains = self.counts_by_sequence(sources, targets.clamp_min(0))
            losses = self.counts_by_sequence(sources, (-targets).clamp_min(0))
            counts = [gain - loss for gain, loss in zip(gains, losses, strict=True)]

        pairs = zip(counts, self.transition.weights, strict=True)
        return [summed_over_batch(count, weights.shape) for count, weights in pairs]


class LogLikelihood(torch.autograd.Function):
    """The log-likelihood under ready ``TrellisOptions``, whose entry and final scores count as constants.

    Its inputs are the options, the emissions, the initial scores, and the tensors of the transitions' weights.
    """

    @staticmethod
    def forward(
        ctx: Any, settings: TrellisOptions, log_emission: Tensor, log_initial: Tensor, *_weights: Tensor
    ) -> Tensor:
        """The log-likelihood (B,)."""
        ctx.trellis = settings.trellis(log_emission, log_initial)
        return ctx.trellis.forward().clone()

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        """The emissions' gradient is the posterior, and the transitions' is the expected count."""
        with full_precision(gradient.device):
            posterior, counts = ctx.trellis.smooth(gradient, transitions=True)
        return None, posterior, posterior[:, 0], *counts
