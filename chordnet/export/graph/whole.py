"""The whole graph, step by step. It follows ``Analyst.analyse`` and ``decoding.decode_songs``."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import onnx
import torch

from chordnet.export.graph import keys, network
from chordnet.export.graph.builder import Graph, Value
from chordnet.export.graph.network import Heard
from chordnet.export.graph.paths import Search
from chordnet.export.graph.segments import find_bass, make_segments
from chordnet.export.graph.sequences import Segments, path_segments
from chordnet.export.graph.tracing import Tracer
from chordnet.inference.detail import DETAILS, Detail
from chordnet.inference.form.harmony import gives_harmony
from chordnet.model.hybrid import Hybrid
from chordnet.model.named import find_model
from chordnet.model.transitions import KeyChord
from chordnet.theory.chords import NO_CHORD
from chordnet.theory.keys import PROFILES


class _Chords(NamedTuple):
    """The decoded chords. ``search`` is that of the unbiased scores, and the segments' labels are among ``labels``."""

    search: Search
    segments: Segments
    labels: list[str]


def _chords(tracer: Tracer, heard: Heard, detail: Detail) -> _Chords:
    """Decode the chords, and give out what is known of each frame."""
    graph = tracer.graph
    model = heard.model
    edges = network.change_times(tracer, heard)
    seconds = (edges[1:] - edges[:-1]).astype(np.float32)

    scores = network.decoding_scores(tracer, heard)
    biased_scores = network.biased_scores(tracer, heard, scores, detail)
    bass_probability = network.bass_probability(tracer, heard)

    search = Search(model, scores, heard.log_entry)
    path = search.path if biased_scores is None else Search(model, biased_scores, heard.log_entry).path
    bass = find_bass(tracer, model, path, bass_probability, seconds, detail.inversions)

    no_bass = seconds.column() * np.zeros(12)
    graph.output("scores", scores, ["frames", len(model.vocabulary)])
    graph.output("bass_probability", no_bass if bass_probability is None else bass_probability, ["frames", 12])
    graph.output("chords", path, ["frames"])
    graph.output("bass", bass.intervals, ["frames"])
    graph.output("posterior", search.posteriors, ["frames", len(model.vocabulary)])
    if heard.log_entry is not None:
        graph.output("log_entry", heard.log_entry, ["frames", 1])

    return _Chords(search, make_segments(tracer, model, path, bass, search.certainties, edges), bass.labels)


def _local_keys(tracer: Tracer, heard: Heard, search: Search, samples: Value) -> Segments | None:
    """The keys of the recording's passages, for a model that finds any."""
    model = heard.model
    if isinstance(model.transitions, KeyChord) and model.decoder.method != "frame":
        return path_segments(search.states // len(model.vocabulary), heard.timing.edges())
    if model.decoder.key != "learned":
        return None

    harmony = heard if gives_harmony(model) else network.listen(tracer, find_model(None), samples)
    return keys.learned_keys(tracer, harmony)


def _global_key(tracer: Tracer, heard: Heard, chords: _Chords, local_keys: Segments | None) -> Value:
    """Follows ``form.keys.global_key``, for a recording that has chords."""
    if heard.model.decoder.key in PROFILES:
        return keys.key_of_profile(tracer, heard)
    if local_keys is None:
        return keys.key_of_chords(chords.segments, chords.labels)
    return keys.longest_key(local_keys)


def _give_segments(graph: Graph, chords: _Chords, key: Value, local_keys: Segments | None) -> None:
    """Give out the segments, each spelt for the local key at its middle, or else for ``key``."""
    segments = chords.segments
    if local_keys is not None:
        key = keys.keys_at(local_keys, (segments.start + segments.end) / 2)
    texts = keys.spelt(segments.label, key, chords.labels)

    graph.output("start", segments.start, ["segments"])
    graph.output("end", segments.end, ["segments"])
    graph.output("label", texts.label, ["segments"])
    graph.output("confidence", segments.confidence, ["segments"])
    graph.output("symbol", texts.symbol, ["segments"])


def _give_keys(graph: Graph, chords: _Chords, key: Value, local_keys: Segments | None, tuning: Value) -> None:
    """Give out the key, the tuning and the local keys. A recording with no chord has none of them."""
    is_chord = ~chords.segments.label.equals(chords.labels.index(NO_CHORD))
    has_chords = is_chord.astype(np.int64).sum() > 0
    graph.output("key", keys.key_names(key.where(has_chords, -1)), [])
    graph.output("tuning", tuning.where(has_chords, np.nan), [])

    if local_keys is None:
        local_keys = Segments(*(field[:0] for field in chords.segments))
    count = local_keys.label.length().where(has_chords, 0)
    graph.output("local_key_start", local_keys.start[:count], ["local_keys"])
    graph.output("local_key_end", local_keys.end[:count], ["local_keys"])
    graph.output("local_key", keys.key_names(local_keys.label[:count]), ["local_keys"])


def whole_graph(model: Hybrid, detail: str) -> onnx.ModelProto:
    """The ONNX model from ``samples`` to the outputs that docs/reference/exports.md lists, at one of ``DETAILS``."""
    graph = Graph()
    tracer = Tracer(graph)
    samples = graph.input("samples", np.float32, ["length"])

    with torch.no_grad():
        heard = network.listen(tracer, model, samples)
        chords = _chords(tracer, heard, DETAILS[detail])
        local_keys = _local_keys(tracer, heard, chords.search, samples)
        key = _global_key(tracer, heard, chords, local_keys)

        _give_segments(graph, chords, key, local_keys)
        _give_keys(graph, chords, key, local_keys, network.tuning(tracer, heard))
    return tracer.finished()
