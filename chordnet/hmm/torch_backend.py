"""The reference back end: torch operations alone, on any device, with no host synchronisation.

``backends.Backend`` defines the results. A few long sequences with few states are cut into chunks of time that run
side by side, which is a parallel scan.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from chordnet.hmm.entry import DenseSplit, Stepper, times
from chordnet.hmm.numerics import NEG_INF, Mode, flipped, last_frames, logsumexp, real_frames, widest
from chordnet.hmm.structure import Dense, Structure

_BLOCK_ELEMENTS = 1 << 21
_MAX_CHUNK_ELEMENTS = 1 << 23
_BLOCK_FRAMES = 1024


class _Scan(NamedTuple):
    arriving: Tensor  # (..., T, S)
    norm: Tensor  # (..., T)
    leaving: Tensor  # (..., S) what would arrive at one more frame


def _frames(values: Tensor) -> Iterator[Tensor]:
    """Views of the frames of ``values`` (..., T, S). Unbinding in blocks is fast, and keeps few views alive."""
    for block in values.split(_BLOCK_FRAMES, -2):
        yield from block.unbind(-2)


def _frames_with_entries(emission: Tensor, entry: Tensor | None) -> Iterator[tuple[Tensor, Tensor | None]]:
    entries = [None] * emission.shape[-2] if entry is None else _frames(entry)
    return zip(_frames(emission), entries, strict=True)


def _advance(step: Stepper, arriving: Tensor, emission: Tensor, entry: Tensor | None) -> tuple[Tensor, Tensor]:
    """Take in one frame (..., S). Returns what arrives at the next, and this frame's norm (..., 1)."""
    limits = torch.finfo(emission.dtype)
    scores = times(arriving, emission, step.mode)

    if step.mode == Mode.SCALED:
        norm = scores.sum(-1, keepdim=True)
        scores.div_(norm.clamp_min(limits.tiny))
    else:
        norm = scores.amax(-1, keepdim=True) if step.mode == Mode.MAX else scores.logsumexp(-1, keepdim=True)
        scores.sub_(norm.clamp_min(limits.min))
    return step(scores, entry), norm


def _scaled_scan(matrix: Tensor, first: Tensor, emission: Tensor) -> _Scan:
    """``_scan`` in three operations a frame: a column of ones makes the matrix product give the norm too."""
    *leading, frames, states = emission.shape
    by_time = emission.flatten(0, -3).transpose(0, 1)
    rows = by_time.shape[1]

    widened = functional.pad(matrix, (0, 1), value=1.0)
    # An impossible frame would give 0 / 0. The caller knows of it from the emissions.
    never_zero = functional.pad(torch.zeros_like(matrix[0]), (0, 1), value=torch.finfo(matrix.dtype).tiny)

    arriving = emission.new_empty(frames + 1, rows, states)
    norm = emission.new_empty(frames, rows, 1)
    scores = emission.new_empty(rows, states)
    vector = arriving[0].copy_(first.flatten(0, -2))

    for start in range(0, frames, _BLOCK_FRAMES):
        block = slice(start, start + _BLOCK_FRAMES)
        products = emission.new_empty(len(by_time[block]), rows, states + 1)
        views = (by_time[block], products, products[..., :-1], products[..., -1:], arriving[1:][block])

        for frame, product, carried, total, following in zip(*(view.unbind() for view in views), strict=True):
            torch.mul(vector, frame, out=scores)
            torch.addmm(never_zero, scores, widened, out=product)
            vector = torch.div(carried, total, out=following)
        norm[block] = products[..., -1:]

    return _Scan(
        arriving=arriving[:-1].transpose(0, 1).contiguous().view(emission.shape),
        norm=norm[..., 0].T.contiguous().view(*leading, frames),
        leaving=vector.view(*leading, states),
    )


def _scan(step: Stepper, first: Tensor, emission: Tensor, entry: Tensor | None) -> _Scan:
    """Run the recursion over the frames of ``emission`` (..., T, S), at the first of which ``first`` arrives."""
    if step.mode == Mode.SCALED and entry is None:
        return _scaled_scan(step.transition.dense(), first, emission)

    arriving = torch.empty_like(emission)
    norm = torch.empty_like(emission[..., :1])
    given = _frames_with_entries(emission, entry)

    vector = first
    for (frame, frame_entry), arriving_row, norm_row in zip(given, _frames(arriving), _frames(norm), strict=True):
        arriving_row.copy_(vector)
        vector, total = _advance(step, vector, frame, frame_entry)
        norm_row.copy_(total)
    return _Scan(arriving, norm[..., 0], vector)


