"""Sparse transitions as the tables that the Triton kernels read: a few edges into each state, and a few hubs.

A hub is a node between two stages that several edges reach or leave, as the one of ``stay_or_switch`` is. Any other
node there joins one edge to one other, and the two become a direct edge between states.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from chordnet.hmm.entry import two_stages
from chordnet.hmm.numerics import Mode
from chordnet.hmm.structure import Edges, Staged

# Beyond these, one program for a whole sequence has too much to do, and the CPU is the better place.
_MOST_STATES = 8192
_MOST_HUBS = 4
_MOST_EDGES = 16  # direct edges into or out of one state


class ChainTables(NamedTuple):
    """Log weights for N sequences, where N is 1 unless the transitions are stacked. What is not there is -inf.

    Attributes:
        stay: (N, S) all the routes from each state to itself, also through a hub.
        source: (N, K, S) where each state's K direct edges from other states begin.
        weight: (N, K, S) their weights.
        leave: (N, H, S) from each state to each of H hubs.
        enter: (N, H, S) from each hub to each state.
    """

    stay: Tensor
    source: Tensor
    weight: Tensor
    leave: Tensor
    enter: Tensor


class _EdgeList(NamedTuple):
    source: np.ndarray
    target: np.ndarray
    weight: np.ndarray

    def at(self, index: np.ndarray) -> _EdgeList:
        return _EdgeList(self.source[index], self.target[index], self.weight[index])


class _Routes(NamedTuple):
    """One sequence's direct edges between states, and the weights (H, S) into and out of its hubs."""

    direct: _EdgeList
    leave: np.ndarray
    enter: np.ndarray


def _allowed_edges(stage: Edges, sequence: int) -> _EdgeList:
    row = sequence if stage.weight.ndim == 2 else ...
    edges = _EdgeList(stage.source.numpy()[row], stage.target.numpy()[row], stage.weight.detach().double().numpy()[row])
    return edges.at(edges.weight > -np.inf)


def _hub_weights(hubs: np.ndarray, node: np.ndarray, state: np.ndarray, weight: np.ndarray, states: int) -> np.ndarray:
    """(H, S) the weights of those edges between a ``node`` and a ``state`` whose node is one of ``hubs``."""
    is_hub = np.isin(node, hubs)
    table = np.full((len(hubs), states), -np.inf)
    table[np.searchsorted(hubs, node[is_hub]), state[is_hub]] = weight[is_hub]
    return table


def _routes(first: _EdgeList, second: _EdgeList, nodes: int, states: int) -> _Routes:
    """The routes through the ``nodes`` that lie between two stages."""
    edges_in = np.bincount(first.target, minlength=nodes)
    edges_out = np.bincount(second.source, minlength=nodes)
    hubs = np.flatnonzero((np.minimum(edges_in, edges_out) > 1) | (np.maximum(edges_in, edges_out) > _MOST_EDGES))

    # Every other node has one edge on one of its sides at most, so its pairs of edges are few.
    arriving = first.at(np.argsort(first.target, kind="stable"))
    leaving = second.at(~np.isin(second.source, hubs))
    pairs = edges_in[leaving.source]
    after = leaving.at(np.repeat(np.arange(len(pairs)), pairs))
    before = arriving.at(np.searchsorted(arriving.target, after.source) + _places_in_runs(pairs))

    return _Routes(
        direct=_EdgeList(before.source, after.target, before.weight + after.weight),
        leave=_hub_weights(hubs, first.target, first.source, first.weight, states),
        enter=_hub_weights(hubs, second.source, second.target, second.weight, states),
    )


def _places_in_runs(sizes: np.ndarray) -> np.ndarray:
    """Count from 0 in each run of the given sizes: [2, 3] gives [0, 1, 0, 1, 2]."""
    return np.arange(sizes.sum()) - np.repeat(sizes.cumsum() - sizes, sizes)


def _routes_of_sequences(transition: Staged) -> list[_Routes]:
    first, second = two_stages(transition.cpu()).stages
    sequences = len(first.weight) if first.weight.ndim == 2 else 1

    routes = []
    for sequence in range(sequences):
        edges = (_allowed_edges(first, sequence), _allowed_edges(second, sequence))
        routes.append(_routes(*edges, nodes=first.size, states=second.size))
    return routes


def _most_edges(routes: Sequence[_Routes]) -> int:
    """The largest number of direct edges that reach or leave any one state."""
    ends = [end for own in routes for end in (own.direct.source, own.direct.target)]
    return max(int(np.bincount(end, minlength=1).max()) for end in ends)


def suits_kernels(transition: Staged) -> bool:
    """Whether the transitions are close enough to a chain for the kernels. This copies the edges to the host."""
    if len(transition.stages) > 2 or transition.states > _MOST_STATES:
        return False

    # A quick refusal of what has far too many edges, before any table is built.
    if transition.edges > 2 * (_MOST_EDGES + _MOST_HUBS) * transition.states:
        return False
    routes = _routes_of_sequences(transition)
    return _most_edges(routes) <= _MOST_EDGES and all(len(own.leave) <= _MOST_HUBS for own in routes)


def chain_tables(transition: Staged, mode: Mode) -> ChainTables:
    """Build the tables on the device of ``transition``. ``mode`` says how the routes of a stay are combined."""
    routes = _routes_of_sequences(transition)
    combine = np.maximum if mode == Mode.MAX else np.logaddexp
    states = transition.states
    hubs = max(1, *(len(own.leave) for own in routes))

    stay = np.full((len(routes), states), -np.inf)
    source = np.zeros((len(routes), max(1, _most_edges(routes)), states), np.int64)
    weight = np.full(source.shape, -np.inf)
    leave = np.full((len(routes), hubs, states), -np.inf)
    enter = leave.copy()

    for row, own in enumerate(routes):
        leave[row, : len(own.leave)] = own.leave
        enter[row, : len(own.enter)] = own.enter

        loops = own.direct.at(own.direct.source == own.direct.target)
        stay[row] = combine.reduce(leave[row] + enter[row])
        combine.at(stay[row], loops.target, loops.weight)

        moves = own.direct.at(own.direct.source != own.direct.target)
        moves = moves.at(np.argsort(moves.target, kind="stable"))
        place = _places_in_runs(np.bincount(moves.target))
        source[row, place, moves.target] = moves.source
        weight[row, place, moves.target] = moves.weight

    like = transition.weights[0]
    return ChainTables(
        stay=torch.from_numpy(stay).to(like),
        source=torch.from_numpy(source).to(like.device),
        weight=torch.from_numpy(weight).to(like),
        leave=torch.from_numpy(leave).to(like),
        enter=torch.from_numpy(enter).to(like),
    )
