"""Compiled recursions under mixing transitions, from log emissions to the results.

Sums run for a group of up to ``GROUP`` sequences (G, T, S) in step, so that each row of the matrix is read once for
all of them. Viterbi skips most rows anyway, but each of its frames waits for the last, and a group fills those waits.

A padded row has W columns, which is S rounded up to whole vectors. A table of frames has G * T rows, and holds frame
``t`` of a group's ``member`` in row ``member * T + t``. Where all the states share a frame's entry score, the tables of
entry scores and of their factors are only one vector wide.

Numba compiles each kernel once with entry scores and once with None in their place, and leaves out the branches
that do not apply.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray

from chordnet.compiled import compiled
from chordnet.hmm import vectors
from chordnet.hmm.vectors import LANES, at_least, filled, load, load_part, maximum, store, store_part, trailing_zeros

kernel = compiled(error_model="numpy")
inlined = compiled(error_model="numpy", inline="always")

GROUP = 4
FEW_STATES = 32  # up to so many, Viterbi is faster taking every row of the matrix than choosing some

_FAR_BELOW = -1e4  # under mixing transitions, as good as forbidden
_BLOCK_FRAMES = 128  # so many frames of one vector's width stay in the first-level cache
_ONE = np.uint64(1)


class SumTables(NamedTuple):
    """The transitions as probabilities, for sums.

    Attributes:
        tiles: (W / LANES * S, LANES) the matrix in tiles. Row ``tile * S + i`` holds ``LANES`` columns of the matrix's
            row ``i``. With entry scores, its diagonal is 0.
        stay: (1, W) the diagonal.
        cut: The nats below its frame's peak at which an emission counts as 0.
        floor: The share of a frame's total below which a state is left out.
    """

    tiles: ndarray
    stay: ndarray
    cut: float
    floor: float


class MaxTables(NamedTuple):
    """The transitions as logarithms, for Viterbi.

    Attributes:
        tiles: The matrix in tiles, as in ``SumTables``. With entry scores, its diagonal is -inf.
        into: (S, W) the same matrix, transposed.
        stay: (1, W) the diagonal.
        best_move: (1, W) the best way to leave each state.
        worst: (S,) the lowest entry of each row.
    """

    tiles: ndarray
    into: ndarray
    stay: ndarray
    best_move: ndarray
    worst: ndarray


# Frames


@kernel
def _edge_frame(log_emission: ndarray, t: int, log_initial: ndarray, log_final: ndarray) -> tuple[ndarray, float]:
    """The first or last frame of a sequence (T, S), with the initial and final scores added in full precision.

    Returns that frame (1, S) less its peak, and the peak.
    """
    frames, states = log_emission.shape
    scores = np.empty(states)
    top = -np.inf
    for state in range(states):
        scores[state] = log_emission[t, state]
        scores[state] += log_initial[state] if t == 0 else 0.0
        scores[state] += log_final[state] if t == frames - 1 else 0.0
        top = max(top, scores[state])

    shifted = np.empty((1, states), log_emission.dtype)
    for state in range(states):
        shifted[0, state] = scores[state] - (top if top > -np.inf else 0.0)
    return shifted, top


@inlined
def _peak(log_emission: ndarray, t: int) -> tuple[Any, Any]:
    """A frame's highest value, and what to take away from the frame: the same, unless all is forbidden."""
    tops = filled(log_emission, -np.inf)
    for column in range(0, log_emission.shape[1], LANES):
        tops = maximum(tops, load_part(log_emission, t, column, -np.inf))

    top = vectors.peak(tops)
    return top, top if top > -np.inf else log_emission.dtype.type(0)


@inlined
def _note_lanes(mask: Any, column: int, chosen: ndarray, count: int) -> int:
    """Append the states whose bits are set to the first ``count`` of ``chosen``. Returns the new count."""
    while mask:
        chosen[count] = column + np.int64(trailing_zeros(mask))
        count += 1
        mask &= mask - _ONE
    return count


@inlined
def _entry_column(table: ndarray, column: int) -> int:
    """Where a table of entry scores, or of their factors, holds the vector of states that begins at ``column``."""
    return column if table.shape[1] > LANES else 0


# Sums


@kernel
def _exponentials(log_emission: ndarray, cut: float, emission: ndarray) -> float:
    """Fill ``emission`` with each frame's probabilities, scaled to peak at 1. Returns the log of all the scales."""
    offset = 0.0
    for t in range(len(log_emission)):
        top, shift = _peak(log_emission, t)
        offset += top
        for column in range(0, emission.shape[1], LANES):
            shifted = load_part(log_emission, t, column, -np.inf) - shift
            store_part(emission, t, column, vectors.exp_above(shifted, cut))
    return offset


