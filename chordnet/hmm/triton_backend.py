"""The CUDA back end, which launches one Triton program for each sequence."""

from __future__ import annotations

import contextlib
from typing import Any

import torch
import triton
from torch import Tensor

from chordnet.hmm.entry import DenseSplit
from chordnet.hmm.numerics import Mode
from chordnet.hmm.structure import Dense, Structure
from chordnet.hmm.triton_dense import sweep_kernel, trace_kernel

_TILE_ELEMENTS = 8192


def block_sizes(states: int) -> dict[str, int]:
    """The kernels' ``WIDTH``, which holds the states, and ``TILE``, the rows of a matrix that are read at once."""
    width = max(16, triton.next_power_of_2(states))
    return {"WIDTH": width, "TILE": max(1, min(width, _TILE_ELEMENTS // width))}


def _launch(kernel: Any, emission: Tensor, lengths: Tensor | None, entry: Tensor | None, **arguments: Any) -> None:
    """Run ``kernel`` with the arguments that all kernels share, and its own."""
    batch, frames, states = emission.shape
    if lengths is None:
        lengths = torch.full((batch,), frames, device=emission.device)

    with torch.cuda.device(emission.device) if emission.is_cuda else contextlib.nullcontext():
        kernel[(batch,)](
            emission=emission,
            entry=emission if entry is None else entry,  # never read without ENTRIES
            lengths=lengths.contiguous(),
            frames=frames,
            states=states,
            entry_width=states if entry is None else entry.shape[2],
            ENTRIES=entry is not None,
            WIDTH=block_sizes(states)["WIDTH"],
            **arguments,
        )


def sweep(
    mode: Mode,
    emission: Tensor,
    transition: Structure,
    lengths: Tensor | None,
    reverse: bool,
    entry: Tensor | None = None,
) -> tuple[Tensor, Tensor]:
    """Run one recursion, as ``Backend.sweep`` defines it."""
    arriving = torch.zeros_like(emission)
    norm = emission.new_ones(emission.shape[:2])
    sizes = block_sizes(transition.states)

    matrix = (transition.reversed() if reverse else transition).dense()
    stay = matrix  # never read without entry scores
    if entry is not None:
        split = DenseSplit(Dense(matrix), mode)
        matrix = split.moves.matrix
        stay = split.stay.contiguous()

    _launch(
        sweep_kernel,
        emission,
        lengths,
        entry,
        matrix=matrix.contiguous(),
        stay=stay,
        arriving=arriving,
        norm=norm,
        scratch=emission.new_empty(len(emission), sizes["WIDTH"]),
        MODE=int(mode),
        REVERSE=reverse,
        TILE=sizes["TILE"],
    )
    return arriving, norm


def best_path(
    emission: Tensor, transition: Structure, lengths: Tensor | None, entry: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """Run Viterbi, as ``Backend.best_path`` defines it."""
    arriving, norm = sweep(Mode.MAX, emission, transition, lengths, False, entry)
    path = torch.zeros_like(norm, dtype=torch.long)
    into = transition.dense().T.contiguous()
    _launch(trace_kernel, emission, lengths, entry, into=into, arriving=arriving, path=path)
    return path, norm
