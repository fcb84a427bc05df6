"""Steps through transitions to which entry scores are added.

With entry scores, the step into frame t gives

    arriving[j] = scores[j] * stay[j] + entry[t, j] * (the sum over i != j of scores[i] * transition[i, j])

so the transitions are split into stays and moves. The moves are never found by taking the stays away from the
whole, since a large entry score would magnify the rounding of that difference.
"""

from __future__ import annotations

from functools import cached_property

import torch
from torch import Tensor

from chordnet.hmm.numerics import NEG_INF, Mode, finite, flipped
from chordnet.hmm.structure import Dense, Edges, Staged, Structure, aligned, identity_stage, pick


def times(first: Tensor, second: Tensor, mode: Mode) -> Tensor:
    """The product of two scores in the arithmetic of ``mode``."""
    return first * second if mode == Mode.SCALED else first + second


def plus(first: Tensor, second: Tensor, mode: Mode) -> Tensor:
    """The sum of two scores in the arithmetic of ``mode``."""
    if mode == Mode.SCALED:
        return first + second
    return torch.maximum(first, second) if mode == Mode.MAX else torch.logaddexp(first, second)


class DenseSplit:
    """A matrix, split in two.

    Attributes:
        stay: (S,) its diagonal.
        moves: The matrix with its diagonal forbidden.
    """

    def __init__(self, transition: Dense, mode: Mode) -> None:
        matrix = transition.matrix
        is_diagonal = torch.eye(len(matrix), dtype=torch.bool, device=matrix.device)
        self.mode = mode
        self.stay = matrix.diagonal()
        self.moves = Dense(matrix.masked_fill(is_diagonal, 0 if mode == Mode.SCALED else NEG_INF))

    def moved(self, scores: Tensor) -> Tensor:
        """(..., S) what reaches each state from the other states' ``scores`` (..., S)."""
        return self.moves.step(scores, self.mode)

    def counts(self, before: Tensor, after: Tensor, stays: Tensor) -> list[Tensor]:
        """``Dense.counts`` of the moves, joined with the number of ``stays`` (B, S) in each state."""
        [moves] = self.moves.counts(before, after, self.mode)
        return [moves + stays.diag_embed()]


def two_stages(transition: Staged) -> Staged:
    """``transition``, which has one or two stages, as exactly two."""
    if len(transition.stages) == 2:
        return transition
    [only] = transition.stages
    return Staged((identity_stage(transition.states, only.weight), only))


def returning_edges(first: Edges, second: Edges) -> Tensor:
    """For each edge of ``second``, the edge of ``first`` with which it leads from a state back to that state, or -1."""
    states = second.size
    outward = (first.target * states + first.source).masked_fill(first.weight == NEG_INF, -1)
    homeward = second.source * states + second.target

    outward, order = outward.sort()
    place = torch.searchsorted(outward.contiguous(), homeward.contiguous()).clamp_max(outward.shape[-1] - 1)
    return torch.where(outward.gather(-1, place) == homeward, order.gather(-1, place), -1)


def _all_but_each(stage: Edges, terms: Tensor, totals: Tensor, mode: Mode) -> Tensor:
    """(..., E) for each edge, what the other edges bring to its target. ``totals`` (..., size) is what all bring."""
    edges = terms.shape[-1]
    number = torch.arange(edges, dtype=terms.dtype, device=terms.device)
    is_top = terms == pick(stage.combine(terms, Mode.MAX), stage.target)
    leader = stage.gather(torch.where(is_top, number, edges), edges, "amin")
    is_leader = number == pick(leader, stage.target)

    # Only a node's largest term can be more than half of its total, so any other can be taken away safely.
    without_term = pick(totals, stage.target)
    if mode == Mode.LOG:
        share = (terms - finite(without_term)).exp().clamp_max(0.5)
        without_term = without_term + torch.log1p(-share)

    without_leader = stage.combine(terms.masked_fill(is_leader, NEG_INF), mode)
    return torch.where(is_leader, pick(without_leader, stage.target), without_term)


