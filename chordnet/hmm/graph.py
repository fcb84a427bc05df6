"""One sequence's transitions as a graph without cycles, which is the form that the compiled kernels walk.

The graph's first S nodes are the states of one frame, and its last S nodes those of the next. Between them lie shared
nodes, such as a hub. Every edge leads to a later node, so one pass over the nodes takes one step in time.

Entry scores need no more than further nodes. Each state gets one that collects its moves and pays its entry score,
and each shared node gets partial sums that leave out any one state.
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np

from chordnet.hmm.compiled_trellis import as_array
from chordnet.hmm.structure import Dense, Structure

_NONE = -1
_CROWDED = 8  # edges for each node, above which it pays to take every node's exponential once


class Graph(NamedTuple):
    """The arrays that the kernels read.

    Attributes:
        states: S.
        offsets: (nodes + 1,) the edges into node ``n`` are those from ``offsets[n]`` up to ``offsets[n + 1]``.
        source: (edges,) the node at which each begins.
        weight: (edges,) its log weight.
        factor: (edges,) the exponential of that, if the graph is crowded with edges. Otherwise this is empty.
        entry_nodes: (S,) the node that pays each state's entry score. Without entry scores this is empty.
    """

    states: int
    offsets: np.ndarray
    source: np.ndarray
    weight: np.ndarray
    factor: np.ndarray
    entry_nodes: np.ndarray


class _Edges(NamedTuple):
    """Edges in any order. ``parts`` (2, edges) are the given edges whose weights each one adds up, or -1."""

    source: np.ndarray
    target: np.ndarray
    weight: np.ndarray
    parts: np.ndarray

    def at(self, index: np.ndarray) -> _Edges:
        return _Edges(self.source[index], self.target[index], self.weight[index], self.parts[:, index])

    def after(self, earlier: _Edges) -> _Edges:
        """Each of these edges joined to the one of ``earlier`` that leads to it. Each has one part."""
        parts = np.stack([earlier.parts[0], self.parts[0]])
        return _Edges(earlier.source, self.target, earlier.weight + self.weight, parts)


def _free_edges(source: np.ndarray, target: np.ndarray) -> _Edges:
    return _Edges(source, target, np.zeros(len(source)), np.full((2, len(source)), _NONE))


def _joined(lists: list[_Edges]) -> _Edges:
    if len(lists) == 1:
        return lists[0]
    return _Edges._make(np.concatenate(column, -1) for column in zip(*lists, strict=True))


def _by_target(edges: _Edges) -> _Edges:
    """Sorted by target. The edges into one node keep their order, by which Viterbi breaks ties."""
    return edges.at(np.argsort(edges.target, kind="stable"))


def _given_stages(transition: Structure, sequence: int) -> list[tuple[_Edges, int]]:
    """Each stage's allowed edges, and the number of its nodes. Edges are numbered through all the stages."""
    if isinstance(transition, Dense):
        source, target = np.indices(transition.matrix.shape).reshape(2, -1)
        arrays = [(source, target, as_array(transition.matrix).ravel(), transition.states)]
    else:
        arrays = []
        for stage in transition.stages:
            row = sequence if stage.weight.ndim == 2 else ...
            arrays.append(
                (stage.source.numpy()[row], stage.target.numpy()[row], as_array(stage.weight)[row], stage.size)
            )

    stages: list[tuple[_Edges, int]] = []
    first_number = 0
    size_before = transition.states
    for source, target, weight, size in arrays:
        if min(source.min(), target.min()) < 0 or source.max() >= size_before or target.max() >= size:
            raise ValueError(f"stage {len(stages)} of log_transition has an edge to or from a node that it lacks")

        allowed = np.flatnonzero(weight > -np.inf)
        parts = np.stack([first_number + allowed, np.full(len(allowed), _NONE)])
        stages.append((_Edges(source[allowed], target[allowed], weight[allowed].astype(np.float64), parts), size))
        first_number += len(weight)
        size_before = size
    return stages


