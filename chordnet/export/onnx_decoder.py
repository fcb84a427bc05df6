"""The decoder as an ONNX graph, with Scan for the recursions."""

from __future__ import annotations

from typing import Any

import numpy as np
import onnx
import torch
from onnx import numpy_helper

from chordnet.export.program import FORBIDDEN
from chordnet.inference.detail import DETAILS
from chordnet.inference.paths import agreement
from chordnet.inference.segments import ROOT_FLOOR, ROOT_POSITION_BONUS
from chordnet.model.bass import bass_prior
from chordnet.model.hybrid import Hybrid

_BARRED = -1e3  # the gain of a bass note that a chord cannot have


def _sweep(name: str, emission: str, matrix: str, initial: str, reduce: str, reverse: int = 0) -> str:
    """The text of one recursion. It defines NAME_scores, after each frame's emission, and NAME_arriving, before it."""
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
    """The text of a Viterbi search. It defines NAME, the best path."""
    return f"""{_sweep(name, emission, matrix, initial, "ReduceMax")}
    {name}_first, {name} = Scan <
        num_scan_inputs = 1, scan_input_directions = [1], scan_output_directions = [1],
        body = {name}_back (float[S_{name}] onward, float[S_{name}] frame) => (float[S_{name}] into, int64 state) {{
            sum = Add(onward, frame)
            state = ArgMax <keepdims = 0> (sum)
            into = Gather <axis = 1> ({matrix}, state)
        }}
    > ({zeros}, {name}_scores)"""


# Where the chord changes, and the bass probabilities by their interval above each frame's root.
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
    with_root_floor = Add(bass_by_interval, root_floor)
    floored = Max(with_root_floor, least_probability)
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


_BY_FRAME = """
    posterior = Softmax(scores)
    chords = ArgMax <axis = 1, keepdims = 0> (scores)"""

_POSTERIORS = f"""
    emission = Gather <axis = 1> (scores, chord_of_state)
    transposed = Transpose(log_transition)
    {_sweep("past", "emission", "log_transition", "log_initial", "ReduceLogSumExp")}
    {_sweep("future", "emission", "transposed", "no_states", "ReduceLogSumExp", reverse=1)}
    joint = Add(past_scores, future_arriving)
    by_state = Softmax(joint)
    posterior = MatMul(by_state, by_chord)"""

_BY_VITERBI = f"""{_POSTERIORS}
    {_viterbi("states", "emission", "log_transition", "log_initial", "no_states")}
    chords = Gather(chord_of_state, states)"""

_BY_EXPECTED_AGREEMENT = f"""{_POSTERIORS}
    gain = MatMul(posterior, agreement)
    {_viterbi("chords", "gain", "change", "no_chords", "no_chords")}"""

# For each of the decoder's methods, the text that defines `posterior` and `chords`.
_METHODS = {"frame": _BY_FRAME, "viterbi": _BY_VITERBI, "posterior": _BY_EXPECTED_AGREEMENT}

_INDICES = {"axis0": np.array([0]), "axis1": np.array([1]), "minus_one": np.array([-1]), "zero": np.array(0)}


def _chord_constants(model: Hybrid) -> dict[str, np.ndarray]:
    count = len(model.vocabulary)
    structure, initial = model.transitions()
    changes_per_frame = np.float32(model.features.hop_seconds / model.decoder.change_cost)

    return {
        "log_transition": structure.dense().clamp_min(FORBIDDEN).numpy(),
        "log_initial": initial.clamp_min(FORBIDDEN).numpy(),
        "no_states": np.zeros(len(initial), np.float32),
        "no_chords": np.zeros(count, np.float32),
        "chord_of_state": model.transitions.chord.numpy(),
        "by_chord": torch.eye(count)[model.transitions.chord].numpy(),
        "agreement": agreement(model.vocabulary).numpy() * changes_per_frame,
        "change": np.eye(count, dtype=np.float32) - 1,
    }


def _interval_bias(model: Hybrid) -> np.ndarray:
    """(C, 12) what each interval above a chord's root gains as its one bass note."""
    bias = np.full((len(model.vocabulary), 12), _BARRED, np.float32)
    bias[:, 0] = ROOT_POSITION_BONUS
    for index, chord in enumerate(model.vocabulary.chords):
        if model.decoder.inversions and not chord.bass:
            bias[index, sorted(chord.core - {0})] = 0
    return bias


def _bass_constants(model: Hybrid) -> dict[str, np.ndarray]:
    vocabulary = model.vocabulary
    one_interval = np.eye(12, dtype=np.float32)
    note_of_interval = (vocabulary.root[:, None] + np.arange(12)) % 12

    prior_by_note = bass_prior(vocabulary, DETAILS["normal"].inversions).numpy()
    prior = np.take_along_axis(prior_by_note, note_of_interval, 1)
    for index, chord in enumerate(vocabulary.chords):
        if chord.bass:  # its label has the bass already
            prior[index] = one_interval[0]

    return {
        "note_of_interval": note_of_interval,
        "interval_bias": _interval_bias(model),
        "prior_by_interval": prior,
        "barred_intervals": np.where(prior > 0, 0, _BARRED).astype(np.float32),
        "root_floor": ROOT_FLOOR * one_interval[0],
        "least_probability": np.array(1e-9, np.float32),
        "bass_cost": np.array(model.decoder.bass_cost / model.features.hop_seconds, np.float32),
        "no_intervals": np.zeros(12, np.float32),
        "one_interval": one_interval,
    }


def _prefix_inner_names(graph: Any) -> None:
    """The exporter's names could be the decoder's too, so all but the graph's inputs and outputs get a prefix."""
    kept = {value.name for value in (*graph.input, *graph.output)} | {""}

    def prefixed(name: str) -> str:
        return name if name in kept else f"net/{name}"

    for node in graph.node:
        node.input[:] = [prefixed(name) for name in node.input]
        node.output[:] = [prefixed(name) for name in node.output]
    for value in (*graph.initializer, *graph.value_info):
        value.name = prefixed(value.name)


@torch.no_grad()
def add_decoder(exported: Any, model: Hybrid) -> None:
    """Add the model's decoder to an ONNX model with the outputs ``scores`` (T, C) and ``bass_probability`` (T, 12).

    It gains the outputs ``chords`` (T,), ``bass`` (T,) in semitones above the root, and ``posterior`` (T, C).
    """
    settings = model.decoder
    has_bass_line = settings.inversions and settings.bass_cost and "bass" in model.frontend.head_sizes()
    text = _METHODS[settings.method] + _CHANGES + (_BASS_LINE if has_bass_line else _ONE_BASS)

    outputs = f"int64[frames] chords, int64[frames] bass, float[frames, {len(model.vocabulary)}] posterior"
    decoder = onnx.parser.parse_graph(f"decoder () => ({outputs}) {{ {text} }}")
    constants = _INDICES | _chord_constants(model) | _bass_constants(model)

    graph = exported.graph
    _prefix_inner_names(graph)
    graph.node.extend(decoder.node)
    graph.output.extend(decoder.output)
    graph.initializer.extend(numpy_helper.from_array(value, name) for name, value in constants.items() if name in text)
