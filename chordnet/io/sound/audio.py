"""Audio from files and arrays, as mono float32 at a chosen rate.

Files are decoded and resampled block by block, so memory follows the output alone. The format is taken
from the content, never from the name.
"""

from __future__ import annotations

import json
import os
import re
import shutil
import subprocess
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import soundfile

from chordnet.errors import InputError, warn
from chordnet.io.files import require_file
from chordnet.io.sound.containers import closing_tag_bytes, states_its_length
from chordnet.io.sound.decoder_messages import quiet_decoders
from chordnet.io.sound.mixing import Samples, Sink, check_limits, feed_sinks
from chordnet.io.sound.pcm import Layout, Pipe, as_floats

AUDIO_SUFFIXES = frozenset(
    {".wav", ".wave", ".flac", ".ogg", ".oga", ".opus", ".mp3", ".aif", ".aiff", ".aifc", ".au", ".caf"}
    | {".m4a", ".aac", ".wma", ".mp4", ".m4v", ".mov", ".mkv", ".mka", ".webm", ".avi"}
    | {".wv", ".ape", ".tta", ".tak", ".mpc", ".shn", ".alac", ".w64", ".rf64", ".snd", ".spx", ".amr", ".dsf", ".m4b"}
    | {
        ".mp2",
        ".mpa",
        ".mpg",
        ".mpeg",
        ".ac3",
        ".eac3",
        ".dts",
        ".flv",
        ".wmv",
        ".3gp",
        ".ogv",
        ".m2ts",
        ".mts",
        ".weba",
    }
)

_BLOCK = 1 << 15  # frames
_TAG_BYTES = 8192  # room for padding, and for tags of other kinds, at the end of a file
_PROBED = "stream=index,sample_rate,channels:stream_disposition=default:format=duration"
# ffmpeg may open the one local file as a media container, but no playlist and no URL.
_LOCAL_MEDIA = [
    *("-v", "error", "-protocol_whitelist", "file", "-format_whitelist"),
    "mov,matroska,aac,mp3,ogg,flac,wav,w64,aiff,asf,avi,mpegts,mpeg,flv,caf,ac3,eac3,wv,ape,amr,tta,tak,mpc,mpc8,shn,"
    "dts,dsf,au,truehd,rm,mxf,voc",
]


class _Stream(soundfile.SoundFile):
    """Read front to back. soundfile seeks after each read otherwise, which garbles MP3 at the joins."""

    def seekable(self) -> bool:
        return False


def _is_cut_short(path: Path, file: soundfile.SoundFile, done: int) -> bool:
    if done < 0.99 * file.frames < 2**61:
        return file.format != "MP3" or states_its_length(path)
    # For WAV, AIFF and Ogg, libsndfile corrects the length and notes it. A pipe's header claims 2 GB or more.
    claimed = re.search(r"(?:data|SSND) : (\d+) \(should be (\d+)", file.extra_info)
    return (
        bool(claimed and int(claimed[2]) < int(claimed[1]) < 0x7F000000) or "lacks an end-of-stream" in file.extra_info
    )


def _soundfile_blocks(path: Path, file: soundfile.SoundFile, damage: list[float]) -> Iterator[np.ndarray]:
    """If the file is cut short or damaged, the seconds that were read go into ``damage``."""
    done, failed = 0, False
    try:
        # No further than the stated end, where a tag would be taken for damage.
        while done < file.frames and len(block := file.read(min(_BLOCK, file.frames - done), "float32", True)):
            done += len(block)
            yield block
    except soundfile.LibsndfileError:
        failed = True
    if done and (failed or _is_cut_short(path, file, done)):
        damage.append(done / file.samplerate)


def _has_ffmpeg() -> bool:
    return bool(shutil.which("ffmpeg") and shutil.which("ffprobe"))


def _read_with_ffmpeg(path: Path, sinks: Sequence[Sink], *, is_damaged: bool = False) -> None:
    if not _has_ffmpeg():
        raise InputError(
            f"{path}: not WAV, FLAC, OGG, Opus, MP3 or AIFF. M4A, AAC and video need the ffmpeg program, "
            "which is not installed (apt install ffmpeg, or brew install ffmpeg)"
        )
    source = [*_LOCAL_MEDIA, "-i", f"file:{path}"]
    entries = ["-select_streams", "a", "-show_entries", _PROBED, "-of", "json"]
    probe = subprocess.run(["ffprobe", *source, *entries], capture_output=True, stdin=subprocess.DEVNULL)
    if probe.returncode:
        raise InputError(f"{path}: not audio in a known format, or damaged")
    found = json.loads(probe.stdout)
    if not (tracks := [track for track in found.get("streams", ()) if track.get("channels")]):
        raise InputError(f"{path}: it has no audio track")
    # As ffmpeg and players choose.
    track = max(tracks, key=lambda track: (track.get("disposition", {}).get("default", 0), track["channels"]))
    rate, channels = int(track["sample_rate"]), track["channels"]
    check_limits(path, rate, channels, float(found["format"].get("duration", 0)) * rate)
    raw_output = ["-map", f"0:{track['index']}", "-ar", str(rate), "-ac", str(channels), "-f", "f32le", "-"]
    command = ["ffmpeg", "-nostdin", *source, *raw_output]
    with (
        tempfile.TemporaryFile() as log,
        subprocess.Popen(command, stdout=subprocess.PIPE, stderr=log) as process,
    ):
        output = process.stdout
        assert output is not None
        chunks = iter(lambda: output.read(4 * channels * _BLOCK), b"")
        seconds = feed_sinks(path, (np.frombuffer(c, "<f4").reshape(-1, channels) for c in chunks), rate, sinks)
        if process.wait() or is_damaged or (log.tell() and not closing_tag_bytes(path)):  # it tries to decode some tags
            warn(f"{path}: the file is cut short or damaged; using the {seconds:.1f} s that decode")


