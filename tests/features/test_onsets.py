"""Onset strengths, and the changes of chord that follow them."""

import numpy as np
import pytest
import torch
from helpers import HOP, PROGRESSION, play

import chordnet
from chordnet.data.augment import Augmentation
from chordnet.data.batches import Crops, plan
from chordnet.data.cache import FeatureCache
from chordnet.data.tracks import load_tracks
from chordnet.export import export_model
from chordnet.features.nnls import NNLSFeatures
from chordnet.features.onsets import ONSET_SIZE, OnsetFeatures
from chordnet.inference.decoding import change_times
from chordnet.inference.inputs import read_frames
from chordnet.io.songs import find_songs
from chordnet.io.sound.audio import as_flac
from chordnet.model.named import experiment_spec
from chordnet.theory.vocabulary import Vocabulary

RATE = 11025
NETWORK = {"kind": "conv", "channels": 4, "dilations": [1, 2], "context": 0, "stride": 2}


def with_click(seconds):
    samples = 0.01 * np.random.default_rng(0).standard_normal(3 * RATE).astype(np.float32)
    first = round(seconds * RATE)
    samples[first : first + 600] *= 50 * np.exp(-np.arange(600) / 200)
    return samples


@pytest.mark.parametrize("seconds", np.linspace(1, 1 + HOP, 7))
def test_the_edge_that_is_nearest_to_a_click_moves_onto_it(seconds):
    extractor = OnsetFeatures()
    frames = extractor.from_samples(with_click(seconds))
    moved = frames.times + HOP * (extractor.change_offsets(frames.values).numpy() - 0.5)
    assert np.abs(moved - seconds).min() < 0.02 and (np.diff(moved) > 0).all()


def test_the_chroma_and_the_cqt_are_those_of_nnls_and_the_level_hardly_matters():
    samples = play(rate=RATE, cents=20)
    frames = OnsetFeatures().from_samples(samples)
    plain = NNLSFeatures(lookahead=0.06).from_samples(samples)
    torch.testing.assert_close(frames.values[:, :-ONSET_SIZE], plain.values, atol=1e-4, rtol=1e-4)
    assert frames.tuning == pytest.approx(plain.tuning)

    loud, quiet = (OnsetFeatures().from_samples(gain * with_click(1)).values[:, -ONSET_SIZE:] for gain in (1, 0.03))
    torch.testing.assert_close(loud, quiet, atol=0.05, rtol=0)


def test_silence_and_precomputed_chroma_have_no_onsets():
    extractor = OnsetFeatures()
    assert not extractor.from_samples(np.zeros(RATE, np.float32)).values[:, -ONSET_SIZE:].any()
    assert extractor.change_offsets(torch.rand(9, 24)) is None


def test_a_network_hears_a_crop_without_its_spectrum_as_it_hears_chroma():
    model = chordnet.Hybrid(features="nnls_onsets", frontend=NETWORK | {"onsets": True}).eval()
    features = model.features(torch.from_numpy(with_click(1)))[None]
    chroma = features[..., :24]
    torch.testing.assert_close(model.outputs(torch.nn.functional.pad(chroma, (0, 264))), model.outputs(chroma))
    assert not torch.allclose(model.outputs(features)["root"], model.outputs(chroma)["root"])


def test_a_network_takes_features_without_them_as_if_nothing_stood_out():
    model = chordnet.Hybrid(features="nnls_onsets", frontend=NETWORK | {"onsets": True}).eval()
    features = model.features(torch.from_numpy(with_click(1)))[None]
    without = model.outputs(features[..., :-ONSET_SIZE])

    model.frontend.onset_stem.weight.data.zero_()
    torch.testing.assert_close(without, model.outputs(features))


def test_a_network_that_does_not_ask_for_them_is_not_given_them():
    model = chordnet.Hybrid(features="nnls_onsets", frontend=NETWORK).eval()
    features = model.features(torch.from_numpy(with_click(1)))[None]
    torch.testing.assert_close(model.outputs(features), model.outputs(features[..., :-ONSET_SIZE]))

    with pytest.raises(chordnet.UsageError, match="set features=nnls_onsets"):
        chordnet.Hybrid(frontend=NETWORK | {"onsets": True})


def test_augmentation_leaves_them_as_they_are(tmp_path):
    (tmp_path / "a.flac").write_bytes(as_flac(with_click(1), RATE))
    extractor = OnsetFeatures()
    (tmp_path / "a.lab").write_text("0 3 C:maj")
    tracks = list(load_tracks(find_songs(tmp_path), FeatureCache(tmp_path / "cache", extractor, {})))
    batches = plan(tracks, crop=100, batch_size=1, seed=[0])

    augmentation = Augmentation(transpose=5, leak=1, noise=1)
    [changed] = Crops(tracks, batches, Vocabulary("majmin"), 24, augmentation, onsets=ONSET_SIZE)[0].features
    plain = read_frames(extractor, tmp_path / "a.flac").values
    torch.testing.assert_close(changed[: len(plain), -ONSET_SIZE:], plain[:, -ONSET_SIZE:])
    assert not torch.allclose(changed[: len(plain), :24], plain[:, :24])


@pytest.fixture
def template():
    model = chordnet.Hybrid(**experiment_spec("template") | {"features": "nnls_onsets"})
    return model.eval()


def test_changes_leave_the_edges_of_frames(template):
    analysis = chordnet.Recognizer(template).analyse(play(rate=RATE), RATE)
    starts = np.array([segment.start for segment in analysis.segments[1:]])
    from_edges = np.abs(starts[:, None] - analysis.frames.edges).min(1)
    assert len(starts) and from_edges.max() > 0.01

    with pytest.raises(chordnet.UsageError, match="onsets"):
        chordnet.Recognizer(template).stream(RATE, 0.5)


def test_aligned_changes_move_as_recognised_ones_do(template):
    recognizer = chordnet.Recognizer(template)
    analysis = recognizer.analyse(play(rate=RATE), RATE)
    aligned = recognizer.align(analysis, PROGRESSION)

    possible = change_times(template, analysis.frames)
    starts = np.array([segment.start for segment in aligned[1:]])
    assert len(starts) == 3 and np.abs(starts[:, None] - possible).min(1).max() < 1e-6
    assert np.abs(starts[:, None] - analysis.frames.edges).min(1).max() > 0.01


@pytest.mark.slow
def test_an_onnx_file_moves_them_alike(template, tmp_path):
    export_model(template, "onnx", tmp_path / "model.onnx")
    expected = chordnet.Recognizer(template).predict(play(rate=RATE), RATE)
    found = chordnet.load(tmp_path / "model.onnx").predict(play(rate=RATE), RATE)
    assert [segment.start for segment in found] == pytest.approx([segment.start for segment in expected], abs=0.002)
