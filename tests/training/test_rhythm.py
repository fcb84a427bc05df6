import json

import numpy as np
import pytest
import soundfile
import torch
from helpers import cli, click_corpus

import chordnet
from chordnet.data import beat_tracks
from chordnet.data.beat_tracks import BeatTrack
from chordnet.data.cache import Entry
from chordnet.model.provenance import identify
from chordnet.model.rhythm import find_rhythm_model
from chordnet.theory.beats import Beats
from chordnet.theory.metre import Metre
from chordnet.training.scarce import beat_teacher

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


def test_it_can_listen_through_another_chord_model(clicks, tmp_path):
    overrides = ["rhythm.epochs=1", "trainer.min_steps=2", "rhythm.chord_model=bundled-1"]
    chordnet.train(*QUICK, *SMALL, *overrides, f"data.root={clicks}", f"run_dir={tmp_path}")
    assert find_rhythm_model(tmp_path).learnt_from == identify(chordnet.load("bundled-1").model, "bundled-1")


def test_self_training_learns_the_beats_of_unlabelled_songs(clicks, tmp_path, capsys):
    (tmp_path / "bare").mkdir()
    for path in clicks.glob("*.wav"):
        samples, rate = soundfile.read(path)
        soundfile.write(tmp_path / "bare" / path.name, samples[500:], rate)
    soundfile.write(tmp_path / "bare/silence.wav", 0 * samples, rate)

    unlabelled = [f"data.unlabelled=[{tmp_path / 'bare'}]", "self_training.epochs=1", "self_training.share=1"]
    with pytest.warns(chordnet.ChordnetWarning, match="left out, since the teacher is sure of no beat"):
        run = chordnet.train(*QUICK, *SMALL, *unlabelled, f"data.root={clicks}", f"run_dir={tmp_path / 'run'}")
    assert "model-labelled by the model so far" in capsys.readouterr().err
    assert find_rhythm_model(run.path).about["model_labelled_songs"] == 7

    last_epoch = json.loads((run.path / "metrics.jsonl").read_text().splitlines()[-1])
    assert (last_epoch["stage"], last_epoch["epoch"]) == ("self_training", 1) and last_epoch["merit"] > 0.9


@pytest.mark.parametrize(
    ("times", "downbeat", "expected"),
    [
        ([0.05, 1, 2, 3], [1, 0, 1, 0], [1, 1, 1, 1]),
        ([0, 1.1, 2, 3], [1, 0, 1, 0], [1, 0, 1, 1]),
        ([0, 1, 2, 3], [1, 0, 0, 1], [1, 1, 0, 0]),
        ([0, 0.5, 1, 1.5, 2, 2.5, 3], [1, 0, 0, 0, 1, 0, 0], [0, 0, 0, 1]),
    ],
)
def test_another_hearing_must_have_the_same_beats_tempo_and_bars(times, downbeat, expected):
    beats = Beats(np.arange(4.0), np.arange(4) % 2 == 0)
    assert beat_teacher._agrees(beats, Beats(np.array(times), np.array(downbeat, bool))).tolist() == expected


def test_beats_that_are_in_doubt_are_no_targets():
    features = Entry("", count=100, width=10, hop=0.1, start=0.0, duration=10.0)
    beats = Beats(np.arange(2.0, 8.0), np.arange(6) % 2 == 0)
    track = BeatTrack("song", features, beats, Metre(2), is_sure=np.arange(6) < 3)

    is_known = (beat_tracks._targets(track, np.arange(100.0), 1.0) >= 0).any(1)
    assert np.flatnonzero(is_known).tolist() == list(range(20, 45))
    assert track.labelled_seconds == 3
