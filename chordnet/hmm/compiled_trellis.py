"""What the trellises of the numba back end share: their inputs as arrays, and work on several threads."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from chordnet.hmm.numerics import result_type
from chordnet.hmm.parallel import on_threads
from chordnet.hmm.structure import Dense
from chordnet.hmm.trellis import BaseTrellis, Expectations, TrellisOptions, raise_for_invalid

_WORTH_A_THREAD = 1 << 22  # edges times frames


def lengths_array(lengths: Tensor | None, batch: int, frames: int) -> np.ndarray:
    """(B,) the number of frames in each sequence."""
    return np.full(batch, frames, np.int64) if lengths is None else lengths.contiguous().numpy()


def for_each_group(job: Callable[[slice], None], batch: int, size: int, work: int) -> None:
    """Call ``job`` for each slice of ``size`` sequences, on as many of torch's threads as the ``work`` is worth.

    ``work`` counts the edges of all the frames of the batch. The kernels release the GIL.
    """
    groups = [slice(first, min(first + size, batch)) for first in range(0, batch, size)]
    pending = iter(groups)

    def take_groups() -> None:
        for group in pending:
            job(group)

    on_threads(take_groups, min(len(groups), torch.get_num_threads(), work // _WORTH_A_THREAD))


def as_array(values: Tensor) -> np.ndarray:
    """``values`` in float32 or float64, sharing their memory if they can."""
    return values.detach().to(result_type(values)).numpy()


def _for_each_sequence(scores: Tensor | None, batch: int, states: int) -> np.ndarray:
    rows = np.zeros((batch, states))
    if scores is not None:
        rows[:] = as_array(scores)
    return rows


class CompiledTrellis(BaseTrellis):
    """A trellis whose kernels go from the log emissions straight to the results, a few sequences at a time.

    Attributes:
        log_emission: (B, T, S) in the type of the results.
        log_initial: (B, S) in float64.
        log_final: (B, S) in float64, and 0 if there are none.
        log_entry: (B, T, S) or (B, T, 1), if there are any.
        lengths: (B,).
        is_invalid: (B,) whether a sequence's other inputs have NaN or +inf. The kernels look at its emissions.
    """

    def __init__(
        self, log_emission: Tensor, log_initial: Tensor, settings: TrellisOptions, *, best: bool = False
    ) -> None:
        super().__init__(log_emission, log_initial, settings, best=best)
        self.batch, self.frames, self.states = log_emission.shape

        self.log_emission = np.ascontiguousarray(as_array(log_emission))
        self.log_initial = _for_each_sequence(log_initial, self.batch, self.states)
        self.log_final = _for_each_sequence(settings.final, self.batch, self.states)
        self.log_entry = None if settings.entry is None else as_array(settings.entry)
        self.lengths = lengths_array(settings.lengths, self.batch, self.frames)
        self.is_invalid = self._has_nan_or_infinity()

    def _has_nan_or_infinity(self) -> np.ndarray:
        highest = np.maximum(self.log_initial, self.log_final).max(1)
        if self.log_entry is not None:
            highest = np.maximum(highest, self.log_entry.max((1, 2)))

        edge_axis = None if isinstance(self.settings.transition, Dense) else -1
        for weights in self.settings.transition.weights:
            highest = np.maximum(highest, as_array(weights).max(edge_axis))
        return ~(highest < np.inf)

    def for_each_group(self, job: Callable[[slice], None], size: int) -> None:
        """Call ``job`` for each slice of ``size`` sequences."""
        for_each_group(job, self.batch, size, self.batch * self.frames * self.settings.transition.edges)

    def zeros(self, *shape: int) -> np.ndarray:
        """An array for a result."""
        return np.zeros(shape, self.log_emission.dtype)

    def checked_scores(self, scores: np.ndarray) -> Tensor:
        """The kernels' ``scores`` (B,) as a result. A NaN among them is an error, unless checks are off."""
        scores = np.where(self.is_invalid, np.nan, scores)
        if self.settings.check and np.isnan(scores).any():
            raise_for_invalid(torch.from_numpy(self.log_emission), torch.from_numpy(self.log_initial), self.settings)
        return torch.from_numpy(scores.astype(self.log_emission.dtype))

    def checked_expectations(
        self, scores: np.ndarray, posterior: np.ndarray, entered: np.ndarray | None, counts: list[np.ndarray]
    ) -> Expectations:
        """The kernels' arrays as a result. A sequence whose score is NaN has its expectations overwritten by NaN."""
        log_likelihood = self.checked_scores(scores)
        for sequence in np.flatnonzero(np.isnan(log_likelihood.numpy())):
            posterior[sequence, : self.lengths[sequence]] = np.nan
            if entered is not None:
                entered[sequence, : self.lengths[sequence]] = np.nan
            for count in counts:
                count[sequence] = np.nan

        return Expectations(
            log_likelihood=log_likelihood,
            posterior=torch.from_numpy(posterior),
            entered=None if entered is None else torch.from_numpy(entered),
            counts=[torch.from_numpy(count) for count in counts],
        )