def _chunks(mode: Mode, emission: Tensor, transition: Structure) -> int:
    """How many chunks of time to run side by side.

    Chunks multiply the arithmetic by S, which pays only while a step costs less than its launch.
    """
    batch, frames, states = emission.shape
    work = batch * states * transition.edges
    affordable = 1 << 15 if emission.device.type == "cpu" else 1 << 22
    memory = work
    if mode == Mode.SCALED:  # a matrix product is faster, and stores no terms
        affordable *= 2
        memory = batch * states * states

    chunks = min(math.isqrt(frames), _MAX_CHUNK_ELEMENTS // memory)
    return chunks if work <= affordable and chunks >= 16 else 1


def _chunk_transfers(step: Stepper, emission: Tensor, entry: Tensor | None) -> Tensor:
    """(B, C, S, S) the log score of crossing each chunk of ``emission`` (B, C, L, S), [from, to]."""
    batch, chunks, _, states = emission.shape
    is_scaled = step.mode == Mode.SCALED

    # Row i follows the recursion as if the chunk began in state i.
    identity = torch.eye(states, dtype=emission.dtype, device=emission.device)
    rows = identity if is_scaled else identity.log()
    log_scale = identity.new_zeros(batch, chunks, states, 1, dtype=widest(emission.device))

    entry_for_rows = None if entry is None else entry[:, :, None]
    for frame, frame_entry in _frames_with_entries(emission[:, :, None], entry_for_rows):
        rows, norm = _advance(step, rows, frame, frame_entry)
        log_scale += norm.log() if is_scaled else norm
    return (rows.log() if is_scaled else rows) + log_scale


def _chunk_starts(mode: Mode, transfers: Tensor) -> Tensor:
    """(B, C, S) what arrives at each chunk, scaled to peak at 1, in the arithmetic of ``mode``."""
    lowest = torch.finfo(transfers.dtype).min
    starts = [torch.zeros_like(transfers[:, 0, 0])]
    for transfer in transfers.unbind(1)[:-1]:
        terms = starts[-1][..., None] + transfer
        start = terms.amax(1) if mode == Mode.MAX else logsumexp(terms, 1)
        starts.append(start - start.amax(1, keepdim=True).clamp_min(lowest))

    log_starts = torch.stack(starts, 1)
    return log_starts.exp() if mode == Mode.SCALED else log_starts


def _run(step: Stepper, emission: Tensor, entry: Tensor | None) -> tuple[Tensor, Tensor]:
    """A sweep over frames (B, T, S) that are in the order of the steps, as their entry scores are."""
    batch, frames, states = emission.shape
    neutral = 1.0 if step.mode == Mode.SCALED else 0.0
    chunks = _chunks(step.mode, emission, step.transition)
    if chunks == 1:
        arriving, norm, _ = _scan(step, emission.new_full((batch, states), neutral), emission, entry)
        return arriving, norm

    def in_chunks(values: Tensor) -> Tensor:
        return functional.pad(values, (0, 0, 0, -frames % chunks), value=neutral).unflatten(1, (chunks, -1))

    emission = in_chunks(emission)
    entry = None if entry is None else in_chunks(entry)
    starts = _chunk_starts(step.mode, _chunk_transfers(step, emission, entry))
    arriving, norm, leaving = _scan(step, starts.to(emission.dtype), emission, entry)

    # Each start was scaled to peak at 1. Put back the constant that the chunk before it hands on.
    peak = leaving[:, :-1].amax(-1)
    arriving[:, 1:, 0] = times(arriving[:, 1:, 0], peak[..., None], step.mode)
    norm[:, 1:, 0] = times(norm[:, 1:, 0], peak, step.mode)
    return arriving.flatten(1, 2)[:, :frames], norm.flatten(1, 2)[:, :frames]


def sweep(
    mode: Mode,
    emission: Tensor,
    transition: Structure,
    lengths: Tensor | None,
    reverse: bool,
    entry: Tensor | None = None,
) -> tuple[Tensor, Tensor]:
    """Run one recursion, as ``Backend.sweep`` defines it."""
    step = Stepper(transition, mode, backwards=reverse)
    entry = step.in_step_order(entry, lengths)
    if not reverse:
        return _run(step, emission, entry)

    arriving, norm = _run(step, flipped(emission, lengths), entry)
    return flipped(arriving, lengths), flipped(norm, lengths)


def _weights_into(backwards: Structure, state: Tensor, like: Tensor) -> Tensor:
    """(B, S) the best log weight from each state into ``state`` (B, 1), by the reversed transitions."""
    if isinstance(backwards, Dense):
        return backwards.matrix.index_select(0, state[:, 0])
    only_that_state = torch.full_like(like, NEG_INF).scatter_(1, state, 0)
    return backwards.step(only_that_state, Mode.MAX)


def _best_origin(terms: Tensor, state: Tensor, entry: Tensor | None) -> Tensor:
    """(B, 1) the best state before ``state`` (B, 1), given each one's score and weight into it, as ``terms`` (B, S)."""
    if entry is None:
        return terms.argmax(1, keepdim=True)

    best_move, origin = terms.scatter(1, state, NEG_INF).max(1, keepdim=True)
    moved = best_move + entry.expand_as(terms).gather(1, state)
    return torch.where(terms.gather(1, state) >= moved, state, origin)


def _trace_by_frame(scores: Tensor, step: Stepper, entry: Tensor | None, goes_on: Tensor, last: Tensor) -> Tensor:
    """Find the path (B, T) by recomputing one arg-max a frame on the way back."""
    backwards = step.transition.reversed()
    if isinstance(backwards, Dense):
        backwards = Dense(backwards.matrix.contiguous())

    path = torch.empty_like(goes_on, dtype=torch.long)
    last = last[:, None]
    state = last
    for frame in reversed(range(scores.shape[1])):
        frame_scores = scores[:, frame]
        terms = frame_scores + _weights_into(backwards, state, frame_scores)
        origin = _best_origin(terms, state, None if entry is None else entry[:, frame])
        state = torch.where(goes_on[:, frame, None], origin, last)
        path[:, frame, None] = state
    return path


def _back_pointers(scores: Tensor, step: Stepper, entry: Tensor | None) -> Tensor:
    """(B, T, S) for each state of the next frame, the best state of this one. Entry scores need a matrix."""
    if entry is None:
        return step.transition.origins(scores)

    assert isinstance(step.split, DenseSplit)
    moved, origins = (scores[..., None] + step.split.moves.matrix).max(-2)
    itself = torch.arange(scores.shape[2], device=scores.device)
    return torch.where(step.stayed(scores) >= moved + entry, itself, origins)


def _trace_by_doubling(scores: Tensor, step: Stepper, entry: Tensor | None, goes_on: Tensor, last: Tensor) -> Tensor:
    """Find the path (B, T) by composing the back-pointers in log2(T) steps."""
    batch, frames, _ = scores.shape
    block_frames = max(1, _BLOCK_ELEMENTS // (batch * step.transition.edges))

    blocks = []
    for start in range(0, frames, block_frames):
        block = slice(start, start + block_frames)
        blocks.append(_back_pointers(scores[:, block], step, None if entry is None else entry[:, block]))
    pointers = torch.where(goes_on[..., None], torch.cat(blocks, 1), last[:, None, None])

    for power in range((frames - 1).bit_length()):
        span = 1 << power
        pointers[:, :-span] = pointers[:, :-span].gather(2, pointers[:, span:])
    return pointers[..., 0]


def best_path(
    emission: Tensor, transition: Structure, lengths: Tensor | None, entry: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """Run Viterbi, as ``Backend.best_path`` defines it."""
    step = Stepper(transition, Mode.MAX)
    entry = step.in_step_order(entry, lengths)
    arriving, norm = _run(step, emission, entry)
    scores = (arriving + emission).sub_(norm.clamp_min(torch.finfo(norm.dtype).min)[..., None])

    last_state = last_frames(scores, lengths).argmax(1)
    goes_on = functional.pad(real_frames(emission, lengths)[:, 1:], (0, 1))  # whether another frame follows

    # Back-pointers repeat the sweep's arithmetic. They pay where launches cost more, or where a matrix is lacking.
    is_chunked = _chunks(Mode.MAX, emission, transition) > 1
    by_doubling = is_chunked if isinstance(transition, Dense) else entry is None
    trace = _trace_by_doubling if by_doubling else _trace_by_frame
    return trace(scores, step, entry, goes_on, last_state), norm