@kernel
def _fill_emissions(
    log_emission: ndarray, log_initial: ndarray, log_final: ndarray, cut: float, emission: ndarray
) -> float:
    """``_exponentials`` of a whole sequence (T, S), with its initial and final scores."""
    last = len(log_emission) - 1
    offset = _exponentials(log_emission[1:last], cut, emission[1:])
    for t in range(0, last + 1, max(last, 1)):
        frame, top = _edge_frame(log_emission, t, log_initial, log_final)
        offset += top + _exponentials(frame, cut, emission[t:])
    return offset


@kernel
def fill_factors(log_entry: ndarray, factors: ndarray) -> None:
    """Fill the padded table ``factors`` with the exponentials of the table ``log_entry``."""
    for row in range(len(log_entry)):
        for column in range(0, factors.shape[1], LANES):
            store(factors, row, column, vectors.exp_above(load_part(log_entry, row, column, 0), -np.inf))


@inlined
def _product(scores: ndarray, floor: float, tiles: ndarray, chosen: ndarray, result: ndarray) -> None:
    """result = scores @ matrix, for a whole group (GROUP, W). States below the floor in all rows are left out."""
    width = scores.shape[1]
    states = len(tiles) // (width // LANES)

    count = 0
    for column in range(0, width, LANES):
        top = maximum(load(scores, 0, column), load(scores, 1, column))
        top = maximum(top, maximum(load(scores, 2, column), load(scores, 3, column)))
        count = _note_lanes(at_least(top, floor), column, chosen, count)

    for column in range(0, width, LANES):
        tile = column // LANES * states
        first = second = third = fourth = filled(tiles, 0)
        for index in range(count):
            state = chosen[index]
            row = load(tiles, tile + state, 0)
            first += row * scores[0, state]
            second += row * scores[1, state]
            third += row * scores[2, state]
            fourth += row * scores[3, state]

        store(result, 0, column, first)
        store(result, 1, column, second)
        store(result, 2, column, third)
        store(result, 3, column, fourth)


@inlined
def _weigh(arriving: ndarray, member: int, table: ndarray, row: int, scores: ndarray) -> Any:
    """scores[member] = arriving[member] * table[row]. Returns their sum."""
    sums = filled(table, 0)
    for column in range(0, scores.shape[1], LANES):
        score = load(arriving, member, column) * load_part(table, row, column, 0)
        store(scores, member, column, score)
        sums += score
    return vectors.total(sums)


@inlined
def _store_scaled(scores: ndarray, member: int, scale: Any, table: ndarray, row: int) -> None:
    """table[row] = scores[member] * scale."""
    for column in range(0, scores.shape[1], LANES):
        store_part(table, row, column, load(scores, member, column) * scale)


@inlined
def _normalise(scores: ndarray, member: int, inverse: Any, floor: float) -> None:
    """Scale a row of ``scores``. What falls below the floor cannot change a sum, and would be a slow denormal."""
    for column in range(0, scores.shape[1], LANES):
        store(scores, member, column, vectors.zero_below(load(scores, member, column) * inverse, floor))


@inlined
def _inverse(total: Any, like: ndarray) -> Any:
    return like.dtype.type(1) / total if total > 0 else total


@kernel
def forward(
    log_emission: ndarray,
    lengths: ndarray,
    log_initial: ndarray,
    log_final: ndarray,
    factors: ndarray | None,
    tables: SumTables,
    emission: ndarray,
    filtered: ndarray,
    norm: ndarray,
) -> ndarray:
    """The log-likelihoods (G,) of a group, which are NaN where the scores have NaN or +inf.

    Args:
        log_emission: (G, T, S).
        lengths: (G,).
        log_initial: (G, S) in float64.
        log_final: (G, S) in float64.
        factors: The table of the exponentials of the entry scores, if there are any.
        tables: The transitions.
        emission: (G * T, W) is filled with each frame's probabilities, scaled to peak at 1.
        filtered: (G * T, S), unless it has no rows, is filled with the state distribution given the frames so far. It
            may share its memory with ``log_emission``.
        norm: (G * T,) is filled with what each frame was divided by to get that distribution.
    """
    members, frames, _ = log_emission.shape
    tiles, stay, cut, floor = tables
    width = emission.shape[1]

    offsets = np.empty(members)
    for member in range(members):
        sequence = log_emission[member, : lengths[member]]
        own_rows = emission[member * frames :]
        offsets[member] = _fill_emissions(sequence, log_initial[member], log_final[member], cut, own_rows)

    arriving = np.ones((GROUP, width), emission.dtype)
    scores = np.zeros((GROUP, width), emission.dtype)
    chosen = np.zeros(width, np.uint32)
    products = np.ones(members)

    for t in range(frames):
        for member in range(members):
            if t >= lengths[member]:
                continue
            row = member * frames + t

            if factors is not None:
                for column in range(0, width if t > 0 else 0, LANES):
                    moved = load(arriving, member, column) * load(factors, row, _entry_column(factors, column))
                    store(arriving, member, column, moved + load(scores, member, column) * load(stay, 0, column))

            total = _weigh(arriving, member, emission, row, scores)
            norm[row] = total
            inverse = _inverse(total, emission)
            if len(filtered):
                _store_scaled(scores, member, inverse, filtered, row)
            _normalise(scores, member, inverse, floor)

            # A logarithm in every frame would take as long as the rest.
            products[member] *= total
            if not 1e-200 < products[member] < 1e200:
                offsets[member] += np.log(products[member])
                products[member] = 1.0

        _product(scores, floor, tiles, chosen, arriving)

    for member in range(members):
        offsets[member] += np.log(products[member])
    return offsets


