"""Decoding with the ffmpeg program, for the formats and the damaged files that libsndfile cannot read."""

from __future__ import annotations

import json
import shutil
import subprocess
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np

from chordnet.errors import InputError, warn
from chordnet.io.sound.containers import closing_tag_bytes
from chordnet.io.sound.mixing import BLOCK_FRAMES, Sink, check_limits, feed_sinks

_CONTAINERS = (
    "mov,matroska,aac,mp3,ogg,flac,wav,w64,aiff,asf,avi,mpegts,mpeg,flv,caf,ac3,eac3,wv,ape,amr,tta,tak,mpc,mpc8,shn,"
    "dts,dsf,au,truehd,rm,mxf,voc"
)
_PROBED_ENTRIES = "stream=index,sample_rate,channels:stream_disposition=default:format=duration"
_SAMPLE_TYPE = np.dtype("<f4")  # ffmpeg's f32le


class _Track(NamedTuple):
    """An audio track of a file. ``seconds`` is 0 if the file does not state its length."""

    stream_index: int
    sample_rate: int
    channels: int
    seconds: float


def has_ffmpeg() -> bool:
    """Whether the programs ffmpeg and ffprobe are both on the path."""
    return bool(shutil.which("ffmpeg") and shutil.which("ffprobe"))


def _input_options(path: Path) -> list[str]:
    """ffmpeg may open the one local file as a media container, but no playlist and no URL."""
    return ["-v", "error", "-protocol_whitelist", "file", "-format_whitelist", _CONTAINERS, "-i", f"file:{path}"]


def _main_track(path: Path) -> _Track:
    """Choose as ffmpeg and players do: the default audio track, and then the one with the most channels."""
    query = ["-select_streams", "a", "-show_entries", _PROBED_ENTRIES, "-of", "json"]
    probe = subprocess.run(["ffprobe", *_input_options(path), *query], capture_output=True, stdin=subprocess.DEVNULL)
    if probe.returncode:
        raise InputError(f"{path}: not audio in a known format, or damaged")

    report = json.loads(probe.stdout)
    streams = [stream for stream in report.get("streams", ()) if stream.get("channels")]
    if not streams:
        raise InputError(f"{path}: it has no audio track")

    best = max(streams, key=lambda stream: (stream.get("disposition", {}).get("default", 0), stream["channels"]))
    seconds = float(report["format"].get("duration", 0))
    return _Track(best["index"], int(best["sample_rate"]), best["channels"], seconds)


def _blocks(output: IO[bytes], channels: int) -> Iterator[np.ndarray]:
    while data := output.read(_SAMPLE_TYPE.itemsize * channels * BLOCK_FRAMES):
        yield np.frombuffer(data, _SAMPLE_TYPE).reshape(-1, channels)


def decode_with_ffmpeg(path: Path, sinks: Sequence[Sink], *, is_damaged: bool = False) -> None:
    """Decode a file's main audio track for ``sinks``.

    There is a warning if ffmpeg finds damage, or if the caller has already found some and says so by ``is_damaged``.
    """
    if not has_ffmpeg():
        raise InputError(
            f"{path}: not WAV, FLAC, OGG, Opus, MP3 or AIFF. M4A, AAC and video need the ffmpeg program, "
            "which is not installed (apt install ffmpeg, or brew install ffmpeg)"
        )

    track = _main_track(path)
    check_limits(path, track.sample_rate, track.channels, track.seconds * track.sample_rate)

    command = ["ffmpeg", "-nostdin", *_input_options(path), "-map", f"0:{track.stream_index}"]
    command += ["-ar", str(track.sample_rate), "-ac", str(track.channels), "-f", "f32le", "-"]
    with (
        tempfile.TemporaryFile() as log,
        subprocess.Popen(command, stdout=subprocess.PIPE, stderr=log) as process,
    ):
        assert process.stdout is not None
        seconds = feed_sinks(path, _blocks(process.stdout, track.channels), track.sample_rate, sinks)
        has_failed = process.wait() != 0
        has_logged_errors = log.tell() > 0

    # ffmpeg tries to decode some closing tags, and then logs errors for a sound file.
    if has_failed or is_damaged or (has_logged_errors and not closing_tag_bytes(path)):
        warn(f"{path}: the file is cut short or damaged; using the {seconds:.1f} s that decode")
