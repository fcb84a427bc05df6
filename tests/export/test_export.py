import importlib.util
import json
import warnings

import numpy as np
import pytest
import torch
from helpers import SHARED, cli, play, python, timed

import chordnet
from chordnet.export import export_model, load_pt2
from chordnet.export.program import Scorer
from chordnet.inference.scoring import score
from chordnet.io.sound.audio import read_audio
from chordnet.language.second_pass import train_second_pass
from chordnet.theory import chords
from chordnet.theory.segments import labels_at

pytestmark = pytest.mark.slow

RUN_ONNX = """
import json, sys
import numpy as np, onnxruntime
session = onnxruntime.InferenceSession(sys.argv[1])
labels = json.loads(session.get_modelmeta().custom_metadata_map["labels"])
results = [session.run(["chords", "bass"], {"samples": x}) for x in np.load(sys.argv[2]).values()]
assert "torch" not in sys.modules
print(json.dumps([[(labels[c], int(b)) for c, b in zip(*result)] for result in results]))
"""


@pytest.fixture(scope="module")
def exported(tmp_path_factory):
    path = tmp_path_factory.mktemp("onnx") / "bundled.onnx"
    assert cli("export", "bundled", "--format", "onnx", "--out", path) == 0
    return path


def assert_same_as_predict(path, recognizer, clips):
    np.savez(path.with_suffix(".npz"), *clips)
    for clip, frames in zip(clips, json.loads(python(RUN_ONNX, path, path.with_suffix(".npz"))), strict=True):
        analysis = recognizer.analyse(clip, 11025)
        labels = labels_at(analysis.segments, analysis.frames.times.clip(0, analysis.frames.duration * 0.9999))
        assert [chords.parse(chords.invert(*frame)) for frame in frames] == [chords.parse(x) for x in labels]


def test_onnx_without_torch(exported, bundled):
    clips = [play(["F:maj", "C:maj/3", "D:min7", "N"], 11025), np.zeros(5, np.float32)]
    if SHARED.is_dir():
        clips += [read_audio(path, 11025) for path in sorted((SHARED / "guitarset").glob("*.flac"))]
    assert_same_as_predict(exported, bundled, clips)


def test_onnx_of_a_classical_system(tmp_path):
    assert cli("export", "fmp_hmm", "--out", tmp_path / "fmp.onnx") == 0
    assert json.loads((tmp_path / "fmp.onnx.json").read_text())["labels"][-1] == "N"
    assert_same_as_predict(tmp_path / "fmp.onnx", chordnet.load("fmp_hmm"), [play(rate=11025)])


def test_pt2_holds_all_that_decoding_needs(tmp_path, tiny_run):
    assert cli("export", tiny_run, "--format", "pt2", "--out", tmp_path / "model.pt2") == 0
    extra, samples = {"chordnet.json": ""}, play(rate=11025)
    with warnings.catch_warnings(action="ignore"):
        scores, _ = torch.export.load(tmp_path / "model.pt2", extra_files=extra).module()(torch.from_numpy(samples))
    about, model = json.loads(extra["chordnet.json"]), chordnet.load(tiny_run, "cpu").model
    assert (about["sample_rate"], about["hop"], len(about["labels"])) == (11025, 1024, 25)
    torch.testing.assert_close(torch.tensor(about["log_transition"]), model.transitions()[0].dense())
    torch.testing.assert_close(
        scores, score(model, [model.features.from_samples(samples).values])[0].scores, atol=1e-2, rtol=1e-3
    )


def test_the_model_is_left_as_it_was_and_pt2_moves_to_a_device(tmp_path):
    exports_loops = importlib.util.find_spec("torch.export._patches")
    model = chordnet.Hybrid(frontend={"kind": "gru" if exports_loops else "mlp", "hidden": 4}).train()
    model.emissions.weight.data.normal_()
    second_pass = model.second_pass = train_second_pass(model.vocabulary, [timed()])
    with pytest.warns(chordnet.ChordnetWarning, match="language models"):
        export_model(model, "pt2", tmp_path / "model.pt2")
    assert model.training and model.second_pass is second_pass and all(x.requires_grad for x in model.parameters())
    module, about = load_pt2(tmp_path / "model.pt2", "meta")
    devices = {str(node.kwargs["device"]) for node in module.graph.nodes if node.kwargs.get("device")}
    assert devices == {"meta"} and all(x.is_meta for x in module.parameters()) and len(about["labels"]) == 25


def test_a_wrong_export_is_not_written(tmp_path, monkeypatch, capsys):
    forward = Scorer.forward
    monkeypatch.setattr(Scorer, "forward", lambda self, samples: tuple(x + 1 for x in forward(self, samples)))
    assert cli("export", "template", "--out", tmp_path / "model.pt2") == 1
    assert "differs from the model" in capsys.readouterr().err and not list(tmp_path.iterdir())
