"""Audio from files and arrays, as mono float32 at a chosen rate.

Files are decoded and resampled block by block, so memory follows the output alone. The format is taken
from the content, never from the name.
"""

from __future__ import annotations

import io
import os
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import soundfile

from chordnet.errors import InputError, warn
from chordnet.io.files import require_file
from chordnet.io.sound.containers import closing_tag_bytes, states_its_length
from chordnet.io.sound.decoder_messages import quiet_decoders
from chordnet.io.sound.ffmpeg import decode_with_ffmpeg, has_ffmpeg
from chordnet.io.sound.mixing import BLOCK_FRAMES, Samples, Sink, check_limits, feed_sinks
from chordnet.io.sound.pcm import Layout, Pipe, as_floats

AUDIO_SUFFIXES = frozenset(
    {".wav", ".wave", ".flac", ".ogg", ".oga", ".opus", ".mp3", ".aif", ".aiff", ".aifc", ".au", ".caf"}
    | {".m4a", ".aac", ".wma", ".mp4", ".m4v", ".mov", ".mkv", ".mka", ".webm", ".avi"}
    | {".wv", ".ape", ".tta", ".tak", ".mpc", ".shn", ".alac", ".w64", ".rf64", ".snd", ".spx", ".amr", ".dsf", ".m4b"}
    | {".mp2", ".mpa", ".mpg", ".mpeg", ".ac3", ".eac3", ".dts"}
    | {".flv", ".wmv", ".3gp", ".ogv", ".m2ts", ".mts", ".weba"}
)

_TAG_BYTES = 8192  # room for padding, and for tags of other kinds, at the end of a file
_UNKNOWN_FRAMES = 2**61  # a stream of unknown length claims more than this: the largest count there is
_PIPE_BYTES = 0x7F000000  # a header that was written to a pipe claims at least this
_PROBED_BYTES = 1 << 22  # of samples, which is more than the digital silence before a song
_COMPLETE_SHARE = 0.99  # of the frames that a file claims; with fewer, it is cut short

# libsndfile's note on a WAV or AIFF file whose length it has corrected: "data : 88200 (should be 41000)"
_CORRECTED_LENGTH = re.compile(r"(?:data|SSND) : (?P<claimed>\d+) \(should be (?P<present>\d+)")
_WIDTH_OF_24 = re.compile(r"Bit Width +: 24")  # its note of the bits that the header states


class _SequentialFile(soundfile.SoundFile):
    """A file that is read from front to back. Otherwise soundfile seeks after each read, which garbles MP3 there."""

    def seekable(self) -> bool:
        return False


class _BlockReader:
    """Reads an open file through libsndfile, and notes how far it came and whether it met damage."""

    def __init__(self, path: Path, file: soundfile.SoundFile) -> None:
        self._path = path
        self._file = file
        self._frames_read = 0
        self.is_damaged = False

    def blocks(self) -> Iterator[np.ndarray]:
        """Yield blocks (frames, channels), no further than the stated end, where a tag would be taken for damage."""
        try:
            while self._frames_read < self._file.frames:
                wanted = min(BLOCK_FRAMES, self._file.frames - self._frames_read)
                block = self._file.read(wanted, dtype="float32", always_2d=True)
                if len(block) == 0:
                    break
                self._frames_read += len(block)
                yield block
        except soundfile.LibsndfileError:
            self.is_damaged = True
        else:
            self.is_damaged = self._is_cut_short()

    def _is_cut_short(self) -> bool:
        file = self._file
        if self._frames_read < _COMPLETE_SHARE * file.frames < _UNKNOWN_FRAMES:
            return file.format != "MP3" or states_its_length(self._path)

        # For WAV, AIFF and Ogg, libsndfile corrects the length and only notes that it has.
        corrected = _CORRECTED_LENGTH.search(file.extra_info)
        if corrected and int(corrected["present"]) < int(corrected["claimed"]) < _PIPE_BYTES:
            return True
        return "lacks an end-of-stream" in file.extra_info


def _is_unfinished_wav(file: soundfile.SoundFile, size: int) -> bool:
    """A recorder that crashes leaves a header that claims no samples."""
    return file.frames == 0 and file.format in ("WAV", "WAVEX") and size > _TAG_BYTES


def _is_padded_wav(path: Path, file: soundfile.SoundFile) -> bool:
    """Whether a WAV has 24 bits in the lower three of four bytes, as arecord writes. libsndfile reads them as 32."""
    if file.format != "WAV" or file.subtype != "PCM_32" or not _WIDTH_OF_24.search(file.extra_info):
        return False

    with path.open("rb") as raw:
        Pipe(str(path), raw.read, Layout())  # reads past the header
        # Samples in the upper three bytes, which libsndfile reads well, leave every lowest byte at zero.
        first_samples = raw.read(_PROBED_BYTES)
    return any(first_samples[::4])


def _decode_as_pipe(path: Path, sinks: Sequence[Sink]) -> None:
    """Decode a WAV that libsndfile would misread."""
    with path.open("rb") as file:
        pipe = Pipe(str(path), file.read, Layout())
        feed_sinks(path, map(as_floats, pipe.blocks()), pipe.layout.sample_rate, sinks)


