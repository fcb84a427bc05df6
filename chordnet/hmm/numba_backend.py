"""The CPU back end: compiled kernels, one sequence at a time on each of torch's threads."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from chordnet.hmm import mixing_kernels, torch_backend
from chordnet.hmm import numba_kernels as kernels
from chordnet.hmm.mixing_kernels import GROUP
from chordnet.hmm.numerics import NEG_INF, Mode, full_precision
from chordnet.hmm.parallel import on_threads
from chordnet.hmm.structure import Dense, Edges, Structure
from chordnet.hmm.trellis import EMISSION_CUT, BestPath, Trellis, TrellisOptions
from chordnet.hmm.vectors import LANES

_WORTH_A_THREAD = 1 << 22  # edges times frames
_FLOOR = {torch.float32: 1e-19, torch.float64: 1e-200}  # the share of a frame's total below which a state is left out


def _lengths(emission: Tensor, lengths: Tensor | None) -> np.ndarray:
    return np.full(len(emission), emission.shape[1]) if lengths is None else lengths.contiguous().numpy()


def _each(job: Callable[[int], None], emission: Tensor, edges: int, stride: int = 1) -> None:
    """Call ``job(sequence)`` for every ``stride``-th of the batch. The kernels release the GIL."""
    batch, frames, _ = emission.shape
    pending = iter(range(0, batch, stride))

    def work() -> None:
        for sequence in pending:
            job(sequence)

    threads = min(-(-batch // stride), torch.get_num_threads(), batch * frames * edges // _WORTH_A_THREAD)
    on_threads(work, threads)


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
    graph, sizes = _graph(transition.reversed() if reverse else transition), _lengths(emission, lengths)

    def job(b: int) -> None:
        kernels.graph_sweep(given[b, : sizes[b]], graph, reverse, out[b], norms[b])
        out[b, sizes[b] :] = 0

    _each(job, emission, transition.edges)
    return arriving, norm


def best_path(emission: Tensor, transition: Structure, lengths: Tensor | None) -> tuple[Tensor, Tensor]:
    path, norm = torch.zeros(emission.shape[:2], dtype=torch.long), emission.new_zeros(emission.shape[:2])
    given, paths, norms, graph = emission.numpy(), path.numpy(), norm.numpy(), _graph(transition)
    sizes = _lengths(emission, lengths)
    _each(lambda b: kernels.graph_viterbi(given[b, : sizes[b]], graph, paths[b], norms[b]), emission, transition.edges)
    return path, norm


class MixingTrellis(Trellis):
    """For mixing transitions, where a recursion costs less than the passes over (B, T, S) around it would."""

    def __init__(
        self, log_emission: Tensor, log_initial: Tensor, settings: TrellisOptions, *, best: bool = False
    ) -> None:
        self._inputs = log_emission, log_initial, settings
        self.lengths, self.backend, self.mode = settings.lengths, settings.backend, Mode.MAX if best else Mode.SCALED
        self.dtype = torch.promote_types(log_emission.dtype, torch.float32)
        self._given = log_emission.detach().to(self.dtype).contiguous()
        self._sizes = _lengths(log_emission, self.lengths)
        self._initial = log_initial.detach().double().contiguous().numpy()
        matrix = settings.transition.dense().detach().to(self.dtype).numpy()
        self._peak = float(matrix.max())
        self._matrix = matrix - self._peak if best else np.exp(matrix - self._peak)
        self.transition = settings.transition.with_weights([torch.from_numpy(self._matrix)])

    def _checked(self, scores: np.ndarray) -> Tensor:
        """(B,) the kernels' scores, with the matrix's peak put back."""
        if self._inputs[2].check and np.isnan(scores).any():
            Trellis(*self._inputs)  # it raises the error that says where
        return torch.from_numpy(scores + self._peak * (self._sizes - 1)).to(self.dtype)

    def best_path(self) -> BestPath:
        matrix, given, path = self._matrix, self._given.numpy(), np.full(self._given.shape[:2], -1, np.int64)
        switches = np.where(np.eye(len(matrix), dtype=bool), matrix.min() - 1, matrix)
        bounds = _padded(np.stack([matrix.min(1), switches.max(1), matrix.diagonal()]))
        tables, scores = (self._initial, _tiles(matrix), _padded(matrix.T), bounds), np.empty(len(given))

        size = GROUP if len(matrix) <= LANES else 1  # more states fill the waits by themselves, and a group the cache

        def job(first: int) -> None:
            group = slice(first, first + size)
            scores[group] = mixing_kernels.viterbi(given[group], self._sizes[group], *tables, path[group])

        _each(job, self._given, self.transition.edges, size)
        return BestPath(torch.from_numpy(path), self._checked(scores))

    def forward(self) -> Tensor:
        self.emission, self.filtered = torch.empty_like(self._given), torch.empty_like(self._given)
        self.norm = self._given.new_empty(self._given.shape[:2])
        given, *results = (x.numpy() for x in (self._given, self.emission, self.filtered, self.norm))
        tables = self._initial, _tiles(self._matrix), EMISSION_CUT[self.dtype], _FLOOR[self.dtype]
        scores = np.empty(len(given))

        def job(first: int) -> None:
            group = slice(first, first + GROUP)
            scores[group] = mixing_kernels.forward(
                given[group], self._sizes[group], *tables, *(x[group] for x in results)
            )

        _each(job, self._given, self.transition.edges, GROUP)
        self.log_likelihood = self._checked(scores)
        del self._inputs, self._given
        return self.log_likelihood

    def smooth(self, weight: Tensor | None, *, transitions: bool, last: bool = False) -> tuple[Tensor, list[Tensor]]:
        posterior = self.filtered if last and not transitions else torch.empty_like(self.filtered)
        totals = self.log_likelihood.detach()
        shares = (torch.ones_like(totals) if weight is None else weight.detach()).masked_fill(totals.isnan(), torch.nan)
        sizes = np.where(totals.numpy() == NEG_INF, 0, self._sizes)
        given = self.emission.numpy(), self.filtered.numpy(), self.norm.numpy(), sizes, shares.contiguous().numpy()
        tables, counts = (_tiles(self._matrix.T), _FLOOR[self.dtype]), dict[int, Tensor]()

        def job(first: int) -> None:
            group = slice(first, first + GROUP)
            onward = torch.empty_like(posterior[group] if transitions else posterior[group, :0])
            mixing_kernels.backward(*(x[group] for x in given), *tables, posterior[group].numpy(), onward.numpy())
            if transitions:  # while the group is still in the cache
                with full_precision(onward.device):
                    counts[first] = self.filtered[group].flatten(0, 1)[:-1].T @ onward.flatten(0, 1)[1:]

        _each(job, posterior, self.transition.edges, GROUP)
        pairs = [counts[first] for first in sorted(counts)]
        return posterior, [torch.stack(pairs).sum(0) * self.transition.dense()] if transitions else []
