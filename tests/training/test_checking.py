"""What a run does about labels that do not fit."""

import json
import shutil

import pytest
from helpers import cli, spoilt_corpus

from chordnet.data.checking import checker
from chordnet.training import run


@pytest.fixture(scope="module")
def songs(tmp_path_factory):
    return spoilt_corpus(tmp_path_factory.mktemp("spoilt"))


def train(songs, folder, *overrides):
    quick = ["experiment=gaussian_hmm", "hmm.epochs=1", "hmm.scales=[]", "trainer.report=false"]
    return cli("train", *quick, f"data.root={songs}", f"run_dir={folder}", *overrides)


def actions(folder):
    return {name: song["action"] for name, song in json.loads((folder / "check.json").read_text())["songs"].items()}


@pytest.fixture
def trained_on(monkeypatch):
    """The training tracks of the latest run, by name."""
    tracks = {}
    make_job = run._make_job

    def recording(*arguments):
        job = make_job(*arguments)
        tracks.clear()
        tracks.update({track.name: track for track in job.corpus.train})
        return job

    monkeypatch.setattr(run, "_make_job", recording)
    return tracks


def test_by_default_the_songs_are_named_and_kept(songs, tmp_path, capsys, trained_on):
    assert train(songs, tmp_path) == 0

    warning = capsys.readouterr().err
    assert "3 of 10 songs do not fit" in warning and "data.check=fix" in warning
    assert "train/s1: offset -1.5" in warning and "train/s2: semitones -1" in warning
    assert "train/s3: they fit at no time" in warning
    assert actions(tmp_path) == dict.fromkeys(["train/s1", "train/s2", "train/s3"], "kept as written")
    assert trained_on["train/s1"].segments[1].start == pytest.approx(1.5 + 8 * 1024 / 11025)


def test_fix_mends_what_it_can_and_changes_no_file(songs, tmp_path, trained_on):
    before = {path: path.read_bytes() for path in songs.rglob("*.lab")}
    assert train(songs, tmp_path, "data.check=fix") == 0

    assert actions(tmp_path) == {"train/s1": "mended", "train/s2": "mended", "train/s3": "skipped"}
    assert trained_on["train/s1"].segments[5].start == pytest.approx(5 * 8 * 1024 / 11025, abs=0.05)
    assert "train/s3" not in trained_on and "train/s3" not in json.loads((tmp_path / "split.json").read_text())["train"]
    assert before == {path: path.read_bytes() for path in before}


def test_skip_and_off(songs, tmp_path, capsys, trained_on):
    assert train(songs, tmp_path / "off", "data.check=off") == 0
    assert "do not fit" not in capsys.readouterr().err and not (tmp_path / "off/check.json").exists()

    assert train(songs, tmp_path / "skip", "data.check=skip") == 0
    assert list(trained_on) == ["train/s0", "train/s4", "train/s5"]


@pytest.mark.parametrize("features", ["nnls_cqt", "nnls_onsets"])
def test_the_check_shares_the_features_of_the_run(features, songs, tmp_path):
    small = ["experiment=hybrid", "frontend.channels=2", "pretrain.epochs=0", "joint.epochs=0", "hmm.scales=[]"]
    data = [f"data.root={songs}", f"data.cache={tmp_path / 'cache'}", f"features={features}"]
    assert cli("train", *small, *data, "trainer.report=false", f"run_dir={tmp_path / 'run'}") == 0
    assert actions(tmp_path / "run") and len(list((tmp_path / "cache/features").iterdir())) == 1


def test_a_run_resumes_with_the_findings_that_it_began_with(songs, tmp_path, capsys, monkeypatch):
    assert train(songs, tmp_path, "data.check=fix") == 0
    monkeypatch.delattr(checker.LabelChecker, "fit")
    assert train(songs, tmp_path, "data.check=fix") == 0
    assert train(songs, tmp_path, "data.check=warn") == 2 and "the data changed" in capsys.readouterr().err
    assert actions(tmp_path)["train/s1"] == "mended"


def test_a_song_on_both_sides_of_the_split(songs, tmp_path, capsys):
    songs = shutil.copytree(songs, tmp_path / "songs")
    for suffix in ("npz", "lab"):
        shutil.copy(songs / f"train/s0.{suffix}", songs / f"test/copy.{suffix}")
        shutil.copy(songs / f"train/s4.{suffix}", songs / f"train/harmless.{suffix}")

    assert train(songs, tmp_path / "run") == 0
    warning = capsys.readouterr().err
    assert "test/copy (test) and train/s0 (train) have the same file" in warning and "harmless" not in warning


def test_a_set_that_skipping_would_empty(songs, tmp_path, capsys):
    songs = shutil.copytree(songs, tmp_path / "songs")
    for name in ("s6", "s7"):
        shutil.copy(songs / "train/s0.lab", songs / f"valid/{name}.lab")
    assert train(songs, tmp_path / "run", "data.check=skip") == 1
    assert "leaves no validation song" in capsys.readouterr().err
