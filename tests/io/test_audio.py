import struct
import subprocess
import warnings

import numpy as np
import pytest
import soundfile
import torch
from helpers import PROGRESSION, SHARED, needs, needs_shared, play, same_chords

from chordnet.errors import ChordnetWarning, InputError, UsageError
from chordnet.inference.inputs import read_frames
from chordnet.io.chroma import read_chroma
from chordnet.io.sound.audio import from_array, read_audio


def assert_like_the_clean_file(segments):
    assert same_chords(segments, PROGRESSION)
    np.testing.assert_allclose([s.end for s in segments], [2, 4, 6, 8], atol=0.2)


@pytest.mark.parametrize(
    ("form", "subtype", "rate", "channels"),
    [
        *[("WAV", subtype, 44100, 1) for subtype in ("PCM_U8", "PCM_16", "PCM_24", "PCM_32", "FLOAT", "DOUBLE")],
        *[("FLAC", "PCM_16", 96000, 6), ("OGG", "VORBIS", 22050, 2), ("OGG", "OPUS", 48000, 1)],
        *[("MP3", "MPEG_LAYER_III", 44100, 2), ("AIFF", "PCM_16", 8000, 2)],
    ],
)
def test_formats_under_a_wrong_name(bundled, tmp_path, form, subtype, rate, channels):
    path = tmp_path / "Björk, Don't (live)=1.M4A"
    soundfile.write(path, np.tile(play(rate=rate)[:, None], channels), rate, subtype, format=form)
    assert_like_the_clean_file(bundled.predict(path))


def test_mp3_has_no_joins_between_blocks(tmp_path):
    soundfile.write(tmp_path / "a.mp3", play(rate=44100), 44100)
    np.testing.assert_allclose(read_audio(tmp_path / "a.mp3", 44100), soundfile.read(tmp_path / "a.mp3")[0], atol=1e-5)


PICTURE = ["-f", "lavfi", "-i", "color=red:size=32x32:duration=8:rate=1"]


@needs("ffmpeg")
@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("-a.m4a", []),
        ("a:b.aac", []),
        ("video.mp4", PICTURE),
        (
            "cover.mp3",
            [*PICTURE, "-map", "0", "-map", "1", "-vf", "trim=end_frame=1", "-c:v", "png", "-metadata", "title=Jóga"],
        ),
    ],
)
def test_through_ffmpeg(bundled, song, name, options):
    subprocess.run(["ffmpeg", "-v", "error", "-i", song, *options, song.with_name(name)], check=True)
    assert_like_the_clean_file(bundled.predict(song.with_name(name)))


@needs("ffmpeg")
def test_playlists_are_not_followed(song):
    song.with_name("list.mp4").write_text("ffconcat version 1.0\nfile song.wav\n")
    with pytest.raises(InputError, match="not audio"):
        read_audio(song.with_name("list.mp4"), 11025)


def test_without_ffmpeg(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(tmp_path))
    (tmp_path / "a.m4a").write_bytes(b"\0\0\0 ftypM4A " * 20)
    with pytest.raises(InputError, match="need the ffmpeg program"):
        read_audio(tmp_path / "a.m4a", 11025)


@pytest.mark.parametrize("suffix", ["wav", "flac", "mp3", "aiff"])
def test_a_truncated_file_gives_what_it_has(tmp_path, suffix):
    path = tmp_path / f"cut.{suffix}"
    soundfile.write(path, play(), 22050)
    whole = read_audio(path, 22050)
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 2 // 3])
    with pytest.warns(ChordnetWarning, match="cut short"):
        part = read_audio(path, 22050)
    assert len(part) > len(whole) / 2
    np.testing.assert_allclose(part[:-2000], whole[: len(part) - 2000], atol=1e-5)


@pytest.mark.parametrize("count", [1, 7])
def test_a_few_samples_are_no_chord(bundled, tmp_path, count):
    soundfile.write(tmp_path / "a.wav", np.full(count, 0.3), 44100)
    [segment] = bundled.predict(tmp_path / "a.wav")
    assert segment.label == "N" and 0 == segment.start < segment.end < 0.001


def test_no_samples(tmp_path):
    soundfile.write(tmp_path / "a.wav", np.zeros(0), 44100)
    with pytest.raises(InputError, match="a.wav: there are no samples"):
        read_audio(tmp_path / "a.wav", 11025)


