"""The tunes of MusicXML lead sheets, and their use in synthesis."""

import tarfile
from dataclasses import replace

import numpy as np
import pytest
from helpers import SHARED

from chordnet.errors import InputError
from chordnet.io.songbook.tune import read_lead_sheet
from chordnet.synth import arrange, progressions, timing
from chordnet.synth.material import Material
from chordnet.theory.metre import Metre


def attributes(beats, unit, more=""):
    time = f"<time><beats>{beats}</beats><beat-type>{unit}</beat-type></time>"
    return f"<attributes><divisions>2</divisions>{time}{more}</attributes>"


def note(step, eighths, more="", alter=0):
    pitch = f"<pitch><step>{step}</step><alter>{alter}</alter><octave>4</octave></pitch>"
    return f"<note>{more}{pitch}<duration>{eighths}</duration></note>"


def harmony(root):
    return f"<harmony><root><root-step>{root}</root-step></root><kind>major</kind></harmony>"


@pytest.fixture
def score(tmp_path):
    def write(*bars):
        measures = "".join(f"<measure>{bar}</measure>" for bar in bars)
        (tmp_path / "score.musicxml").write_text(f"<score-partwise><part>{measures}</part></score-partwise>")
        return tmp_path / "score.musicxml"

    return write


def test_a_pick_up_a_tie_a_double_stop_and_a_second_voice(score):
    second_voice = "<backup><duration>6</duration></backup>" + note("B", 6)
    sheet = read_lead_sheet(
        score(
            attributes(3, 4) + note("G", 2),
            harmony("C") + note("C", 3) + note("E", 3, "<chord/>") + harmony("D") + note("F", 3, alter=1),
            note("F", 2, '<tie type="stop"/>', alter=1) + note("A", 0, "<grace/>") + note("D", 4) + second_voice,
        )
    )
    assert [heard[:3] for heard in sheet.tune] == [(2, 3, 67), (3, 4.5, 64), (4.5, 7, 66), (7, 9, 62)]
    assert [chord[:3] for chord in sheet.labels] == [(0, 3, "N"), (3, 4.5, "C:maj"), (4.5, 9, "D:maj")]
    assert sheet.metres == [Metre(3)] * 3


def test_a_transposing_instrument_sounds_its_tune_and_its_chords_lower(score):
    lower = "<transpose><chromatic>-2</chromatic></transpose>"
    sheet = read_lead_sheet(score(attributes(2, 2, lower) + harmony("D") + note("D", 8)))
    assert sheet.tune[0][:3] == (0, 4, 60) and sheet.labels[0][:3] == (0, 4, "C:maj")


def test_the_eighths_of_a_compound_metre_are_performed_evenly(score):
    piece = progressions.with_written_tune(score(attributes(6, 8) + harmony("C") + note("C", 1) * 6))
    performed = timing._swung(replace(piece, swing=timing.TRIPLET))
    assert [heard.start for heard in performed.sung] == pytest.approx(np.arange(6) / 6)


def test_a_note_that_cannot_be_read_names_the_score(score):
    with pytest.raises(InputError, match=r"score\.musicxml: not a readable"):
        read_lead_sheet(score(harmony("C") + note("X", 4)))


@pytest.mark.parametrize("style", ["ensemble", "guitar", "comping", "solo"])
def test_a_clip_keeps_the_written_tune_over_its_chords(score, style):
    bars = [harmony(root) + note(root, 8) for root in "CFGD" * 6]
    material = Material(chord_files=[score(attributes(4, 4) + bars[0], *bars[1:])])

    pieces = [arrange.STYLES[style].arrange(np.random.default_rng(seed), material, 10) for seed in range(12)]
    tunes = [[(piece.chord_at(sung.start + 0.05).chord, sung.pitch) for sung in piece.sung] for piece in pieces]
    on_roots = [tune for tune in tunes if tune and all(chord.root == pitch % 12 for chord, pitch in tune)]
    assert len(on_roots) >= 5  # the others are played, or are invented progressions


def pitches_by_music21(path):
    import music21

    part = music21.converter.parse(path, forceSource=True).parts[0].toSoundingPitch()
    heard = []
    for bar in part.getElementsByClass("Measure"):
        for event in (bar.voices[0] if bar.voices else bar).notes:
            if not isinstance(event, music21.harmony.Harmony) and event.quarterLength and event.pitches:
                heard.append(max(pitch.midi for pitch in event.pitches))
    return heard


def without_repeats(pitches):
    return [pitch for pitch, before in zip(pitches, [None, *pitches], strict=False) if pitch != before]


@pytest.mark.skipif(not (SHARED / "openewld.tar.xz").exists(), reason="needs the OpenEWLD scores")
@pytest.mark.slow
def test_openewld_has_the_tunes_that_music21_reads(tmp_path):
    with tarfile.open(SHARED / "openewld.tar.xz") as archive:
        scores = [archive.extractfile(member).read() for member in archive if member.name.endswith(".mxl")]

    for content in scores[::50]:
        (tmp_path / "score.mxl").write_bytes(content)
        pitches = [heard.pitch for heard in read_lead_sheet(tmp_path / "score.mxl").tune]
        assert without_repeats(pitches) == without_repeats(pitches_by_music21(tmp_path / "score.mxl"))
