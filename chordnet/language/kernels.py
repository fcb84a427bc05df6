"""The compiled inner loops of language models, lattices and rescoring."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy import ndarray

from chordnet.compiled import compiled
from chordnet.language.tables import BackoffTables, Lattice

kernel = compiled()


@kernel
def _find_context(model: BackoffTables, node: int, history: ndarray) -> int:
    """The index of the context that ``node`` sees in ``history``, or -1 if training never saw it."""
    code = 0
    for factor in range(len(history)):
        code += history[factor] * model.radix[node, factor]

    low = model.first[node]
    high = model.first[node + 1]
    index = low + np.searchsorted(model.contexts[low:high], code)
    return index if index < high and model.contexts[index] == code else -1


@kernel
def distribution(model: BackoffTables, history: ndarray, rows: ndarray) -> ndarray:
    """The probability (size + 1,) of each symbol after ``history``.

    ``rows`` (nodes, size + 1) is filled with each node's distribution, and the result is its first row.
    """
    nodes, symbols = rows.shape
    for node in range(nodes - 1, -1, -1):
        context = _find_context(model, node, history)
        weight = model.weights[context] if context >= 0 else 1.0

        child = model.children[node, 0]
        other_child = model.children[node, 1] if model.children[node, 1] >= 0 else child
        for symbol in range(symbols):
            lower = 1 / symbols if child < 0 else (rows[child, symbol] + rows[other_child, symbol]) / 2
            rows[node, symbol] = weight * lower

        if context >= 0:
            for entry in range(model.offsets[context], model.offsets[context + 1]):
                rows[node, model.symbols[entry]] = model.probabilities[entry]
    return rows[0]


@kernel
def best_prefixes(
    sums: ndarray, stay: ndarray, switch: ndarray, start: ndarray, shortest: int, change: ndarray
) -> tuple[ndarray, ndarray]:
    """The best scores (T + 1, C) of the frames before each time: entering each chord there, and having ended it.

    ``sums`` (T + 1, C) are cumulative scores, ``start`` (C,) scores the first chord, and ``change`` (T + 1,) is what a
    change gains at each time. The other arguments are those of ``lattice.first_pass``.
    """
    times, chords = sums.shape
    entering = np.full(sums.shape, -np.inf)
    ended = np.full(sums.shape, -np.inf)
    entering[0] = start

    for t in range(shortest, times):
        for chord in range(chords):
            just_long_enough = entering[t - shortest, chord] + sums[t, chord] - sums[t - shortest, chord]
            held_longer = ended[t - 1, chord] + stay[chord] + sums[t, chord] - sums[t - 1, chord]
            ended[t, chord] = max(just_long_enough, held_longer)

        for before in range(chords):
            for chord in range(chords):
                entering[t, chord] = max(entering[t, chord], ended[t, before] + switch[before, chord])
        entering[t] += change[t]
    return entering, ended


@kernel
def arcs_within(times: ndarray, opening: ndarray, closing: ndarray, shortest: int, floor: float) -> ndarray:
    """The arcs (N, 3), as (first node, last node, chord), for which ``opening + closing`` reaches ``floor``.

    ``times`` (nodes,) are frames, and ``opening`` and ``closing`` are (nodes, C). No arc is less than ``shortest``
    frames long.
    """
    nodes, chords = opening.shape
    best_closing_ahead = closing.copy()
    for node in range(nodes - 2, -1, -1):
        best_closing_ahead[node] = np.maximum(closing[node], best_closing_ahead[node + 1])

    arcs = [(0, 0, 0)][:0]  # an empty list whose type numba can tell
    for first in range(nodes):
        for chord in range(chords):
            for last in range(first + 1, nodes):
                if opening[first, chord] + best_closing_ahead[last, chord] < floor:
                    break
                is_long_enough = times[last] - times[first] >= shortest
                if is_long_enough and opening[first, chord] + closing[last, chord] >= floor:
                    arcs.append((first, last, chord))

    rows = np.empty((len(arcs), 3), np.int64)
    for index, arc in enumerate(arcs):
        rows[index, 0], rows[index, 1], rows[index, 2] = arc
    return rows


class _Hypotheses(NamedTuple):
    """The partial paths that are kept at the nodes of a lattice. Each node has ``width`` slots for them."""

    taken: ndarray  # (nodes,) how many slots are in use
    score: ndarray  # (nodes, width)
    history: ndarray  # (nodes, width, factors)
    code: ndarray  # (nodes, width) the history as one number; of two paths with the same code, the better is kept
    arc: ndarray  # (nodes, width) the arc that the path came by
    parent: ndarray  # (nodes, width) its slot at that arc's first node


@kernel
def _only_the_start(nodes: int, width: int, start: ndarray) -> _Hypotheses:
    kept = _Hypotheses(
        np.zeros(nodes, np.int64),
        np.full((nodes, width), -np.inf),
        np.zeros((nodes, width, len(start)), np.int16),
        np.zeros((nodes, width), np.int64),
        np.zeros((nodes, width), np.int32),
        np.zeros((nodes, width), np.int32),
    )
    kept.taken[0] = 1
    kept.score[0, 0] = 0.0
    kept.history[0, 0] = start
    return kept


@compiled(inline="always")
def _rival_slot(kept: _Hypotheses, node: int, code: int) -> int:
    """The slot that a new path competes for: the one with the same history, else a free one, else the worst."""
    for slot in range(kept.taken[node]):
        if kept.code[node, slot] == code:
            return slot

    if kept.taken[node] < kept.score.shape[1]:
        return kept.taken[node]
    return int(np.argmin(kept.score[node]))


@kernel
def _trace_back(lattice: Lattice, kept: _Hypotheses) -> tuple[ndarray, float]:
    """The arcs of the best path that reaches the last node, and its score. If none does, no arcs."""
    node = len(lattice.times) - 1
    slot = int(np.argmax(kept.score[node]))
    score = kept.score[node, slot]

    arcs = np.empty(len(lattice.times), np.int64)
    count = 0
    while node > 0 and score > -np.inf:
        arc = kept.arc[node, slot]
        arcs[count] = arc
        count += 1
        slot = kept.parent[node, slot]
        node = lattice.first[arc]
    return arcs[:count][::-1].copy(), score


@kernel
def search(
    lattice: Lattice,
    durations: ndarray,
    model: BackoffTables,
    start: ndarray,
    switch: ndarray,
    weight: float,
    bonus: float,
    width: int,
) -> tuple[ndarray, float]:
    """The best arcs through a lattice, and their score. ``second_pass.rescore`` describes the arguments.

    ``start`` is the history before the first chord.
    """
    nodes = len(lattice.times)
    factors = len(start)
    first_arc = np.searchsorted(lattice.first, np.arange(nodes + 1))
    place_value = model.radix[0]

    kept = _only_the_start(nodes, width, start)
    history = start.copy()
    rows = np.empty((len(model.radix), model.shape[0] + 1))

    for node in range(nodes):
        for slot in range(kept.taken[node]):
            history[:] = kept.history[node, slot]
            probability = distribution(model, history, rows)

            # A new chord and its duration push the history back by two factors.
            code_of_older = 0
            for factor in range(2, factors):
                code_of_older += history[factor - 2] * place_value[factor]

            for arc in range(first_arc[node], first_arc[node + 1]):
                chord = lattice.chord[arc]
                change = switch[history[0], chord] if node > 0 else 0.0
                score = kept.score[node, slot] + lattice.score[arc] + change
                score += weight * (np.log(probability[chord] + 1e-300) + bonus)

                last = lattice.last[arc]
                code = code_of_older + chord * place_value[0] + durations[arc] * place_value[1]
                rival = _rival_slot(kept, last, code)
                if score > kept.score[last, rival]:
                    kept.taken[last] = max(kept.taken[last], rival + 1)
                    kept.score[last, rival] = score
                    kept.code[last, rival] = code
                    kept.arc[last, rival] = arc
                    kept.parent[last, rival] = slot

                    kept.history[last, rival, 0] = chord
                    kept.history[last, rival, 1] = durations[arc]
                    for factor in range(2, factors):
                        kept.history[last, rival, factor] = history[factor - 2]

    return _trace_back(lattice, kept)
