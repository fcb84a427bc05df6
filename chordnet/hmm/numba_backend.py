"""The CPU back end: compiled kernels, which share a batch among torch's threads.

Its two trellises do nearly all the work. ``sweep`` serves the gradient of the posteriors.
"""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from chordnet.hmm import numba_kernels as kernels
from chordnet.hmm import torch_backend
from chordnet.hmm.compiled_trellis import for_each_group, lengths_array
from chordnet.hmm.entry import DenseSplit
from chordnet.hmm.graph_trellis import GraphTrellis, entries_of, graphs_of, pointer_table
from chordnet.hmm.mixing_trellis import MixingTrellis
from chordnet.hmm.numerics import Mode
from chordnet.hmm.structure import Dense, Structure

__all__ = ["GraphTrellis", "MixingTrellis", "best_path", "sweep"]


def sweep(
    mode: Mode,
    emission: Tensor,
    transition: Structure,
    lengths: Tensor | None,
    reverse: bool,
    entry: Tensor | None = None,
) -> tuple[Tensor, Tensor]:
    """Run one recursion, as ``Backend.sweep`` defines it."""
    if mode == Mode.MAX:  # `best_path` has no need of it
        return torch_backend.sweep(mode, emission, transition, lengths, reverse, entry)

    batch, frames, _ = emission.shape
    sizes = lengths_array(lengths, batch, frames)
    given = emission.numpy()
    arriving = np.zeros_like(given)
    norm = np.ones((batch, frames), given.dtype)

    if mode == Mode.SCALED:
        matrix = transition.dense()
        split = DenseSplit(Dense(matrix.T if reverse else matrix), mode)
        tables = (split.stay.contiguous().numpy(), split.moves.matrix.contiguous().numpy())
        factors = np.ones((batch, frames, 1), given.dtype) if entry is None else entry.numpy()
    else:
        graphs = graphs_of(transition, batch, entries=entry is not None)
        log_entry = None if entry is None else entry.numpy()

    def job(group: slice) -> None:
        sequence = group.start
        own_frames = given[sequence, : sizes[sequence]]
        results = (arriving[sequence], norm[sequence])
        if mode == Mode.SCALED:
            kernels.scaled_sweep(own_frames, factors[sequence], *tables, reverse, *results)
        else:
            graph = graphs[sequence].backwards if reverse else graphs[sequence].forwards
            kernels.graph_sweep(own_frames, entries_of(log_entry, sequence), graph, reverse, *results)

    for_each_group(job, batch, 1, batch * frames * transition.edges)
    return torch.from_numpy(arriving), torch.from_numpy(norm)


def best_path(
    emission: Tensor, transition: Structure, lengths: Tensor | None, entry: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """Run Viterbi, as ``Backend.best_path`` defines it."""
    batch, frames, states = emission.shape
    sizes = lengths_array(lengths, batch, frames)
    graphs = graphs_of(transition, batch, entries=entry is not None)
    given = emission.numpy()
    log_entry = None if entry is None else entry.numpy()
    nothing = np.zeros(states)  # the initial and final scores are in the emissions

    path = np.zeros((batch, frames), np.int64)
    norm = np.zeros((batch, frames))

    def job(group: slice) -> None:
        sequence = group.start
        inputs = (given[sequence, : sizes[sequence]], nothing, nothing, entries_of(log_entry, sequence))
        pointers = pointer_table(sizes[sequence], states)
        kernels.graph_viterbi(*inputs, graphs[sequence].forwards, pointers, path[sequence], norm[sequence])

    for_each_group(job, batch, 1, batch * frames * transition.edges)
    return torch.from_numpy(path), torch.from_numpy(norm).to(emission.dtype)
