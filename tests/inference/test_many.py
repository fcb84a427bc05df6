import shutil

import numpy as np
import pytest
import soundfile
import torch
from helpers import PROGRESSION, cli, play, same_chords, torchrun
from hypothesis import given
from hypothesis import strategies as st

import chordnet
from chordnet.inference import analyst, batching
from chordnet.io.labels import read_labels
from chordnet.io.sound import recording


def assert_equal_segments(found, expected):
    assert [s[:3] for s in found] == [s[:3] for s in expected]
    assert [s.confidence for s in found] == pytest.approx([s.confidence for s in expected], abs=1e-3)


@pytest.fixture
def inputs(song, corpus, tmp_path):
    (tmp_path / "bad.mp3").write_bytes(b"not audio" * 50)
    arrays = [(play(PROGRESSION[:count], seconds=1.3), 22050) for count in (3, 1, 2)]
    return [arrays[0], song, tmp_path / "bad.mp3", corpus / "song01.npz", *arrays[1:], (np.zeros(9), 8000), song]


@pytest.mark.parametrize("model", ["bundled", "fmp_hmm", "gru"])
@pytest.mark.parametrize("options", [{"workers": 2}, {"memory": 5}, {"memory": 1000, "workers": 2}])
def test_results_equal_those_of_predict_in_order(inputs, model, options):
    if model == "gru":
        recognizer = chordnet.Recognizer(
            chordnet.Hybrid(frontend={"kind": "gru", "hidden": 4}, transitions="key_chord")
        )
        recognizer.model.emissions.weight.data.normal_(0, 5)
    else:
        recognizer = chordnet.load(model, "cpu")
    results = list(recognizer.predict_many(iter(inputs), **options))
    assert isinstance(results[2], chordnet.InputError) and "bad.mp3" in str(results[2])
    del inputs[2], results[2]
    for item, result in zip(inputs, results, strict=True):
        assert_equal_segments(
            result, recognizer.predict(*item) if isinstance(item, tuple) else recognizer.predict(item)
        )


def test_a_bucket_goes_through_the_network_at_once(bundled):
    shapes, songs = [], [play(PROGRESSION[:count], 11025) for count in (1, 4, 1, 4)]
    with bundled.model.frontend.head.register_forward_hook(lambda _, given, __: shapes.append(given[0].shape[:2])):
        list(bundled.predict_many(songs, 11025, memory=8))
    assert list(dict.fromkeys(shapes)) == [(2, 11), (2, 44)]  # the first song's bucket comes first


@given(st.lists(st.integers(1, 50), max_size=20), st.integers(1, 120))
def test_buckets_hold_each_song_once_within_the_budget(sizes, budget):
    buckets = batching.buckets(sizes, budget)
    assert sorted(sum(buckets, [])) == list(range(len(sizes)))
    assert all(len(bucket) == 1 or len(bucket) * max(sizes[i] for i in bucket) <= budget for bucket in buckets)


@pytest.mark.parametrize("options", [[], ["--memory", 1000]])
def test_out_of_memory_costs_only_that_song(song, tmp_path, monkeypatch, capsys, options):
    soundfile.write(tmp_path / "long.wav", play(PROGRESSION * 2), 22050)
    shutil.copy(song, tmp_path / "a.wav")
    decode = analyst.decode_songs

    def small_device(model, songs, *rest, **settings):
        if sum(len(x.frames.values) for x in songs) > 100:
            raise torch.OutOfMemoryError("CUDA out of memory")
        return decode(model, songs, *rest, **settings)

    monkeypatch.setattr(analyst, "decode_songs", small_device)
    assert cli("predict", tmp_path, "--out", tmp_path, *options) == 1
    assert "long.wav is too long for this device" in capsys.readouterr().err
    assert sorted(path.name for path in tmp_path.glob("*.lab")) == ["a.lab", "song.lab"]


def test_a_recording_is_decoded_once(song, tmp_path, monkeypatch):
    calls, decode = [], soundfile.SoundFile.__init__

    def counting(self, file, mode="r", *arguments, **options):
        calls.append(mode)
        decode(self, file, mode, *arguments, **options)

    monkeypatch.setattr(soundfile.SoundFile, "__init__", counting)
    assert cli("predict", song, "--beats", "--format", "html", "--plot", "--out", tmp_path) == 0
    assert calls.count("r") == 1 and recording.Recording(song).name in (tmp_path / "song.html").read_text("utf-8")


@pytest.mark.slow
def test_torchrun_divides_a_folder(song, tmp_path):
    for name in "ab":
        shutil.copy(song, tmp_path / f"{name}.wav")
    done = torchrun("-m", "chordnet", "predict", tmp_path, "--out", tmp_path / "out")
    assert done.returncode == 0 and "wrote 2 of 2" in done.stderr and "wrote 1 of 1" in done.stderr, done.stderr
    assert [same_chords(read_labels(path), PROGRESSION) for path in (tmp_path / "out").iterdir()] == [True] * 3


def test_the_callers_threads_are_left_as_they_were(bundled, song):
    seen = []
    torch.set_num_threads(2)
    try:
        with bundled.model.frontend.head.register_forward_hook(lambda *_: seen.append(torch.get_num_threads())):
            bundled.predict(song)
            during = [torch.get_num_threads() for _ in bundled.predict_many([song] * 3)]
        assert set(seen) == {1} and [*during, torch.get_num_threads()] == [2] * 4
    finally:
        torch.set_num_threads(1)
