"""Compiled recursions for one sequence under any transitions, in log space and float64.

They walk a ``Graph``, and keep a log score for each of its nodes in an array ``logs``. Its first S entries are one
frame's states, and after a step its last S entries are what arrives at the next frame.
"""

from __future__ import annotations

import math

import numpy as np
from numpy import ndarray
from numpy.polynomial import Polynomial

from chordnet.compiled import compiled
from chordnet.hmm.graph import Graph

# Sums may be reordered into vectors, but infinities keep their meaning.
kernel = compiled(fastmath={"reassoc", "contract", "nsz", "arcp"}, error_model="numpy")
_exact = compiled(fastmath={"contract"}, error_model="numpy")
_inlined = compiled(error_model="numpy", inline="always")

_UNSEEN = 40.0  # nats below another term at which a term no longer changes their sum in float64
_FEW_EDGES = 4  # so many terms are added in pairs
_NEGLIGIBLE = 1e-30  # a posterior probability that is not followed any further back
_KNOTS_PER_NAT = 16
_DEGREE = 7


def _softplus_table() -> ndarray:
    """(knots, degree + 1) the Taylor coefficients of log(1 + exp(-gap)) at evenly spaced gaps from 0."""
    gaps = np.arange(_UNSEEN * _KNOTS_PER_NAT + 1) / _KNOTS_PER_NAT
    share = 1 / (1 + np.exp(gaps))

    # Every derivative is a polynomial in that share. The first is -share, and the share's own is share^2 - share.
    columns = [np.log1p(np.exp(-gaps))]
    derivative = Polynomial([0, -1])
    for power in range(1, _DEGREE + 1):
        columns.append(derivative(share) / math.factorial(power))
        derivative = derivative.deriv() * Polynomial([0, -1, 1])
    return np.stack(columns, 1)


_SOFTPLUS = _softplus_table()


@_exact
def log_add(first: float, second: float) -> float:
    """log(exp(first) + exp(second)) to the last digit, in a third of the time that the two functions would take."""
    top = first if first > second else second
    gap = abs(first - second)
    if not gap < _UNSEEN:  # it is NaN if both are -inf
        return top

    knot = np.uint32(gap * _KNOTS_PER_NAT + 0.5)
    rest = gap - knot / _KNOTS_PER_NAT
    series = _SOFTPLUS[knot, _DEGREE]
    for power in range(_DEGREE - 1, -1, -1):
        series = series * rest + _SOFTPLUS[knot, power]
    return top + series


# One step


@_inlined
def _plain(log: float) -> float:
    """exp(log). A value too small for plain sums is dropped, and one too large spoils them."""
    if log < -300:
        return 0.0
    return np.exp(log) if log < 300 else np.inf


@_inlined
def _is_reliable(plain_sum: float) -> bool:
    """Whether a plain sum is far enough above the terms that were dropped from it, and not spoilt."""
    return 1e-80 < plain_sum < 1e80


@kernel
def _plain_sum(plain: ndarray, source: ndarray, factor: ndarray, first: int, last: int) -> float:
    total = 0.0
    for edge in range(first, last):
        total += plain[source[edge]] * factor[edge]
    return total


@_exact
def _log_sum(logs: ndarray, source: ndarray, weight: ndarray, first: int, last: int) -> float:
    """The log of the sum over the edges from ``first`` up to ``last``."""
    top = -np.inf
    for edge in range(first, last):
        term = logs[source[edge]] + weight[edge]
        top = term if term > top else top

    total = 0.0
    for edge in range(first, last):
        behind = logs[source[edge]] + weight[edge] - top
        if behind > -_UNSEEN:
            total += np.exp(behind)
    return top + np.log(total)


