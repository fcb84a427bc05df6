"""Triton kernels for a matrix of transitions. One program runs a whole sequence, so a recursion is a single launch.

``MODE`` is a ``Mode``: 0 for scaled sums, 1 for sums in log space and 2 for maxima. ``WIDTH`` is a power of two that
holds the states. With ``ENTRIES``, the diagonal of the matrix is forbidden and ``stay`` holds it, and ``entry`` has
``entry_width`` columns: one for each state, or one for all.
"""

# mypy: disable-error-code="no-untyped-def"
# Triton reads a kernel's annotations, and takes none but its own.

from __future__ import annotations

import triton
import triton.language as tl


@triton.jit
def times(first, second, MODE: tl.constexpr):
    """The product of two scores."""
    return first * second if MODE == 0 else first + second


@triton.jit
def finite(values):
    """Replace -inf by 0, for use as an offset."""
    return tl.where(values == float("-inf"), 0.0, values)


@triton.jit
def log_add(first, second):
    """The sum of two scores in log space."""
    shift = finite(tl.maximum(first, second))
    return shift + tl.log(tl.exp(first - shift) + tl.exp(second - shift))


@triton.jit
def plus(first, second, MODE: tl.constexpr):
    """The sum of two scores."""
    if MODE == 0:
        result = first + second
    elif MODE == 1:
        result = log_add(first, second)
    else:
        result = tl.maximum(first, second)
    return result


@triton.jit
def total(scores, MODE: tl.constexpr):
    """The sum of scores along their first axis."""
    if MODE == 0:
        result = tl.sum(scores, 0)
    elif MODE == 1:
        shift = finite(tl.max(scores, 0))
        result = shift + tl.log(tl.sum(tl.exp(scores - shift), 0))
    else:
        result = tl.max(scores, 0)
    return result


@triton.jit
def normalised(scores, norm, MODE: tl.constexpr):
    """``scores`` divided by their ``norm``, unless no state is possible."""
    return scores / tl.where(norm == 0, 1.0, norm) if MODE == 0 else scores - finite(norm)


@triton.jit
def load_entries(entry, frame, entry_width, state, mask):
    """The entry scores of a row of the batch's frames."""
    return tl.load(entry + frame * entry_width + tl.minimum(state, entry_width - 1), mask=mask, other=0.0)


@triton.jit
def sweep_kernel(
    emission,
    matrix,
    stay,
    entry,
    lengths,
    arriving,
    norm,
    scratch,
    frames,
    states,
    entry_width,
    MODE: tl.constexpr,
    REVERSE: tl.constexpr,
    ENTRIES: tl.constexpr,
    WIDTH: tl.constexpr,
    TILE: tl.constexpr,
):
    """Fill ``arriving`` and ``norm``. The matrix is read ``TILE`` rows at a time, their scores from ``scratch``."""
    sequence = tl.program_id(0).to(tl.int64)
    length = tl.load(lengths + sequence)
    scratch += sequence * WIDTH
    column = tl.arange(0, WIDTH)
    is_state = column < states

    kind = emission.dtype.element_ty
    nothing: tl.constexpr = 0.0 if MODE == 0 else float("-inf")
    vector = tl.full([WIDTH], 1.0 if MODE == 0 else 0.0, kind)

    step = length * 0
    while step < length:
        frame = sequence * frames + (length - 1 - step if REVERSE else step)
        tl.store(arriving + frame * states + column, vector, mask=is_state)
        given = tl.load(emission + frame * states + column, mask=is_state, other=nothing)
        scores = times(vector, given, MODE)

        frame_norm = total(scores, MODE)
        tl.store(norm + frame, frame_norm)
        scores = normalised(scores, frame_norm, MODE)

        # Backwards, a move pays the entry score of the frame that it leaves.
        leaving = scores
        if ENTRIES and REVERSE:
            leaving = times(scores, load_entries(entry, frame, entry_width, column, is_state), MODE)
        tl.store(scratch + column, leaving)
        tl.debug_barrier()

        vector = tl.full([WIDTH], nothing, kind)
        for first in range(0, WIDTH, TILE):
            row = first + tl.arange(0, TILE)
            inside = (row[:, None] < states) & is_state[None, :]
            tile = tl.load(matrix + row[:, None] * states + column[None, :], mask=inside, other=nothing)
            row_scores = tl.load(scratch + row, volatile=True)[:, None]
            vector = plus(vector, total(times(row_scores, tile, MODE), MODE), MODE)
        tl.debug_barrier()

        step += 1
        if ENTRIES:
            if not REVERSE:
                next_frame = sequence * frames + tl.minimum(step, length - 1)  # after the last, the result is not used
                vector = times(vector, load_entries(entry, next_frame, entry_width, column, is_state), MODE)
            stayed = times(scores, tl.load(stay + column, mask=is_state, other=nothing), MODE)
            vector = plus(vector, stayed, MODE)


@triton.jit
def best_origin(terms, column, state, entry, next_frame, entry_width, ENTRIES: tl.constexpr):
    """The best state before ``state``, given each one's score and weight into it as ``terms``. A stay wins a tie."""
    if ENTRIES:
        moves = tl.where(column == state, float("-inf"), terms)
        moved = tl.max(moves, 0) + tl.load(entry + next_frame * entry_width + tl.minimum(state, entry_width - 1))
        stayed = tl.max(tl.where(column == state, terms, float("-inf")), 0)
        origin = tl.where(stayed >= moved, state, tl.argmax(moves, 0))
    else:
        origin = tl.argmax(terms, 0)
    return origin


@triton.jit
def load_scores(emission, arriving, frame, states, column):
    """The best score up to each state of a frame, after a sweep in max mode."""
    scores = tl.load(emission + frame * states + column, mask=column < states, other=float("-inf"))
    return scores + tl.load(arriving + frame * states + column, mask=column < states, other=0.0)


@triton.jit
def trace_kernel(
    emission,
    into,
    entry,
    lengths,
    arriving,
    path,
    frames,
    states,
    entry_width,
    ENTRIES: tl.constexpr,
    WIDTH: tl.constexpr,
):
    """Fill ``path`` by walking back through a sweep in max mode. ``into`` is the whole matrix, transposed."""
    sequence = tl.program_id(0).to(tl.int64)
    column = tl.arange(0, WIDTH)
    first_frame = sequence * frames
    frame = first_frame + tl.load(lengths + sequence) - 1

    # The minimum keeps a state in range where the scores are NaN.
    state = tl.minimum(tl.argmax(load_scores(emission, arriving, frame, states, column), 0), states - 1)
    tl.store(path + frame, state.to(tl.int64))

    while frame > first_frame:
        weights = tl.load(into + state * states + column, mask=column < states, other=0.0)
        terms = load_scores(emission, arriving, frame - 1, states, column) + weights
        state = tl.minimum(best_origin(terms, column, state, entry, frame, entry_width, ENTRIES), states - 1)
        frame -= 1
        tl.store(path + frame, state.to(tl.int64))
