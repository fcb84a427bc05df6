"""The tempo, the metre and the downbeat that a user gives the beat tracker."""

import json

import numpy as np
import pytest
import soundfile
import torch
from helpers import cli, play
from hypothesis import given
from hypothesis import strategies as st

import chordnet
from chordnet.features.rhythm import HOP_SECONDS
from chordnet.inference.form import hints
from chordnet.inference.form.beats import decode_beats
from chordnet.inference.form.hints import Hints, with_downbeat_at
from chordnet.model.rhythm import INTERVALS, SHORTEST
from chordnet.theory.beats import Beats
from chordnet.theory.metre import Metre, tempo

HOP = 1 / 48  # so that 24 frames are a beat at 120 a minute


def heard_in_four(beats=64):
    """The outputs of a network that is sure of 4/4 at 120 beats a minute."""
    frames = 48 + 24 * np.arange(beats)
    beat = torch.full((frames[-1] + 48, 1), -8.0)
    downbeat = beat.clone()
    interval = torch.zeros(len(beat), INTERVALS)

    beat[frames] = 4.0
    downbeat[frames[::4]] = 6.0
    interval[:, 24 - SHORTEST] = 9.0
    return {"beat": beat, "downbeat": downbeat, "compound": torch.full_like(beat, -3), "interval": interval}


def bar_lengths(beats):
    return set(np.diff(np.flatnonzero(beats.downbeat)).tolist())


@pytest.mark.parametrize(("hint", "expected"), [(None, 120), (60, 60), (66, 60), (110, 120), (80, 80), (180, 180)])
def test_a_tempo_near_the_hint_is_found(hint, expected):
    pulse = decode_beats(heard_in_four(), HOP, hints=Hints(tempo=hint))
    assert tempo(pulse.beats) == pytest.approx(expected, rel=0.02)


def test_half_the_tempo_does_not_give_bars_of_two():
    assert decode_beats(heard_in_four(), HOP, hints=Hints(tempo=60)).metre == Metre(4)


@pytest.mark.parametrize(("text", "beats"), [("2/4", 2), ("3/4", 3), ("5/4", 5), ("7/4", 7), ("6/8", 2), ("12/8", 4)])
def test_the_metre_holds_against_what_the_network_hears(text, beats):
    pulse = decode_beats(heard_in_four(), HOP, hints=Hints(metre=Metre.parse(text)))
    assert str(pulse.metre) == text
    assert bar_lengths(pulse.beats) == {beats}


@given(st.floats(0, 39.9), st.sampled_from([Metre(4), Metre(3), Metre(2, compound=True)]))
def test_a_bar_begins_near_any_downbeat_and_the_bars_keep_their_length(time, metre):
    beats = Beats(10 + np.arange(40) / 2, np.arange(40) % metre.beats == 1)
    moved = with_downbeat_at(beats, time, metre, 40.0)

    assert np.abs(moved.times[moved.downbeat] - time).min() <= 0.18
    assert bar_lengths(moved) == {metre.beats}
    assert np.diff(moved.times)[1:] == pytest.approx(0.5)
    assert moved.times[0] <= 10.25 and moved.times[-1] >= 29.25


def test_the_range_of_tempi_is_the_networks():
    frames_a_minute = 60 / HOP_SECONDS
    assert round(frames_a_minute / SHORTEST) == hints.FASTEST_TEMPO
    assert round(frames_a_minute / (SHORTEST + INTERVALS - 1)) == hints.SLOWEST_TEMPO


@pytest.fixture
def song(tmp_path):
    soundfile.write(tmp_path / "song.wav", play(["C:maj", "A:min", "F:maj", "G:maj"] * 3, 11025), 11025)
    return tmp_path / "song.wav"


def test_the_hints_reach_every_command_that_draws_bars(song, capsys):
    flags = ("--tempo", 90, "--metre", "3/4", "--downbeat", "0:04")
    assert cli("predict", song, "--format", "json", *flags) == 0
    result = json.loads(capsys.readouterr().out)
    assert result["metre"] == "3/4"
    assert result["tempo"] == pytest.approx(90, rel=0.15)

    assert cli("align", song, "C Am F G", "--repeat", "--format", "chart", *flags) == 0
    assert "3/4" in capsys.readouterr().out

    assert cli("edit", song, "--out", song.parent, "--metre", "7/4") == 0
    assert "7/4" in song.with_suffix(".html").read_text()


def test_the_downbeat_moves_the_bar_lines(bundled, song):
    beats = bundled.analyse(song, tempo=120, metre="4/4").beats
    third_beat = beats.times[np.flatnonzero(beats.downbeat)[1] + 2]

    moved = bundled.analyse(song, tempo=120, metre="4/4", downbeat=third_beat + 0.05).beats
    assert third_beat in moved.times[moved.downbeat]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tempo": 300}, "tempo.*53.*215"),
        ({"tempo": float("nan")}, "tempo"),
        ({"metre": "waltz"}, "not a metre"),
        ({"metre": "7/8"}, "7/8 cannot be tracked"),
        ({"downbeat": -1}, "downbeat"),
        ({"downbeat": 99}, "after its end"),
        ({"tempo": 90, "beats": [1, 2, 3]}, "cannot go with given beats"),
    ],
)
def test_a_hint_that_cannot_be_followed_is_refused(bundled, song, options, message):
    with pytest.raises(chordnet.ChordnetError, match=message):
        bundled.predict(song, **options)


def test_a_hint_is_refused_where_it_would_be_wrong_or_unused(song, capsys):
    assert cli("predict", song.parent, "--tempo", 90) == 2
    assert "belong to one song" in capsys.readouterr().err

    assert cli("align", song, "C G", "--metre", "3/4") == 2
    assert "a format with bars" in capsys.readouterr().err