def test_nan_samples(bundled):
    samples = play()
    samples[[5, 50_000]] = np.nan, np.inf
    with pytest.warns(ChordnetWarning, match="2 NaN"):
        assert_like_the_clean_file(bundled.predict(samples, 22050))


@pytest.mark.parametrize(
    "convert",
    [
        lambda x: np.stack([x, -x], 1),
        lambda x: np.stack([x, x]).astype(np.float64),
        lambda x: (x * 32767).astype(np.int16),
        lambda x: (x * 32767).astype(int).tolist(),
        lambda x: (x * 127 + 128.5).astype(np.uint8),
        lambda x: torch.tensor(x, requires_grad=True)[None],
        lambda x: torch.tensor(x).bfloat16(),
    ],
)
def test_arrays(convert):
    np.testing.assert_allclose(from_array(convert(play()), 22050, 11025), from_array(play(), 22050, 11025), atol=0.015)


def test_wrong_arrays(bundled):
    for samples, rate, message in [
        (np.zeros((2, 2, 9)), 8000, "axes"),
        (["a"], 8000, "real"),
        (np.zeros(9), 0, "rate"),
    ]:
        with pytest.raises(InputError, match=message):
            bundled.predict(samples, rate)
    with pytest.raises(UsageError, match="sample_rate"):
        bundled.predict(np.zeros(100))


def test_limits_are_checked_from_the_header(tmp_path):
    soundfile.write(tmp_path / "wide.wav", np.zeros((10, 100)), 8000)
    with pytest.raises(InputError, match="100 channels"):
        read_audio(tmp_path / "wide.wav", 11025)
    with (tmp_path / "long.wav").open("wb") as file:
        size = 13 * 3600 * 8000
        file.write(
            struct.pack("<4sI8sIHHIIHH4sI", b"RIFF", size + 36, b"WAVEfmt ", 16, 1, 1, 8000, 8000, 1, 8, b"data", size)
        )
        file.truncate(size + 44)
    with pytest.raises(InputError, match="13.0 hours"):
        read_audio(tmp_path / "long.wav", 11025)


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ({"chroma": np.ones((5, 12)), "hop_seconds": 0.1}, "shape"),
        ({"chroma": np.ones((5, 24))}, "hop_seconds"),
        ({"chroma": np.full((5, 24), np.nan), "hop_seconds": 0.1}, "NaN"),
        ({"chroma": np.array([print]), "hop_seconds": 0.1}, "pickle"),
    ],
)
def test_wrong_chroma_files(tmp_path, arrays, message):
    np.savez(tmp_path / "a.npz", **arrays)
    with pytest.raises(InputError, match=message):
        read_chroma(tmp_path / "a.npz")


@needs_shared
def test_mcgill_csv_lines_up_with_the_prepared_file(bundled):
    paths = ("billboard-original/0003/bothchroma.csv", "billboard/train/0003.npz")
    theirs, ours = (read_frames(bundled.model.features, SHARED / path) for path in paths)
    assert abs(theirs.start - ours.start) < 0.03 and theirs.hop == pytest.approx(ours.hop)
    assert np.corrcoef(theirs.values[:300].ravel(), ours.values[:300].ravel())[0, 1] > 0.97


@needs("ffmpeg")
def test_files_in_which_libsndfile_stops_early(tmp_path, monkeypatch):
    noise = np.random.default_rng(0).normal(0, 0.2, 22050)
    soundfile.write(tmp_path / "a.wav", np.concatenate([noise, play(PROGRESSION * 3)]), 22050)
    for name, options in (("guessed.mp3", ["-q:a", "5", "-write_xing", "0"]), ("a.mp3", []), ("a.ogg", [])):
        subprocess.run(["ffmpeg", "-v", "error", "-i", tmp_path / "a.wav", *options, tmp_path / name], check=True)
    assert len(read_audio(tmp_path / "guessed.mp3", 1000)) == pytest.approx(25_000, abs=200)
    for suffix in ("mp3", "ogg"):
        (tmp_path / f"joined.{suffix}").write_bytes((tmp_path / f"a.{suffix}").read_bytes() * 2)
        with warnings.catch_warnings(action="ignore"):
            assert len(read_audio(tmp_path / f"joined.{suffix}", 1000)) == pytest.approx(50_000, abs=300)
    monkeypatch.setenv("PATH", str(tmp_path))
    with pytest.warns(ChordnetWarning, match="only its first 25.0 s"):
        read_audio(tmp_path / "joined.mp3", 1000)
