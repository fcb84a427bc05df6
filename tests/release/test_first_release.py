"""The single-song functions of release 0.1, by the names that they had."""

import numpy as np
import pytest
import torch
from helpers import PROGRESSION, play, same_chords
from hmm_reference import enumerate_paths, reference

import chordnet
from chordnet.features.extractor import Frames


def test_decoding_what_the_network_heard(song):
    from chordnet.model.decoding import decode
    from chordnet.model.named import find_model

    model = find_model("bundled")
    frames = model.features.from_file(song)
    outputs, scores = heard = model.in_blocks(frames.values)
    torch.testing.assert_close(model.scores(outputs), scores)
    assert same_chords(decode(model, frames, vocabulary="majmin", heard=heard).segments, PROGRESSION)
    assert decode(model, frames, heard=heard).segments == decode(model, frames).segments
    assert model(frames.values[None]).shape == (1, *scores.shape)


def test_a_steady_path_is_the_best_of_all():
    from chordnet.model.decoding import steady_path

    gain = torch.rand(6, 3)
    paths, totals = enumerate_paths(gain.numpy(), 0.3 * (np.eye(3) - 1), np.zeros(3))
    assert steady_path(gain, 0.3, "torch").tolist() == paths[totals.argmax()].tolist()


def test_chord_posteriors_are_those_of_a_plain_loop():
    from chordnet.model.decoding import chord_posteriors

    model = chordnet.load("fmp_hmm", "cpu").model
    scores = torch.randn(20, len(model.vocabulary))
    transition, initial = model.transitions()
    expected = reference(scores, transition.dense(), initial)[1]
    np.testing.assert_allclose(chord_posteriors(model, scores, "torch"), expected, atol=1e-5)


def test_decoding_by_beat():
    """Eight frames of a quarter of a second, under beats at 0.5, 1 and 1.5 s."""
    from chordnet.model.beat_decoding import beat_groups, best_path, by_beat

    beats = chordnet.Beats(np.array([0.5, 1.0, 1.5]), None)
    gain = torch.eye(2)[[0, 0, 0, 0, 0, 1, 1, 1]] * torch.tensor([1.0, 2.0])

    edges, group = beat_groups(beats, Frames(gain, 0.25, 0.125, 2.0))
    assert edges.tolist() == [0, 0.5, 1, 1.5, 2]
    assert group.tolist() == [0, 0, 1, 1, 2, 2, 3, 3]
    assert by_beat(gain, group, edges).tolist() == [[1, 0], [1, 0], [0.5, 1], [0, 2]]
    assert best_path(gain, group, edges, beats, None).tolist() == [0, 0, 1, 1]


def test_tracking_beats():
    from chordnet.features.beats import TRACKER_RATE, track_beats

    strokes = [label for label in PROGRESSION * 2 for _ in range(4)]
    beats = track_beats(play(strokes, TRACKER_RATE, seconds=0.5))
    assert np.median(np.diff(beats.times)) == pytest.approx(0.5, abs=0.01)
