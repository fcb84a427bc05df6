"""Transitions: a dense matrix, or a product of sparse stages that is cheaper to apply.

The sequences of a batch share their transitions, except after ``stack``. Then every tensor of edges has a row for
each sequence, and the scores that pass through them have the batch as their first axis.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from chordnet.hmm.checks import checked
from chordnet.hmm.numerics import NEG_INF, Mode, finite, logsumexp, safe_log

# When all log transitions lie within this range, a state that has fallen out of float32's reach cannot
# matter at any later frame, so rescaled matrix products are exact. Such transitions are called mixing.
MIXING_RANGE = 20.0


def aligned(values: Tensor, scores: Tensor) -> Tensor:
    """Shape ``values``, which are (N,) or (B, N), so that they broadcast against ``scores`` (B, ..., N)."""
    if values.ndim == 1:
        return values
    return values.reshape(len(values), *[1] * (scores.ndim - 2), -1)


def pick(scores: Tensor, index: Tensor) -> Tensor:
    """The entries (B, ..., E) of ``scores`` (B, ..., N) at ``index``, which is (E,) or (B, E)."""
    if index.ndim == 1:
        return scores.index_select(-1, index)
    return scores.gather(-1, aligned(index, scores).expand(*scores.shape[:-1], -1))


@dataclass(frozen=True)
class Dense:
    """Transitions as a matrix (S, S), [from, to].

    ``mixing=True`` promises that its entries are finite and within ``MIXING_RANGE`` of each other. That
    opens the fast path without a look at the values, which on a GPU would wait for the device.
    """

    matrix: Tensor
    mixing: bool | None = None

    @property
    def states(self) -> int:
        """The number of states, S."""
        return len(self.matrix)

    @property
    def edges(self) -> int:
        """The number of terms in one step of one sequence."""
        return self.matrix.numel()

    @property
    def weights(self) -> tuple[Tensor, ...]:
        """The tensors that have a gradient: here, the matrix alone."""
        return (self.matrix,)

    def with_weights(self, weights: Sequence[Tensor]) -> Dense:
        """The same transitions with other ``weights``."""
        return replace(self, matrix=weights[0])

    def cpu(self) -> Dense:
        """The same transitions on the CPU."""
        return replace(self, matrix=self.matrix.cpu())

    def for_viterbi(self) -> Dense:
        """The transitions over which to take maxima: here, the same."""
        return self

    def reversed(self) -> Dense:
        """The transitions that lead backwards in time."""
        return replace(self, matrix=self.matrix.T)

    def dense(self) -> Tensor:
        """The matrix (S, S)."""
        return self.matrix

    def step(self, scores: Tensor, mode: Mode) -> Tensor:
        """Carry ``scores`` (..., S) over one transition. In scaled mode, they and the matrix hold probabilities."""
        if mode == Mode.SCALED:
            return scores @ self.matrix

        terms = scores[..., None] + self.matrix
        return terms.amax(-2) if mode == Mode.MAX else logsumexp(terms, -2)

    def origins(self, scores: Tensor) -> Tensor:
        """(..., S) the best state to come from, for each state, given the log ``scores`` (..., S) before the step."""
        return (scores[..., None] + self.matrix).max(-2).indices

    def counts(self, before: Tensor, after: Tensor, mode: Mode) -> list[Tensor]:
        """For each sequence, the sum over the frames of ``before[i] * transition[i, j] * after[j]``, as [(B, S, S)].

        ``before`` and ``after`` are (B, T, S): probabilities in scaled mode, and otherwise logarithms.
        """
        if mode == Mode.SCALED:
            return [(before.mT @ after) * self.matrix]
        return [(before[..., None] + self.matrix + after[..., None, :]).exp().sum(1)]


class Edges(NamedTuple):
    """One stage of sparse transitions. No pair of a source and a target may be listed twice.

    Attributes:
        source: (E,) the node of the stage before at which each edge begins. Before the first stage are the states.
        target: (E,) the node of this stage at which it ends. The nodes of the last stage are the states.
        weight: (E,) its log weight.
        size: The number of this stage's nodes.
        best: (E,) weights that replace ``weight`` where maxima are taken.
    """

    source: Tensor
    target: Tensor
    weight: Tensor
    size: int
    best: Tensor | None = None

    def terms(self, scores: Tensor) -> Tensor:
        """(..., E) what each edge carries, given the log ``scores`` (..., N) of the nodes before."""
        return pick(scores, self.source) + aligned(self.weight, scores)

    def gather(self, values: Tensor, start: float, reduction: str) -> Tensor:
        """Reduce the edges' ``values`` (..., E) at their targets (..., size), by ``sum``, ``amax`` or ``amin``."""
        result = values.new_full((*values.shape[:-1], self.size), start)
        return result.scatter_reduce(-1, aligned(self.target, values).expand_as(values), values, reduction)

    def combine(self, terms: Tensor, mode: Mode) -> Tensor:
        """(..., size) the maximum or the log of the sum of the ``terms`` (..., E) that reach each node."""
        top = self.gather(terms.detach(), NEG_INF, "amax")
        if mode == Mode.MAX:
            return top

        shift = finite(top)
        ratios = (terms - pick(shift, self.target)).exp()
        return safe_log(self.gather(ratios, 0, "sum")) + shift