class StagedSplit:
    """One or two sparse stages, split in two. A route through a shared node may lead back to where it began.

    Attributes:
        stay: (S,) or (B, S), the log weight of all the routes from each state to itself.
    """

    def __init__(self, transition: Staged, mode: Mode) -> None:
        self.transition = transition
        self.mode = mode
        self.first, self.second = two_stages(transition).stages

        returning = returning_edges(self.first, self.second)
        outward_weight = self.first.weight.gather(-1, returning.clamp_min(0))
        self._stay_by_edge = (outward_weight + self.second.weight).masked_fill(returning < 0, NEG_INF)
        self.stay = self.second.combine(self._stay_by_edge, mode)

        # Where each edge of the second stage finds its score, in the list that `_moves_by_edge` makes.
        self._place = torch.where(returning < 0, self.second.source, self.first.size + returning)

    def _moves_by_edge(self, scores: Tensor) -> Tensor:
        """(..., E) what each edge of the second stage carries from states other than its target."""
        terms = self.first.terms(scores)
        totals = self.first.combine(terms, self.mode)
        whole_or_partial = torch.cat([totals, _all_but_each(self.first, terms, totals, self.mode)], -1)
        return pick(whole_or_partial, self._place) + aligned(self.second.weight, scores)

    def moved(self, scores: Tensor) -> Tensor:
        """(..., S) what reaches each state from the other states' log ``scores`` (..., S)."""
        return self.second.combine(self._moves_by_edge(scores), self.mode)

    def _last_stage_counts(self, before: Tensor, after: Tensor, stays: Tensor) -> Tensor:
        target = self.second.target
        moves = (self._moves_by_edge(before) + pick(after, target)).exp().sum(1)
        share_of_stays = (self._stay_by_edge - finite(pick(self.stay, target))).exp()
        return moves + share_of_stays * pick(stays, target)

    @cached_property
    def _backwards(self) -> StagedSplit:
        return StagedSplit(self.transition.reversed(), self.mode)

    def counts(self, before: Tensor, after: Tensor, stays: Tensor) -> list[Tensor]:
        """``Staged.counts`` of the moves, joined with the number of ``stays`` (B, S) in each state."""
        last = self._last_stage_counts(before, after, stays)
        if len(self.transition.stages) == 1:
            return [last]
        return [self._backwards._last_stage_counts(after, before, stays), last]


class Stepper:
    """Carries scores over one transition, with or without entry scores.

    Args:
        transition: Probabilities in scaled mode, and otherwise logarithms. Scores and entry scores are the same.
        mode: The arithmetic.
        backwards: Whether a step leads to the frame before. It then pays the entry scores of the frame that it
            leaves, and otherwise those of the frame that it reaches.
    """

    def __init__(self, transition: Structure, mode: Mode, *, backwards: bool = False) -> None:
        self.transition = transition.reversed() if backwards else transition
        self.mode = mode
        self.backwards = backwards

    @cached_property
    def split(self) -> DenseSplit | StagedSplit:
        """The transitions as stays and moves."""
        if isinstance(self.transition, Dense):
            return DenseSplit(self.transition, self.mode)
        return StagedSplit(self.transition, self.mode)

    def stayed(self, scores: Tensor) -> Tensor:
        """(..., S) what each state keeps of its own ``scores`` (..., S)."""
        return times(scores, aligned(self.split.stay, scores), self.mode)

    def __call__(self, scores: Tensor, entry: Tensor | None = None) -> Tensor:
        """Take one step from ``scores`` (..., S), with ``entry`` scores that broadcast to them."""
        if entry is None:
            return self.transition.step(scores, self.mode)

        if self.backwards:
            moved = self.split.moved(times(scores, entry, self.mode))
        else:
            moved = times(self.split.moved(scores), entry, self.mode)
        return plus(self.stayed(scores), moved, self.mode)

    def in_step_order(self, entry: Tensor | None, lengths: Tensor | None) -> Tensor | None:
        """Reorder the frames of ``entry`` (B, T, S), so that row n holds what a sequence's n-th step pays."""
        if entry is None:
            return None
        return flipped(entry, lengths) if self.backwards else entry.roll(-1, 1)

    def counts(self, before: Tensor, after: Tensor, entry: Tensor | None) -> list[Tensor]:
        """The transitions' ``counts`` for steps forwards, with the ``entry`` scores (B, T, S) of ``after``."""
        if entry is None:
            return self.transition.counts(before, after, self.mode)

        stays = times(self.stayed(before), after, self.mode)
        if self.mode == Mode.LOG:
            stays = stays.exp()
        return self.split.counts(before, times(after, entry, self.mode), stays.sum(1))
