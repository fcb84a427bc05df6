"""Compiled recursions for one sequence. ``backends.Backend`` defines their results.

Dense matrices come with their columns padded to a multiple of the vector width. A ``graph`` is
``(first, offsets, source, weight, factor)``: stage ``s`` computes nodes ``first[s]`` to ``first[s + 1]``;
node ``n`` has the edges ``offsets[n]`` to ``offsets[n + 1]``, from nodes of the stage before.
"""

from __future__ import annotations

import numpy as np
from numpy import ndarray

from chordnet.compiled import compiled

Graph = tuple[ndarray, ndarray, ndarray, ndarray, ndarray]

# Sums may be reordered into vectors, but infinities keep their meaning.
kernel = compiled(fastmath={"reassoc", "contract", "nsz", "arcp"}, error_model="numpy")


@kernel
def scaled_sweep(
    emission: ndarray, matrix: ndarray, reverse: bool, floor: float, arriving: ndarray, norm: ndarray
) -> None:
    frames, states = emission.shape
    width = matrix.shape[1]
    vector, scores = np.ones(width, emission.dtype), np.empty(states, emission.dtype)
    every = np.minimum(np.arange(states + 8), states - 1).astype(np.uint64)
    some, values = every.copy(), np.zeros(states + 8, emission.dtype)
    for step in range(frames):
        t = frames - 1 - step if reverse else step
        total = emission.dtype.type(0)
        for j in range(states):
            arriving[t, j] = vector[j]
            scores[j] = vector[j] * emission[t, j]
            total += scores[j]
        norm[t] = total
        # States below the floor cannot change a sum; leaving them out also keeps denormals away.
        count, least, inverse = 0, total * floor, emission.dtype.type(1) / total
        for i in range(states):
            values[i] = scores[i] * inverse if scores[i] > least else emission.dtype.type(0)
            count += scores[i] > least
        rows = some if count < states - 8 else every
        if count < states - 8:
            count = 0
            for i in range(states):
                some[count], values[count] = i, values[i]
                count += scores[i] > least
            for k in range(8):
                values[count + k] = 0
        else:
            count = states
        for j in range(width):
            vector[j] = 0
        for k in range(0, count, 8):
            a, b, c, d = values[k], values[k + 1], values[k + 2], values[k + 3]
            e, f, g, h = values[k + 4], values[k + 5], values[k + 6], values[k + 7]
            p, q, r, s = rows[k], rows[k + 1], rows[k + 2], rows[k + 3]
            u, v, w, x = rows[k + 4], rows[k + 5], rows[k + 6], rows[k + 7]
            for j in range(width):
                low = a * matrix[p, j] + b * matrix[q, j] + c * matrix[r, j] + d * matrix[s, j]
                vector[j] += low + e * matrix[u, j] + f * matrix[v, j] + g * matrix[w, j] + h * matrix[x, j]


# Mixing transitions keep every value finite (the caller clamps the emissions), so maxima can be vectorised.
@compiled(fastmath=True, error_model="numpy")
def dense_viterbi(
    emission: ndarray, matrix: ndarray, into: ndarray, bounds: ndarray, path: ndarray, norm: ndarray
) -> None:
    """``into`` is the transposed matrix; ``bounds`` (3, S) has each row's minimum, best switch and diagonal."""
    frames, states = emission.shape
    width = matrix.shape[1]
    scores, vector = np.empty_like(emission), np.zeros(width, emission.dtype)
    rows = np.zeros(states + 4, np.uint64)
    for t in range(frames):
        best, top = 0, vector[0] + emission[t, 0]
        for j in range(states):
            scores[t, j] = vector[j] + emission[t, j]
        for j in range(states):
            if scores[t, j] > top:
                best, top = j, scores[t, j]
        norm[t] = top
        for j in range(states):
            scores[t, j] -= top
            vector[j] = scores[t, j] + bounds[2, j]
        # A state whose best switch loses to the leader's worst can only stay where it is.
        count = 0
        for i in range(states):
            rows[count] = i
            count += scores[t, i] + bounds[1, i] >= bounds[0, best]
        for k in range(4):
            rows[count + k] = best
        for k in range(0, count, 4):
            p, q, r, s = rows[k], rows[k + 1], rows[k + 2], rows[k + 3]
            a, b, c, d = scores[t, p], scores[t, q], scores[t, r], scores[t, s]
            for j in range(width):
                one, other = max(a + matrix[p, j], b + matrix[q, j]), max(c + matrix[r, j], d + matrix[s, j])
                vector[j] = max(vector[j], max(one, other))
    state = path[frames - 1] = best
    for t in range(frames - 2, -1, -1):
        target, state, top = state, 0, scores[t, 0] + into[state, 0]
        for i in range(1, states):
            if scores[t, i] + into[target, i] > top:
                state, top = i, scores[t, i] + into[target, i]
        path[t] = state