@_exact
def _sum_step(graph: Graph, bonus: ndarray, stop: int, logs: ndarray, plain: ndarray) -> None:
    """Fill ``logs`` from node S up to node ``stop``. A node's score is the sum over its edges, and its ``bonus``.

    In a crowded graph, ``plain`` is filled with the scores' exponentials, which make most sums products.
    """
    states, offsets, source, weight, factor, _ = graph
    is_crowded = len(factor) > 0
    for node in range(states if is_crowded else 0):
        plain[node] = _plain(logs[node])

    for node in range(np.uint64(states), np.uint64(stop)):
        first = offsets[node]
        last = offsets[node + np.uint64(1)]

        if last - first <= _FEW_EDGES:
            score = -np.inf
            for edge in range(first, last):
                score = log_add(score, logs[source[edge]] + weight[edge])
        else:
            total = _plain_sum(plain, source, factor, first, last) if is_crowded else 0.0
            score = np.log(total) if _is_reliable(total) else _log_sum(logs, source, weight, first, last)

        logs[node] = score + bonus[node]
        if is_crowded and node < len(logs) - states:
            plain[node] = _plain(logs[node])


@_exact
def _max_step(graph: Graph, bonus: ndarray, logs: ndarray, origin: ndarray) -> None:
    """As ``_sum_step`` with maxima. ``origin`` is filled with the state from which each node's best route comes."""
    states, offsets, source, weight, _, _ = graph
    for node in range(np.uint64(states), np.uint64(len(logs))):
        top = -np.inf
        best_source = np.uint32(0)
        for edge in range(offsets[node], offsets[node + np.uint64(1)]):
            term = logs[source[edge]] + weight[edge]
            if term > top:
                top = term
                best_source = source[edge]

        logs[node] = top + bonus[node]
        origin[node] = origin[best_source]


@_exact
def _share_back(graph: Graph, logs: ndarray, plain: ndarray, ratios: ndarray, mass: ndarray, counts: ndarray) -> None:
    """Pass the posterior ``mass`` of the last S nodes back to the first, and add what each edge carries to ``counts``.

    A node shares its mass among its edges in proportion to their terms in its sum. ``ratios`` is room for a
    number for each edge.
    """
    states, offsets, source, weight, factor, _ = graph
    is_crowded = len(factor) > 0

    for node in range(len(mass) - 1, states - 1, -1):
        amount = mass[node]
        if amount < _NEGLIGIBLE:
            continue
        first = offsets[node]
        last = offsets[node + 1]

        total = _plain_sum(plain, source, factor, first, last) if is_crowded else 0.0
        if _is_reliable(total):
            scale = amount / total
            for edge in range(first, last):
                share = scale * plain[source[edge]] * factor[edge]
                mass[source[edge]] += share
                counts[edge] += share
            continue

        top = -np.inf
        for edge in range(first, last):
            term = logs[source[edge]] + weight[edge]
            top = term if term > top else top

        total = 0.0
        for edge in range(first, last):
            behind = logs[source[edge]] + weight[edge] - top
            ratios[edge] = np.exp(behind) if behind < 0 else 1.0
            total += ratios[edge]

        scale = amount / total
        for edge in range(first, last):
            mass[source[edge]] += scale * ratios[edge]
            counts[edge] += scale * ratios[edge]


# One frame


@_exact
def _read_frame(log_emission: ndarray, t: int, frame: ndarray) -> None:
    for state in range(len(frame)):
        frame[state] = log_emission[t, state]


@_exact
def _set_entries(graph: Graph, log_entry: ndarray, t: int, bonus: ndarray) -> None:
    """Put the entry scores of frame ``t`` into the nodes' ``bonus``. ``log_entry`` is (T, S) or (T, 1)."""
    entry_nodes = graph.entry_nodes
    is_shared = log_entry.shape[1] == 1
    for state in range(len(entry_nodes)):
        bonus[entry_nodes[state]] = log_entry[t, 0 if is_shared else state]


