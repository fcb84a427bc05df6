"""Audio from files and arrays, as mono float32 at a chosen rate.

Files are decoded and resampled block by block, so memory follows the output alone. The format is taken
from the content, never from the name.
"""

from __future__ import annotations

import json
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
from chordnet.io.mixing import Samples, Sink, check_limits, pour

AUDIO_SUFFIXES = frozenset(
    {".wav", ".wave", ".flac", ".ogg", ".oga", ".opus", ".mp3", ".aif", ".aiff", ".aifc", ".au", ".caf"}
    | {".m4a", ".aac", ".wma", ".mp4", ".m4v", ".mov", ".mkv", ".mka", ".webm", ".avi"}
)

_BLOCK = 1 << 15  # frames
_TAG_BYTES = 8192  # room for tags at the end of a file
# ffmpeg may open the one local file as a media container, but no playlist and no URL.
_LOCAL_MEDIA = [
    *("-v", "error", "-protocol_whitelist", "file", "-format_whitelist"),
    "mov,matroska,aac,mp3,ogg,flac,wav,w64,aiff,asf,avi,mpegts,mpeg,flv,caf,ac3,eac3,wv,ape,amr",
]


class _Stream(soundfile.SoundFile):
    """Read front to back. soundfile seeks after each read otherwise, which garbles MP3 at the joins."""

    def seekable(self) -> bool:
        return False


def _states_its_length(path: Path) -> bool:
    """Whether an MP3 has a header with its frame count. Without one, decoders guess from the first frame."""
    with path.open("rb") as file:
        tag = file.read(10)
        file.seek(10 + sum(byte << 7 * place for place, byte in enumerate(tag[:5:-1])) if tag[:3] == b"ID3" else 0)
        return bool(re.search(b"Xing|Info|VBRI", file.read(200)))


def _is_cut_short(path: Path, file: soundfile.SoundFile, done: int) -> bool:
    if done < 0.99 * file.frames < 2**61:
        return file.format != "MP3" or _states_its_length(path)
    # For WAV, AIFF and Ogg, libsndfile corrects the length and notes it. A pipe's header claims 2 GB or more.
    claimed = re.search(r"(?:data|SSND) : (\d+) \(should be (\d+)", file.extra_info)
    return (
        bool(claimed and int(claimed[2]) < int(claimed[1]) < 0x7F000000) or "lacks an end-of-stream" in file.extra_info
    )


def _soundfile_blocks(path: Path, file: soundfile.SoundFile) -> Iterator[np.ndarray]:
    done, failed = 0, False
    try:
        while len(block := file.read(_BLOCK, dtype="float32", always_2d=True)):
            done += len(block)
            yield block
    except soundfile.LibsndfileError:
        failed = True
    if done and (failed or _is_cut_short(path, file, done)):
        warn(f"{path}: the file is cut short or damaged; using its first {done / file.samplerate:.1f} s")


def _has_ffmpeg() -> bool:
    return bool(shutil.which("ffmpeg") and shutil.which("ffprobe"))


def _read_with_ffmpeg(path: Path, sinks: Sequence[Sink]) -> None:
    if not _has_ffmpeg():
        raise InputError(
            f"{path}: not WAV, FLAC, OGG, Opus, MP3 or AIFF. M4A, AAC and video need the ffmpeg program, "
            "which is not installed (apt install ffmpeg, or brew install ffmpeg)"
        )
    source = [*_LOCAL_MEDIA, "-i", f"file:{path}"]
    entries = ["-select_streams", "a:0", "-show_entries", "stream=sample_rate,channels:format=duration", "-of", "json"]
    probe = subprocess.run(["ffprobe", *source, *entries], capture_output=True, stdin=subprocess.DEVNULL)
    if probe.returncode:
        raise InputError(f"{path}: not audio in a known format, or damaged")
    found = json.loads(probe.stdout)
    if not found.get("streams") or not found["streams"][0].get("channels"):
        raise InputError(f"{path}: it has no audio track")
    rate, channels = int(found["streams"][0]["sample_rate"]), found["streams"][0]["channels"]
    check_limits(path, rate, channels, float(found["format"].get("duration", 0)) * rate)
    raw_output = ["-map", "0:a:0", "-ar", str(rate), "-ac", str(channels), "-f", "f32le", "-"]
    command = ["ffmpeg", "-nostdin", *source, *raw_output]
    with (
        tempfile.TemporaryFile() as log,
        subprocess.Popen(command, stdout=subprocess.PIPE, stderr=log) as process,
    ):
        output = process.stdout
        assert output is not None
        chunks = iter(lambda: output.read(4 * channels * _BLOCK), b"")
        seconds = pour(path, (np.frombuffer(c, "<f4").reshape(-1, channels) for c in chunks), rate, sinks)
        if process.wait() or log.tell():
            warn(f"{path}: the file is cut short or damaged; using the {seconds:.1f} s that decode")


def read_audio(path: Path, sample_rate: int) -> np.ndarray:
    """Decode a file to (samples,) at ``sample_rate``."""
    decode_file(path, [sink := Samples(sample_rate)])
    return sink.finish()


def decode_file(path: Path, sinks: Sequence[Sink]) -> None:
    """Decode a file once for all ``sinks``."""
    require_file(path)
    if (size := path.stat().st_size) == 0:
        raise InputError(f"{path}: the file is empty")
    with path.open("rb", buffering=0) as raw:
        try:
            file = _Stream(raw.fileno(), closefd=False)
        except soundfile.LibsndfileError:
            _read_with_ffmpeg(path, sinks)
            return
        with file:
            # A stream of unknown length claims the largest count there is.
            check_limits(path, file.samplerate, file.channels, file.frames if file.frames < 2**61 else 0)
            seconds = pour(path, _soundfile_blocks(path, file), file.samplerate, sinks)
            unread = size - raw.tell() if file.format in ("MP3", "OGG") else 0
    # libsndfile stops early, without a word, in joined files and in an MP3 whose length it has guessed too low.
    if unread > _TAG_BYTES and _has_ffmpeg():
        _read_with_ffmpeg(path, sinks)
    elif unread > _TAG_BYTES:
        warn(f"{path}: only its first {seconds:.1f} s decode without the ffmpeg program")


def from_array(samples: Any, rate: float, sample_rate: int) -> np.ndarray:
    """Convert an array at ``rate`` to (samples,) at ``sample_rate``."""
    decode_array(samples, rate, [sink := Samples(sample_rate)])
    return sink.finish()


def decode_array(samples: Any, rate: float, sinks: Sequence[Sink]) -> None:
    """Give a numpy or torch array, integer or float, to ``sinks``.

    Of two axes, the shorter holds the channels. Integers are scaled by their type's range.
    """
    if hasattr(samples, "detach"):
        samples = samples.detach().cpu()
        samples = samples.float() if samples.is_floating_point() else samples
    array = np.asarray(samples)
    if array.dtype.kind not in "iuf" or array.ndim not in (1, 2):
        raise InputError(f"samples must be real numbers on 1 or 2 axes, not {array.dtype} of shape {array.shape}")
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
    pour("samples", blocks, rate, sinks)
