import json

import pytest
import torch
from helpers import cli, click_corpus

import chordnet
from chordnet.model.provenance import identify
from chordnet.model.rhythm import find_rhythm_model

SMALL = ["rhythm.network.channels=12", "rhythm.network.dilations=[1,4]", "rhythm.epochs=2", "rhythm.learning_rate=0.05"]
QUICK = ["experiment=rhythm", "trainer.crop_seconds=4", "trainer.batch_size=4", "trainer.min_steps=30", "device=cpu"]


@pytest.fixture(scope="module")
def clicks(tmp_path_factory):
    return click_corpus(tmp_path_factory.mktemp("clicks"))


def test_ones_own_rhythm_model_trains_and_is_used(clicks, tmp_path, capsys):
    run = chordnet.train(*QUICK, *SMALL, f"data.root={clicks}", f"run_dir={tmp_path}")
    assert (
        min(run.metrics["test"].values()) > 0.9
        and str(run.recognizer.analyse(clicks / "0.wav", beats=True).metre) == "3/4"
    )
    assert cli("predict", clicks / "2.wav", "--beats", "--format", "json", "--rhythm-model", tmp_path) == 0
    assert json.loads(capsys.readouterr().out)["tempo"] == pytest.approx(125, abs=1)
    assert find_rhythm_model(tmp_path).learnt_from == identify(run.recognizer.model, "bundled")
    with pytest.raises(chordnet.InputError, match="this is a rhythm model"):
        chordnet.load(tmp_path)


def test_fine_tuning_starts_from_the_bundled_one(clicks, tmp_path):
    overrides = ["init_from=bundled", "rhythm.epochs=1", "trainer.min_steps=2", "joint.fine_tune_factor=1e-9"]
    assert cli("train", *QUICK, *overrides, f"data.root={clicks}", f"run_dir={tmp_path}") == 0
    torch.testing.assert_close(find_rhythm_model(tmp_path).state_dict(), find_rhythm_model("bundled").state_dict())