@dataclass(frozen=True)
class Staged:
    """Transitions that pass through the nodes of several sparse stages. Cost grows with their edges.

    Where several routes join two states, sums add them up, and Viterbi takes the best of them.
    """

    stages: tuple[Edges, ...]
    mixing = False

    @property
    def states(self) -> int:
        """The number of states, S."""
        return self.stages[-1].size

    @property
    def edges(self) -> int:
        """The number of terms in one step of one sequence."""
        return sum(stage.source.shape[-1] for stage in self.stages)

    @property
    def weights(self) -> tuple[Tensor, ...]:
        """The tensors that have a gradient: each stage's weights."""
        return tuple(stage.weight for stage in self.stages)

    def with_weights(self, weights: Sequence[Tensor]) -> Staged:
        """The same edges with other ``weights``."""
        return Staged(tuple(stage._replace(weight=weight) for stage, weight in zip(self.stages, weights, strict=True)))

    def cpu(self) -> Staged:
        """The same transitions on the CPU."""
        stages = []
        for source, target, weight, size, best in self.stages:
            stages.append(Edges(source.cpu(), target.cpu(), weight.cpu(), size, None if best is None else best.cpu()))
        return Staged(tuple(stages))

    def for_viterbi(self) -> Staged:
        """The transitions over which to take maxima."""
        stages = []
        for source, target, weight, size, best in self.stages:
            stages.append(Edges(source, target, weight if best is None else best, size))
        return Staged(tuple(stages))

    def reversed(self) -> Staged:
        """The transitions that lead backwards in time."""
        stages: list[Edges] = []
        size_before = self.states
        for stage in self.stages:
            stages.insert(0, Edges(stage.target, stage.source, stage.weight, size_before))
            size_before = stage.size
        return Staged(tuple(stages))

    def dense(self) -> Tensor:
        """The matrix (S, S) that the stages multiply out to, or (B, S, S) after ``stack``."""
        weight = self.stages[0].weight
        from_each_state = torch.eye(self.states, dtype=weight.dtype, device=weight.device).log()
        return self.step(from_each_state.expand(*weight.shape[:-1], -1, -1), Mode.LOG)

    def step(self, scores: Tensor, mode: Mode) -> Tensor:
        """Carry log ``scores`` (..., S) over one transition."""
        for stage in self.stages:
            scores = stage.combine(stage.terms(scores), mode)
        return scores

    def origins(self, scores: Tensor) -> Tensor:
        """(..., S) the best state to come from, for each state, given the log ``scores`` (..., S) before the step."""
        last_state = self.states - 1

        # As floats, since MPS cannot scatter the minimum of integers.
        origin = torch.arange(self.states, dtype=torch.float32, device=scores.device).expand_as(scores)
        for stage in self.stages:
            terms = stage.terms(scores)
            scores = stage.combine(terms, Mode.MAX)
            is_beaten = terms < pick(scores, stage.target)
            candidates = pick(origin, stage.source).masked_fill(is_beaten, last_state)
            origin = stage.gather(candidates, last_state, "amin")
        return origin.long()

    def counts(self, before: Tensor, after: Tensor, mode: Mode) -> list[Tensor]:
        """As ``Dense.counts`` in log mode, for each stage's edges (B, E)."""
        beyond = [after]  # for each stage, the score from its nodes onwards
        for stage in self.reversed().stages[:-1]:
            beyond.insert(0, stage.combine(stage.terms(beyond[0]), mode))

        counts = []
        for stage, onwards in zip(self.stages, beyond, strict=True):
            terms = stage.terms(before)
            counts.append((terms + pick(onwards, stage.target)).exp().sum(1))
            before = stage.combine(terms, mode)
        return counts


