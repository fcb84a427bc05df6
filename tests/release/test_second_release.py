"""What release 0.2 added to what is stored and computed: priors, beats, streams, exports and small records."""

import io
import json
import lzma
import shutil
import sys

import pytest
import torch
from helpers import FIXTURES, cli, click_corpus
from release import calls
from release.stored import SECOND, assert_contains, stored

import chordnet
from chordnet.data.cache import FeatureCache
from chordnet.inference.inputs import read_frames

FOLDER = FIXTURES / SECOND
BUNDLED = "bundled-2"  # the model that this release called bundled
CALLS = stored(SECOND, "calls.json")
EXPORTS = stored(SECOND, "exports.json")

pytestmark = pytest.mark.filterwarnings("ignore::chordnet.ChordnetWarning")


def test_every_way_to_ask_a_recognizer():
    assert_contains(calls.recognition(BUNDLED), CALLS["recognition"])


def test_the_calls_below_the_manual():
    assert_contains(calls.below_the_manual(BUNDLED), CALLS["below_the_manual"])


def test_a_beat_synchronous_model():
    assert_contains(calls.beat_synchronous(FOLDER / "hybrid.safetensors"), CALLS["beat_synchronous"])


def test_a_stream():
    assert_contains(calls.streamed(FOLDER / "live.safetensors"), CALLS["streamed"])


def test_the_json_of_a_stream(song, monkeypatch, capsys):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(song.read_bytes())))
    assert cli("listen", "-", "--json", "--model", FOLDER / "live.safetensors") == 0

    # A change is printed with the confidence of the block that brought it, which depends on the pipe.
    new = [json.loads(line) for line in capsys.readouterr().out.splitlines()]
    assert [change.keys() >= old.keys() for change, old in zip(new, CALLS["listen"], strict=True)] == [True] * len(new)
    kept = ("format_version", "start", "label")
    assert_contains(new, [{key: old[key] for key in kept} for old in CALLS["listen"]])


def test_a_rhythm_model(tmp_path):
    recognizer = chordnet.load(BUNDLED, "cpu", rhythm=FOLDER / "rhythm.safetensors")
    beats = recognizer.analyse(click_corpus(tmp_path) / "0.wav", beats=True).beats
    assert_contains(beats.times.tolist(), CALLS["own_beats"])


def test_the_stored_export_runs(tmp_path):
    (tmp_path / "fmp_hmm.onnx").write_bytes(lzma.decompress((FOLDER / "fmp_hmm.onnx.xz").read_bytes()))
    assert_contains(calls.onnx_outputs(tmp_path / "fmp_hmm.onnx"), EXPORTS["fmp_hmm"]["outputs"], 0.02)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["fmp_hmm", "large"])
def test_an_export_has_the_same_outputs_and_description(name, tmp_path):
    assert cli("export", FOLDER / f"{name}.safetensors", "--out", tmp_path / "model.onnx") == 0
    assert_contains(calls.onnx_outputs(tmp_path / "model.onnx"), EXPORTS[name]["outputs"], 0.02)

    about = json.loads((tmp_path / "model.onnx.json").read_text())
    about["log_transition"] = about["log_transition"][:2]
    assert_contains(about, EXPORTS[name]["about"])


@pytest.mark.slow
def test_the_export_of_a_stream(tmp_path):
    assert cli("export", FOLDER / "live.safetensors", "--stream", "--out", tmp_path / "live.onnx") == 0
    about = json.loads((tmp_path / "live.onnx.json").read_text())
    assert_contains(about, EXPORTS["live"]["about"])
    assert calls.onnx_stream_chords(tmp_path / "live.onnx", about) == EXPORTS["live"]["chords"]


def test_a_corpus_is_known_by_its_record(tmp_path, capsys):
    shutil.copy(FOLDER / "corpus.json", tmp_path / ".corpus.json")
    assert cli("data", "groove", tmp_path) == 0
    assert "already made" in capsys.readouterr().err


def test_cached_features_are_found_and_not_computed_again(tmp_path):
    model = chordnet.load(FOLDER / "hybrid.safetensors", "cpu").model
    folder = shutil.copytree(FOLDER / "cache", tmp_path / "cache")
    cache = FeatureCache(folder, lambda path: pytest.fail("the entry was not used"), model.spec["features"])
    frames = cache.get(FOLDER / "short.npz").frames()
    torch.testing.assert_close(frames.values, read_frames(model.features, FOLDER / "short.npz").values)


def test_a_page_looks_for_its_unsaved_edits_under_the_same_name(song):
    assert calls.page_id(song) == stored(SECOND, "page.json")["id"]