def _read_unfinished_wav(path: Path, sinks: Sequence[Sink]) -> None:
    """A recorder that crashes leaves a header that claims no samples."""
    with path.open("rb") as file:
        pipe = Pipe(str(path), file.read, Layout())
        feed_sinks(path, map(as_floats, pipe.blocks()), pipe.layout.sample_rate, sinks)


def read_audio(path: Path, sample_rate: int) -> np.ndarray:
    """Decode a file to (samples,) at ``sample_rate``."""
    decode_file(path, [sink := Samples(sample_rate)])
    return sink.finish()


def decode_file(path: Path, sinks: Sequence[Sink]) -> None:
    """Decode a file once for all ``sinks``."""
    require_file(path)
    if (size := path.stat().st_size) == 0:
        raise InputError(f"{path}: the file is empty")
    damage: list[float] = []
    with path.open("rb", buffering=0) as raw, quiet_decoders():
        try:
            file = _Stream(os.dup(raw.fileno()))  # its own, since some versions close it on failure whatever is asked
        except soundfile.LibsndfileError:
            _read_with_ffmpeg(path, sinks)
            return
        with file:
            if file.frames == 0 and file.format in ("WAV", "WAVEX") and size > _TAG_BYTES:
                _read_unfinished_wav(path, sinks)
                return
            # A stream of unknown length claims the largest count there is.
            check_limits(path, file.samplerate, file.channels, file.frames if file.frames < 2**61 else 0)
            seconds = feed_sinks(path, _soundfile_blocks(path, file, damage), file.samplerate, sinks)
            unread = size - raw.tell() - closing_tag_bytes(path) if file.format in ("MP3", "OGG") else 0
    # libsndfile stops early, without a word, in joined files and in an MP3 whose length it has guessed too low. It also
    # stops at damage that ffmpeg goes past.
    if (unread > _TAG_BYTES or (damage and file.format == "FLAC")) and _has_ffmpeg():
        _read_with_ffmpeg(path, sinks, is_damaged=bool(damage) and file.format == "FLAC")
    elif damage:
        warn(f"{path}: the file is cut short or damaged; using its first {damage[0]:.1f} s")
    elif unread > _TAG_BYTES:
        warn(f"{path}: only its first {seconds:.1f} s decode without the ffmpeg program")


def from_array(samples: Any, rate: float, sample_rate: int) -> np.ndarray:
    """Convert an array at ``rate`` to (samples,) at ``sample_rate``."""
    decode_array(samples, rate, [sink := Samples(sample_rate)])
    return sink.finish()


def as_array(samples: Any) -> np.ndarray:
    """Samples from numpy, torch or a list, on one axis or two."""
    if hasattr(samples, "detach"):
        samples = samples.detach().cpu()
        samples = samples.float() if samples.is_floating_point() else samples
    array = np.asarray(samples)
    if array.dtype.kind not in "iuf" or array.ndim not in (1, 2):
        raise InputError(f"samples must be real numbers on 1 or 2 axes, not {array.dtype} of shape {array.shape}")
    return array


def decode_array(samples: Any, rate: float, sinks: Sequence[Sink]) -> None:
    """Give a numpy or torch array, integer or float, to ``sinks``.

    Of two axes, the shorter holds the channels. Integers are scaled by their type's range.
    """
    array = as_array(samples)
    if array.size == 0:
        raise InputError("samples: there are no samples in it")
    if array.ndim == 1:
        array = array[:, None]
    elif array.shape[0] < array.shape[1]:
        array = array.T
    check_limits("samples", rate, array.shape[1], len(array))
    scale, offset = 1.0, 0.0
    if array.dtype.kind != "f":
        bits = 8 * array.itemsize
        if bits > 16:  # wide integers often hold narrow audio, as in a list of 16-bit values
            peak = max(int(array.max()), -int(array.min()) - 1)
            bits = next((n for n in (16, 24, 32) if peak < 2 ** (n - 1) and array.dtype.kind == "i"), bits)
        scale, offset = 2.0 ** (1 - bits), float(array.dtype.kind == "u")
    blocks = (array[i : i + _BLOCK].astype(np.float32) * scale - offset for i in range(0, len(array), _BLOCK))
    feed_sinks("samples", blocks, rate, sinks)
