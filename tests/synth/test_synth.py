import hashlib
import sys
from dataclasses import replace

import numpy as np
import pytest
import soundfile
from helpers import PROGRESSION, cli, needs, same_chords, timed

from chordnet.evaluation.metrics import overall
from chordnet.evaluation.systems import score_model
from chordnet.io.labels import format_lab, read_labels
from chordnet.io.midi import DRUM_CHANNEL, read_midi
from chordnet.io.output.midi import as_midi
from chordnet.io.output.results import Result
from chordnet.synth import arrange, guitar, progressions, timing, tools
from chordnet.synth.drums import drum_part
from chordnet.synth.generate import generate
from chordnet.synth.material import Material
from chordnet.theory import chords
from chordnet.theory.metre import Metre

SOUNDFONT = tools.SOUNDFONTS["timgm6mb-soundfont"]


@pytest.fixture
def sources(tmp_path):
    folder, labels = tmp_path / "sources", timed(PROGRESSION * 2)
    folder.mkdir()
    (folder / "song.mid").write_bytes(as_midi(Result("song", labels, None, [])))
    (folder / "song.lab").write_text(format_lab(labels))
    (folder / "song.beats.txt").write_text("".join(f"{n / 2} {n % 4 + 1}\n" for n in range(33)))
    (folder / "bare.txt").write_text("0 2 Dm\n2 4 G7\n4 8 C\n")
    return folder


@pytest.mark.parametrize(("label", "pitches"), [("E:maj", (40, 47, 52, 56, 59, 64)), ("A:min", (45, 52, 57, 60, 64))])
def test_open_guitar_chords(label, pitches):
    assert guitar.fingering(chords.parse(label), 1, len(pitches)) == pitches


@pytest.mark.parametrize(
    "style", ["band", "ensemble", "guitar", "comping", "solo", "single", pytest.param("mma", marks=needs("mma"))]
)
def test_notes_follow_the_labels(sources, style):
    material, fits = Material([(sources / "song.mid", sources / "song.lab")], [sources / "bare.txt"]), []
    for seed in range(4):
        piece = arrange.STYLES[style][0](np.random.default_rng(seed), material, 8)
        pitched = [note for note in piece.notes if note.channel != DRUM_CHANNEL]
        fits += [note.pitch % 12 in piece.chord_at(note.start + 0.05)[0].pitch_classes for note in pitched]
    assert np.mean(fits) > (0.7 if style == "comping" else 0.85)


def test_clips_are_seeded_resumable_and_recognisable(tmp_path, bundled):
    command = [
        "synth",
        "--built-in",
        "--clips",
        8,
        "--seconds",
        8,
        "--styles",
        "ensemble,guitar,solo",
        "--out",
        tmp_path,
    ]
    assert cli(*command) == 0
    clips = {path: path.read_bytes() for path in tmp_path.iterdir()}
    min(tmp_path.glob("*.flac")).unlink()
    assert cli(*command) == 0 and {path: path.read_bytes() for path in tmp_path.iterdir()} == clips and len(clips) == 24
    for path in tmp_path.glob("*.flac"):
        assert read_labels(path.with_suffix(".lab"))[-1].end == pytest.approx(soundfile.info(path).duration, abs=0.01)
    assert overall(score_model(tmp_path, bundled).tracks.values())["majmin"] > 0.7


@needs("fluidsynth")
@pytest.mark.skipif(not SOUNDFONT.exists(), reason="needs timgm6mb-soundfont")
def test_fluidsynth_plays_files_as_written(sources, tmp_path, bundled):
    assert len(read_midi(sources / "song.mid")) == 32
    assert cli("synth", sources, "--as-written", "--soundfont", SOUNDFONT, "--out", tmp_path / "out") == 0
    segments = bundled.predict(tmp_path / "out/song.flac", vocabulary="majmin")
    assert same_chords(segments, PROGRESSION * 2) and (tmp_path / "out/bare.flac").exists()
    np.testing.assert_allclose([s.start for s in segments], np.arange(0, 16, 2), atol=0.15)


def test_missing_tools_say_how_to_get_them(tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("PATH", str(tmp_path))
    assert cli("synth", "--out", tmp_path) == 1 and "apt install fluidsynth" in capsys.readouterr().err
    monkeypatch.setitem(sys.modules, "torchaudio", None)
    assert cli("synth", "--built-in", "--seconds", 2, "--out", tmp_path) == 1
    assert "--force-reinstall torch torchaudio" in capsys.readouterr().err


def test_the_built_in_corpus_is_that_of_release_0_1(tmp_path):
    settings = {"styles": ("ensemble", "guitar", "solo", "none"), "soundfonts": (), "seconds": 6, "sample_rate": 11025}
    # One clip a seed: a group is sorted by length, whose last bit depends on the processor.
    material = Material(varied=False)
    clips = [path for seed in range(12) for path in generate(tmp_path, 1, material=material, seed=seed, **settings)]
    labels = b"".join(path.with_suffix(".lab").read_bytes() for path in clips)
    assert hashlib.sha256(labels).hexdigest()[:16] == "9a42e948449d4289"
    assert [soundfile.read(path)[0].std() for path in clips[:3]] == pytest.approx([0.102, 0.0645, 0.1368], rel=0.02)


def test_bars_stay_true_through_every_change_of_timing(sources):
    """The source has a chord to a bar, so each chord begins on a downbeat, or is pushed to half a beat before one."""
    (sources / "bars.beats.txt").write_text("".join(f"{n / 2} {n % 4 + 1}\n" for n in range(97)))
    source, seen = progressions.annotated(timed(PROGRESSION * 6), sources / "bars.lab"), set()
    for seed in range(120):
        rng = np.random.default_rng(seed)
        piece = timing.shaped(rng, source)
        piece = timing.performed(rng, replace(piece, notes=drum_part(rng, piece, [])))
        places = np.interp([s.start for s in piece.labels[1:]], piece.beats, np.arange(len(piece.beats)))
        beats = np.ceil(places - 1e-6).astype(int)
        assert piece.bar_starts[beats].all() and (beats - places < 0.51).all()
        crashes = np.array([note.start for note in piece.notes if note.pitch == 49 and note.start > 0])
        assert (np.abs(crashes[:, None] - piece.beats[piece.bar_starts]).min(1) < 1e-6).all()
        features = {"pushed": (beats - places > 0.2).any(), "pick-up": not piece.bar_starts[0], "swing": piece.swing}
        features |= {"odd": len({length for _, length in piece.bars}) > 1, "drift": np.diff(piece.beats).std() > 1e-3}
        seen |= {str(Metre(piece.metre, piece.compound)), *filter(features.get, features)}
    assert seen == {"4/4", "3/4", "6/8", "12/8", "pushed", "pick-up", "swing", "odd", "drift"}
