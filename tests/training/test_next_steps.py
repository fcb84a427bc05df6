"""What a user does after a run: reads what it said, repeats it, extends it, opens it and scores it."""

import json
import shutil

import pytest
import torch
import yaml
from helpers import FIXTURES, TINY, cli

import chordnet
from chordnet.training import step
from chordnet.training.state import load_state

STEADY = ["trainer.schedule=constant", "trainer.warmup=0"]  # so that the number of epochs changes no step


class StopAt(chordnet.Callback):
    def __init__(self, stage, epoch):
        self.place = (stage, epoch)

    def on_step(self, run, step):
        if (step.stage, step.epoch) == self.place:
            raise KeyboardInterrupt


def config_of(folder):
    return yaml.safe_load((folder / "config.yaml").read_text()) | {"run_dir": None}


def shown_config(capsys, *arguments):
    capsys.readouterr()
    assert cli("train", "--show", *arguments) == 0
    return yaml.safe_load(capsys.readouterr().out) | {"run_dir": None}


def weights_of(model):
    return chordnet.load(model).model.state_dict()


def assert_same_weights(first, second):
    torch.testing.assert_close(first, second, atol=0, rtol=0)


@pytest.fixture
def base(corpus, tmp_path):
    return [*TINY, f"data.root={corpus}", f"run_dir={tmp_path / 'run'}"]


def test_a_run_says_what_it_trains_on_and_at_which_rates(corpus, tiny_run, tmp_path, capsys):
    overrides = [f"data.root={corpus}", "data.check=off", "trainer.report=false", "trainer.min_steps=2"]
    overrides += [f"init_from={tiny_run}", "joint.learning_rate=0.001", "joint.epochs=2", "trainer.crop_seconds=2"]
    assert cli("train", *overrides, f"run_dir={tmp_path}") == 0
    out, err = capsys.readouterr()

    split = json.loads((tmp_path / "split.json").read_text())
    weights = sum(parameter.numel() for parameter in chordnet.load(tiny_run).model.parameters())
    for words in (str(corpus), f"{len(split['train'])} songs", f"{weights:,} weights", "2e-05 for the network"):
        assert words in err
    assert "left in this stage" in err
    assert "best epoch" in out


def test_from_repeats_a_run_exactly(tiny_run, tmp_path):
    assert cli("train", "--from", tiny_run, f"run_dir={tmp_path}") == 0
    assert config_of(tmp_path) == config_of(tiny_run)
    assert_same_weights(weights_of(tmp_path), weights_of(tiny_run))


@pytest.mark.parametrize(
    "overrides",
    [
        "experiment=khadkevich2009",
        "experiment=steenbergen2013",
        "experiment=key_chord",
        "criterion=smbr language=factored",
        "init_from=bundled decoder.repeats=0.1",
    ],
)
def test_from_gives_back_any_config(overrides, tmp_path, capsys):
    config = shown_config(capsys, *overrides.split())
    (tmp_path / "a, b=c.yaml").write_text(yaml.safe_dump(config))
    assert shown_config(capsys, "--from", tmp_path / "a, b=c.yaml") == config


def test_further_overrides_replace_settings_parts_and_data(tiny_run, corpus, tmp_path, capsys):
    config = shown_config(capsys, "--from", tiny_run / "config.yaml", "seed=3", "frontend=gru", "frontend.hidden=4")
    assert (config["seed"], config["frontend"]["hidden"]) == (3, 4)
    assert "channels" not in config["frontend"]
    assert config["trainer"] == config_of(tiny_run)["trainer"]

    assert shown_config(capsys, "--from", tiny_run, "data=synthetic")["data"] == shown_config(capsys)["data"]
    (tmp_path / "few.yaml").write_text("experiment: crf\njoint: {epochs: 1}\n")
    wanted = shown_config(capsys, "experiment=crf", "joint.epochs=1", f"data.root={corpus}")
    assert shown_config(capsys, "--from", tmp_path / "few.yaml", f"data.root={corpus}") == wanted

    assert cli("train", "--from", tiny_run, "experiment=crf") == 2
    assert cli("train", "--from", tmp_path) == 2


def test_more_epochs_go_on_as_one_longer_run_would(base, tmp_path, capsys):
    chordnet.train(*base, *STEADY, "joint.epochs=1")
    chordnet.train(*base, *STEADY, "joint.epochs=3")
    assert "joint.epochs goes from 1 to 3" in capsys.readouterr().err
    chordnet.train(*base, *STEADY, "joint.epochs=3", f"run_dir={tmp_path / 'straight'}")

    extended, straight = (load_state(tmp_path / name / "checkpoints/last.safetensors") for name in ("run", "straight"))
    assert extended.progress.history == straight.progress.history
    assert_same_weights(extended.latest, straight.latest)

    for override, message in (("joint.epochs=2", "another config"), ("pretrain.epochs=3", "cannot be raised")):
        with pytest.raises(chordnet.UsageError, match=message):
            chordnet.train(*base, *STEADY, "joint.epochs=3", override)