Structure = Dense | Staged


def identity_stage(states: int, like: Tensor) -> Edges:
    """A stage that changes nothing. It has the type, device and batch of the weights ``like``."""
    state = torch.arange(states, device=like.device).expand(*like.shape[:-1], -1)
    return Edges(state, state, like.new_zeros(state.shape), states)


def _shapes(*tensors: Tensor) -> str:
    return ", ".join(str(tuple(tensor.shape)) for tensor in tensors)


def sparse(source: Tensor, target: Tensor, log_weight: Tensor, states: int) -> Staged:
    """Transitions that allow only the listed edges, as in a left-to-right model.

    ``source``, ``target`` and ``log_weight`` are (E,), and list each edge once.
    """
    if not (source.shape == target.shape == log_weight.shape and source.ndim == 1 and len(source)):
        shapes = _shapes(source, target, log_weight)
        raise ValueError(f"source, target and log_weight must share one shape (E,), not {shapes}")

    is_outside = (torch.minimum(source, target) < 0) | (torch.maximum(source, target) >= states)
    source = checked(source.long(), is_outside, "source and target must be states from 0 to {}", states - 1)

    pairs = (source * states + target).sort().values
    is_repeated = pairs == torch.cat([pairs[1:], pairs.new_full((1,), -1)])
    target = checked(target.long(), is_repeated, "an edge is listed twice")
    return Staged((Edges(source, target, log_weight, states),))


def stay_or_switch(log_stay: Tensor, log_leave: Tensor, log_enter: Tensor) -> Staged:
    """Transitions with ``log_stay[i]`` on the diagonal and ``log_leave[i] + log_enter[j]`` elsewhere; each is (S,).

    Staying must score more than leaving and entering again.
    """
    if not (log_stay.shape == log_leave.shape == log_enter.shape and log_stay.ndim == 1):
        shapes = _shapes(log_stay, log_leave, log_enter)
        raise ValueError(f"log_stay, log_leave and log_enter must share one shape (S,), not {shapes}")

    log_return = log_leave + log_enter
    message = "log_stay must exceed log_leave + log_enter in every state; use a matrix otherwise"
    log_stay = checked(log_stay, ~(log_stay > log_return), message)

    # Between the two stages lie a node for each state, through which a path stays, and one hub for all switches.
    states = log_stay.shape[0]
    state = torch.arange(states, device=log_stay.device)
    each_state_twice = state.repeat(2)
    own_node_then_hub = torch.cat([state, torch.full_like(state, states)])

    # The hub also leads back to the state that was left, so in sums the direct route gives up that much.
    log_direct = log_stay + torch.log(-torch.expm1(log_return - log_stay))
    leaving = Edges(
        source=each_state_twice,
        target=own_node_then_hub,
        weight=torch.cat([log_direct, log_leave]),
        size=states + 1,
        best=torch.cat([log_stay, log_leave]),
    )
    entering = Edges(
        source=own_node_then_hub,
        target=each_state_twice,
        weight=torch.cat([torch.zeros_like(log_enter), log_enter]),
        size=states,
    )
    return Staged((leaving, entering))


