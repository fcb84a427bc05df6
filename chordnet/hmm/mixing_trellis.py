"""The numba back end's trellis for mixing transitions."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from chordnet.hmm import mixing_kernels as kernels
from chordnet.hmm.compiled_trellis import CompiledTrellis, as_array
from chordnet.hmm.mixing_kernels import FEW_STATES, GROUP, MaxTables, SumTables
from chordnet.hmm.trellis import EMISSION_CUT, BestPath, Expectations, TrellisOptions
from chordnet.hmm.vectors import LANES

_FLOOR = {torch.float32: 1e-19, torch.float64: 1e-200}  # the share of a frame's total below which a state is left out
_CACHE_LINE = 64  # bytes


def _padded_empty(rows: int, columns: int, dtype: np.dtype) -> np.ndarray:
    """An array whose rows are rounded up to whole vectors, and begin on cache lines."""
    width = columns + -columns % LANES
    size = rows * width * dtype.itemsize
    memory = np.empty(size + _CACHE_LINE, np.uint8)
    start = -memory.ctypes.data % _CACHE_LINE
    return memory[start : start + size].view(dtype).reshape(rows, width)


def _padded(matrix: np.ndarray, value: float = 0.0) -> np.ndarray:
    rows, columns = matrix.shape
    result = _padded_empty(rows, columns, matrix.dtype)
    result[:, :columns] = matrix
    result[:, columns:] = value
    return result


def _tiles(matrix: np.ndarray) -> np.ndarray:
    by_tile = _padded(matrix).reshape(len(matrix), -1, LANES).swapaxes(0, 1)
    return _padded(by_tile.reshape(-1, LANES))


def _with_diagonal(matrix: np.ndarray, value: float) -> np.ndarray:
    result = matrix.copy()
    np.fill_diagonal(result, value)
    return result


class _Tables(NamedTuple):
    """The tables of frames of a group, or of one sequence. ``mixing_kernels`` describes them."""

    factors: np.ndarray | None
    emission: np.ndarray  # after the backward pass, the onward scores
    norm: np.ndarray
    filtered: np.ndarray
    posterior: np.ndarray

    def rows(self, first: int, count: int) -> _Tables:
        return _Tables._make(None if table is None else table[first : first + count] for table in self)


def _fill_entries_and_counts(
    tables: _Tables, matrix: np.ndarray, stay: np.ndarray, entered: np.ndarray | None, counts: np.ndarray | None
) -> None:
    """Fill whichever of ``entered`` (T, S) and ``counts`` (S, S) is given, from one sequence's tables."""
    factors, onward, _, filtered, posterior = tables
    states = len(matrix)

    stays = None
    if factors is not None:
        entries = np.zeros_like(posterior)
        stays = kernels.split_onward(filtered, posterior, factors, stay, onward, entries)
        if entered is not None:
            entered[: len(entries)] = entries

    if counts is not None:
        np.multiply(kernels.pair_sums(filtered[:-1], onward[1:])[:states, :states], matrix, out=counts)
        if stays is not None:
            np.fill_diagonal(counts, stays[0, :states])


