"""The CUDA back end, which launches one Triton program for each sequence."""

from __future__ import annotations

import contextlib
from typing import Any

import torch
import triton
from torch import Tensor

from chordnet.hmm.chain_tables import chain_tables
from chordnet.hmm.entry import DenseSplit
from chordnet.hmm.numerics import Mode
from chordnet.hmm.structure import Dense, Staged, Structure
from chordnet.hmm.triton_chain import chain_sweep_kernel, chain_trace_kernel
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


def _matrix_arguments(transition: Dense, mode: Mode, has_entries: bool) -> dict[str, Any]:
    matrix = transition.matrix
    stay = matrix  # never read without entry scores
    if has_entries:
        split = DenseSplit(transition, mode)
        matrix = split.moves.matrix
        stay = split.stay.contiguous()
    return {"matrix": matrix.contiguous(), "stay": stay, "TILE": block_sizes(transition.states)["TILE"]}


def _chain_arguments(transition: Staged, mode: Mode) -> dict[str, Any]:
    tables = chain_tables(transition, mode)
    sizes = {"stacked": int(len(tables.stay) > 1), "EDGES": tables.source.shape[1], "HUBS": tables.leave.shape[1]}
    return tables._asdict() | sizes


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
    scratch = emission.new_empty(len(emission), block_sizes(transition.states)["WIDTH"])
    shared = {"arriving": arriving, "norm": norm, "scratch": scratch, "MODE": int(mode), "REVERSE": reverse}

    if reverse:
        transition = transition.reversed()
    if isinstance(transition, Dense):
        matrix = _matrix_arguments(transition, mode, has_entries=entry is not None)
        _launch(sweep_kernel, emission, lengths, entry, **shared, **matrix)
    else:
        _launch(chain_sweep_kernel, emission, lengths, entry, **shared, **_chain_arguments(transition, mode))
    return arriving, norm


def best_path(
    emission: Tensor, transition: Structure, lengths: Tensor | None, entry: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """Run Viterbi, as ``Backend.best_path`` defines it."""
    arriving, norm = sweep(Mode.MAX, emission, transition, lengths, False, entry)
    path = torch.zeros_like(norm, dtype=torch.long)

    if isinstance(transition, Dense):
        into = transition.matrix.T.contiguous()
        _launch(trace_kernel, emission, lengths, entry, into=into, arriving=arriving, path=path)
    else:
        tables = _chain_arguments(transition, Mode.MAX)
        _launch(chain_trace_kernel, emission, lengths, entry, arriving=arriving, path=path, **tables)
    return path, norm