def _broadcast_stage(source: Tensor, target: Tensor, weight: Tensor, size: int) -> Edges:
    source, target, weight = torch.broadcast_tensors(source, target, weight)
    return Edges(source.flatten(), target.flatten(), weight.flatten(), size)


def factored(log_outer: Tensor, log_inner: Tensor) -> Staged:
    """Transitions in which state ``k * C + c`` moves to ``(k', c')`` with ``log_outer[k, k'] + log_inner[k', c, c']``.

    The shapes are (K, K) and (K, C, C): for instance, keys and the chords given the key.
    """
    outer = log_outer.shape[0]
    inner = log_inner.shape[-1]
    if log_outer.shape != (outer, outer) or log_inner.shape != (outer, inner, inner):
        raise ValueError(f"expected (K, K) and (K, C, C), not {tuple(log_outer.shape)} and {tuple(log_inner.shape)}")

    states = outer * inner
    state = torch.arange(states, device=log_outer.device).view(outer, inner)
    target = state[:, :, None]

    # The edges of the first stage lie along the axes (k', c, k), and those of the second along (k', c', c).
    change_outer = _broadcast_stage(state.T[None], target, log_outer.T[:, None], states)
    change_inner = _broadcast_stage(state[:, None], target, log_inner.transpose(1, 2), states)
    return Staged((change_outer, change_inner))


def _stages_of(transition: Tensor | Structure) -> tuple[Edges, ...]:
    """The stages of one sequence's transitions. A matrix is one stage with every edge."""
    if isinstance(transition, Staged):
        if transition.stages[0].weight.ndim != 1:
            raise ValueError("transitions that are already stacked cannot be stacked again")
        return transition.stages

    matrix = transition.matrix if isinstance(transition, Dense) else transition
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise ValueError(f"a matrix of transitions must have a shape (S, S), not {tuple(matrix.shape)}")
    state = torch.arange(len(matrix), device=matrix.device)
    return (_broadcast_stage(state[:, None], state, matrix, len(matrix)),)


def _stacked_stage(stages: Sequence[Edges]) -> Edges:
    """One stage of every sequence, padded with forbidden edges."""

    def padded(rows: list[Tensor], value: float) -> Tensor:
        return pad_sequence(rows, batch_first=True, padding_value=value)

    best = None
    if any(stage.best is not None for stage in stages):
        best = padded([stage.weight if stage.best is None else stage.best for stage in stages], NEG_INF)

    return Edges(
        source=padded([stage.source for stage in stages], 0),
        target=padded([stage.target for stage in stages], 0),
        weight=padded([stage.weight for stage in stages], NEG_INF),
        size=max(stage.size for stage in stages),
        best=best,
    )


def stack(transitions: Sequence[Tensor | Structure]) -> Staged:
    """Transitions for a batch in which sequence ``b`` follows ``transitions[b]``.

    They may differ in their edges and in their numbers of states. S is the largest of those numbers. No edge leads
    to or from the states that a sequence lacks, and its row of ``log_initial`` (B, S) should be -inf there.
    """
    if not transitions:
        raise ValueError("there are no transitions to stack")

    by_sequence = [_stages_of(transition) for transition in transitions]
    depth = max(len(stages) for stages in by_sequence)

    equally_deep = []
    for stages in by_sequence:
        missing = [identity_stage(stages[-1].size, stages[0].weight) for _ in range(depth - len(stages))]
        equally_deep.append([*missing, *stages])
    return Staged(tuple(_stacked_stage(stages) for stages in zip(*equally_deep, strict=True)))