class GraphBuilder:
    """Builds the graph of one sequence of a batch.

    Args:
        transition: On the CPU.
        sequence: Which sequence's transitions to take, if they are stacked.
        entries: Whether there will be entry scores.
    """

    def __init__(self, transition: Structure, sequence: int, *, entries: bool) -> None:
        self._states = transition.states
        self._given_edges = transition.edges
        self._nodes = self._states
        self._lists: list[_Edges] = []
        self._entry_nodes = np.zeros(0, np.int64)

        stages = _given_stages(transition, sequence)
        if len(stages) == 2:
            (first, middle_nodes), (second, _) = stages
            last = self._add_two_stages(first, middle_nodes, second, entries)
        else:
            last = self._add_stages(stages)
        self._add_next_frame(last, entries)
        self._edges = _by_target(_joined(self._lists))

    def _new_nodes(self, count: int) -> np.ndarray:
        self._nodes += count
        return np.arange(self._nodes - count, self._nodes)

    def _add_stages(self, stages: list[tuple[_Edges, int]]) -> _Edges:
        """Add all but the last stage. Returns the edges of the last, whose targets are states."""
        nodes_before = np.arange(self._states)
        for edges, size in stages[:-1]:
            nodes = self._new_nodes(size)
            self._lists.append(edges._replace(source=nodes_before[edges.source], target=nodes[edges.target]))
            nodes_before = nodes

        last, _ = stages[-1]
        return last._replace(source=nodes_before[last.source])

    def _add_two_stages(self, first: _Edges, size: int, second: _Edges, entries: bool) -> _Edges:
        """As ``_add_stages``. A middle node is left out unless several edges reach it."""
        first = _by_target(first)
        degree = np.bincount(first.target, minlength=size)
        second = second.at(np.flatnonzero(degree[second.source] > 0))

        is_shared = degree > 1
        node_of = np.full(size, _NONE)
        node_of[is_shared] = self._new_nodes(int(is_shared.sum()))
        into_shared = first.at(np.flatnonzero(is_shared[first.target]))
        into_shared = into_shared._replace(target=node_of[into_shared.target])
        self._lists.append(into_shared)

        # Where only one edge reaches a middle node, it is joined to each edge that leaves the node.
        last = second._replace(source=node_of[second.source])
        bypass = np.flatnonzero(last.source == _NONE)
        only_edge = np.searchsorted(first.target, second.source[bypass])
        direct = second.at(bypass).after(first.at(only_edge))
        last.source[bypass] = direct.source
        last.weight[bypass] = direct.weight
        last.parts[:, bypass] = direct.parts

        return self._without_returns(into_shared, last) if entries and len(into_shared.source) else last

    def _add_running_sums(self, edges: _Edges, *, ties_to_latest: bool = False) -> np.ndarray:
        """Add a node for each of ``edges``, which are grouped by target: the sum of its group's edges up to itself.

        Among equals, Viterbi takes the earliest of the edges, or the latest with ``ties_to_latest``.
        """
        nodes = self._new_nodes(len(edges.source))
        continuing = nodes[1:][edges.target[1:] == edges.target[:-1]]
        earlier = _free_edges(continuing - 1, continuing)
        own = edges._replace(target=nodes)
        self._lists += [own, earlier] if ties_to_latest else [earlier, own]
        return nodes

    def _without_returns(self, into_shared: _Edges, last: _Edges) -> _Edges:
        """Replace each of the ``last`` edges that takes a state's own score back to it through a shared node.

        In its place come a direct edge from that state, and edges from the sums of the states before and after it.
        """
        outward = into_shared.target * self._states + into_shared.source
        homeward = last.source * self._states + last.target
        order = np.argsort(outward)
        own_edge = order[np.searchsorted(outward, homeward, sorter=order).clip(max=len(order) - 1)]
        returns = outward[own_edge] == homeward

        returning = last.at(np.flatnonzero(returns))
        own_edge = own_edge[returns]
        replacements = [returning.after(into_shared.at(own_edge))]

        count = len(outward)
        sums_up_to = self._add_running_sums(into_shared)
        sums_from = self._add_running_sums(into_shared.at(np.arange(count)[::-1]), ties_to_latest=True)[::-1]
        for sums, neighbour in ((sums_up_to, own_edge - 1), (sums_from, own_edge + 1)):
            in_range = neighbour.clip(0, count - 1)
            is_in_group = (neighbour == in_range) & (into_shared.target[in_range] == returning.source)
            replacements.append(returning._replace(source=sums[in_range]).at(np.flatnonzero(is_in_group)))

        return _joined([last.at(np.flatnonzero(~returns)), *replacements])

    def _add_next_frame(self, last: _Edges, entries: bool) -> None:
        """Add the states of the next frame, and the ``last`` edges into them."""
        if not entries:
            self._lists.append(last._replace(target=self._new_nodes(self._states)[last.target]))
            return

        self._entry_nodes = self._new_nodes(self._states)
        next_states = self._new_nodes(self._states)
        stays = last.source == last.target
        target = np.where(stays, next_states[last.target], self._entry_nodes[last.target])

        # The stays come first, and so win a tie.
        self._lists.append(last._replace(target=target))
        self._lists.append(_free_edges(self._entry_nodes, next_states))

    def _packed(self, edges: _Edges, entry_nodes: np.ndarray) -> Graph:
        factor = np.zeros(0)
        if len(edges.source) > _CROWDED * self._nodes:
            # A huge weight could lift a dropped term back into range. An infinite factor forces the sum in log space.
            factor = np.where(edges.weight > 60, np.inf, np.exp(np.minimum(edges.weight, 60)))

        return Graph(
            states=self._states,
            offsets=np.searchsorted(edges.target, np.arange(self._nodes + 1)).astype(np.uint64),
            source=edges.source.astype(np.uint32),
            weight=edges.weight,
            factor=factor,
            entry_nodes=entry_nodes.astype(np.uint32),
        )

    @cached_property
    def forwards(self) -> Graph:
        """The graph of a step to the next frame."""
        return self._packed(self._edges, self._entry_nodes)

    @cached_property
    def backwards(self) -> Graph:
        """The graph of a step to the frame before: every edge is turned round, and so is the order of the nodes."""
        new_number = np.arange(self._nodes)[::-1].copy()
        new_number[: self._states].sort()  # the states of either frame keep their own order
        new_number[-self._states :].sort()

        turned = self._edges._replace(source=new_number[self._edges.target], target=new_number[self._edges.source])
        return self._packed(_by_target(turned), new_number[self._entry_nodes])

    def given_counts(self, counts: np.ndarray) -> np.ndarray:
        """From how often each edge of ``forwards`` is used, to how often each edge of the transitions is."""
        parts = self._edges.parts
        is_part = parts != _NONE
        return np.bincount(parts[is_part], np.broadcast_to(counts, parts.shape)[is_part], self._given_edges)
