"""Triton kernels for sparse transitions, such as left-to-right chains and ``stay_or_switch``.

They read ``ChainTables``, and are otherwise like those of ``triton_dense``. ``MODE`` is 1 or 2, since sparse
transitions are never mixing. ``stacked`` is 1 if each sequence has tables of its own, and otherwise 0.
"""

# mypy: disable-error-code="no-untyped-def"
# Triton reads a kernel's annotations, and takes none but its own.

from __future__ import annotations

import triton
import triton.language as tl

from chordnet.hmm.triton_dense import best_origin, finite, load_entries, load_scores, normalised, plus, total


@triton.jit
def load_row(table, row, states, column):
    """One row of a table of log weights."""
    return tl.load(table + row * states + column, mask=column < states, other=float("-inf"))


@triton.jit
def all_but_each(terms, column, MODE: tl.constexpr):
    """For each state, the total of the other states' ``terms``."""
    is_leader = column == tl.argmax(terms, 0)
    without_leader = total(tl.where(is_leader, float("-inf"), terms), MODE)

    # Only the largest term can be more than half of the total, so any other can be taken away safely.
    everything = total(terms, MODE)
    if MODE == 1:
        share = tl.minimum(tl.exp(terms - finite(everything)), 0.5)
        result = tl.where(is_leader, without_leader, everything + tl.log(1 - share))
    else:
        result = tl.where(is_leader, without_leader, everything)
    return result


@triton.jit
def chain_sweep_kernel(
    emission,
    stay,
    source,
    weight,
    leave,
    enter,
    entry,
    lengths,
    arriving,
    norm,
    scratch,
    frames,
    states,
    entry_width,
    stacked,
    MODE: tl.constexpr,
    REVERSE: tl.constexpr,
    ENTRIES: tl.constexpr,
    WIDTH: tl.constexpr,
    EDGES: tl.constexpr,
    HUBS: tl.constexpr,
):
    """Fill ``arriving`` and ``norm``. The direct edges gather their scores from ``scratch``."""
    sequence = tl.program_id(0).to(tl.int64)
    tables = sequence * stacked
    length = tl.load(lengths + sequence)
    scratch += sequence * WIDTH
    column = tl.arange(0, WIDTH)
    is_state = column < states

    kind = emission.dtype.element_ty
    vector = tl.full([WIDTH], 0.0, kind)

    step = length * 0
    while step < length:
        frame = sequence * frames + (length - 1 - step if REVERSE else step)
        tl.store(arriving + frame * states + column, vector, mask=is_state)
        scores = vector + load_row(emission, frame, states, column)

        frame_norm = total(scores, MODE)
        tl.store(norm + frame, frame_norm)
        scores = normalised(scores, frame_norm, MODE)

        # Backwards, a move pays the entry score of the frame that it leaves.
        leaving = scores
        if ENTRIES and REVERSE:
            leaving = scores + load_entries(entry, frame, entry_width, column, is_state)
        tl.store(scratch + column, leaving)
        tl.debug_barrier()

        moved = tl.full([WIDTH], float("-inf"), kind)
        for edge in range(EDGES):
            row = tables * EDGES + edge
            origin = tl.load(source + row * states + column, mask=is_state, other=0)
            carried = tl.load(scratch + origin, volatile=True) + load_row(weight, row, states, column)
            moved = plus(moved, carried, MODE)
        tl.debug_barrier()

        for hub in range(HUBS):
            row = tables * HUBS + hub
            from_others = all_but_each(leaving + load_row(leave, row, states, column), column, MODE)
            moved = plus(moved, from_others + load_row(enter, row, states, column), MODE)

        step += 1
        if ENTRIES and not REVERSE:
            next_frame = sequence * frames + tl.minimum(step, length - 1)  # after the last, the result is not used
            moved += load_entries(entry, next_frame, entry_width, column, is_state)
        vector = plus(moved, scores + load_row(stay, tables, states, column), MODE)


@triton.jit
def chain_trace_kernel(
    emission,
    stay,
    source,
    weight,
    leave,
    enter,
    entry,
    lengths,
    arriving,
    path,
    frames,
    states,
    entry_width,
    stacked,
    ENTRIES: tl.constexpr,
    WIDTH: tl.constexpr,
    EDGES: tl.constexpr,
    HUBS: tl.constexpr,
):
    """Fill ``path`` by walking back through a sweep in max mode."""
    sequence = tl.program_id(0).to(tl.int64)
    tables = sequence * stacked
    column = tl.arange(0, WIDTH)
    first_frame = sequence * frames
    frame = first_frame + tl.load(lengths + sequence) - 1

    # The minimum keeps a state in range where the scores are NaN.
    state = tl.minimum(tl.argmax(load_scores(emission, arriving, frame, states, column), 0), states - 1)
    tl.store(path + frame, state.to(tl.int64))

    while frame > first_frame:
        # The best weight from each state into this one.
        weights = tl.where(column == state, tl.load(stay + tables * states + state), float("-inf"))
        for edge in range(EDGES):
            place = (tables * EDGES + edge) * states + state
            direct = tl.where(column == tl.load(source + place), tl.load(weight + place), float("-inf"))
            weights = tl.maximum(weights, direct)
        for hub in range(HUBS):
            row = tables * HUBS + hub
            weights = tl.maximum(weights, load_row(leave, row, states, column) + tl.load(enter + row * states + state))

        terms = load_scores(emission, arriving, frame - 1, states, column) + weights
        state = tl.minimum(best_origin(terms, column, state, entry, frame, entry_width, ENTRIES), states - 1)
        frame -= 1
        tl.store(path + frame, state.to(tl.int64))
