"""The pt2 format, and what all formats share."""

import importlib.util
import json
import warnings

import pytest
import torch
from helpers import cli, play, timed

import chordnet
from chordnet.export import export_model, load_pt2
from chordnet.export.program import Scorer
from chordnet.inference.scoring import score
from chordnet.language.second_pass import train_second_pass

pytestmark = pytest.mark.slow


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


def test_the_bundled_model_takes_less_than_one_of_its_steps_as_pt2(tmp_path):
    assert cli("export", "bundled", "--with-entry", "--out", tmp_path / "model.pt2") == 0
    module, about = load_pt2(tmp_path / "model.pt2")
    assert module(torch.zeros(100))[0].shape == (1, len(about["labels"]))


def test_a_wrong_export_is_not_written(tmp_path, monkeypatch, capsys):
    forward = Scorer.forward
    monkeypatch.setattr(Scorer, "forward", lambda self, samples: tuple(x + 1 for x in forward(self, samples)))
    assert cli("export", "template", "--out", tmp_path / "model.pt2") == 1
    assert "differs from the model" in capsys.readouterr().err and not list(tmp_path.iterdir())
