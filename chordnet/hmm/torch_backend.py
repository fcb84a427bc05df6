"""The reference back end: torch operations alone, on any device, with no host synchronisation."""

from __future__ import annotations

import math
from collections.abc import Iterator

import torch
from torch import Tensor
from torch.nn import functional

from chordnet.hmm.numerics import Mode, flipped, logsumexp, widest
from chordnet.hmm.structure import Dense, Structure

_BLOCK_ELEMENTS = 1 << 21
_MAX_CHUNK_ELEMENTS = 1 << 23


def _advance(mode: Mode, arriving: Tensor, emission: Tensor, transition: Structure) -> tuple[Tensor, Tensor]:
    """One frame: the next frame's ``arriving``, and this frame's norm (..., 1)."""
    limits = torch.finfo(emission.dtype)
    if mode == Mode.SCALED:
        scores = arriving * emission
        norm = scores.sum(-1, keepdim=True)
        return transition.step(scores.div_(norm.clamp_min(limits.tiny)), mode), norm
    scores = arriving + emission
    norm = scores.amax(-1, keepdim=True) if mode == Mode.MAX else scores.logsumexp(-1, keepdim=True)
    return transition.step(scores.sub_(norm.clamp_min(limits.min)), mode), norm


def _scaled_scan(first: Tensor, emission: Tensor, matrix: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """``_scan`` in three operations a frame: a column of ones makes the product give the norm too."""
    *leading, frames, states = emission.shape
    by_time = emission.flatten(0, -3).transpose(0, 1)
    arriving, norm = emission.new_empty(frames + 1, *by_time.shape[1:]), emission.new_empty(frames, len(by_time[0]), 1)
    widened, scores = functional.pad(matrix, (0, 1), value=1.0), torch.empty_like(arriving[0])
    # An impossible frame would give 0 / 0. The caller knows of it from the emissions.
    never_zero = functional.pad(torch.zeros_like(matrix[0]), (0, 1), value=torch.finfo(matrix.dtype).tiny)
    vector = arriving[0].copy_(first.flatten(0, -2))
    for start in range(0, frames, 1024):
        block = slice(start, start + 1024)
        products = emission.new_empty(len(by_time[block]), len(scores), states + 1)
        views = (by_time[block], products, products[..., :-1], products[..., -1:], arriving[1:][block])
        for frame, product, carried, total, following in zip(*(view.unbind() for view in views), strict=True):
            torch.addmm(never_zero, torch.mul(vector, frame, out=scores), widened, out=product)
            vector = torch.div(carried, total, out=following)
        norm[block] = products[..., -1:]
    by_row = arriving[:-1].transpose(0, 1).contiguous().view(emission.shape)
    return by_row, norm[..., 0].T.contiguous().view(*leading, frames), vector.view(*leading, states)


def _scan(mode: Mode, first: Tensor, emission: Tensor, transition: Structure) -> tuple[Tensor, Tensor, Tensor]:
    """Run over axis -2. Returns arriving, norm, and what leaves the last frame."""
    if mode == Mode.SCALED:
        return _scaled_scan(first, emission, transition.dense())
    arriving, norm = torch.empty_like(emission), torch.empty_like(emission[..., :1])
    for frame, stored, total in _frames(emission, arriving, norm):
        stored.copy_(first)
        first, value = _advance(mode, first, frame, transition)
        total.copy_(value)
    return arriving, norm[..., 0], first


def _frames(*tensors: Tensor) -> Iterator[tuple[Tensor, ...]]:
    # Unbinding in blocks is faster than indexing, and keeps few views alive.
    for blocks in zip(*(tensor.split(1024, -2) for tensor in tensors), strict=True):
        yield from zip(*(block.unbind(-2) for block in blocks), strict=True)


def _chunks(mode: Mode, emission: Tensor, transition: Structure) -> int:
    """How many chunks of time to run side by side.

    Chunks multiply the arithmetic by S, which pays only while a step costs less than its launch.
    """
    batch, frames, states = emission.shape
    work = batch * states * transition.edges
    affordable = (1 << 15 if emission.device.type == "cpu" else 1 << 22) * (2 if mode == Mode.SCALED else 1)
    memory = batch * states * states if mode == Mode.SCALED else work
    chunks = min(math.isqrt(frames), _MAX_CHUNK_ELEMENTS // memory)
    return chunks if work <= affordable and chunks >= 16 else 1


def _chunk_starts(mode: Mode, emission: Tensor, transition: Structure) -> Tensor:
    """(B, C, S) what arrives at each chunk of ``emission`` (B, C, L, S), up to a constant."""
    batch, chunks, _, states = emission.shape
    wide, scaled = widest(emission.device), mode == Mode.SCALED
    identity = torch.eye(states, dtype=emission.dtype, device=emission.device)
    # Row i follows the recursion as if the chunk began in state i.
    rows, total = (identity if scaled else identity.log()), identity.new_zeros(batch, chunks, states, 1, dtype=wide)
    for (frame,) in _frames(emission):
        rows, norm = _advance(mode, rows, frame[:, :, None], transition)
        total += norm.log() if scaled else norm
    starts = [total.new_zeros(batch, states)]
    for transfer in ((rows.log() if scaled else rows) + total).unbind(1)[:-1]:
        paths = starts[-1][..., None] + transfer
        start = paths.amax(1) if mode == Mode.MAX else logsumexp(paths, 1)
        starts.append(start - start.amax(1, keepdim=True).clamp_min(torch.finfo(wide).min))
    stacked = torch.stack(starts, 1)
    return (stacked.exp() if scaled else stacked).to(emission.dtype)


def _forward(mode: Mode, emission: Tensor, transition: Structure) -> tuple[Tensor, Tensor]:
    batch, frames, states = emission.shape
    neutral, chunks = float(mode == Mode.SCALED), _chunks(mode, emission, transition)
    if chunks == 1:
        return _scan(mode, emission.new_full((batch, states), neutral), emission, transition)[:2]
    emission = functional.pad(emission, (0, 0, 0, -frames % chunks), value=neutral).view(batch, chunks, -1, states)
    arriving, norm, leaving = _scan(mode, _chunk_starts(mode, emission, transition), emission, transition)
    # Each start was scaled to peak at 1; put back the constant that the chunk before it hands on.
    peak = leaving[:, :-1].amax(-1)
    restore = Tensor.mul_ if mode == Mode.SCALED else Tensor.add_
    restore(arriving[:, 1:, 0], peak[..., None])
    restore(norm[:, 1:, 0], peak)
    return arriving.flatten(1, 2)[:, :frames], norm.flatten(1, 2)[:, :frames]


def sweep(
    mode: Mode, emission: Tensor, transition: Structure, lengths: Tensor | None, reverse: bool
) -> tuple[Tensor, Tensor]:
    if not reverse:
        return _forward(mode, emission, transition)
    arriving, norm = _forward(mode, flipped(emission, lengths), transition.reversed())
    return flipped(arriving, lengths), flipped(norm, lengths)


def _trace_by_frame(scores: Tensor, transition: Dense, inside: Tensor, last: Tensor) -> Tensor:
    """Recompute one arg-max a frame on the way back."""
    into = transition.matrix.T.contiguous()
    path, state = torch.empty_like(inside, dtype=torch.long), last
    for frame in range(scores.shape[1] - 1, -1, -1):
        state = torch.where(inside[:, frame], (scores[:, frame] + into.index_select(0, state)).argmax(1), last)
        path[:, frame] = state
    return path


def _trace_by_doubling(scores: Tensor, transition: Structure, inside: Tensor, last: Tensor) -> Tensor:
    """Compose the back-pointers in log2(T) steps."""
    blocks = scores.flatten(0, 1).split(max(1, _BLOCK_ELEMENTS // transition.edges))
    pointers = torch.cat([transition.origins(block) for block in blocks]).view(scores.shape)
    pointers = torch.where(inside[..., None], pointers, last[:, None, None])
    for power in range((scores.shape[1] - 1).bit_length()):
        span = 1 << power
        pointers[:, :-span] = pointers[:, :-span].gather(2, pointers[:, span:])
    return pointers[..., 0]


def best_path(emission: Tensor, transition: Structure, lengths: Tensor | None) -> tuple[Tensor, Tensor]:
    batch, frames, _ = emission.shape
    arriving, norm = _forward(Mode.MAX, emission, transition)
    scores = (arriving + emission).sub_(norm.clamp_min(torch.finfo(norm.dtype).min)[..., None])
    final = torch.full((batch,), frames - 1, device=emission.device) if lengths is None else lengths - 1
    last = scores[torch.arange(batch, device=emission.device), final].argmax(1)
    inside = torch.arange(frames, device=emission.device) < final[:, None]
    if isinstance(transition, Dense) and _chunks(Mode.MAX, emission, transition) == 1:
        return _trace_by_frame(scores, transition, inside, last), norm
    return _trace_by_doubling(scores, transition, inside, last), norm