@kernel
def _log_sum(node: int, graph: Graph, logs: ndarray) -> float:
    _, offsets, source, weight, _ = graph
    top, total = -np.inf, 0.0
    for edge in range(offsets[node], offsets[node + 1]):
        top = max(top, logs[source[edge]] + weight[edge])
    if top == -np.inf:
        return top
    for edge in range(offsets[node], offsets[node + 1]):
        total += np.exp(logs[source[edge]] + weight[edge] - top)
    return top + np.log(total)


@kernel
def graph_sweep(emission: ndarray, graph: Graph, reverse: bool, arriving: ndarray, norm: ndarray) -> None:
    first, offsets, source, _, factor = graph
    frames, states = emission.shape
    logs, linear = np.zeros(first[-1]), np.zeros(first[-1])
    result = first[-1] - states
    for step in range(frames):
        t = frames - 1 - step if reverse else step
        top, total = -np.inf, 0.0
        for j in range(states):
            arriving[t, j] = logs[result + j]
            logs[j] = logs[result + j] + emission[t, j]
            top = max(top, logs[j])
        top = max(top, -1e300)
        for j in range(states):
            linear[j] = np.exp(logs[j] - top) if logs[j] - top > -300 else 0.0
            total += linear[j]
        norm[t] = shift = top + np.log(total)
        for j in range(states if total > 0 else 0):
            logs[j] -= shift
            linear[j] /= total
        for node in range(states, first[-1]):
            total = 0.0
            for edge in range(offsets[node], offsets[node + 1]):
                total += linear[source[edge]] * factor[edge]
            # Terms below e^-300 were dropped. A sum that is small enough to feel it is redone in log space.
            if 1e-80 < total < 1e80:
                logs[node], linear[node] = np.log(total), total
            else:
                logs[node] = _log_sum(node, graph, logs)
                linear[node] = np.exp(logs[node]) if logs[node] > -300 else 0.0


@kernel
def graph_viterbi(emission: ndarray, graph: Graph, path: ndarray, norm: ndarray) -> None:
    first, offsets, source, weight, _ = graph
    frames, states = emission.shape
    logs, origin = np.zeros(first[-1]), np.arange(first[-1])
    pointers = np.zeros((frames, states), np.int32)
    result = first[-1] - states
    for t in range(frames):
        best = 0
        for j in range(states):
            logs[j] = logs[result + j] + emission[t, j]
            if logs[j] > logs[best]:
                best = j
        norm[t] = top = logs[best]
        for j in range(states if top > -np.inf else 0):
            logs[j] -= top
        for node in range(states, first[-1]):
            top, came = -np.inf, 0
            for edge in range(offsets[node], offsets[node + 1]):
                if logs[source[edge]] + weight[edge] > top:
                    top, came = logs[source[edge]] + weight[edge], int(np.int64(source[edge]))
            logs[node], origin[node] = top, origin[came]
        for j in range(states):
            pointers[t, j] = origin[result + j]
    path[frames - 1] = best
    for t in range(frames - 2, -1, -1):
        path[t] = pointers[t, path[t + 1]]