@kernel
def backward(
    lengths: ndarray,
    factors: ndarray | None,
    tables: SumTables,
    emission: ndarray,
    filtered: ndarray,
    norm: ndarray,
    posterior: ndarray,
) -> None:
    """Fill the table ``posterior`` (G * T, S), which may be ``filtered`` itself, after ``forward``.

    ``tables`` hold the transposed matrix. ``emission`` is overwritten with the onward scores: a step from state i to
    state j at frame t has the probability ``filtered[t - 1, i] * transition[i, j] * onward[t, j]``.
    """
    members = len(lengths)
    frames = len(emission) // members
    tiles, stay, _, floor = tables
    width = emission.shape[1]

    future = np.ones((GROUP, width), emission.dtype)
    scores = np.zeros((GROUP, width), emission.dtype)
    stayed = np.zeros((GROUP, width), emission.dtype)
    chosen = np.zeros(width, np.uint32)

    for t in range(frames - 1, -1, -1):
        for member in range(members):
            if t >= lengths[member]:
                continue
            row = member * frames + t

            if t == lengths[member] - 1:
                future[member] = 1
            elif factors is not None:
                for column in range(0, width, LANES):
                    store(future, member, column, load(future, member, column) + load(stayed, member, column))

            scale = _inverse(_weigh(future, member, filtered, row, scores), emission)
            _store_scaled(scores, member, scale, posterior, row)

            total = _weigh(future, member, emission, row, scores)
            _store_scaled(scores, member, scale / norm[row], emission, row)
            _normalise(scores, member, _inverse(total, emission), floor)

            if factors is not None:
                for column in range(0, width, LANES):
                    score = load(scores, member, column)
                    store(stayed, member, column, score * load(stay, 0, column))
                    store(scores, member, column, score * load(factors, row, _entry_column(factors, column)))

        _product(scores, floor, tiles, chosen, future)


@kernel
def split_onward(
    filtered: ndarray, posterior: ndarray, factors: ndarray, stay: ndarray, onward: ndarray, entered: ndarray
) -> ndarray:
    """Tell the stays from the moves in one sequence with entry scores. Its tables have a row for each of its frames.

    This fills ``entered`` (T, S), and multiplies ``onward`` by the ``factors`` that a move pays. It returns the
    expected number of stays (1, W) in each state.
    """
    stays = np.zeros_like(stay)
    for t in range(1, len(onward)):
        for column in range(0, onward.shape[1], LANES):
            after = load(onward, t, column)
            stayed = load_part(filtered, t - 1, column, 0) * load(stay, 0, column) * after
            store(stays, 0, column, load(stays, 0, column) + stayed)
            store_part(entered, t, column, maximum(load_part(posterior, t, column, 0) - stayed, 0))
            store(onward, t, column, after * load(factors, t, _entry_column(factors, column)))
    return stays


