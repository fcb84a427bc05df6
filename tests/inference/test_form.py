"""Beats, bars, keys, sections and tuning: their decoders on made-up evidence, and the bundled networks on sound."""

import json

import numpy as np
import pytest
import soundfile
import torch
from helpers import HOP, PROGRESSION, cli, play, same_chords

import chordnet
from chordnet.evaluation.form import score_beats
from chordnet.inference.form import bars, sections
from chordnet.inference.form.beats import Pulse, decode_beats
from chordnet.io.beats import format_beats
from chordnet.io.labels import format_lab
from chordnet.io.midi import Note
from chordnet.model.rhythm import INTERVALS
from chordnet.synth import drums, parts, progressions, render
from chordnet.theory import chords
from chordnet.theory.beats import Beats
from chordnet.theory.metre import Metre

VERSE, CHORUS = (
    ["C:maj", "A:min", "D:min", "G:maj"] * 2,
    ["F:maj", "G:maj", "C:maj", "C:maj", "F:maj", "Bb:maj", "G:7", "C:maj"],
)


def evidence(frames, downbeat):
    beat, first = torch.full((2, frames[-1] + 60, 1), -5.0)
    beat[frames], first[frames[downbeat]] = 2.0, 4.0
    return {"beat": beat, "downbeat": first, "compound": 0 * beat - 3, "interval": torch.zeros(len(beat), INTERVALS)}


def test_the_bar_pointer_follows_a_short_bar_a_new_metre_and_a_new_tempo():
    downbeat = np.array([beat == 0 for length in [4] * 6 + [2] + [4] * 5 + [3] * 8 for beat in range(length)])
    frames = 100 + np.cumsum([20] * 36 + [28] * (len(downbeat) - 36))
    outputs = evidence(frames, downbeat)
    outputs["beat"][frames[[9, 10, 50]]] = -5  # beats that nobody plays
    (times, found), metre = decode_beats(outputs, 1.0)
    assert times == pytest.approx(frames, abs=1.1) and found.tolist() == downbeat.tolist() and metre == Metre(4)


def test_changes_take_a_push_and_are_free_outside_the_beats():
    pulse, edges = Pulse(Beats(np.arange(4, 12, 0.5), np.arange(16) % 4 == 0), Metre()), np.arange(241) / 20
    times, grid = edges[:-1] + 0.025, bars.tracked_grid(pulse, edges)
    gain = torch.eye(5)[np.searchsorted([1.35, 5.75, 8.05, 9.95], times)]
    changes = grid.edges[1:-1][bars.path_on_grid(gain, times, grid).diff().numpy() != 0]
    assert changes == pytest.approx([1.35, 5.75, 8, 10])


def test_sections_are_grouped_by_their_likeness():
    letters = torch.tensor([0, 1, 0, 2, 1]).repeat_interleave(8)
    boundary = torch.where(torch.arange(40) % 8 == 0, 3.0, -6.0)
    found = sections.decode_sections(
        boundary,
        6.0 * (letters[:, None] == letters) - 3,
        torch.eye(12)[letters, None, :, None],
        torch.zeros(40),
        sections.SectionCosts(),
    )
    assert [(s.start, s.label) for s in sections.as_segments(found, np.arange(41))] == [
        *zip(range(0, 40, 8), "ABACB", strict=True)
    ]


def band(labels, metre=4, period=0.5):
    rng, piece = np.random.default_rng(1), progressions.on_grid([(label, metre) for label in labels], period, metre)
    piece.notes.extend(drums.drum_part(rng, piece, []))
    for start, end, chord, is_first in piece.strokes((0, 1, 2, 3)):  # a bass note, and then the chord on each beat
        pitches = [36 + chord.root] if is_first else parts.voicing(chord, 55)
        piece.notes.extend(Note(start, end + period * (metre - 1) * is_first, pitch, 90) for pitch in pitches)
    return render.built_in(rng, piece, 11025), Beats(piece.beats[:-1], piece.bar_starts[:-1]), piece.labels


