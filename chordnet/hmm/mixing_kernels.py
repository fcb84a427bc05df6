"""Compiled recursions under mixing transitions, from log emissions to the results.

Sums run for a group of up to ``GROUP`` sequences (G, T, S) in step, so that each row of the matrix is read once for
all of them. Viterbi skips most rows anyway, but each of its frames waits for the last, and a group fills those waits.

Rows that are "padded" fill whole vectors. A matrix comes as tiles: row ``tile * S + i`` holds ``LANES`` columns of
its row ``i``, with zeros past the last.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy import ndarray

from chordnet.compiled import compiled
from chordnet.hmm import vectors
from chordnet.hmm.vectors import LANES, at_least, filled, load, load_part, maximum, store, store_part, trailing_zeros

kernel = compiled(error_model="numpy")
inlined = compiled(error_model="numpy", inline="always")

GROUP = 4
_FAR_BELOW = -1e4  # under mixing transitions, as good as forbidden
_ONE = np.uint64(1)


@inlined
def _padded(like: ndarray, rows: int, value: float) -> ndarray:
    return np.full((rows, like.shape[1] + -like.shape[1] % LANES), value, like.dtype)


@kernel
def _first_frame(log_emission: ndarray, log_initial: ndarray) -> tuple[ndarray, float]:
    """(1, S) with the initial distribution added in full precision, less its peak; and that peak."""
    first, top = np.empty((1, len(log_initial)), log_emission.dtype), -np.inf
    for state in range(len(log_initial)):
        top = max(top, log_emission[0, state] + log_initial[state])
    for state in range(len(log_initial)):
        first[0, state] = log_emission[0, state] + log_initial[state] - (top if top > -np.inf else 0.0)
    return first, top


@inlined
def _peak(log_emission: ndarray, t: int) -> tuple[Any, Any]:
    """A frame's highest value, and what to take away from the frame: the same, unless all is forbidden."""
    top = filled(log_emission, -np.inf)
    for column in range(0, log_emission.shape[1], LANES):
        top = maximum(top, load_part(log_emission, t, column, -np.inf))
    value = vectors.peak(top)
    return value, value if value > -np.inf else log_emission.dtype.type(0)


@inlined
def _note_lanes(mask: Any, column: int, rows: ndarray, count: int) -> int:
    """Append the states whose bits are set to the first ``count`` of ``rows``."""
    while mask:
        rows[count] = column + np.int64(trailing_zeros(mask))
        count, mask = count + 1, mask & (mask - _ONE)
    return count


