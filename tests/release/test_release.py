"""What release 5ace8df gave, it still gives. make_fixtures.py stored it."""

import contextlib
import importlib
import inspect
import json
import shutil
import sqlite3

import numpy as np
import optuna
import pytest
import torch
import yaml
from helpers import FIXTURES, PROGRESSION, cli, play, same_chords

import chordnet

RELEASE = FIXTURES / "5ace8df"
SONGS = (FIXTURES / "format1/songs").resolve()
INTERFACE = json.loads((RELEASE / "interface.json").read_text())
PREDICTIONS = json.loads((RELEASE / "predictions.json").read_text())
CONFIGS = yaml.safe_load((RELEASE / "configs.yaml").read_text())


def assert_contains(new, old):
    """Later releases may add keys. Numbers agree to the last printed digits."""
    if isinstance(old, dict):
        for key, value in old.items():
            assert_contains(new[key], value)
    elif isinstance(old, list):
        assert len(new) == len(old)
        for ours, theirs in zip(new, old, strict=True):
            assert_contains(ours, theirs)
    else:
        assert new == (pytest.approx(old, rel=2e-3, abs=2e-3) if isinstance(old, float) else old)


@pytest.mark.parametrize("command", INTERFACE["flags"])
def test_flags(command, capsys):
    with pytest.raises(SystemExit):
        cli(command, "--help")
    words = capsys.readouterr().out.replace(",", " ").split()
    assert set(INTERFACE["flags"][command].split()) <= set(words)


@pytest.mark.parametrize("module", INTERFACE["names"])
def test_names_import_from_their_old_paths(module):
    for name, described in INTERFACE["names"][module].items():
        value = getattr(importlib.import_module(module), name)
        if described.startswith("("):
            old = described.strip("()").replace(",", " ").split()
            assert list(inspect.signature(value).parameters)[: len(old)] == old, name
        else:
            fields = getattr(value, "__dataclass_fields__", ())
            assert not [x for x in described.split() if not hasattr(value, x) and x not in fields], name


@pytest.mark.parametrize("experiment", CONFIGS)
def test_config_keys_and_their_defaults(experiment, capsys):
    assert cli("train", "--show", f"experiment={experiment}", "run_dir=run") == 0
    assert_contains(yaml.safe_load(capsys.readouterr().out), CONFIGS[experiment])


def test_every_key_can_still_be_set(capsys):
    config = CONFIGS["hybrid"]
    groups = {name: values for name, values in config.items() if isinstance(values, dict)}
    overrides = [f"{name}.{key}={json.dumps(x)}" for name, values in groups.items() for key, x in values.items()]
    assert cli("train", "--show", *overrides, "run_dir=run") == 0
    assert_contains(yaml.safe_load(capsys.readouterr().out), config)


@pytest.mark.filterwarnings("ignore::chordnet.ChordnetWarning")
@pytest.mark.parametrize("experiment", PREDICTIONS)
def test_stored_models_predict_as_they_did(experiment, song):
    recognizer = chordnet.load(RELEASE / f"{experiment}.safetensors", "cpu")
    for kind, expected in PREDICTIONS[experiment].items():
        analysis = recognizer.analyse(song if kind == "audio" else SONGS / "song00.npz")
        rows = [[float(end), label, float(sure)] for end, label, sure in map(str.split, expected["segments"])]
        assert_contains([[s.end, s.label, s.confidence] for s in analysis.segments], rows)
        assert str(analysis.key) == expected["key"]


@pytest.mark.parametrize("form", ["lab", "json", "csv", "jams"])
def test_result_files(form, capfd):
    assert cli("predict", SONGS / "song00.npz", "--model", RELEASE / "hybrid.safetensors", "--format", form) == 0
    new, old = capfd.readouterr().out, json.loads((RELEASE / "results.json").read_text())[form]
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


def test_calls_below_the_manual(song):
    from chordnet.model.decoding import decode

    from chordnet.model.named import find_model

    model = find_model("bundled")
    frames = model.features.from_file(song)
    outputs, scores = heard = model.in_blocks(frames.values)
    torch.testing.assert_close(model.scores(outputs), scores)
    assert same_chords(decode(model, frames, vocabulary="majmin", heard=heard).segments, PROGRESSION)
    assert model(frames.values[None]).shape == (1, *scores.shape)


def restored(name, tmp_path):
    """A stopped command's folder, and the command."""
    folder = shutil.copytree(RELEASE / name, tmp_path / name)
    for path in [*folder.rglob("run.json"), *folder.glob("study.sql")]:
        path.write_text(path.read_text().replace("SONGS", json.dumps(str(SONGS))[1:-1]))
    return folder, [*json.loads((folder / "command.json").read_text()), f"data.root={SONGS}", f"run_dir={folder}"]


def test_a_stopped_run_ends_as_the_unbroken_one_did(tmp_path, capsys):
    folder, command = restored("run", tmp_path)
    assert cli(*command) == 0 and "at joint, epoch 1" in capsys.readouterr().err
    ours, theirs = (
        [json.loads(line)["train_loss"] or 0.0 for line in (folder / name).read_text().splitlines()]
        for name in ("metrics.jsonl", "unbroken.jsonl")
    )
    assert ours == pytest.approx(theirs, rel=5e-3)


def test_a_stopped_sweep_resumes_its_trial(tmp_path, capsys, monkeypatch):
    folder, command = restored("sweep", tmp_path)
    with contextlib.closing(sqlite3.connect(folder / "study.db")) as study:
        study.executescript((folder / "study.sql").read_text())
    monkeypatch.chdir(folder)
    assert cli(*command) == 0 and "at hmm, epoch 2" in capsys.readouterr().err
    trials = optuna.load_study(study_name="chordnet", storage="sqlite:///study.db").trials
    assert [trial.state.name for trial in trials] == ["COMPLETE"] * 3
    assert [trial.value for trial in trials[:2]] == pytest.approx([1.0, 0.9412], abs=1e-4)
