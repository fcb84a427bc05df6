"""The bundled models of release 0.2, and the runs that it began from them."""

import json

import pytest
from helpers import chroma_corpus, cli, click_corpus

import chordnet
from chordnet.inference.analyst import Analyst
from chordnet.model.form import find_form_model
from chordnet.model.named import find_model
from chordnet.model.provenance import frontend_fingerprint, model_digest
from chordnet.model.rhythm import find_rhythm_model

QUICK = ["trainer.min_steps=2", "trainer.report=false", "trainer.crop_seconds=4", "trainer.batch_size=2", "device=cpu"]


def stopped_as_by_release_0_2(folder, *overrides):
    def stop(record):
        if record["epoch"] == 1:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        chordnet.train(*overrides, *QUICK, f"run_dir={folder}", listeners=[stop])

    record = json.loads((folder / "run.json").read_text().replace("bundled-2", "bundled"))
    del record["config"]["self_training"]
    del record["config"]["rhythm"]["chord_model"]
    (folder / "run.json").write_text(json.dumps(record))


@pytest.mark.parametrize("name", ["bundled", "bundled-2"])
def test_a_bundled_chord_model_brings_the_networks_that_learnt_from_it(name):
    analyst = Analyst(find_model(name))

    assert model_digest(analyst.rhythm) == model_digest(find_rhythm_model(name))
    assert model_digest(analyst.form) == model_digest(find_form_model(name))
    assert analyst.rhythm.learnt_from.fingerprint == frontend_fingerprint(analyst.model)
    assert analyst.form.learnt_from.fingerprint == frontend_fingerprint(analyst.model)


def test_stopped_fine_tuning_goes_on_from_the_model_that_was_bundled_then(tmp_path):
    settings = (f"data.root={chroma_corpus(tmp_path / 'songs', 3)}", "joint.epochs=2")
    stopped_as_by_release_0_2(tmp_path / "run", "init_from=bundled-2", *settings)

    resumed = chordnet.train("init_from=bundled", *settings, *QUICK, f"run_dir={tmp_path / 'run'}")
    assert "init_from: bundled-2" in (resumed.path / "config.yaml").read_text()
    assert resumed.recognizer.model.spec == find_model("bundled-2").spec


def test_a_stopped_rhythm_run_goes_on_listening_through_the_model_that_was_bundled_then(tmp_path):
    (tmp_path / "songs").mkdir()
    settings = ("experiment=rhythm", f"data.root={click_corpus(tmp_path / 'songs')}", "rhythm.epochs=2")
    stopped_as_by_release_0_2(tmp_path / "run", "rhythm.chord_model=bundled-2", *settings)

    resumed = chordnet.train(*settings, *QUICK, f"run_dir={tmp_path / 'run'}")
    assert resumed.models["chord"] == "bundled-2"
    assert find_rhythm_model(resumed.path).learnt_from.fingerprint == frontend_fingerprint(find_model("bundled-2"))


def test_the_hint_after_a_run_names_only_the_models_that_are_not_the_defaults(tmp_path, capsys):
    (tmp_path / "songs").mkdir()
    settings = ("experiment=rhythm", f"data.root={click_corpus(tmp_path / 'songs')}", "rhythm.epochs=1", *QUICK)

    assert cli("train", *settings, "rhythm.chord_model=bundled-2", f"run_dir={tmp_path / 'run'}") == 0
    assert capsys.readouterr().out.endswith(f"--format chart --model bundled-2 --rhythm-model {tmp_path / 'run'}\n")
