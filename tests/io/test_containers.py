"""Audio and MIDI files as taggers, recorders and sequencers leave them."""

import io
import struct
import subprocess
import sys

import mido
import numpy as np
import pytest
import soundfile
from helpers import cli, needs, play

from chordnet.errors import ChordnetWarning, InputError
from chordnet.io.midi import read_midi
from chordnet.io.songs import find_sources
from chordnet.io.sound.audio import read_audio
from chordnet.synth import tools

SOUNDFONT = tools.SOUNDFONTS["timgm6mb-soundfont"]


def encoded(form):
    soundfile.write(buffer := io.BytesIO(), play(), 22050, format=form)
    return buffer.getvalue()


def ape_tag(size):
    picture = np.random.default_rng(0).bytes(size)
    item = struct.pack("<II", size, 2) + b"Cover Art (Front)\0" + picture
    return item + b"APETAGEX" + struct.pack("<IIII8x", 2000, len(item) + 32, 1, 0)


@pytest.mark.parametrize(
    ("form", "change"),
    [
        ("FLAC", lambda data: data + b"TAG" + bytes(125)),
        ("MP3", lambda data: data + ape_tag(60_000) + b"TAG" + bytes(125)),
        ("WAV", lambda data: data[:4] + struct.pack("<I", 36) + data[8:40] + bytes(4) + data[44:]),
    ],
)
@pytest.mark.filterwarnings("error")
def test_tags_and_unfinished_headers_change_nothing_and_print_nothing(tmp_path, capfd, monkeypatch, form, change):
    monkeypatch.setenv("PATH", str(tmp_path))  # no ffmpeg
    (tmp_path / "changed").write_bytes(change(encoded(form)))
    expected = soundfile.read(io.BytesIO(encoded(form)))[0]
    np.testing.assert_allclose(read_audio(tmp_path / "changed", 22050), expected, atol=1e-4)
    assert capfd.readouterr().err == ""


@pytest.mark.skipif(sys.platform not in ("linux", "darwin"), reason="needs a C library whose stderr can be set")
@pytest.mark.filterwarnings("ignore")
def test_a_damaged_mp3_leaves_no_chatter(tmp_path, capfd):
    data = encoded("MP3")
    (tmp_path / "a.mp3").write_bytes(data[:5000] + bytes(900) + data[5900:])
    assert len(read_audio(tmp_path / "a.mp3", 22050)) > 22050 and capfd.readouterr().err == ""


@needs("ffmpeg")
def test_the_default_track_is_read_and_a_folder_names_what_it_passes_over(song, tmp_path):
    silence = ["-f", "lavfi", "-t", "8", "-i", "anullsrc=r=22050:cl=mono"]
    tracks = ["-map", "0", "-map", "1", "-disposition:a:0", "0", "-disposition:a:1", "default", "-c:a", "flac"]
    for options, name in (
        ([*silence, "-i", song, *tracks], "two.mka"),
        (["-i", song], "a.tta"),
        (["-i", song], "b.wv"),
    ):
        subprocess.run(["ffmpeg", "-v", "error", *options, tmp_path / name], check=True)
        np.testing.assert_allclose(read_audio(tmp_path / name, 22050), read_audio(song, 22050), atol=1e-4)
    song.rename(tmp_path / "take.bak")
    (tmp_path / "notes.pdf").write_text("%PDF")
    with pytest.warns(ChordnetWarning, match=r"looking like audio.*: \S*take.bak$"):
        assert [path.name for path in find_sources(tmp_path)] == ["a.tta", "b.wv", "two.mka"]


def midi(*before, during=(), division=480):
    """One second of middle C on an organ, after some messages."""
    on, off = (mido.Message("note_on", note=60, velocity=x, time=time) for x, time in ((100, 0), (0, 960)))
    off.time -= sum(message.time for message in during)
    track = mido.MidiTrack([mido.Message("program_change", program=19), *before, on, *during, off])
    mido.MidiFile(ticks_per_beat=division, tracks=[track]).save(file=(buffer := io.BytesIO()))
    return buffer.getvalue()


def controls(*pairs, time=0):
    return [mido.Message("control_change", control=control, value=value, time=time) for control, value in pairs]


PLAIN = midi()
FILES = {
    "swell": (midi(*controls((7, 0)), during=controls((7, 50), (7, 100), time=60)), 60),
    "coarse tuning": (midi(*controls((101, 0), (100, 2), (6, 67))), 63),
    "bend": (midi(mido.Message("pitchwheel", pitch=-8192)), 58),
    "scoop": (midi(mido.Message("pitchwheel", pitch=-8192), during=[mido.Message("pitchwheel", time=50)]), 60),
    "smpte": (midi(mido.MetaMessage("set_tempo", tempo=100_000), division=-24 * 256 + 40), 60),
    "riff": (b"RIFF" + struct.pack("<I", len(PLAIN) + 12) + b"RMIDdata" + struct.pack("<I", len(PLAIN)) + PLAIN, 60),
    "unknown chunk": (PLAIN[:14] + b"XFIH\0\0\0\2ab" + PLAIN[14:], 60),
    "odd key": (midi(mido.MetaMessage("key_signature", key="C")).replace(b"\x59\x02\0\0", b"\x59\x02\x0b\xff"), 60),
}


@pytest.mark.parametrize("kind", FILES)
def test_midi_notes(tmp_path, kind):
    (tmp_path / "a.mid").write_bytes(FILES[kind][0])
    assert [note[:4] for note in read_midi(tmp_path / "a.mid")] == [(0, pytest.approx(1), FILES[kind][1], 100)]


@pytest.mark.parametrize(("data", "cause"), [(PLAIN[:-5], "cut short"), (midi(division=0), "tick"), (b"text", "begin")])
def test_broken_midi_is_refused_with_its_cause(tmp_path, data, cause):
    (tmp_path / "a.mid").write_bytes(data)
    with pytest.raises(InputError, match=cause):
        read_midi(tmp_path / "a.mid")


@needs("fluidsynth")
@pytest.mark.skipif(not SOUNDFONT.exists(), reason="needs timgm6mb-soundfont")
@pytest.mark.parametrize("kind", ["swell", "coarse tuning", "scoop"])
def test_as_written_is_as_fluidsynth_plays_it(tmp_path, kind):
    (tmp_path / "a.mid").write_bytes(FILES[kind][0])
    (tmp_path / "a.lab").write_text("0 1 C\n")
    assert cli("synth", tmp_path / "a.mid", "--as-written", "--soundfont", SOUNDFONT, "--out", tmp_path / "out") == 0
    command = ["fluidsynth", "-ni", "-q", "-O", "float", "-r", "22050", "-F", "direct.wav", SOUNDFONT, "a.mid"]
    subprocess.run(command, cwd=tmp_path, check=True, capture_output=True)
    ours, direct = (read_audio(tmp_path / name, 22050)[:22050] for name in ("out/a.flac", "direct.wav"))
    assert np.std(ours - direct) < 0.05 * np.std(direct)
