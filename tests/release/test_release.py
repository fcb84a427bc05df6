"""What each release gave, it still gives. make_fixtures.py stored it."""

import contextlib
import json
import shutil
import sqlite3

import numpy as np
import optuna
import pytest
import torch
import yaml
from helpers import FIXTURES, PROGRESSION, cli, play, same_chords
from release.stored import RELEASES, SONGS, assert_contains, cases, stored

import chordnet


@pytest.mark.parametrize(("release", "experiment"), cases("configs.yaml"))
def test_config_keys_and_their_defaults(release, experiment, capsys):
    assert cli("train", "--show", f"experiment={experiment}", "run_dir=run") == 0
    config = yaml.safe_load(capsys.readouterr().out)
    config["trainer"]["workers"] = 0  # by default they are now chosen automatically, which changes no result
    assert_contains(config, stored(release, "configs.yaml")[experiment])


@pytest.mark.parametrize("release", RELEASES)
def test_every_key_can_still_be_set(release, capsys):
    config = stored(release, "configs.yaml")["hybrid"]
    groups = {name: values for name, values in config.items() if isinstance(values, dict)}
    overrides = [f"{name}.{key}={json.dumps(x)}" for name, values in groups.items() for key, x in values.items()]
    assert cli("train", "--show", *overrides, "run_dir=run") == 0
    assert_contains(yaml.safe_load(capsys.readouterr().out), config)


@pytest.mark.filterwarnings("ignore::chordnet.ChordnetWarning")
@pytest.mark.parametrize(("release", "experiment"), cases("predictions.json"))
def test_stored_models_predict_as_they_did(release, experiment, song):
    recognizer = chordnet.load(FIXTURES / release / f"{experiment}.safetensors", "cpu")
    for kind, expected in stored(release, "predictions.json")[experiment].items():
        analysis = recognizer.analyse(song if kind == "audio" else SONGS / "song00.npz")
        rows = [[float(end), label, float(sure)] for end, label, sure in map(str.split, expected["segments"])]
        assert_contains([[s.end, s.label, s.confidence] for s in analysis.segments], rows)
        assert str(analysis.key) == expected["key"]


@pytest.mark.parametrize(("release", "form"), cases("results.json"))
def test_result_files(release, form, capfd):
    model = FIXTURES / release / "hybrid.safetensors"
    assert cli("predict", SONGS / "song00.npz", "--model", model, "--format", form) == 0
    new = capfd.readouterr().out
    old = stored(release, "results.json")[form]
    if form == "json":
        assert_contains(json.loads(new), json.loads(old))
    elif form == "jams":
        assert_contains(*([a["data"] for a in json.loads(x)["annotations"][:2]] for x in (new, old)))
    else:
        assert new == old


def test_the_manuals_python_calls(song, tmp_path):
    recognizer = chordnet.load(path_or_name="bundled", device="cpu")
    assert isinstance(recognizer, chordnet.Recognizer)
    start, end, label, confidence = recognizer.predict(audio=song, vocabulary="majmin")[0]
    assert (start, round(end), label) == (0, 2, "C:maj") and 0.5 < confidence <= 1
    np.savetxt(tmp_path / "beats.txt", np.arange(16) / 2)
    analysis = recognizer.analyse(torch.from_numpy(play()), sample_rate=22050, beats=tmp_path / "beats.txt")
    segments, key, local_keys, vocabulary, frames, outputs, posterior, beats = analysis
    assert same_chords(segments, PROGRESSION) and str(key) == "C major" and isinstance(local_keys, list)
    assert posterior.shape == (len(frames.values), len(vocabulary)) and outputs.shape[0] == len(frames.times)
    times, downbeat = beats
    assert times.tolist() == (np.arange(16) / 2).tolist()
    assert same_chords(recognizer.align(song, chords="C Am F G", repeat=False), PROGRESSION)


def restored(release, name, tmp_path):
    """A stopped command's folder, and the command."""
    folder = shutil.copytree(FIXTURES / release / name, tmp_path / name)
    for path in [*folder.rglob("run.json"), *folder.glob("study.sql")]:
        path.write_text(path.read_text().replace("SONGS", json.dumps(str(SONGS))[1:-1]))
    return folder, [*json.loads((folder / "command.json").read_text()), f"data.root={SONGS}", f"run_dir={folder}"]


@pytest.mark.parametrize("release", RELEASES)
def test_a_stopped_run_ends_as_the_unbroken_one_did(release, tmp_path, capsys):
    folder, command = restored(release, "run", tmp_path)
    assert cli(*command) == 0 and "at joint, epoch 1" in capsys.readouterr().err
    ours, theirs = (
        [json.loads(line)["train_loss"] or 0.0 for line in (folder / name).read_text().splitlines()]
        for name in ("metrics.jsonl", "unbroken.jsonl")
    )
    assert ours == pytest.approx(theirs, rel=5e-3)


@pytest.mark.parametrize("release", RELEASES)
def test_a_stopped_sweep_resumes_its_trial(release, tmp_path, capsys, monkeypatch):
    folder, command = restored(release, "sweep", tmp_path)
    with contextlib.closing(sqlite3.connect(folder / "study.db")) as study:
        study.executescript((folder / "study.sql").read_text())
    monkeypatch.chdir(folder)
    assert cli(*command) == 0 and "at hmm, epoch 2" in capsys.readouterr().err
    trials = optuna.load_study(study_name="chordnet", storage="sqlite:///study.db").trials
    assert [trial.state.name for trial in trials] == ["COMPLETE"] * 3
    assert [trial.value for trial in trials[:2]] == pytest.approx([1.0, 0.9412], abs=1e-4)
