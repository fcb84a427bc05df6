"""A front end that tells the HMM where chords begin."""

import numpy as np
import pytest
import torch
from helpers import HOP, cli, play, timed

import chordnet
from chordnet import registry
from chordnet.export import export_model, load_pt2
from chordnet.export.graph.builder import Graph
from chordnet.export.graph.paths import Search as GraphSearch
from chordnet.export.graph.tracing import Tracer
from chordnet.features.extractor import Frames
from chordnet.inference.align.alignment import align_sheet
from chordnet.inference.align.matching import evidence_from_scores
from chordnet.inference.compat import analyse
from chordnet.inference.paths import Search
from chordnet.inference.scoring import Scored
from chordnet.language.second_pass import train_second_pass
from chordnet.model.convolutional import Convolutional
from chordnet.model.file import save_model
from chordnet.theory.sheet import Sheet

NETWORK = {"kind": "conv", "channels": 4, "dilations": [1, 2], "context": 0, "stride": 2, "entry": True}
TRANSITIONS = ["counted", {"kind": "left_to_right", "states": 2}]


def open_change(model, frame):
    """Scores by which C may give way to G anywhere from frame 10 to 20, and outputs that put an entry at ``frame``."""
    frames = Frames(torch.ones(30, 24), HOP, HOP / 2, 30 * HOP)
    scores = torch.full((30, 25), -9.0)
    scores[:20, 0] = 0
    scores[10:, 7] = 0
    outputs = model.frontend.named(torch.zeros(30, 36)) | {"log_entry": 5.0 * (torch.arange(30) == frame)[:, None]}
    return frames, scores, outputs


@pytest.mark.parametrize(("method", "rescores"), [("viterbi", False), ("posterior", False), ("posterior", True)])
@pytest.mark.parametrize("transitions", TRANSITIONS)
def test_it_places_a_change_that_the_scores_leave_open(method, rescores, transitions):
    model = chordnet.Hybrid(frontend=NETWORK, transitions=transitions, decoder={"method": method}).eval()
    if rescores:
        model.second_pass = train_second_pass(model.vocabulary, [timed()])

    for frame in (12, 17):
        frames, scores, outputs = open_change(model, frame)
        [analysis] = analyse(model, [frames], scored=[Scored(outputs, scores)])
        assert [segment.label for segment in analysis.segments] == ["C:maj", "G:maj"]
        assert analysis.segments[1].start == pytest.approx(frame * HOP)


def test_it_places_an_aligned_change_that_the_sound_leaves_open():
    model = chordnet.Hybrid(frontend=NETWORK).eval()

    for frame in (12, 17):
        frames, scores, outputs = open_change(model, frame)
        evidence = evidence_from_scores(model, scores, outputs)
        found = align_sheet(model, frames, Sheet.of_labels(["C:maj", "G:maj"]), strict=True, evidence=evidence)
        assert [segment.start for segment in found.segments] == pytest.approx([0, frame * HOP])


def test_it_is_the_same_in_every_key():
    network = Convolutional(24, channels=4, stride=2, entry=True)
    chroma = torch.rand(1, 9, 2, 12)
    in_c = network(chroma.flatten(2))["log_entry"]
    assert in_c.shape == (1, 9, 1) and in_c.std() > 0.01
    torch.testing.assert_close(network(chroma.roll(5, 3).flatten(2))["log_entry"], in_c)


def test_a_front_end_that_promises_it_must_give_it(monkeypatch):
    monkeypatch.setattr(registry.lookup("frontend", "mlp"), "predicts_entry", True)
    recognizer = chordnet.Recognizer(chordnet.Hybrid(frontend="mlp").eval())
    with pytest.raises(chordnet.UsageError, match="must return a dict with 'log_entry'"):
        recognizer.model(torch.rand(1, 5, 24))
    with pytest.raises(chordnet.UsageError, match="where chords begin"):
        recognizer.stream(11025, 0.5)


@pytest.mark.parametrize("frames", [1, 40])
@pytest.mark.parametrize("transitions", TRANSITIONS)
def test_the_graphs_recursions_are_the_layers(transitions, frames):
    onnxruntime = pytest.importorskip("onnxruntime")
    model = chordnet.Hybrid(frontend=NETWORK, transitions=transitions).eval().requires_grad_(False)
    for parameter in model.transitions.parameters():
        parameter.add_(torch.randn_like(parameter))
    scores = 2 * torch.randn(frames, 25)
    log_entry = 3 * torch.randn(frames, 1)

    graph = Graph()
    inputs = graph.input("scores", np.float32, ["frames", 25]), graph.input("entry", np.float32, ["frames", 1])
    search = GraphSearch(model, *inputs)
    graph.output("posteriors", search.posteriors, ["frames", 25])
    graph.output("states", search.states, ["frames"])
    session = onnxruntime.InferenceSession(Tracer(graph).finished().SerializeToString())
    posteriors, states = session.run(None, {"scores": scores.numpy(), "entry": log_entry.numpy()})

    expected = Search(model, [], [scores], [], log_entries=[log_entry])
    np.testing.assert_allclose(posteriors, expected.posteriors[0], atol=1e-4)
    chord = model.transitions.chord  # the states of one chord tie with each other
    assert chord[states].tolist() == chord[expected.states[0]].tolist()


@pytest.fixture
def model():
    model = chordnet.Hybrid(frontend=NETWORK, decoder={"method": "posterior", "repeats": 0.5}).eval()
    model.emissions.weight.data.normal_(std=3)
    model.frontend.entry_head.weight.data.mul_(8)
    return model


@pytest.mark.slow
def test_an_onnx_file_decodes_with_it(model, tmp_path):
    export_model(model, "onnx", tmp_path / "model.onnx")
    expected = chordnet.Recognizer(model).analyse(play(rate=11025), 11025)
    found = chordnet.load(tmp_path / "model.onnx").analyse(play(rate=11025), 11025)
    np.testing.assert_allclose(found.posterior, expected.posterior, atol=0.01)


@pytest.mark.slow
def test_a_pt2_file_gives_it_only_when_asked(model, tmp_path):
    samples = play(rate=11025)
    with pytest.warns(chordnet.ChordnetWarning, match="--with-entry"):
        export_model(model, "pt2", tmp_path / "two.pt2")
    assert len(load_pt2(tmp_path / "two.pt2")[0](torch.from_numpy(samples))) == 2

    save_model(model, tmp_path / "model.safetensors")
    assert cli("export", tmp_path / "model.safetensors", "--with-entry", "--out", tmp_path / "three.pt2") == 0
    _, _, log_entry = load_pt2(tmp_path / "three.pt2")[0](torch.from_numpy(samples))
    expected = chordnet.Recognizer(model).analyse(samples, 11025).heads["log_entry"]
    torch.testing.assert_close(log_entry, expected, atol=0.01, rtol=0.01)
