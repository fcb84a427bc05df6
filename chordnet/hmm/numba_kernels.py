"""Compiled recursions for one sequence under any transitions. ``backends.Backend`` defines their results.

A ``graph`` is ``(first, offsets, source, weight, factor)``: stage ``s`` computes nodes ``first[s]`` to
``first[s + 1]``; node ``n`` has the edges ``offsets[n]`` to ``offsets[n + 1]``, from nodes of the stage before.
"""

from __future__ import annotations

import numpy as np
from numpy import ndarray

from chordnet.compiled import compiled

Graph = tuple[ndarray, ndarray, ndarray, ndarray, ndarray]

# Sums may be reordered into vectors, but infinities keep their meaning.
kernel = compiled(fastmath={"reassoc", "contract", "nsz", "arcp"}, error_model="numpy")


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
