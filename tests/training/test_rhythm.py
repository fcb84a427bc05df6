import json

import numpy as np
import pytest
import soundfile
import torch
from helpers import cli

import chordnet
from chordnet.io.beats import format_beats
from chordnet.model.rhythm import find_rhythm_model
from chordnet.theory.beats import Beats

SMALL = ["rhythm.network.channels=12", "rhythm.network.dilations=[1,4]", "rhythm.epochs=2", "rhythm.learning_rate=0.05"]
QUICK = ["experiment=rhythm", "trainer.crop_seconds=4", "trainer.batch_size=4", "trainer.min_steps=30", "device=cpu"]


@pytest.fixture(scope="module")
def clicks(tmp_path_factory):
    """Bars of three with a low click on the first, and no chord labels."""
    root, time = tmp_path_factory.mktemp("clicks"), np.arange(600) / 11025
    for number in range(6):
        beats, samples = Beats(0.3 + (0.42 + 0.03 * number) * np.arange(15), np.arange(15) % 3 == 1), np.zeros(99_000)
        for start, is_first in zip((beats.times * 11025).astype(int), beats.downbeat, strict=True):
            samples[start : start + 600] = np.sin(2 * np.pi * (200 if is_first else 2000) * time) * np.exp(-80 * time)
        soundfile.write(root / f"{number}.wav", samples, 11025)
        (root / f"{number}.beats.txt").write_text(format_beats(beats, None))
    return root


def test_ones_own_rhythm_model_trains_and_is_used(clicks, tmp_path, capsys):
    run = chordnet.train(*QUICK, *SMALL, f"data.root={clicks}", f"run_dir={tmp_path}")
    assert (
        min(run.metrics["test"].values()) > 0.9
        and str(run.recognizer.analyse(clicks / "0.wav", beats=True).metre) == "3/4"
    )
    assert cli("predict", clicks / "2.wav", "--beats", "--format", "json", "--rhythm-model", tmp_path) == 0
    assert json.loads(capsys.readouterr().out)["tempo"] == pytest.approx(125, abs=1)
    with pytest.raises(chordnet.InputError, match="this is a rhythm model"):
        chordnet.load(tmp_path)


def test_fine_tuning_starts_from_the_bundled_one(clicks, tmp_path):
    overrides = ["init_from=bundled", "rhythm.epochs=1", "trainer.min_steps=2", "joint.fine_tune_factor=1e-9"]
    assert cli("train", *QUICK, *overrides, f"data.root={clicks}", f"run_dir={tmp_path}") == 0
    torch.testing.assert_close(find_rhythm_model(tmp_path).state_dict(), find_rhythm_model("bundled").state_dict())