@_exact
def _shift_to_peak(values: ndarray, count: int) -> float:
    """Take the largest of the first ``count`` values away from them, and return it. NaN and +inf give NaN."""
    # Two maxima, so that neither waits for the other.
    even = odd = values[count - 1]
    for index in range(0, count - 1, 2):
        even = values[index] if values[index] > even else even
        odd = values[index + 1] if values[index + 1] > odd else odd
    top = max(even, odd)

    shift = top if top > -np.inf else 0.0
    invalid = 0
    for index in range(count):
        values[index] -= shift
        invalid += not values[index] <= 0
    return np.nan if invalid else top


@_exact
def _take_frame(frame: ndarray, t: int, frames: int, log_initial: ndarray, log_final: ndarray, logs: ndarray) -> float:
    """Set the states' ``logs`` to what has arrived plus the emissions in ``frame``, which is changed too.

    The scores are shifted to peak at 0, and the result is what was taken away.
    """
    states = len(frame)
    if t == 0:
        frame += log_initial
    if t == frames - 1:
        frame += log_final
    offset = _shift_to_peak(frame, states)

    arrived = logs[len(logs) - states :]
    for state in range(states):
        logs[state] = arrived[state] + frame[state]
    return offset + _shift_to_peak(logs, states)


@_exact
def _log_total(logs: ndarray, states: int) -> float:
    total = 0.0
    for state in range(states):
        if logs[state] > -_UNSEEN:
            total += np.exp(logs[state])
    return np.log(total)


@kernel
def _sum_of_first(values: ndarray, count: int) -> float:
    total = 0.0
    for index in range(count):
        total += values[index]
    return total


# Whole sequences


@_exact
def graph_forward(
    log_emission: ndarray, log_initial: ndarray, log_final: ndarray, log_entry: ndarray, graph: Graph, history: ndarray
) -> float:
    """The log-likelihood of one sequence, which is NaN if the emissions have NaN or +inf.

    Args:
        log_emission: (T, S).
        log_initial: (S,).
        log_final: (S,).
        log_entry: (T, S) or (T, 1). It is read only if the graph has nodes for it.
        graph: The transitions.
        history: (T, S) is filled with the states' scores in each frame, less their peak. It may have no rows.
    """
    frames, states = log_emission.shape
    nodes = len(graph.offsets) - 1
    logs = np.zeros(nodes)
    plain = np.zeros(nodes)
    bonus = np.zeros(nodes)
    frame = np.empty(states)

    offset = 0.0
    for t in range(frames):
        if t > 0:
            _set_entries(graph, log_entry, t, bonus)
            _sum_step(graph, bonus, nodes, logs, plain)

        _read_frame(log_emission, t, frame)
        offset += _take_frame(frame, t, frames, log_initial, log_final, logs)
        for state in range(states if len(history) else 0):
            history[t, state] = logs[state]
    return offset + _log_total(logs, states)


@_exact
def graph_backward(history: ndarray, log_entry: ndarray, graph: Graph, posterior: ndarray, entered: ndarray) -> ndarray:
    """After ``graph_forward`` has found a path, fill ``posterior`` (T, S) and, if it has rows, ``entered`` (T, S).

    Returns how often each of the graph's edges is expected to be used. The posteriors flow back from the last frame,
    so no work is spent on states that no likely path visits.
    """
    frames, states = history.shape
    nodes = len(graph.offsets) - 1
    entry_nodes = graph.entry_nodes
    logs = np.zeros(nodes)
    plain = np.zeros(nodes)
    bonus = np.zeros(nodes)
    ratios = np.zeros(len(graph.source))
    counts = np.zeros(len(graph.source))

    mass = np.zeros(nodes)
    for state in range(states):
        mass[state] = np.exp(history[frames - 1, state])
    next_mass = mass[nodes - states :]

    for t in range(frames - 1, -1, -1):
        scale = 1 / _sum_of_first(mass, states)
        for state in range(states):
            next_mass[state] = mass[state] * scale
            posterior[t, state] = next_mass[state]
        if t == 0:
            break

        _read_frame(history, t - 1, logs[:states])
        _set_entries(graph, log_entry, t, bonus)
        _sum_step(graph, bonus, nodes - states, logs, plain)

        mass[: nodes - states] = 0
        _share_back(graph, logs, plain, ratios, mass, counts)
        for state in range(states if len(entered) else 0):
            entered[t, state] = mass[entry_nodes[state]]
    return counts


