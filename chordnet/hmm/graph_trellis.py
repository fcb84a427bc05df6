"""The numba back end's trellis for transitions that are not mixing."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from chordnet.hmm import numba_kernels as kernels
from chordnet.hmm.compiled_trellis import CompiledTrellis
from chordnet.hmm.graph import GraphBuilder
from chordnet.hmm.structure import Staged, Structure
from chordnet.hmm.trellis import BestPath, Expectations


def graphs_of(transition: Structure, batch: int, *, entries: bool) -> list[GraphBuilder]:
    """The graph of each sequence. It is one and the same, unless the transitions are stacked."""
    if isinstance(transition, Staged) and transition.weights[0].ndim == 2:
        return [GraphBuilder(transition, sequence, entries=entries) for sequence in range(batch)]
    return [GraphBuilder(transition, 0, entries=entries)] * batch


def entries_of(log_entry: np.ndarray | None, sequence: int) -> np.ndarray:
    """One sequence's entry scores in the form that the graph kernels take. Without any, the array has no rows."""
    if log_entry is None:
        return np.zeros((0, 1))
    return log_entry[sequence].astype(np.float64, copy=False)


def pointer_table(frames: int, states: int) -> np.ndarray:
    """Room for Viterbi's back-pointers. For hours of audio this table sets the peak memory, so it is kept small."""
    return np.empty((frames, states), np.uint8 if states <= 256 else np.uint32)


class GraphTrellis(CompiledTrellis):
    """For sparse transitions, and for matrices that forbid a move or make it very unlikely."""

    def _for_each_sequence(self, job: Callable[[int, GraphBuilder], None]) -> None:
        """Call ``job`` with the number and the graph of each sequence that is not known to be invalid."""
        graphs = graphs_of(self.settings.transition, self.batch, entries=self.log_entry is not None)

        def run(group: slice) -> None:
            if not self.is_invalid[group.start]:
                job(group.start, graphs[group.start])

        self.for_each_group(run, 1)

    def _inputs(self, sequence: int) -> tuple[np.ndarray, ...]:
        """The first four arguments of the kernels."""
        log_emission = self.log_emission[sequence, : self.lengths[sequence]]
        return log_emission, self.log_initial[sequence], self.log_final[sequence], entries_of(self.log_entry, sequence)

    def best_path(self) -> BestPath:
        """Run Viterbi."""
        path = np.full((self.batch, self.frames), -1, np.int64)
        norm = np.zeros((self.batch, self.frames))

        def job(sequence: int, graph: GraphBuilder) -> None:
            pointers = pointer_table(self.lengths[sequence], self.states)
            kernels.graph_viterbi(*self._inputs(sequence), graph.forwards, pointers, path[sequence], norm[sequence])

        self._for_each_sequence(job)
        scores = norm.sum(1)
        path[~np.isfinite(scores)] = -1
        return BestPath(torch.from_numpy(path), self.checked_scores(scores))

    def forward(self) -> Tensor:
        """The log-likelihood (B,)."""
        scores = np.zeros(self.batch)
        no_history = np.zeros((0, self.states))

        def job(sequence: int, graph: GraphBuilder) -> None:
            scores[sequence] = kernels.graph_forward(*self._inputs(sequence), graph.forwards, no_history)

        self._for_each_sequence(job)
        return self.checked_scores(scores)

    def expectations(self, *, entries: bool = False, transitions: bool = False) -> Expectations:
        """Run forward-backward. ``entries`` asks for ``entered``, and ``transitions`` for ``counts``."""
        transition = self.settings.transition
        scores = np.zeros(self.batch)
        posterior = self.zeros(self.batch, self.frames, self.states)
        entered = self.zeros(self.batch, self.frames if entries else 0, self.states)
        counts = self.zeros(self.batch, transition.edges if transitions else 0)

        def job(sequence: int, graph: GraphBuilder) -> None:
            inputs = self._inputs(sequence)
            history = np.empty((self.lengths[sequence], self.states))
            scores[sequence] = kernels.graph_forward(*inputs, graph.forwards, history)
            if not np.isfinite(scores[sequence]):
                return

            used = kernels.graph_backward(history, inputs[-1], graph.forwards, posterior[sequence], entered[sequence])
            if transitions:
                counts[sequence] = graph.given_counts(used)

        self._for_each_sequence(job)
        by_weights = self._split_by_weights(counts) if transitions else []
        return self.checked_expectations(scores, posterior, entered if entries else None, by_weights)

    def _split_by_weights(self, counts: np.ndarray) -> list[np.ndarray]:
        """From the counts (B, edges) of all the edges, to those of each tensor of weights."""
        transition = self.settings.transition
        if not isinstance(transition, Staged):
            return [counts.reshape(self.batch, self.states, self.states)]
        ends = np.cumsum([weights.shape[-1] for weights in transition.weights])
        return np.split(counts, ends[:-1], 1)