@kernel
def pair_sums(before: ndarray, after: ndarray) -> ndarray:
    """``before.T @ after``, from (N, S) and (N, W) to (W, W). The rows past S hold nothing of use."""
    frames, states = before.shape
    width = after.shape[1]
    sums = np.zeros((width, width), after.dtype)
    last = np.uint64(states - 1)

    for start in range(0, frames, _BLOCK_FRAMES):
        block = before[start : start + _BLOCK_FRAMES]
        for column in range(0, width, LANES):
            for state in range(0, states, 4):
                i = np.uint64(state)
                j = min(np.uint64(state + 1), last)
                k = min(np.uint64(state + 2), last)
                m = min(np.uint64(state + 3), last)

                first = second = third = fourth = filled(after, 0)
                for t in range(len(block)):
                    row = load(after, start + t, column)
                    first += row * block[t, i]
                    second += row * block[t, j]
                    third += row * block[t, k]
                    fourth += row * block[t, m]

                store(sums, state, column, load(sums, state, column) + first)
                store(sums, state + 1, column, load(sums, state + 1, column) + second)
                store(sums, state + 2, column, load(sums, state + 2, column) + third)
                store(sums, state + 3, column, load(sums, state + 3, column) + fourth)
    return sums


# Viterbi


@kernel
def _shifted(log_emission: ndarray, scores: ndarray) -> float:
    """Fill the padded ``scores`` with each frame less its peak. Returns the peaks' sum; NaN for NaN or +inf."""
    offset = 0.0
    sum_of_all = filled(scores, 0)  # finite, unless a value is NaN
    for t in range(len(log_emission)):
        top, shift = _peak(log_emission, t)
        offset += top
        for column in range(0, scores.shape[1], LANES):
            shifted = maximum(load_part(log_emission, t, column, -np.inf) - shift, _FAR_BELOW)
            store(scores, t, column, shifted)
            sum_of_all += shifted
    return offset + 0 * vectors.total(sum_of_all)


@kernel
def _fill_scores(log_emission: ndarray, log_initial: ndarray, log_final: ndarray, scores: ndarray) -> float:
    """``_shifted`` of a whole sequence (T, S), with its initial and final scores."""
    last = len(log_emission) - 1
    offset = _shifted(log_emission[1:last], scores[1:])
    for t in range(0, last + 1, max(last, 1)):
        frame, top = _edge_frame(log_emission, t, log_initial, log_final)
        offset += top + _shifted(frame, scores[t:])
    return offset


@inlined
def _best_of_sum(scores: ndarray, row: int, other: ndarray, other_row: int) -> tuple[int, Any]:
    """The first state at which ``scores[row] + other[other_row]`` is highest, and the value."""
    tops = load(scores, row, 0) + load(other, other_row, 0)
    for column in range(LANES, scores.shape[1], LANES):
        tops = maximum(tops, load(scores, row, column) + load(other, other_row, column))
    top = vectors.peak(tops)

    state = 0
    for column in range(scores.shape[1] - LANES, -1, -LANES):
        mask = at_least(load(scores, row, column) + load(other, other_row, column), top)
        state = column + int(np.int64(trailing_zeros(mask))) if mask else state
    return state, top


@inlined
def _max_step_over_all(scores: ndarray, row: int, arriving: ndarray, member: int, tiles: ndarray) -> Any:
    """Add what is ``arriving`` to the frame ``scores[row]``, and move on. Returns the peak, which is taken away."""
    width = scores.shape[1]
    states = len(tiles) // (width // LANES)

    tops = filled(scores, -np.inf)
    for column in range(0, width, LANES):
        score = load(scores, row, column) + load(arriving, member, column)
        store(scores, row, column, score)
        tops = maximum(tops, score)
    top = vectors.peak(tops)

    for column in range(0, width, LANES):
        tile = column // LANES * states

        # Two maxima, so that neither waits for the other.
        even = odd = load(tiles, tile + states - 1, 0) + scores[row, states - 1]
        for state in range(0, states - 1, 2):
            even = maximum(even, load(tiles, tile + state, 0) + scores[row, state])
            odd = maximum(odd, load(tiles, tile + state + 1, 0) + scores[row, state + 1])
        store(arriving, member, column, maximum(even, odd) - top)
    return top


@inlined
def _max_step_over_some(
    scores: ndarray,
    row: int,
    arriving: ndarray,
    member: int,
    tiles: ndarray,
    stay: ndarray,
    best_move: ndarray,
    worst: ndarray,
    chosen: ndarray,
) -> tuple[int, Any]:
    """As ``_max_step_over_all``, without the moves that cannot beat the leading state's. Returns that state too."""
    width = scores.shape[1]
    states = len(worst)
    leader, top = _best_of_sum(scores, row, arriving, member)

    # A state whose best move loses to the leader's worst can only stay where it is.
    count = 0
    for column in range(0, width, LANES):
        behind = load(scores, row, column) + load(arriving, member, column) - top
        store(scores, row, column, behind)
        count = _note_lanes(at_least(behind + load(best_move, 0, column), worst[leader]), column, chosen, count)
    chosen[count] = chosen[count + 1] = leader

    for column in range(0, width, LANES):
        tile = column // LANES * states
        even = odd = load(scores, row, column) + load(stay, 0, column)
        for index in range(0, count + 1, 2):
            even = maximum(even, load(tiles, tile + chosen[index], 0) + scores[row, chosen[index]])
            odd = maximum(odd, load(tiles, tile + chosen[index + 1], 0) + scores[row, chosen[index + 1]])
        store(arriving, member, column, maximum(even, odd))
    return leader, top