@_exact
def graph_viterbi(
    log_emission: ndarray,
    log_initial: ndarray,
    log_final: ndarray,
    log_entry: ndarray,
    graph: Graph,
    pointers: ndarray,
    path: ndarray,
    norm: ndarray,
) -> None:
    """Fill ``path`` (T,) with the best path, and ``norm`` (T,) with terms that add up to its score.

    ``pointers`` (T, S) is room for integers that can hold a state. The other arguments are ``graph_forward``'s.
    """
    frames, states = log_emission.shape
    nodes = len(graph.offsets) - 1
    logs = np.zeros(nodes)
    bonus = np.zeros(nodes)
    frame = np.empty(states)
    origin = np.arange(nodes)
    next_origin = origin[nodes - states :]

    for t in range(frames):
        if t > 0:
            _set_entries(graph, log_entry, t, bonus)
            _max_step(graph, bonus, logs, origin)
            for state in range(states):
                pointers[t, state] = next_origin[state]

        _read_frame(log_emission, t, frame)
        norm[t] = _take_frame(frame, t, frames, log_initial, log_final, logs)

    best = 0
    for state in range(states):
        if logs[state] > logs[best]:
            best = state

    path[frames - 1] = best
    for t in range(frames - 1, 0, -1):
        path[t - 1] = pointers[t, path[t]]


@_exact
def graph_sweep(
    emission: ndarray, log_entry: ndarray, graph: Graph, reverse: bool, arriving: ndarray, norm: ndarray
) -> None:
    """Fill ``arriving`` (T, S) and ``norm`` (T,), as ``Backend.sweep`` defines them in log mode."""
    frames, states = emission.shape
    nodes = len(graph.offsets) - 1
    logs = np.zeros(nodes)
    plain = np.zeros(nodes)
    bonus = np.zeros(nodes)
    arrived = logs[nodes - states :]

    for step in range(frames):
        t = frames - 1 - step if reverse else step
        if step > 0:
            _set_entries(graph, log_entry, t + 1 if reverse else t, bonus)
            _sum_step(graph, bonus, nodes, logs, plain)

        for state in range(states):
            arriving[t, state] = arrived[state]
            logs[state] = arrived[state] + emission[t, state]

        top = _shift_to_peak(logs, states)
        log_total = _log_total(logs, states) if top > -np.inf else 0.0
        for state in range(states):
            logs[state] -= log_total
        norm[t] = top + log_total


@kernel
def scaled_sweep(
    emission: ndarray, entry: ndarray, stay: ndarray, moves: ndarray, reverse: bool, arriving: ndarray, norm: ndarray
) -> None:
    """As ``graph_sweep`` in scaled mode, with the matrix's diagonal ``stay`` (S,) and the rest of it, ``moves``.

    ``entry`` is (T, S) or (T, 1). The matrix is already transposed if ``reverse``.
    """
    frames, states = emission.shape
    is_shared = entry.shape[1] == 1
    scores = np.zeros(states, emission.dtype)
    moved = np.zeros(states, emission.dtype)

    for step in range(frames):
        t = frames - 1 - step if reverse else step
        moved[:] = 0
        for before in range(states if step > 0 else 0):
            leaving = scores[before] * entry[t + 1, 0 if is_shared else before] if reverse else scores[before]
            for state in range(states):
                moved[state] += leaving * moves[before, state]

        total = 0.0
        for state in range(states):
            entering = moved[state] if reverse else moved[state] * entry[t, 0 if is_shared else state]
            arriving[t, state] = scores[state] * stay[state] + entering if step > 0 else 1
            scores[state] = arriving[t, state] * emission[t, state]
            total += scores[state]

        norm[t] = total
        for state in range(states if total > 0 else 0):
            scores[state] /= total
