"""The decoder as an ONNX graph, with Scan for the recursions."""

from __future__ import annotations

from typing import Any

import numpy as np
import onnx
import torch
from onnx import numpy_helper

from chordnet.inference.detail import DETAILS
from chordnet.inference.paths import agreement
from chordnet.inference.segments import ROOT_POSITION_BONUS
from chordnet.model.bass import bass_prior
from chordnet.model.hybrid import Hybrid

_NEVER = -1e30  # ONNX Runtime's reductions are not safe with -inf


def _sweep(name: str, emission: str, matrix: str, initial: str, reduce: str, reverse: int = 0) -> str:
    """Defines NAME_scores, after each frame's emission, and NAME_arriving, before it."""
    return f"""
    {name}_end, {name}_scores, {name}_arriving = Scan <
        num_scan_inputs = 1, scan_input_directions = [{reverse}], scan_output_directions = [{reverse}, {reverse}],
        body = {name}_body (float[S_{name}] vector, float[S_{name}] frame)
            => (float[S_{name}] next, float[S_{name}] shifted, float[S_{name}] before) {{
            before = Identity(vector)
            sum = Add(vector, frame)
            top = ReduceMax(sum)
            shifted = Sub(sum, top)
            column = Unsqueeze(shifted, axis1)
            paths = Add(column, {matrix})
            next = {reduce} <keepdims = 0> (paths, axis0)
        }}
    > ({initial}, {emission})"""


def _viterbi(name: str, emission: str, matrix: str, initial: str, zeros: str) -> str:
    """Defines NAME, the best path."""
    return f"""{_sweep(name, emission, matrix, initial, "ReduceMax")}
    {name}_first, {name} = Scan <
        num_scan_inputs = 1, scan_input_directions = [1], scan_output_directions = [1],
        body = {name}_back (float[S_{name}] onward, float[S_{name}] frame) => (float[S_{name}] into, int64 state) {{
            sum = Add(onward, frame)
            state = ArgMax <keepdims = 0> (sum)
            into = Gather <axis = 1> ({matrix}, state)
        }}
    > ({zeros}, {name}_scores)"""


_CHANGES = """
    earlier = Slice(chords, axis0, minus_one)
    opening = Slice(chords, axis0, axis1)
    previous = Concat <axis = 0> (opening, earlier)
    same = Equal(previous, chords)
    changed = Not(same)
    places = Gather(note_of_interval, chords)
    bass_by_interval = GatherElements <axis = 1> (bass_probability, places)"""

# Each segment's bass is the chord tone with the highest mean probability, with a bonus for the root.
_ONE_BASS = """
    steps = Cast <to = 7> (changed)
    segment = CumSum(steps, zero)
    bias = Gather(interval_bias, chords)
    votes = Add(bass_by_interval, bias)
    size = Shape(votes)
    empty = ConstantOfShape(size)
    segment_column = Unsqueeze(segment, axis1)
    owner = Expand(segment_column, size)
    totals = ScatterElements <axis = 0, reduction = "add"> (empty, owner, votes)
    winner = ArgMax <axis = 1, keepdims = 0> (totals)
    bass = Gather(winner, segment)"""

# The line that is most often right, less a cost for each change under one chord.
_BASS_LINE = """
    prior = Gather(prior_by_interval, chords)
    floored = Max(bass_by_interval, least_probability)
    weighed = Mul(floored, prior)
    total = ReduceSum(weighed, axis1)
    share = Div(weighed, total)
    barred = Gather(barred_intervals, chords)
    bass_gain = Add(share, barred)
    stays = Cast <to = 1> (same)
    costs = Mul(stays, bass_cost)
    line_end, line_scores = Scan <
        num_scan_inputs = 2,
        body = line_body (float[12] before, float[12] frame, float cost) => (float[12] next, float[12] after) {
            top = ReduceMax(before)
            behind = Sub(before, top)
            limit = Neg(cost)
            kept = Max(behind, limit)
            next = Add(kept, frame)
            after = Identity(next)
        }
    > (no_intervals, bass_gain, costs)
    line_first, bass = Scan <
        num_scan_inputs = 2, scan_input_directions = [1, 1], scan_output_directions = [1],
        body = line_back (float[12] onward, float[12] frame, float cost) => (float[12] into, int64 state) {
            sum = Add(onward, frame)
            state = ArgMax <keepdims = 0> (sum)
            marked = Gather(one_interval, state)
            into = Mul(marked, cost)
        }
    > (no_intervals, line_scores, costs)"""