HEARD_IN_TWO = pytest.mark.xfail(strict=True, reason="this waltz gets two beats a bar; see docs/results/form.md")


@pytest.mark.parametrize(("metre", "period"), [(4, 0.5), (3, 0.4), (3, 0.6), pytest.param(3, 0.45, marks=HEARD_IN_TWO)])
def test_a_bands_beats_bars_and_metre(bundled, metre, period):
    samples, truth, _ = band(VERSE * 2, metre, period)
    analysis = bundled.analyse(samples, 11025, beats=True, vocabulary="majmin")
    assert min(score_beats(truth, analysis.beats).values()) > 0.9 and analysis.metre == Metre(metre)
    assert all(segment.start in analysis.beats.times[analysis.beats.downbeat] for segment in analysis.segments[1:])


def test_no_pulse_is_said_and_keeps_free_time(bundled):
    time = np.arange(10 * 11025) / 11025
    drone = sum(np.sin(2 * np.pi * hertz * n * time) / n**2 for hertz in (110, 220, 261.6, 329.6) for n in (1, 2, 3))
    with pytest.warns(chordnet.ChordnetWarning, match="no steady pulse"):
        analysis = bundled.analyse(drone, 11025, beats=True)
    assert analysis.beats is None and analysis.segments == bundled.predict(drone, 11025)


def test_a_songs_sections_and_modulation_from_sound_to_scores(tmp_path, capsys):
    samples, beats, labels = band([*VERSE, *CHORUS, *VERSE, *CHORUS, *(chords.transpose(x, 2) for x in CHORUS * 3)])
    (tmp_path / "in").mkdir()
    soundfile.write(tmp_path / "in/a.wav", samples, 11025)
    files = {"lab": format_lab(labels), "beats.txt": format_beats(beats, None), "key.txt": "0 64 C\n64 112 D:maj"}
    files["sections.txt"] = "".join(f"{16 * n} {16 * n + 16} {letter}\n" for n, letter in enumerate("ABABCCC"))
    for suffix, text in files.items():
        (tmp_path / f"in/a.{suffix}").write_text(text)
    assert cli("predict", tmp_path / "in", "--sections", "--format", "json", "--out", tmp_path / "out") == 0
    keys = json.loads((tmp_path / "out/a.json").read_text())["local_keys"]
    assert [key["label"] for key in keys] == ["C major", "D major"] and keys[1]["start"] == pytest.approx(64, abs=6)
    of_files = chordnet.evaluate(tmp_path / "in", tmp_path / "out")["form"]["overall"]
    assert min(of_files[name] for name in ("downbeat_f", "key", "local_tonic", "inner_boundary_f")) > 0.85
    assert of_files["pairwise_f"] > 0.6
    assert chordnet.evaluate(tmp_path / "in", model="bundled")["form"]["overall"] == pytest.approx(of_files)


def test_another_model_gets_its_beats_from_the_bundled_ones_chroma(bundled):
    samples = band(VERSE)[0]
    ours, theirs = (x.analyse(samples, 11025, beats=True).beats for x in (chordnet.load("fmp_hmm", "cpu"), bundled))
    np.testing.assert_allclose(ours, theirs)


def test_the_tuning_is_reported_doubted_and_given(bundled):
    assert bundled.analyse(play(cents=-20), 22050).tuning == pytest.approx(435, abs=1)
    sharp = play(cents=52)
    with pytest.warns(chordnet.ChordnetWarning, match="semitone too high. If so, give the tuning 45[34] Hz"):
        assert bundled.predict(sharp, 22050)[0].label == "Db:maj"
    for options in ({}, {"memory": 100}):
        [analysis] = bundled.analyse_many([sharp], 22050, tuning=453, **options)
        assert same_chords(analysis.segments, PROGRESSION) and analysis.tuning == pytest.approx(453.4, abs=1)
        assert [s.end for s in analysis.segments] == pytest.approx([2, 4, 6, 8], abs=2 * HOP)
