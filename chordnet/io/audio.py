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
from collections.abc import Collection, Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import soundfile
import soxr

from chordnet.errors import InputError, warn
from chordnet.io import limits
from chordnet.io.files import require_file

AUDIO_SUFFIXES = frozenset(
    {".wav", ".wave", ".flac", ".ogg", ".oga", ".opus", ".mp3", ".aif", ".aiff", ".aifc", ".au", ".caf"}
    | {".m4a", ".aac", ".wma", ".mp4", ".m4v", ".mov", ".mkv", ".mka", ".webm", ".avi"}
)
Signals = dict[int, np.ndarray]  # one recording, by sample rate

_BLOCK = 1 << 15  # frames
_HUGE = 1e12  # a sample beyond this is as broken as an infinite one
_OPPOSED = -0.7  # the correlation below which a channel is out of phase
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


def _check(name: object, rate: float, channels: int, frames: float) -> None:
    if not limits.MIN_SAMPLE_RATE <= rate <= limits.MAX_SAMPLE_RATE:
        raise InputError(
            f"{name}: a sample rate of {rate} Hz is outside {limits.MIN_SAMPLE_RATE} to {limits.MAX_SAMPLE_RATE}"
        )
    if channels > limits.MAX_CHANNELS:
        raise InputError(f"{name}: {channels} channels; the limit is {limits.MAX_CHANNELS}")
    if frames / rate > limits.MAX_SECONDS:
        raise InputError(f"{name}: {frames / rate / 3600:.1f} hours long; the limit is {limits.MAX_SECONDS // 3600}")


class _Resampled:
    """Collects a mono signal at a new rate."""

    def __init__(self, rate: float, target: int) -> None:
        self._resampler = soxr.ResampleStream(rate, target, 1, dtype="float32") if rate != target else None
        self._parts: list[np.ndarray] = []

    def add(self, block: np.ndarray) -> None:
        self._parts.append(self._resampler.resample_chunk(block) if self._resampler else block)

    def finish(self) -> np.ndarray:
        if self._resampler:
            self._parts.append(self._resampler.resample_chunk(np.zeros(0, np.float32), last=True))
        samples = np.empty(sum(map(len, self._parts)), np.float32)
        end = len(samples)
        while self._parts:  # parts are freed as they are copied, so that long audio is never held twice
            part = self._parts.pop()
            samples[end - len(part) : end] = part
            end -= len(part)
        return samples if len(samples) else np.zeros(1, np.float32)


def _mono(name: object, blocks: Iterable[np.ndarray], rate: float, targets: Collection[int]) -> Signals:
    """Mix blocks of shape (frames, channels), and resample them to each of ``targets``."""
    signals = {target: _Resampled(rate, target) for target in targets}
    frames, broken = 0, 0
    products: np.ndarray | None = None
    for block in blocks:
        frames += len(block)
        _check(name, rate, block.shape[1], frames)
        if not -_HUGE < block.min() <= block.max() < _HUGE:
            good = np.abs(block) < _HUGE
            broken += int((~good).sum())
            block = np.where(good, block, np.float32(0))
        if block.shape[1] == 1:
            mix = np.ascontiguousarray(block[:, 0])
        else:
            # A channel that has so far been the loudest one's inverse is flipped, or the two would cancel.
            sparse = block[::7].astype(np.float64)
            products = sparse.T @ sparse + (0 if products is None else products)
            power = products.diagonal()
            loudest = int(np.argmax(power >= 0.5 * power.max()))
            opposed = products[loudest] < _OPPOSED * np.sqrt(power * power[loudest])
            mix = block @ (np.where(opposed, -1, 1) / block.shape[1]).astype(np.float32)
        for signal in signals.values():
            signal.add(mix)
    if frames == 0:
        raise InputError(f"{name}: there are no samples in it")
    if broken:
        warn(f"{name}: {broken} NaN or infinite samples were taken as silence")
    return {target: signal.finish() for target, signal in signals.items()}


def _seconds(signals: Signals) -> float:
    return max(len(samples) / rate for rate, samples in signals.items())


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


def _read_with_ffmpeg(path: Path, targets: Collection[int]) -> Signals:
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
    _check(path, rate, channels, float(found["format"].get("duration", 0)) * rate)
    raw_output = ["-map", "0:a:0", "-ar", str(rate), "-ac", str(channels), "-f", "f32le", "-"]
    command = ["ffmpeg", "-nostdin", *source, *raw_output]
    with (
        tempfile.TemporaryFile() as log,
        subprocess.Popen(command, stdout=subprocess.PIPE, stderr=log) as process,
    ):
        output = process.stdout
        assert output is not None
        chunks = iter(lambda: output.read(4 * channels * _BLOCK), b"")
        signals = _mono(path, (np.frombuffer(c, "<f4").reshape(-1, channels) for c in chunks), rate, targets)
        if process.wait() or log.tell():
            warn(f"{path}: the file is cut short or damaged; using the {_seconds(signals):.1f} s that decode")
    return signals


def read_audio(path: Path, sample_rate: int) -> np.ndarray:
    """Decode a file to (samples,) at ``sample_rate``."""
    return decode_file(path, [sample_rate])[sample_rate]


def decode_file(path: Path, sample_rates: Collection[int]) -> Signals:
    """Decode a file once, to (samples,) at each of ``sample_rates``."""
    require_file(path)
    if (size := path.stat().st_size) == 0:
        raise InputError(f"{path}: the file is empty")
    with path.open("rb", buffering=0) as raw:
        try:
            file = _Stream(raw.fileno(), closefd=False)
        except soundfile.LibsndfileError:
            return _read_with_ffmpeg(path, sample_rates)
        with file:
            # A stream of unknown length claims the largest count there is.
            _check(path, file.samplerate, file.channels, file.frames if file.frames < 2**61 else 0)
            signals = _mono(path, _soundfile_blocks(path, file), file.samplerate, sample_rates)
            unread = size - raw.tell() if file.format in ("MP3", "OGG") else 0
    # libsndfile stops early, without a word, in joined files and in an MP3 whose length it has guessed too low.
    if unread > _TAG_BYTES and _has_ffmpeg():
        del signals
        return _read_with_ffmpeg(path, sample_rates)
    if unread > _TAG_BYTES:
        warn(f"{path}: only its first {_seconds(signals):.1f} s decode without the ffmpeg program")
    return signals


def from_array(samples: Any, rate: float, sample_rate: int) -> np.ndarray:
    """Convert an array at ``rate`` to (samples,) at ``sample_rate``."""
    return decode_array(samples, rate, [sample_rate])[sample_rate]


def decode_array(samples: Any, rate: float, sample_rates: Collection[int]) -> Signals:
    """Convert a numpy or torch array, integer or float, to (samples,) at each of ``sample_rates``.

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
    _check("samples", rate, array.shape[1], len(array))
    scale, offset = 1.0, 0.0
    if array.dtype.kind != "f":
        bits = 8 * array.itemsize
        if bits > 16:  # wide integers often hold narrow audio, as in a list of 16-bit values
            peak = max(int(array.max()), -int(array.min()) - 1)
            bits = next((n for n in (16, 24, 32) if peak < 2 ** (n - 1) and array.dtype.kind == "i"), bits)
        scale, offset = 2.0 ** (1 - bits), float(array.dtype.kind == "u")
    blocks = (array[i : i + _BLOCK].astype(np.float32) * scale - offset for i in range(0, len(array), _BLOCK))
    return _mono("samples", blocks, rate, sample_rates)