def test_the_earlier_model_stays_until_a_better_one_is_found(tiny_run, tmp_path, monkeypatch, capsys):
    run = shutil.copytree(tiny_run, tmp_path / "run")
    arguments = ["joint.epochs=4", f"run_dir={run}"]
    with pytest.raises(KeyboardInterrupt):
        chordnet.train(*arguments, from_run=run, callbacks=[StopAt("joint", 4)])
    assert_same_weights(weights_of(run), weights_of(tiny_run))

    # From here on the stage ends with a spoilt model.
    monkeypatch.setattr("chordnet.training.stages.JointTraining.finish", lambda self: self.model.log_scale.data.sub_(9))
    chordnet.train(*arguments, from_run=run)
    assert "the earlier one is kept" in capsys.readouterr().err
    assert_same_weights(weights_of(run), weights_of(tiny_run))


def test_a_stopped_run_and_each_epoch_can_be_opened(base, corpus, song, tmp_path):
    run = tmp_path / "run"
    with pytest.raises(KeyboardInterrupt):
        chordnet.train(*base, "trainer.keep_epochs=true", callbacks=[StopAt("joint", 2)])

    last = shutil.copy(run / "checkpoints/last.safetensors", tmp_path)
    assert_same_weights(weights_of(last), weights_of(run / "checkpoints/joint-001.safetensors"))
    with pytest.warns(chordnet.ChordnetWarning, match="has not finished"):
        assert_same_weights(weights_of(run), weights_of(run / "checkpoints/best.safetensors"))

    assert cli("predict", song, "--model", run) == 0
    assert cli("export", last, "--format", "safetensors", "--out", tmp_path / "out.safetensors") == 0
    assert cli("train", "--show", f"init_from={last}") == 0

    for checkpoint in (last, run / "checkpoints/best.safetensors"):
        about = chordnet.load(checkpoint, "cpu").model.about
        assert [source["name"] for source in about["data"]] == [corpus.name] and "valid" not in about


@pytest.mark.parametrize("release", ["5ace8df", "242fe8f"])
def test_the_state_of_an_earlier_release_can_be_opened(release, song):
    path = FIXTURES / release / "run/checkpoints/last.safetensors"
    state = load_state(path)
    assert_same_weights(weights_of(path), dict(state.average or state.weights))


def test_a_run_that_failed_before_its_first_step_leaves_its_folder_free(base, tmp_path, monkeypatch):
    (tmp_path / "empty").mkdir()
    assert cli("train", *base, f"data.root={tmp_path / 'empty'}") == 1

    with monkeypatch.context() as patch:
        patch.setattr(step, "gradient_step", lambda *_: (_ for _ in ()).throw(torch.OutOfMemoryError()))
        assert cli("train", *base, "trainer.batch_size=999") == 1

    assert cli("train", *base, "joint.epochs=0") == 0
    assert config_of(tmp_path / "run")["trainer"]["batch_size"] == 4


def test_evaluate_scores_the_recorded_split(tiny_run, recwarn):
    result = chordnet.evaluate(model=tiny_run, split="test")
    assert list(result["tracks"]) == json.loads((tiny_run / "split.json").read_text())["test"]
    assert result["overall"] == pytest.approx(json.loads((tiny_run / "metrics.json").read_text())["test"], abs=1e-3)
    assert not [warning for warning in recwarn if "trained on" in str(warning.message)]

    assert cli("evaluate", "--model", "bundled", "--split", "test") == 2
    assert cli("evaluate", "--model", "bundled") == 2


@pytest.mark.parametrize("is_renamed", [True, False])
def test_evaluate_warns_of_a_song_that_was_trained_on(tiny_run, corpus, tmp_path, is_renamed):
    run = shutil.copytree(tiny_run, tmp_path / "run")
    split = json.loads((run / "split.json").read_text())
    songs = tmp_path / "songs"
    songs.mkdir()
    for suffix in (".npz", ".lab"):
        shutil.copy(corpus / f"{split['train'][0]}{suffix}", songs / f"other{suffix}")

    if not is_renamed:  # as an earlier release recorded it
        del split["train_hashes"]
        (run / "split.json").write_text(json.dumps(split))
    count = 1 if is_renamed else len(split["train"])
    with pytest.warns(chordnet.ChordnetWarning, match=f"was trained on {count} of these"):
        chordnet.evaluate(songs if is_renamed else corpus, model=[run / "model.safetensors", "fmp_hmm"])


@pytest.mark.parametrize(
    ("key", "meant"),
    [
        ("lr", "joint.learning_rate"),
        ("pretrain.lr", "pretrain.learning_rate"),
        ("trainer.max_epochs", "joint.epochs"),
        ("+trainer.num_workers", "trainer.workers"),
        ("data_dir", "data.root"),
        ("output_dir", "run_dir"),
        ("trainer.batchsiz", "trainer.batch_size"),
    ],
)
def test_hints_know_the_names_of_other_tools(key, meant, capsys):
    assert cli("train", "--show", f"{key}=1") == 2
    assert f"Did you mean '{meant}'" in capsys.readouterr().err
