"""The CUDA back end: one Triton program runs a whole sequence, so a recursion is a single launch."""

from __future__ import annotations

import contextlib
from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from chordnet.hmm.numerics import Mode
from chordnet.hmm.structure import Structure

_TILE_ELEMENTS = 8192


@triton.jit
def sweep_kernel(  # type: ignore[no-untyped-def]
    emission,
    matrix,
    lengths,
    arriving,
    norm,
    scratch,
    frames,
    states,
    MODE: tl.constexpr,
    REVERSE: tl.constexpr,
    WIDTH: tl.constexpr,
    TILE: tl.constexpr,
):
    """MODE is a ``Mode``. The matrix is read ``TILE`` rows at a time, and ``scratch`` holds their scores."""
    sequence = tl.program_id(0).to(tl.int64)
    length = tl.load(lengths + sequence)
    column = tl.arange(0, WIDTH)
    real = column < states
    kind = emission.dtype.element_ty
    nothing: tl.constexpr = 0.0 if MODE == 0 else float("-inf")
    scratch += sequence * WIDTH
    vector = tl.full([WIDTH], 1.0 if MODE == 0 else 0.0, kind)
    step = length * 0
    while step < length:
        frame = sequence * frames + (length - 1 - step if REVERSE else step)
        given = tl.load(emission + frame * states + column, mask=real, other=nothing)
        tl.store(arriving + frame * states + column, vector, mask=real)
        if MODE == 0:
            scores = vector * given
            total = tl.sum(scores, 0)
            scores = scores / tl.where(total == 0, 1.0, total)
        else:
            scores = vector + given
            total = tl.max(scores, 0)
            if MODE == 1:
                top = tl.where(total == nothing, 0.0, total)
                total = top + tl.log(tl.sum(tl.exp(scores - top), 0))
            scores = scores - tl.where(total == nothing, 0.0, total)
        tl.store(norm + frame, total)
        tl.store(scratch + column, scores)
        tl.debug_barrier()
        vector = tl.full([WIDTH], nothing, kind)
        for first in range(0, WIDTH, TILE):
            row = first + tl.arange(0, TILE)
            inside = (row[:, None] < states) & real[None, :]
            tile = tl.load(matrix + row[:, None] * states + column[None, :], mask=inside, other=nothing)
            leaving = tl.load(scratch + row, volatile=True)[:, None]
            if MODE == 0:
                vector += tl.sum(leaving * tile, 0)
            else:
                paths = leaving + tile
                best = tl.maximum(vector, tl.max(paths, 0))
                if MODE == 1:
                    shift = tl.where(best == nothing, 0.0, best)
                    best = shift + tl.log(tl.exp(vector - shift) + tl.sum(tl.exp(paths - shift[None, :]), 0))
                vector = best
        tl.debug_barrier()
        step += 1


@triton.jit
def trace_kernel(  # type: ignore[no-untyped-def]
    emission, into, lengths, arriving, path, frames, states, WIDTH: tl.constexpr
):
    """Walk back through a sweep in max mode. ``into`` is the transposed matrix."""
    sequence = tl.program_id(0).to(tl.int64)
    step = tl.load(lengths + sequence) - 1
    column = tl.arange(0, WIDTH)
    real = column < states
    onward = tl.zeros([WIDTH], emission.dtype.element_ty)
    while step >= 0:
        frame = sequence * frames + step
        scores = tl.load(emission + frame * states + column, mask=real, other=float("-inf"))
        scores += tl.load(arriving + frame * states + column, mask=real, other=0.0)
        state = tl.minimum(tl.argmax(scores + onward, 0), states - 1)
        tl.store(path + frame, state.to(tl.int64))
        onward = tl.load(into + state * states + column, mask=real, other=0.0)
        step -= 1


def block_sizes(states: int) -> dict[str, int]:
    width = max(16, triton.next_power_of_2(states))
    return {"WIDTH": width, "TILE": max(1, min(width, _TILE_ELEMENTS // width))}


def _launch(
    kernel: Any, emission: Tensor, matrix: Tensor, lengths: Tensor | None, *outputs: Tensor, **fixed: Any
) -> None:
    batch, frames, states = emission.shape
    lengths = torch.full((batch,), frames, device=emission.device) if lengths is None else lengths.contiguous()
    with torch.cuda.device(emission.device) if emission.is_cuda else contextlib.nullcontext():
        kernel[(batch,)](emission, matrix.contiguous(), lengths, *outputs, frames, states, **fixed)


def sweep(
    mode: Mode, emission: Tensor, transition: Structure, lengths: Tensor | None, reverse: bool
) -> tuple[Tensor, Tensor]:
    sizes = block_sizes(transition.states)
    arriving, norm = torch.zeros_like(emission), emission.new_ones(emission.shape[:2])
    scratch = emission.new_empty(len(emission), sizes["WIDTH"])
    matrix = (transition.reversed() if reverse else transition).dense()
    _launch(sweep_kernel, emission, matrix, lengths, arriving, norm, scratch, MODE=int(mode), REVERSE=reverse, **sizes)
    return arriving, norm


def best_path(emission: Tensor, transition: Structure, lengths: Tensor | None) -> tuple[Tensor, Tensor]:
    arriving, norm = sweep(Mode.MAX, emission, transition, lengths, False)
    path, width = torch.zeros_like(norm, dtype=torch.long), block_sizes(transition.states)["WIDTH"]
    _launch(trace_kernel, emission, transition.dense().T, lengths, arriving, path, WIDTH=width)
    return path, norm
