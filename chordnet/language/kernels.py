"""The compiled inner loops of language models, lattices and rescoring."""

from __future__ import annotations

import numpy as np
from numpy import ndarray

from chordnet.compiled import compiled
from chordnet.language.tables import BackoffTables, Lattice

kernel = compiled()


@kernel
def distribution(model: BackoffTables, history: ndarray, rows: ndarray) -> ndarray:
    """Fill ``rows`` (nodes, size + 1) from the last node up, and return the first."""
    width = rows.shape[1]
    for node in range(len(rows) - 1, -1, -1):
        key = 0
        for factor in range(len(history)):
            key += history[factor] * model.radix[node, factor]
        low, high = model.first[node], model.first[node + 1]
        index = low + np.searchsorted(model.contexts[low:high], key)
        seen = index < high and model.contexts[index] == key
        weight = model.weights[index] if seen else 1.0
        one, other = model.children[node, 0], model.children[node, 1]
        other = one if other < 0 else other
        for symbol in range(width):
            rows[node, symbol] = weight * (1 / width if one < 0 else (rows[one, symbol] + rows[other, symbol]) / 2)
        if seen:
            for entry in range(model.offsets[index], model.offsets[index + 1]):
                rows[node, model.symbols[entry]] = model.probabilities[entry]
    return rows[0]


@kernel
def best_prefixes(
    sums: ndarray, stay: ndarray, switch: ndarray, start: ndarray, shortest: int
) -> tuple[ndarray, ndarray]:
    """Best scores (T + 1, C) of the frames before each time: entering each chord there, and having ended it.

    ``sums`` (T + 1, C) are cumulative scores.
    """
    times, chords = sums.shape
    entering, ended = np.full(sums.shape, -np.inf), np.full(sums.shape, -np.inf)
    entering[0] = start
    for t in range(shortest, times):
        for c in range(chords):
            new = entering[t - shortest, c] + sums[t, c] - sums[t - shortest, c]
            ended[t, c] = max(new, ended[t - 1, c] + stay[c] + sums[t, c] - sums[t - 1, c])
        for before in range(chords):
            for c in range(chords):
                entering[t, c] = max(entering[t, c], ended[t, before] + switch[before, c])
    return entering, ended


@kernel
def arcs_within(times: ndarray, opening: ndarray, closing: ndarray, shortest: int, floor: float) -> ndarray:
    """Rows (first node, last node, chord) for which ``opening[first] + closing[last]`` reaches ``floor``."""
    reach = closing.copy()
    for node in range(len(times) - 2, -1, -1):
        reach[node] = np.maximum(reach[node], reach[node + 1])
    arcs = [(0, 0, 0)][:0]
    for first in range(len(times)):
        for chord in range(opening.shape[1]):
            for last in range(first + 1, len(times)):
                if opening[first, chord] + reach[last, chord] < floor:
                    break
                if times[last] - times[first] >= shortest and opening[first, chord] + closing[last, chord] >= floor:
                    arcs.append((first, last, chord))
    rows = np.empty((len(arcs), 3), np.int64)
    for index, arc in enumerate(arcs):
        rows[index, 0], rows[index, 1], rows[index, 2] = arc
    return rows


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
    """The best arcs through a lattice sorted by first node, keeping ``width`` histories at each node."""
    nodes, factors, size = len(lattice.times), len(start), model.shape[0]
    rows = np.empty((len(model.radix), size + 1))
    # A hypothesis: its score, the arc and hypothesis it came by, and its history with that history's code.
    scores, by_arc, parent = (
        np.full((nodes, width), -np.inf),
        np.zeros((nodes, width), np.int32),
        np.zeros((nodes, width), np.int32),
    )
    histories, codes = np.zeros((nodes, width, factors), np.int16), np.zeros((nodes, width), np.int64)
    filled, history = np.zeros(nodes, np.int64), start.copy()
    scores[0, 0], histories[0, 0], filled[0] = 0.0, start, 1
    offsets = np.searchsorted(lattice.first, np.arange(nodes + 1))
    for node in range(nodes):
        for slot in range(filled[node]):
            history[:] = histories[node, slot]
            probability = distribution(model, history, rows)
            older = 0
            for factor in range(2, factors):
                older += history[factor - 2] * model.radix[0, factor]
            for arc in range(offsets[node], offsets[node + 1]):
                chord, last = lattice.chord[arc], lattice.last[arc]
                score = scores[node, slot] + lattice.score[arc] + (switch[history[0], chord] if node else 0.0)
                score += weight * (np.log(probability[chord] + 1e-300) + bonus)
                code = older + chord * model.radix[0, 0] + durations[arc] * model.radix[0, 1]
                place = filled[last]
                for other in range(filled[last]):
                    if codes[last, other] == code:
                        place = other
                place = np.argmin(scores[last]) if place == width else place
                if score > scores[last, place]:
                    filled[last] = max(filled[last], place + 1)
                    scores[last, place], codes[last, place] = score, code
                    by_arc[last, place], parent[last, place] = arc, slot
                    histories[last, place, 0], histories[last, place, 1] = chord, durations[arc]
                    for factor in range(2, factors):
                        histories[last, place, factor] = history[factor - 2]
    node, slot = nodes - 1, int(np.argmax(scores[-1]))
    best, path, count = scores[node, slot], np.empty(nodes, np.int64), 0
    while node and best > -np.inf:
        path[count] = arc = by_arc[node, slot]
        node, slot, count = lattice.first[arc], parent[node, slot], count + 1
    return path[:count][::-1].copy(), best
