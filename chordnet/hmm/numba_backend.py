"""The CPU back end: compiled kernels, one sequence at a time on each of torch's threads."""

from __future__ import annotations

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache

import numpy as np
import torch
from torch import Tensor

from chordnet.hmm import numba_kernels as kernels
from chordnet.hmm.numerics import NEG_INF, Mode
from chordnet.hmm.structure import Dense, Edges, Structure

_VECTOR_WIDTH = 32
_WORTH_A_THREAD = 1 << 22  # edges times frames
_FAR_BELOW = -1e4  # under mixing transitions, as good as forbidden


@cache
def _pool(_process: int) -> ThreadPoolExecutor:
    """One pool for each process, since threads do not survive a fork."""
    return ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="chordnet-hmm")


def _each(job: Callable[[int, int], None], emission: Tensor, edges: int, lengths: Tensor | None) -> None:
    """Call ``job(sequence, length)`` for the whole batch. The kernels release the GIL."""
    batch, frames, _ = emission.shape
    pending = enumerate([frames] * batch if lengths is None else lengths.tolist())

    def work() -> None:
        for sequence, length in pending:
            job(sequence, length)

    threads = min(batch, torch.get_num_threads(), batch * frames * edges // _WORTH_A_THREAD)
    helpers = [_pool(os.getpid()).submit(work) for _ in range(threads - 1)]
    work()
    for helper in helpers:
        helper.result()


def _padded(matrix: Tensor) -> np.ndarray:
    """A copy whose rows begin on cache lines and fill whole vectors."""
    result = matrix.new_zeros(len(matrix), len(matrix) + -len(matrix) % _VECTOR_WIDTH)
    result[:, : len(matrix)] = matrix
    return result.numpy()


def _graph(transition: Structure) -> kernels.Graph:
    if isinstance(transition, Dense):
        target, source = (transition.matrix.T != NEG_INF).nonzero().T
        stages: tuple[Edges, ...] = (Edges(source, target, transition.matrix[source, target], transition.states),)
    else:
        stages = transition.stages
    first = np.cumsum([0, transition.states, *(stage.size for stage in stages)])
    sources = np.concatenate([stage.source.numpy() + first[s] for s, stage in enumerate(stages)])
    targets = np.concatenate([stage.target.numpy() + first[s + 1] for s, stage in enumerate(stages)])
    weights = np.concatenate([stage.weight.double().numpy() for stage in stages])
    kept = np.flatnonzero(weights > NEG_INF)
    kept = kept[np.argsort(targets[kept], kind="stable")]
    offsets = np.searchsorted(targets[kept], np.arange(first[-1] + 1)).astype(np.uint64)
    # A huge weight could lift a dropped term back into range; an infinite factor forces the log-space sum.
    factors = np.where(weights[kept] > 60, np.inf, np.exp(np.minimum(weights[kept], 60)))
    return first, offsets, sources[kept].astype(np.uint32), weights[kept], factors


def sweep(
    mode: Mode, emission: Tensor, transition: Structure, lengths: Tensor | None, reverse: bool
) -> tuple[Tensor, Tensor]:
    transition = transition.reversed() if reverse else transition
    arriving, norm = torch.empty_like(emission), emission.new_ones(emission.shape[:2])
    given, out, norms = emission.numpy(), arriving.numpy(), norm.numpy()
    table = _padded(transition.dense()) if mode == Mode.SCALED else _graph(transition)
    floor = given.dtype.type(1e-19 if emission.dtype == torch.float32 else 1e-200)

    def job(b: int, length: int) -> None:
        if isinstance(table, np.ndarray):
            kernels.scaled_sweep(given[b, :length], table, reverse, floor, out[b], norms[b])
        else:
            kernels.graph_sweep(given[b, :length], table, reverse, out[b], norms[b])
        out[b, length:] = 0

    _each(job, emission, transition.edges, lengths)
    return arriving, norm


def best_path(emission: Tensor, transition: Structure, lengths: Tensor | None) -> tuple[Tensor, Tensor]:
    path, norm = torch.zeros(emission.shape[:2], dtype=torch.long), emission.new_zeros(emission.shape[:2])
    given, paths, norms = emission.numpy(), path.numpy(), norm.numpy()
    if transition.mixing:
        matrix = transition.dense()
        switches = matrix.clone().fill_diagonal_(float(matrix.min()) - 1)
        bounds = torch.stack([matrix.amin(1), switches.amax(1), matrix.diagonal()]).numpy()
        rows, columns, lowest = _padded(matrix), _padded(matrix.T), given.dtype.type(_FAR_BELOW)

        def job(b: int, length: int) -> None:
            kernels.dense_viterbi(np.fmax(given[b, :length], lowest), rows, columns, bounds, paths[b], norms[b])

    else:
        graph = _graph(transition)

        def job(b: int, length: int) -> None:
            kernels.graph_viterbi(given[b, :length], graph, paths[b], norms[b])

    _each(job, emission, transition.edges, lengths)
    return path, norm