@inlined
def _step(scores: ndarray, floor: float, tiles: ndarray, rows: ndarray, vectors_out: ndarray) -> None:
    """vectors_out = scores @ matrix, for normalised ``scores``. States below the floor in all rows are left out."""
    width, count = scores.shape[1], 0
    states = len(tiles) // (width // LANES)
    for column in range(0, width, LANES):
        top = maximum(load(scores, 0, column), load(scores, 1, column))
        top = maximum(top, maximum(load(scores, 2, column), load(scores, 3, column)))
        count = _note_lanes(at_least(top, floor), column, rows, count)
    for column in range(0, width, LANES):
        first = second = third = fourth = filled(tiles, 0)
        for k in range(count):
            state = rows[k]
            row = load(tiles, column // LANES * states + state, 0)
            first, second = first + row * scores[0, state], second + row * scores[1, state]
            third, fourth = third + row * scores[2, state], fourth + row * scores[3, state]
        store(vectors_out, 0, column, first)
        store(vectors_out, 1, column, second)
        store(vectors_out, 2, column, third)
        store(vectors_out, 3, column, fourth)


@inlined
def _weigh(arriving: ndarray, member: int, emission: ndarray, row: int, scores: ndarray) -> Any:
    """scores[member] = arriving[member] * emission[row]. Returns their sum."""
    sums = filled(emission, 0)
    for column in range(0, scores.shape[1], LANES):
        score = load(arriving, member, column) * load_part(emission, row, column, 0)
        store(scores, member, column, score)
        sums = sums + score
    return vectors.total(sums)


@inlined
def _normalise(scores: ndarray, member: int, total: Any, floor: float) -> None:
    """What falls below the floor cannot change a sum, and would be a slow denormal in the next product."""
    inverse = scores.dtype.type(1) / total if total > 0 else total
    for column in range(0, scores.shape[1], LANES):
        store(scores, member, column, vectors.zero_below(load(scores, member, column) * inverse, floor))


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
def forward(
    log_emission: ndarray,
    lengths: ndarray,
    log_initial: ndarray,
    tiles: ndarray,
    cut: float,
    floor: float,
    emission: ndarray,
    filtered: ndarray,
    norm: ndarray,
) -> ndarray:
    """(G,) log-likelihoods; NaN for NaN or +inf. The last three arrays are results, as in ``Trellis``."""
    members, frames, states = log_emission.shape
    offsets, products = np.zeros(members), np.ones(members)
    for member, length in enumerate(lengths):
        first, offsets[member] = _first_frame(log_emission[member], log_initial)
        offsets[member] += _exponentials(first, cut, emission[member])
        offsets[member] += _exponentials(log_emission[member, 1:length], cut, emission[member, 1:])
        emission[member, length:], filtered[member, length:] = 1, 0
    emissions, results = emission.reshape(-1, states), filtered.reshape(-1, states)
    arriving, scores = _padded(emissions, GROUP, 1.0), _padded(emissions, GROUP, 0.0)
    rows = np.zeros(scores.shape[1], np.uint32)
    for t in range(lengths.max()):
        for member in range(members):
            if t < lengths[member]:
                norm[member, t] = total = _weigh(arriving, member, emissions, member * frames + t, scores)
                inverse = emission.dtype.type(1) / total if total > 0 else total
                for column in range(0, scores.shape[1], LANES):
                    store_part(results, member * frames + t, column, load(scores, member, column) * inverse)
                _normalise(scores, member, total, floor)
                products[member] *= total
                if not 1e-200 < products[member] < 1e200:  # a logarithm in every frame would take as long as the rest
                    offsets[member], products[member] = offsets[member] + np.log(products[member]), 1.0
        _step(scores, floor, tiles, rows, arriving)
    return offsets + np.log(products)


@kernel
def backward(
    emission: ndarray,
    filtered: ndarray,
    norm: ndarray,
    lengths: ndarray,
    shares: ndarray,
    tiles: ndarray,
    floor: float,
    posterior: ndarray,
    onward: ndarray,
) -> None:
    """``tiles`` are the transposed matrix's. The results are times ``shares``; an empty ``onward`` is left out."""
    members, frames, states = emission.shape
    emissions, pasts = emission.reshape(-1, states), filtered.reshape(-1, states)
    posteriors, onwards = posterior.reshape(-1, states), onward.reshape(onward.size // states, states)
    future, scores = _padded(emissions, GROUP, 1.0), _padded(emissions, GROUP, 0.0)
    rows = np.zeros(scores.shape[1], np.uint32)
    for member, length in enumerate(lengths):
        posterior[member, length:], onward[member, length:] = 0, 0
    for t in range(lengths.max() - 1, -1, -1):
        for member in range(members):
            if t == lengths[member] - 1:
                future[member] = 1
            if t < lengths[member]:
                row = member * frames + t
                weight = shares[member] / _weigh(future, member, pasts, row, scores)
                for column in range(0, scores.shape[1], LANES):
                    store_part(posteriors, row, column, load(scores, member, column) * weight)
                total = _weigh(future, member, emissions, row, scores)
                for column in range(0, scores.shape[1] if len(onwards) else 0, LANES):
                    store_part(
                        onwards, row, column, load(scores, member, column) * (weight / norm[member, t] * (t > 0))
                    )
                _normalise(scores, member, total, floor)
        _step(scores, floor, tiles, rows, future)


@kernel
def _shifted(log_emission: ndarray, scores: ndarray) -> float:
    """Fill the padded ``scores`` with each frame less its peak. Returns the peaks' sum; NaN for NaN or +inf."""
    offset, every = 0.0, filled(scores, 0)
    for t in range(len(log_emission)):
        top, shift = _peak(log_emission, t)
        offset += top
        for column in range(0, scores.shape[1], LANES):
            shifted = maximum(load_part(log_emission, t, column, -np.inf) - shift, _FAR_BELOW)
            store(scores, t, column, shifted)
            every = every + shifted
    return offset + 0 * vectors.total(every)


@inlined
def _best_of_sum(scores: ndarray, t: int, other: ndarray, row: int) -> tuple[int, Any]:
    """The first state at which ``scores[t] + other[row]`` is highest, and the value."""
    tops = load(scores, t, 0) + load(other, row, 0)
    for column in range(LANES, scores.shape[1], LANES):
        tops = maximum(tops, load(scores, t, column) + load(other, row, column))
    top, state = vectors.peak(tops), 0
    for column in range(scores.shape[1] - LANES, -1, -LANES):
        mask = at_least(load(scores, t, column) + load(other, row, column), top)
        state = column + int(np.int64(trailing_zeros(mask))) if mask else state
    return state, top


@inlined
def _small_max_step(scores: ndarray, row: int, arriving: ndarray, member: int, tiles: ndarray) -> Any:
    """As ``_max_step`` for states that fit one vector, where taking every row is faster than choosing some."""
    behind = load(scores, row, 0) + load(arriving, member, 0)
    store(scores, row, 0, behind)
    last = len(tiles) - 1
    one = other = load(tiles, last, 0) + scores[row, last]
    for state in range(0, last, 2):
        one = maximum(one, load(tiles, state, 0) + scores[row, state])
        other = maximum(other, load(tiles, state + 1, 0) + scores[row, state + 1])
    top = vectors.peak(behind)
    store(arriving, member, 0, maximum(one, other) - top)
    return top


@inlined
def _max_step(scores: ndarray, row: int, arriving: ndarray, member: int, tables: tuple, rows: ndarray) -> Any:
    """Add what is ``arriving`` to the frame ``scores[row]``, and move on. Returns the peak, which is taken away."""
    tiles, bounds = tables
    states, count = len(tiles) // (scores.shape[1] // LANES), 0
    best, top = _best_of_sum(scores, row, arriving, member)
    for column in range(0, scores.shape[1], LANES):
        behind = load(scores, row, column) + load(arriving, member, column) - top
        store(scores, row, column, behind)
        # A state whose best switch loses to the leader's worst can only stay where it is.
        count = _note_lanes(at_least(behind + load(bounds, 1, column), bounds[0, best]), column, rows, count)
    rows[count] = best
    for column in range(0, scores.shape[1], LANES):
        tile = column // LANES * states
        one = other = load(scores, row, column) + load(bounds, 2, column)
        for k in range(0, count, 2):
            one = maximum(one, load(tiles, tile + rows[k], 0) + scores[row, rows[k]])
            other = maximum(other, load(tiles, tile + rows[k + 1], 0) + scores[row, rows[k + 1]])
        store(arriving, member, column, maximum(one, other))
    return top


@kernel
def viterbi(
    log_emission: ndarray,
    lengths: ndarray,
    log_initial: ndarray,
    tiles: ndarray,
    into: ndarray,
    bounds: ndarray,
    path: ndarray,
) -> ndarray:
    """(G,) best scores. ``into`` is the padded transpose; ``bounds`` has each row's least, best switch and stay."""
    members, frames, _ = log_emission.shape
    scores, totals = np.empty((members * frames, into.shape[1]), into.dtype), np.empty(members)
    for member, length in enumerate(lengths):
        first, totals[member] = _first_frame(log_emission[member], log_initial)
        own = scores[member * frames :]
        totals[member] += _shifted(first, own) + _shifted(log_emission[member, 1:length], own[1:])
    lengths = lengths * np.isfinite(totals)
    arriving, rows = _padded(log_emission[0], members, 0.0), np.zeros(into.shape[1] + 1, np.uint32)
    for t in range(lengths.max()):
        for member in range(members):
            if t < lengths[member] and scores.shape[1] == LANES:
                totals[member] += _small_max_step(scores, member * frames + t, arriving, member, tiles)
            elif t < lengths[member]:
                totals[member] += _max_step(scores, member * frames + t, arriving, member, (tiles, bounds), rows)
    arriving[:] = 0
    for t in range(lengths.max() - 1, -1, -1):
        for member in range(members):
            if t == lengths[member] - 1:
                path[member, t] = _best_of_sum(scores, member * frames + t, arriving, 0)[0]
            elif t < lengths[member]:
                path[member, t] = _best_of_sum(scores, member * frames + t, into, path[member, t + 1])[0]
    return totals
