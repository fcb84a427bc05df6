"""Transitions: a dense matrix, or a product of sparse stages that is cheaper to apply."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from chordnet.hmm.numerics import NEG_INF, Mode, finite, logsumexp, safe_log

# When all log transitions lie within this range, a state that has fallen out of float32's reach cannot
# matter at any later frame, so rescaled matrix products are exact.
MIXING_RANGE = 20.0


@dataclass(frozen=True)
class Dense:
    """A matrix (S, S), [from, to].

    ``mixing=True`` promises that its entries are finite and within ``MIXING_RANGE`` of each other. That
    opens the fast path without a look at the values, which on a GPU would wait for the device.
    """

    matrix: Tensor
    mixing: bool | None = None

    @property
    def states(self) -> int:
        return len(self.matrix)

    @property
    def edges(self) -> int:
        return self.matrix.numel()

    @property
    def weights(self) -> tuple[Tensor, ...]:
        return (self.matrix,)

    def with_weights(self, weights: Sequence[Tensor]) -> Dense:
        return replace(self, matrix=weights[0])

    def cpu(self) -> Dense:
        return replace(self, matrix=self.matrix.cpu())

    def for_viterbi(self) -> Dense:
        return self

    def reversed(self) -> Dense:
        return replace(self, matrix=self.matrix.T)

    def dense(self) -> Tensor:
        return self.matrix

    def step(self, scores: Tensor, mode: Mode) -> Tensor:
        """Carry (..., S) over one transition. In scaled mode the matrix holds probabilities."""
        if mode == Mode.SCALED:
            return scores @ self.matrix
        paths = scores[..., None] + self.matrix
        return paths.amax(-2) if mode == Mode.MAX else logsumexp(paths, -2)

    def origins(self, scores: Tensor) -> Tensor:
        """(..., S) the best state to come from, for each state."""
        return (scores[..., None] + self.matrix).max(-2).indices


class Edges(NamedTuple):
    """Weighted edges into ``size`` nodes. ``best`` replaces ``weight`` where maxima are taken."""

    source: Tensor
    target: Tensor
    weight: Tensor
    size: int
    best: Tensor | None = None

    def gather(self, values: Tensor, start: float, reduction: str) -> Tensor:
        result = values.new_full((*values.shape[:-1], self.size), start)
        return result.scatter_reduce(-1, self.target.expand_as(values), values, reduction)


@dataclass(frozen=True)
class Staged:
    """Transitions that pass through the nodes of several sparse stages. Cost grows with their edges."""

    stages: tuple[Edges, ...]
    mixing = False

    @property
    def states(self) -> int:
        return self.stages[-1].size

    @property
    def edges(self) -> int:
        return sum(len(stage.source) for stage in self.stages)

    @property
    def weights(self) -> tuple[Tensor, ...]:
        return tuple(stage.weight for stage in self.stages)

    def with_weights(self, weights: Sequence[Tensor]) -> Staged:
        return Staged(tuple(stage._replace(weight=w) for stage, w in zip(self.stages, weights, strict=True)))

    def cpu(self) -> Staged:
        return Staged(tuple(Edges._make(x.cpu() if isinstance(x, Tensor) else x for x in s) for s in self.stages))

    def for_viterbi(self) -> Staged:
        return self.with_weights([stage.weight if stage.best is None else stage.best for stage in self.stages])

    def reversed(self) -> Staged:
        sizes = [self.states, *(stage.size for stage in self.stages)]
        return Staged(
            tuple(Edges(s.target, s.source, s.weight, n) for s, n in zip(self.stages, sizes, strict=False))[::-1]
        )

    def dense(self) -> Tensor:
        like = self.stages[0].weight
        return self.step(torch.eye(self.states, dtype=like.dtype, device=like.device).log(), Mode.LOG)

    def step(self, scores: Tensor, mode: Mode) -> Tensor:
        for stage in self.stages:
            paths = scores.index_select(-1, stage.source) + stage.weight
            scores = stage.gather(paths.detach(), NEG_INF, "amax")
            if mode == Mode.LOG:
                top = finite(scores)
                scores = safe_log(stage.gather((paths - top.index_select(-1, stage.target)).exp(), 0, "sum")) + top
        return scores

    def origins(self, scores: Tensor) -> Tensor:
        # As floats, since MPS cannot scatter the minimum of integers.
        origin = torch.arange(self.states, dtype=torch.float32, device=scores.device).expand_as(scores)
        for stage in self.stages:
            paths = scores.index_select(-1, stage.source) + stage.weight
            scores = stage.gather(paths, NEG_INF, "amax")
            beaten = paths < scores.index_select(-1, stage.target)
            last = self.states - 1
            origin = stage.gather(origin.index_select(-1, stage.source).masked_fill(beaten, last), last, "amin")
        return origin.long()


Structure = Dense | Staged


def sparse(source: Tensor, target: Tensor, log_weight: Tensor, states: int) -> Staged:
    """Only the listed edges, each (E,) and each listed once, are allowed; as in a left-to-right model."""
    if not (source.shape == target.shape == log_weight.shape and source.ndim == 1 and len(source)):
        shapes = ", ".join(str(tuple(x.shape)) for x in (source, target, log_weight))
        raise ValueError(f"source, target and log_weight must share one shape (E,), not {shapes}")
    if min(source.min().item(), target.min().item()) < 0 or max(source.max().item(), target.max().item()) >= states:
        raise ValueError(f"source and target must be states from 0 to {states - 1}")
    if len((source * states + target).unique()) < len(source):
        raise ValueError("an edge is listed twice")
    return Staged((Edges(source.long(), target.long(), log_weight, states),))


def stay_or_switch(log_stay: Tensor, log_leave: Tensor, log_enter: Tensor) -> Staged:
    """``log_stay[i]`` on the diagonal and ``log_leave[i] + log_enter[j]`` elsewhere; each is (S,).

    Staying must score more than leaving and entering again.
    """
    if not (log_stay.shape == log_leave.shape == log_enter.shape and log_stay.ndim == 1):
        shapes = ", ".join(str(tuple(x.shape)) for x in (log_stay, log_leave, log_enter))
        raise ValueError(f"log_stay, log_leave and log_enter must share one shape (S,), not {shapes}")
    if not bool((log_stay > log_leave + log_enter).all()):
        raise ValueError("log_stay must exceed log_leave + log_enter in every state; use a matrix otherwise")
    count = len(log_stay)
    state = torch.arange(count, device=log_stay.device)
    twice, with_hub = state.repeat(2), torch.cat([state, torch.full_like(state, count)])
    # Switches pass through one hub. The way back to the same state is there too, so sums leave it out.
    direct = log_stay + torch.log(-torch.expm1(log_leave + log_enter - log_stay))
    leave = Edges(twice, with_hub, torch.cat([direct, log_leave]), count + 1, torch.cat([log_stay, log_leave]))
    return Staged((leave, Edges(with_hub, twice, torch.cat([torch.zeros_like(log_enter), log_enter]), count)))


def factored(log_outer: Tensor, log_inner: Tensor) -> Staged:
    """State ``k * C + c`` moves to ``(k', c')`` with ``log_outer[k, k'] + log_inner[k', c, c']``.

    The shapes are (K, K) and (K, C, C): for instance, keys and the chords given the key.
    """
    outer, inner = len(log_outer), log_inner.shape[-1]
    if log_outer.shape != (outer, outer) or log_inner.shape != (outer, inner, inner):
        raise ValueError(f"expected (K, K) and (K, C, C), not {tuple(log_outer.shape)} and {tuple(log_inner.shape)}")
    state = torch.arange(outer * inner, device=log_outer.device).view(outer, inner)
    first = torch.broadcast_tensors(state.T[None], state[:, :, None], log_outer.T[:, None])
    second = torch.broadcast_tensors(state[:, None], state[:, :, None], log_inner.transpose(1, 2))
    return Staged(tuple(Edges(a.flatten(), b.flatten(), w.flatten(), outer * inner) for a, b, w in (first, second)))