@kernel
def _trace_back(scores: ndarray, lengths: ndarray, log_entry: ndarray | None, tables: MaxTables, path: ndarray) -> None:
    """Fill ``path`` (G, T), given the table of the best ``scores`` (G * T, W) up to each state and frame."""
    members, frames = path.shape
    into = tables.into
    stay = tables.stay
    zeros = np.zeros_like(stay)

    for t in range(frames - 1, -1, -1):
        for member in range(members):
            row = member * frames + t
            if t == lengths[member] - 1:
                path[member, t] = _best_of_sum(scores, row, zeros, 0)[0]
            elif t < lengths[member]:
                state = path[member, t + 1]
                origin, moved = _best_of_sum(scores, row, into, state)
                if log_entry is not None:
                    entry = log_entry[row + 1, min(state, log_entry.shape[1] - 1)]
                    if scores[row, state] + stay[0, state] >= moved + entry:
                        origin = state
                path[member, t] = origin


@kernel
def viterbi(
    log_emission: ndarray,
    lengths: ndarray,
    log_initial: ndarray,
    log_final: ndarray,
    log_entry: ndarray | None,
    tables: MaxTables,
    path: ndarray,
) -> ndarray:
    """The best scores (G,) of a group. This fills ``path`` (G, T) within the lengths, where the score is finite.

    ``log_entry`` is a table of frames. The other arguments are those of ``forward``.
    """
    members, frames, states = log_emission.shape
    tiles, into, stay, best_move, worst = tables
    width = into.shape[1]

    scores = np.empty((members * frames, width), into.dtype)
    totals = np.empty(members)
    usable_lengths = np.zeros(members, np.int64)
    for member in range(members):
        sequence = log_emission[member, : lengths[member]]
        totals[member] = _fill_scores(sequence, log_initial[member], log_final[member], scores[member * frames :])
        usable_lengths[member] = lengths[member] if np.isfinite(totals[member]) else 0

    arriving = np.zeros((members, width), into.dtype)
    chosen = np.zeros(width + 2, np.uint32)
    forbidden = np.full(stay.shape, -np.inf, stay.dtype)

    for t in range(frames):
        for member in range(members):
            if t >= usable_lengths[member]:
                continue
            row = member * frames + t

            if log_entry is not None:
                leader, top = _max_step_over_some(
                    scores, row, arriving, member, tiles, forbidden, best_move, worst, chosen
                )

                # The leader cannot move into itself, so any state may be the best to move there.
                arriving[member, leader] = _best_of_sum(scores, row, into, leader)[1]
                for column in range(0, width if t + 1 < frames else 0, LANES):
                    entry = load_part(log_entry, row + 1, _entry_column(log_entry, column), 0)
                    moved = load(arriving, member, column) + entry
                    store(arriving, member, column, maximum(moved, load(scores, row, column) + load(stay, 0, column)))
            elif states <= FEW_STATES:
                top = _max_step_over_all(scores, row, arriving, member, tiles)
            else:
                _, top = _max_step_over_some(scores, row, arriving, member, tiles, stay, best_move, worst, chosen)
            totals[member] += top

    _trace_back(scores, usable_lengths, log_entry, tables, path)
    return totals


# A trial of the vectors


@kernel
def _try_vectors(values: ndarray, results: ndarray) -> int:
    """Write the softmax of ``values`` (1, 3) into ``results`` (1, 3). Returns the index of the largest."""
    given = load_part(values, 0, 0, -np.inf)
    top = vectors.peak(maximum(filled(values, -np.inf), given))
    weights = vectors.zero_below(vectors.exp_above(given - top, -60.0), 1e-19)

    padded = np.empty((1, LANES), values.dtype)
    store(padded, 0, 0, weights + 0)
    store_part(results, 0, 0, load(padded, 0, 0) * (1 / vectors.total(weights)))
    return int(trailing_zeros(at_least(given, top)))


def vectors_work() -> bool:
    """Whether every operation on vectors compiles with this numba, and gives the right answer."""
    probabilities = np.array([[0.2, 0.7, 0.1]], np.float32)
    results = np.zeros_like(probabilities)
    largest = _try_vectors(np.log(probabilities), results)
    return largest == 1 and np.allclose(results, probabilities)