def _recover_or_warn(
    path: Path, sinks: Sequence[Sink], *, file_format: str, seconds: float, is_damaged: bool, unread_bytes: int
) -> None:
    """If libsndfile gave only the first ``seconds`` of a file, decode it again with ffmpeg where that helps, or warn.

    libsndfile stops early, without a word, in joined files and in an MP3 whose length it has guessed too low. In FLAC
    it also stops at damage that ffmpeg goes past.
    """
    stopped_early = unread_bytes > _TAG_BYTES
    is_damaged_flac = is_damaged and file_format == "FLAC"

    if (stopped_early or is_damaged_flac) and has_ffmpeg():
        decode_with_ffmpeg(path, sinks, is_damaged=is_damaged_flac)
    elif is_damaged:
        warn(f"{path}: the file is cut short or damaged; using its first {seconds:.1f} s")
    elif stopped_early:
        warn(f"{path}: only its first {seconds:.1f} s decode without the ffmpeg program")


def read_audio(path: Path, sample_rate: int) -> np.ndarray:
    """Decode a file to mono samples (samples,) in float32, at ``sample_rate`` Hz."""
    sink = Samples(sample_rate)
    decode_file(path, [sink])
    return sink.finish()


def decode_file(path: Path, sinks: Sequence[Sink]) -> None:
    """Decode a file once for all ``sinks``, with libsndfile or, where that fails, with the ffmpeg program.

    A damaged file gives what can be decoded, with a warning. If nothing can, ``InputError`` is raised.
    """
    require_file(path)
    size = path.stat().st_size
    if size == 0:
        raise InputError(f"{path}: the file is empty")

    with path.open("rb", buffering=0) as raw, quiet_decoders():
        try:
            # It gets a descriptor of its own, since some versions close it on failure whatever is asked.
            file = _SequentialFile(os.dup(raw.fileno()))
        except soundfile.LibsndfileError:
            decode_with_ffmpeg(path, sinks)
            return

        with file:
            if _is_unfinished_wav(file, size) or _is_padded_wav(path, file):
                _decode_as_pipe(path, sinks)
                return

            known_frames = file.frames if file.frames < _UNKNOWN_FRAMES else 0
            check_limits(path, file.samplerate, file.channels, known_frames)
            reader = _BlockReader(path, file)
            seconds = feed_sinks(path, reader.blocks(), file.samplerate, sinks)

            unread_bytes = 0
            if file.format in ("MP3", "OGG"):  # the two descriptors share one position
                unread_bytes = size - raw.tell() - closing_tag_bytes(path)

    _recover_or_warn(
        path, sinks, file_format=file.format, seconds=seconds, is_damaged=reader.is_damaged, unread_bytes=unread_bytes
    )


def from_array(samples: Any, rate: float, sample_rate: int) -> np.ndarray:
    """Convert an array at ``rate`` Hz to mono samples (samples,) in float32, at ``sample_rate`` Hz.

    The array may be anything that ``decode_array`` takes.
    """
    sink = Samples(sample_rate)
    decode_array(samples, rate, [sink])
    return sink.finish()


def as_array(samples: Any) -> np.ndarray:
    """Give samples from numpy, torch or a list as a numpy array, and check that they are real and on 1 or 2 axes."""
    if hasattr(samples, "detach"):
        samples = samples.detach().cpu()
        if samples.is_floating_point():
            samples = samples.float()  # numpy has no bfloat16

    array = np.asarray(samples)
    if array.dtype.kind not in "iuf" or array.ndim not in (1, 2):
        raise InputError(f"samples must be real numbers on 1 or 2 axes, not {array.dtype} of shape {array.shape}")
    return array


def _bit_depth(integers: np.ndarray) -> int:
    """The bits of integer audio. Wide signed types often hold narrower audio, as a list of 16-bit values does."""
    type_bits = 8 * integers.itemsize
    if type_bits <= 16 or integers.dtype.kind == "u":
        return type_bits

    peak = max(int(integers.max()), -int(integers.min()) - 1)
    for bits in (16, 24, 32):
        if peak < 2 ** (bits - 1):
            return bits
    return type_bits


def _float_blocks(array: np.ndarray) -> Iterator[np.ndarray]:
    """Cut an array (frames, channels) into blocks of float32, with integers scaled to the range from -1 to 1."""
    scale = 1.0 if array.dtype.kind == "f" else 2.0 ** (1 - _bit_depth(array))
    offset = 1.0 if array.dtype.kind == "u" else 0.0
    for start in range(0, len(array), BLOCK_FRAMES):
        block = array[start : start + BLOCK_FRAMES]
        yield block.astype(np.float32) * scale - offset


def decode_array(samples: Any, rate: float, sinks: Sequence[Sink]) -> None:
    """Give an array of samples at ``rate`` Hz to ``sinks``.

    It may be from numpy or torch, with the shape (frames,), (frames, channels) or (channels, frames): of two axes, the
    shorter holds the channels. Integers are scaled by their type's range, or, in a wide signed type, by the least of
    16, 24 and 32 bits that holds them.
    """
    array = as_array(samples)
    if array.size == 0:
        raise InputError("samples: there are no samples in it")

    if array.ndim == 1:
        array = array[:, None]
    elif array.shape[0] < array.shape[1]:
        array = array.T

    frames, channels = array.shape
    check_limits("samples", rate, channels, frames)
    feed_sinks("samples", _float_blocks(array), rate, sinks)


def as_flac(audio: np.ndarray, sample_rate: int) -> bytes:
    """The content of a FLAC file of mono samples (N,)."""
    buffer = io.BytesIO()
    soundfile.write(buffer, audio.clip(-1, 1), sample_rate, format="FLAC")
    return buffer.getvalue()
