import subprocess

import numpy as np
import pytest
from helpers import PROGRESSION, SHARED, needs, needs_shared, play, same_chords

from chordnet.errors import InputError, UsageError
from chordnet.evaluation.metrics import overall
from chordnet.evaluation.systems import score_model
from chordnet.model.named import BUNDLED
from chordnet.synth import parts, progressions, render
from chordnet.synth.piece import Piece
from chordnet.theory.beats import Beats
from chordnet.theory.vocabulary import Vocabulary


def test_size():
    assert BUNDLED.stat().st_size < 5_000_000


def test_one_second_of_one_chord(bundled):
    for label in Vocabulary("majmin").labels[:-1]:
        assert same_chords(bundled.predict(play([label], seconds=1.0), 22050), [label])


def test_silence_noise_and_drums_are_n(bundled):
    rng = np.random.default_rng(0)
    grid = progressions.invented(rng, 10)
    drums = render.built_in(rng, Piece(grid.labels, grid.beats, parts.drums(rng, grid, None)), 22050)
    for samples in (np.zeros(220_500), rng.normal(0, 0.1, 220_500), rng.normal(0, 1e-3, 220_500).cumsum(), drums):
        assert [s.label for s in bundled.predict(samples, 22050)] == ["N"]


@needs("espeak-ng")
def test_speech_is_n(bundled, tmp_path):
    text = "Good evening. The next song is one that we wrote last winter, and we hope that you will like it."
    subprocess.run(["espeak-ng", "-w", tmp_path / "speech.wav", text], check=True)
    assert [s.label for s in bundled.predict(tmp_path / "speech.wav")] == ["N"]


def test_sevenths_inversions_and_smaller_vocabularies(bundled):
    samples = play(["F:maj", "C:maj/3", "A#:maj", "C:7", "F:maj"])
    assert [s.label for s in bundled.predict(samples, 22050)] == ["F:maj", "C:maj/3", "Bb:maj", "C:7", "F:maj"]
    assert [s.label for s in bundled.predict(samples, 22050, vocabulary="majmin")] == [
        "F:maj",
        "C:maj",
        "Bb:maj",
        "C:maj",
        "F:maj",
    ]
    large, small = (bundled.analyse(samples, 22050, vocabulary=v).posterior for v in (None, "sevenths"))
    assert (small[:, :24] >= large[:, :24] - 1e-6).all() and np.allclose(small.sum(1), 1, atol=1e-4)
    with pytest.raises(UsageError, match="cannot give"):
        bundled.predict(samples, 22050, vocabulary="pentads")


def test_changes_fall_on_beats_and_prefer_downbeats(bundled):
    times = np.arange(0.1, 8, 0.5)
    assert [s.start for s in bundled.predict(play(), 22050, beats=Beats(times))] == pytest.approx([0, 2.1, 4.1, 6.1])
    between = np.arange(0.25, 8, 0.5)
    for phase, starts in ((3, [0, 1.75, 3.75, 5.75]), (0, [0, 2.25, 4.25, 6.25])):
        segments = bundled.predict(play(), 22050, beats=Beats(between, np.arange(16) % 4 == phase))
        assert [s.start for s in segments] == pytest.approx(starts)


def test_tracked_beats(bundled):
    analysis = bundled.analyse(play(np.repeat(PROGRESSION, 4), seconds=0.5), 22050, beats=True)
    assert np.abs(analysis.beats.times[:, None] - np.arange(17) / 2).min(1).max() < 0.1
    assert same_chords(analysis.segments, PROGRESSION) and all(
        s.start in analysis.beats.times for s in analysis.segments[1:]
    )


def test_alignment(bundled):
    segments = bundled.align(play(["N", *PROGRESSION]), "C C Am F5 G", 22050)
    assert [s.label for s in segments] == ["N", "C:maj", "A:min", "F:5", "G:maj"]
    np.testing.assert_allclose([s.end for s in segments], [2, 4, 6, 8, 10], atol=0.2)
    assert same_chords(
        bundled.align(play((PROGRESSION * 3)[:-1]), PROGRESSION, 22050, repeat=True), (PROGRESSION * 3)[:-1]
    )
    with pytest.raises(InputError, match="do not fit"):
        bundled.align(play(seconds=0.05), "C G " * 9, 22050)


@needs_shared
def test_real_guitar(bundled):
    assert overall(score_model(SHARED / "guitarset", bundled).tracks.values())["majmin"] > 0.8