class MixingTrellis(CompiledTrellis):
    """For mixing transitions, where a recursion costs less than torch's passes over (B, T, S) around it would."""

    def __init__(
        self, log_emission: Tensor, log_initial: Tensor, settings: TrellisOptions, *, best: bool = False
    ) -> None:
        super().__init__(log_emission, log_initial, settings, best=best)
        matrix = as_array(settings.transition.dense().to(self.working_dtype))
        self._working_type = matrix.dtype

        peak = float(matrix.max())
        self._log_matrix = matrix - peak
        self._offsets = peak * (self.lengths - 1)  # what each sequence's score loses by that shift

    def _group_inputs(self, group: slice, spare: np.ndarray | None = None) -> tuple[np.ndarray, ...]:
        """The first four arguments of the kernels. Emissions that need a wider type go into ``spare`` (G * T, S)."""
        log_emission = self.log_emission[group]
        if log_emission.dtype != self._working_type:
            shape = log_emission.shape
            widened = np.empty(shape, self._working_type) if spare is None else spare.reshape(shape)
            widened[:] = log_emission
            log_emission = widened
        return log_emission, self.lengths[group], self.log_initial[group], self.log_final[group]

    def _entry_table(self, group: slice) -> np.ndarray | None:
        """(G * T, S) the group's entry scores, or (G * T, LANES) if the states share them."""
        if self.log_entry is None:
            return None

        log_entry = self.log_entry[group]
        members, frames, columns = log_entry.shape
        width = LANES if columns == 1 else columns

        table = np.empty((members, frames, width), self._working_type)
        table[:] = log_entry
        return table.reshape(-1, width)

    def _max_tables(self) -> MaxTables:
        matrix = self._log_matrix
        moves = _with_diagonal(matrix, -np.inf)
        in_product = matrix if self.log_entry is None else moves
        return MaxTables(
            tiles=_tiles(in_product),
            into=_padded(in_product.T, -np.inf),
            stay=_padded(matrix.diagonal()[None]),
            best_move=_padded(moves.max(1)[None], -np.inf),
            worst=matrix.min(1),
        )

    def best_path(self) -> BestPath:
        """Run Viterbi."""
        tables = self._max_tables()
        path = np.full((self.batch, self.frames), -1, np.int64)
        scores = np.empty(self.batch)

        def job(group: slice) -> None:
            scores[group] = kernels.viterbi(*self._group_inputs(group), self._entry_table(group), tables, path[group])

        # Many states fill the waits between frames by themselves, and a group of them would not fit the cache.
        self.for_each_group(job, GROUP if self.states <= FEW_STATES else 1)
        return BestPath(torch.from_numpy(path), self.checked_scores(scores + self._offsets))

    def _sum_tables(self, matrix: np.ndarray) -> SumTables:
        in_product = matrix if self.log_entry is None else _with_diagonal(matrix, 0)
        return SumTables(
            tiles=_tiles(in_product),
            stay=_padded(matrix.diagonal()[None]),
            cut=EMISSION_CUT[self.working_dtype],
            floor=_FLOOR[self.working_dtype],
        )

    def _scratch(self, group: slice) -> tuple[np.ndarray | None, np.ndarray, np.ndarray]:
        """A group's tables ``factors``, which is filled, and ``emission`` and ``norm``, which are not."""
        rows = (group.stop - group.start) * self.frames
        factors = None
        log_entry = self._entry_table(group)
        if log_entry is not None:
            factors = _padded_empty(rows, log_entry.shape[1], self._working_type)
            kernels.fill_factors(log_entry, factors)
        return factors, _padded_empty(rows, self.states, self._working_type), np.empty(rows, self._working_type)

    def forward(self) -> Tensor:
        """The log-likelihood (B,)."""
        transitions = self._sum_tables(np.exp(self._log_matrix))
        scores = np.empty(self.batch)
        no_frames = np.empty((0, self.states), self._working_type)

        def job(group: slice) -> None:
            factors, emission, norm = self._scratch(group)
            scores[group] = kernels.forward(*self._group_inputs(group), factors, transitions, emission, no_frames, norm)

        self.for_each_group(job, GROUP)
        return self.checked_scores(scores + self._offsets)

    def _smooth_group(
        self, group: slice, forwards: SumTables, backwards: SumTables, smoothed: np.ndarray, keep_filtered: bool
    ) -> tuple[np.ndarray, _Tables]:
        """Run both passes, and fill ``smoothed`` (G * T, S) with posteriors. Returns the group's scores and tables."""
        filtered = np.empty_like(smoothed) if keep_filtered else smoothed
        factors, emission, norm = self._scratch(group)

        inputs = self._group_inputs(group, spare=filtered)
        scores = kernels.forward(*inputs, factors, forwards, emission, filtered, norm)
        lengths = np.where(np.isfinite(scores), self.lengths[group], 0)
        kernels.backward(lengths, factors, backwards, emission, filtered, norm, smoothed)

        for sequence, length in zip(smoothed.reshape(-1, self.frames, self.states), lengths, strict=True):
            sequence[length:] = 0
        return scores, _Tables(factors, emission, norm, filtered, smoothed)

    def expectations(self, *, entries: bool = False, transitions: bool = False) -> Expectations:
        """Run forward-backward. ``entries`` asks for ``entered``, and ``transitions`` for ``counts``."""
        matrix = np.exp(self._log_matrix)
        forwards = self._sum_tables(matrix)
        backwards = self._sum_tables(matrix.T)
        needs_pairs = entries or transitions

        scores = np.empty(self.batch)
        posterior = np.empty_like(self.log_emission)
        entered = self.zeros(*posterior.shape) if entries else None
        counts = self.zeros(self.batch, self.states, self.states) if transitions else None

        def smooth(group: slice, smoothed: np.ndarray) -> None:
            scores[group], tables = self._smooth_group(group, forwards, backwards, smoothed, needs_pairs)

            for member, sequence in enumerate(range(group.start, group.stop)):
                if needs_pairs and np.isfinite(scores[sequence]):
                    own_tables = tables.rows(member * self.frames, self.lengths[sequence])
                    own_entered = None if entered is None else entered[sequence]
                    own_counts = None if counts is None else counts[sequence]
                    _fill_entries_and_counts(own_tables, matrix, forwards.stay, own_entered, own_counts)

        def job(group: slice) -> None:
            result = posterior[group].reshape(-1, self.states)
            if result.dtype == self._working_type:
                smooth(group, result)
            else:
                widened = np.empty(result.shape, self._working_type)
                smooth(group, widened)
                result[:] = widened  # only now, when the other tables are freed, since for hours of audio each counts

        self.for_each_group(job, GROUP)
        return self.checked_expectations(scores + self._offsets, posterior, entered, [] if counts is None else [counts])
