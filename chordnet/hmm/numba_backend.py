"""The CPU back end: compiled kernels, one sequence at a time on each of torch's threads."""

from __future__ import annotations

import math
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache

import numpy as np
import torch
from torch import Tensor

from chordnet.hmm import mixing_kernels, torch_backend
from chordnet.hmm import numba_kernels as kernels
from chordnet.hmm.numerics import NEG_INF, Mode
from chordnet.hmm.structure import Dense, Edges, Structure
from chordnet.hmm.trellis import EMISSION_CUT, BestPath, Settings, Trellis
from chordnet.hmm.vectors import LANES

_WORTH_A_THREAD = 1 << 22  # edges times frames
_FLOOR = {torch.float32: 1e-19, torch.float64: 1e-200}  # the share of a frame's total below which a state is left out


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


def _padded(matrix: np.ndarray) -> np.ndarray:
    """A copy whose rows fill whole vectors."""
    result = np.zeros((len(matrix), matrix.shape[1] + -matrix.shape[1] % LANES), matrix.dtype)
    result[:, : matrix.shape[1]] = matrix
    return result


def _tiles(matrix: np.ndarray) -> np.ndarray:
    """In torch's memory, which begins on a cache line."""
    tiles = _padded(matrix).reshape(len(matrix), -1, LANES).swapaxes(0, 1).reshape(-1, LANES)
    return torch.tensor(tiles).numpy()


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
    if mode == Mode.SCALED:  # MixingTrellis has kernels for all that is asked often
        return torch_backend.sweep(mode, emission, transition, lengths, reverse)
    arriving, norm = torch.empty_like(emission), emission.new_ones(emission.shape[:2])
    given, out, norms = emission.numpy(), arriving.numpy(), norm.numpy()
    graph = _graph(transition.reversed() if reverse else transition)

    def job(b: int, length: int) -> None:
        kernels.graph_sweep(given[b, :length], graph, reverse, out[b], norms[b])
        out[b, length:] = 0

    _each(job, emission, transition.edges, lengths)
    return arriving, norm


def best_path(emission: Tensor, transition: Structure, lengths: Tensor | None) -> tuple[Tensor, Tensor]:
    path, norm = torch.zeros(emission.shape[:2], dtype=torch.long), emission.new_zeros(emission.shape[:2])
    given, paths, norms, graph = emission.numpy(), path.numpy(), norm.numpy(), _graph(transition)

    def job(b: int, length: int) -> None:
        kernels.graph_viterbi(given[b, :length], graph, paths[b], norms[b])

    _each(job, emission, transition.edges, lengths)
    return path, norm


class MixingTrellis(Trellis):
    """For mixing transitions, where a recursion costs less than the passes over (B, T, S) around it would."""

    def __init__(self, log_emission: Tensor, log_initial: Tensor, settings: Settings, *, best: bool = False) -> None:
        self._inputs = log_emission, log_initial, settings
        self.lengths, self.backend, self.mode = settings.lengths, settings.backend, Mode.MAX if best else Mode.SCALED
        self.dtype = torch.promote_types(log_emission.dtype, torch.float32)
        self._given = log_emission.detach().to(self.dtype).contiguous()
        self._initial = log_initial.detach().double().contiguous().numpy()
        matrix = settings.transition.dense().detach().to(self.dtype).numpy()
        self._peak = float(matrix.max())
        self._matrix = matrix - self._peak if best else np.exp(matrix - self._peak)
        self.transition = settings.transition.with_weights([torch.from_numpy(self._matrix)])

    def _scores(self, job: Callable[[int, int], float]) -> Tensor:
        """(B,) each sequence's result of ``job``, with the matrix's peak put back."""
        scores = np.empty(len(self._given))

        def scoring(b: int, length: int) -> None:
            scores[b] = job(b, length) + self._peak * (length - 1)

        _each(scoring, self._given, self.transition.edges, self.lengths)
        if self._inputs[2].check and np.isnan(scores).any():
            Trellis(*self._inputs)  # it raises the error that says where
        return torch.from_numpy(scores).to(self.dtype)

    def best_path(self) -> BestPath:
        matrix, given, path = self._matrix, self._given.numpy(), np.full(self._given.shape[:2], -1, np.int64)
        switches = np.where(np.eye(len(matrix), dtype=bool), matrix.min() - 1, matrix)
        bounds = _padded(np.stack([matrix.min(1), switches.max(1), matrix.diagonal()]))
        tables = self._initial, _tiles(matrix), _padded(matrix.T), bounds
        score = self._scores(lambda b, length: mixing_kernels.viterbi(given[b, :length], *tables, path[b]))
        return BestPath(torch.from_numpy(path), score)

    def forward(self) -> Tensor:
        self.emission, self.filtered = torch.empty_like(self._given), torch.empty_like(self._given)
        self.norm = self._given.new_empty(self._given.shape[:2])
        given, emission, filtered, norm = (x.numpy() for x in (self._given, self.emission, self.filtered, self.norm))
        tables = self._initial, _tiles(self._matrix), EMISSION_CUT[self.dtype], _FLOOR[self.dtype]

        def job(b: int, length: int) -> float:
            emission[b, length:], filtered[b, length:] = 1, 0
            return mixing_kernels.forward(given[b, :length], *tables, emission[b], filtered[b], norm[b])

        self.log_likelihood = self._scores(job)
        del self._inputs, self._given
        return self.log_likelihood

    def smooth(self, weight: Tensor | None, *, transitions: bool) -> tuple[Tensor, list[Tensor]]:
        posterior = torch.empty_like(self.filtered)
        onward = torch.empty_like(posterior if transitions else posterior[:, :0])
        emission, filtered, norm = self.emission.numpy(), self.filtered.numpy(), self.norm.numpy()
        posteriors, onwards, tiles = posterior.numpy(), onward.numpy(), _tiles(self._matrix.T)
        shares, totals = [1.0] * len(norm) if weight is None else weight.tolist(), self.log_likelihood.tolist()

        def job(b: int, length: int) -> None:
            length = 0 if totals[b] == NEG_INF else length
            share = math.nan if math.isnan(totals[b]) else shares[b]
            mixing_kernels.backward(
                emission[b], filtered[b], norm[b, :length], tiles, _FLOOR[self.dtype], share, posteriors[b], onwards[b]
            )
            posteriors[b, length:] = onwards[b, length:] = 0

        _each(job, posterior, self.transition.edges, self.lengths)
        return posterior, [self._pair_counts(onward)] if transitions else []
