"""The decoder alone, for an ONNX model that already gives chord scores."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch

from chordnet.export.exporter import quietly
from chordnet.export.graph.builder import Graph
from chordnet.export.graph.paths import Search
from chordnet.export.graph.segments import find_bass
from chordnet.export.graph.tracing import Tracer
from chordnet.inference.detail import DETAILS
from chordnet.model.hybrid import Hybrid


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
    graph = Graph()
    tracer = Tracer(graph)
    scores = graph.input("scores", np.float32, ["frames", len(model.vocabulary)])
    bass_probability = graph.input("bass_probability", np.float32, ["frames", 12])
    heard_bass = bass_probability if "bass" in model.frontend.head_sizes() else None

    search = Search(model, scores)
    seconds = (search.path * 0).astype(np.float32) + model.features.hop_seconds
    bass = find_bass(tracer, model, search.path, heard_bass, seconds, DETAILS["normal"].inversions)

    graph.output("chords", search.path, ["frames"])
    graph.output("bass", bass.intervals, ["frames"])
    graph.output("posterior", search.posteriors, ["frames", len(model.vocabulary)])
    with quietly():
        decoder = tracer.finished().graph

    _prefix_inner_names(exported.graph)
    exported.graph.node.extend(decoder.node)
    exported.graph.output.extend(decoder.output)
    exported.graph.initializer.extend(decoder.initializer)
