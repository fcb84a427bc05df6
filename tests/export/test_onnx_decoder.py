"""The decoder's graph alone, on scores that the tests choose."""

import numpy as np
import onnx
import onnxruntime
import pytest
import torch

from chordnet.export.onnx_decoder import add_decoder
from chordnet.inference.detail import DETAILS
from chordnet.inference.segments import UNCALIBRATED, ChordPath, make_segments
from chordnet.theory import chords
from chordnet.theory.segments import labels_at

PASS_THROUGH = """
<ir_version: 8, opset_import: ["" : 18]>
given (float[frames, 169] given_scores, float[frames, 12] given_bass)
    => (float[frames, 169] scores, float[frames, 12] bass_probability) {
    scores = Identity(given_scores)
    bass_probability = Identity(given_bass)
}"""


@pytest.mark.slow
def test_the_bass_is_pythons_also_where_no_note_of_the_chord_is_heard(bundled):
    model = bundled.model
    graph = onnx.parser.parse_model(PASS_THROUGH)
    add_decoder(graph, model)

    # 40 chords of 20 frames. Their bass probabilities run from certain to all but nothing.
    rng = np.random.default_rng(0)
    path = rng.permutation(168)[:40].repeat(20)
    scores = 20 * np.eye(169, dtype=np.float32)[path]
    bass = (rng.uniform(size=(40, 12)) * np.geomspace(1, 1e-6, 40)[:, None]).astype(np.float32).repeat(20, 0)

    session = onnxruntime.InferenceSession(graph.SerializeToString())
    indices, intervals = session.run(["chords", "bass"], {"given_scores": scores, "given_bass": bass})
    exported = [chords.invert(model.vocabulary.labels[x], y) for x, y in zip(indices, intervals, strict=True)]

    edges = model.features.hop_seconds * np.arange(len(path) + 1)
    steps = ChordPath(edges, torch.from_numpy(path), torch.from_numpy(scores).softmax(1), torch.from_numpy(bass))
    settings = {"bass_cost": model.decoder.bass_cost, "inversions": DETAILS["normal"].inversions}
    expected = labels_at(make_segments(steps, model.vocabulary, UNCALIBRATED, **settings), edges[:-1] + 0.01)

    assert [chords.parse(x).bass for x in exported] == [chords.parse(x).bass for x in expected]
    assert intervals[:200].any() and not intervals[-200:].any()