@torch.no_grad()
def add_decoder(exported: Any, model: Hybrid) -> None:
    """Give a graph with the outputs ``scores`` and ``bass_probability`` also ``chords``, ``bass`` and ``posterior``."""
    vocabulary, method, count = model.vocabulary, model.decoder.method, len(model.vocabulary)
    structure, initial = model.transitions()
    bias = np.full((count, 12), -1e3, np.float32)
    bias[:, 0] = ROOT_POSITION_BONUS
    for row, chord in zip(bias, vocabulary.chords, strict=False):
        row[sorted(chord.core - {0})] = 0 if model.decoder.inversions and not chord.bass else -1e3
    places = (vocabulary.root[:, None] + np.arange(12)) % 12
    prior = np.take_along_axis(bass_prior(vocabulary, DETAILS["normal"].inversions).numpy(), places, 1)
    for row, chord in zip(prior, vocabulary.chords, strict=False):
        row[:] = np.arange(12) == 0 if chord.bass else row  # its label has the bass already
    constants = {
        "axis0": np.array([0]),
        "axis1": np.array([1]),
        "minus_one": np.array([-1]),
        "zero": np.array(0),
        "note_of_interval": places,
        "prior_by_interval": prior,
        "barred_intervals": np.where(prior > 0, 0, -1e3).astype(np.float32),
        "least_probability": np.array(1e-9, np.float32),
        "bass_cost": np.array(model.decoder.bass_cost / model.features.hop_seconds, np.float32),
        "no_intervals": np.zeros(12, np.float32),
        "one_interval": np.eye(12, dtype=np.float32),
        "interval_bias": bias,
        "log_transition": structure.dense().clamp_min(_NEVER).numpy(),
        "log_initial": initial.clamp_min(_NEVER).numpy(),
        "no_states": np.zeros(len(initial), np.float32),
        "no_chords": np.zeros(count, np.float32),
        "chord_of_state": model.transitions.chord.numpy(),
        "by_chord": torch.eye(count)[model.transitions.chord].numpy(),
        "agreement": agreement(vocabulary).numpy() * np.float32(model.features.hop_seconds / model.decoder.change_cost),
        "change": np.eye(count, dtype=np.float32) - 1,
    }
    text = "posterior = Softmax(scores)\nchords = ArgMax <axis = 1, keepdims = 0> (scores)"
    if method != "frame":
        text = f"""
        emission = Gather <axis = 1> (scores, chord_of_state)
        transposed = Transpose(log_transition)
        {_sweep("past", "emission", "log_transition", "log_initial", "ReduceLogSumExp")}
        {_sweep("future", "emission", "transposed", "no_states", "ReduceLogSumExp", reverse=1)}
        joint = Add(past_scores, future_arriving)
        by_state = Softmax(joint)
        posterior = MatMul(by_state, by_chord)"""
    if method == "viterbi":
        text += _viterbi("states", "emission", "log_transition", "log_initial", "no_states")
        text += "\nchords = Gather(chord_of_state, states)"
    elif method == "posterior":
        text += "\ngain = MatMul(posterior, agreement)" + _viterbi("chords", "gain", "change", "no_chords", "no_chords")
    has_line = model.decoder.inversions and model.decoder.bass_cost and "bass" in model.frontend.head_sizes()
    text += _CHANGES + (_BASS_LINE if has_line else _ONE_BASS)
    outputs = f"int64[frames] chords, int64[frames] bass, float[frames, {count}] posterior"
    decoder = onnx.parser.parse_graph(f"decoder () => ({outputs}) {{ {text} }}")
    graph = exported.graph
    # The exporter's names could be ours too, so all but the graph's inputs and outputs get a prefix.
    kept = {value.name for value in (*graph.input, *graph.output)} | {""}
    for node in graph.node:
        for names in (node.input, node.output):
            names[:] = [name if name in kept else f"net/{name}" for name in names]
    for value in (*graph.initializer, *graph.value_info):
        value.name = value.name if value.name in kept else f"net/{value.name}"
    graph.node.extend(decoder.node)
    graph.output.extend(decoder.output)
    graph.initializer.extend(numpy_helper.from_array(x, name) for name, x in constants.items() if name in text)
