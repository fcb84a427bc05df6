"""Raw PCM or WAV from a pipe, in blocks as they come.

soundfile is not used here, since it cannot look at a pipe's first bytes to tell which of the two it is.
"""

from __future__ import annotations

import math
import struct
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from chordnet.errors import InputError
from chordnet.io.sound.mixing import check_limits

# numpy's type for each of ffmpeg's names. numpy has no integer of three bytes, so those are widened to four.
# ffmpeg has no name for ALSA's S24_LE, which has 24 bits in the lower three of four bytes.
_PADDED_24_BITS = "s24in32le"
ENCODINGS = {
    "s16le": "<i2",
    "s24le": "V3",
    _PADDED_24_BITS: "<i4",
    "s32le": "<i4",
    "f32le": "<f4",
    "f64le": "<f8",
    "u8": "u1",
}
Read = Callable[[int], bytes]

# WAV's format tags, and the encoding for each tag and number of bits.
_INTEGER = 1
_FLOAT = 3
_EXTENSIBLE = 0xFFFE  # the real tag then comes later in the chunk
_WAV_ENCODINGS = {
    (_INTEGER, 8): "u8",
    (_INTEGER, 16): "s16le",
    (_INTEGER, 24): "s24le",
    (_INTEGER, 32): "s32le",
    (_FLOAT, 32): "f32le",
    (_FLOAT, 64): "f64le",
}

_RIFF_HEAD_BYTES = 12  # "RIFF", a size and "WAVE"
_CHUNK_HEAD = struct.Struct("<4sI")  # kind, size
_FORMAT_CHUNK = struct.Struct("<HHIIHH")  # tag, channels, rate, bytes a second, bytes a frame, bits
_OTHER_FORMATS = (b"ID3", b"OggS", b"fLaC", b"FORM", b".snd", b"caff", b"\x1aE\xdf\xa3")  # the last is Matroska
_ENDLESS = 0x7F000000  # a program that writes to a pipe claims at least this many bytes, or none
_READ_BYTES = 1 << 16  # the most that is asked for at once


class Layout(NamedTuple):
    """How PCM is laid out: its rate in Hz, its interleaved channels, and its encoding, a key of ``ENCODINGS``."""

    sample_rate: int = 44100
    channels: int = 1
    encoding: str = "s16le"


def as_floats(block: np.ndarray) -> np.ndarray:
    """Convert samples of any shape to float32. Integers are scaled from their type's range to that from -1 to 1."""
    values = block.astype(np.float32)
    if block.dtype.kind == "f":
        return values

    bits = 8 * block.itemsize
    scaled = values * np.float32(2.0 ** (1 - bits))
    return scaled - 1 if block.dtype.kind == "u" else scaled


def _widen_24_bits(samples: np.ndarray) -> np.ndarray:
    """Give each sample of three bytes a zero for its lowest byte, which makes it an int32."""
    triples = samples.view(np.uint8).reshape(-1, 3)
    return np.pad(triples, ((0, 0), (1, 0))).view("<i4")


class Pipe:
    """Audio that can be read only once, from front to back. The header, if there is one, is read at once.

    Args:
        name: What messages call it.
        read: ``read(n)`` gives up to n bytes, and none at the end.
        raw: The layout to assume if there is no header.

    Attributes:
        is_wav: Whether it has a WAV header.
        layout: The header's layout, or else ``raw``.
    """

    def __init__(self, name: str, read: Read, raw: Layout) -> None:
        self.name = name
        self._read = read
        self._bytes_left = math.inf
        self._fills_top_byte = False

        head = self._read_exactly(_RIFF_HEAD_BYTES)
        if not head:
            raise InputError(f"{name}: it is empty")
        if head.startswith(_OTHER_FORMATS) or head[4:8] == b"ftyp":
            raise InputError(
                f"{name}: not WAV or raw PCM. Decode it first: ffmpeg -re -i SONG -f wav - | chordnet listen"
            )

        self.is_wav = head[:4] in (b"RIFF", b"RF64") and head[8:] == b"WAVE"
        self._first_samples = b"" if self.is_wav else head
        self.layout = self._read_wav_header() if self.is_wav else raw
        check_limits(name, self.layout.sample_rate, self.layout.channels, 0)

    def _read_exactly(self, count: int) -> bytes:
        """Read ``count`` bytes, or fewer if the pipe ends."""
        data = bytearray()
        while len(data) < count:
            more = self._read(min(count - len(data), _READ_BYTES))
            if not more:
                break
            data += more
        return bytes(data)

    def _read_wav_header(self) -> Layout:
        """Read the chunks before the samples, and note how many bytes of samples are claimed."""
        layout = None
        while True:
            head = self._read_exactly(_CHUNK_HEAD.size)
            if len(head) < _CHUNK_HEAD.size:
                raise InputError(f"{self.name}: its WAV header is damaged or cut short")

            kind, size = _CHUNK_HEAD.unpack(head)
            if kind == b"data" and layout:
                self._bytes_left = size if 0 < size < _ENDLESS else math.inf
                return layout

            content = self._read_exactly(size + size % 2)  # chunks are padded to an even length
            if kind == b"fmt " and len(content) >= _FORMAT_CHUNK.size:
                layout = self._layout_of(content)

    def _layout_of(self, format_chunk: bytes) -> Layout:
        tag, channels, rate, _, frame_bytes, bits = _FORMAT_CHUNK.unpack_from(format_chunk)
        if tag == _EXTENSIBLE:
            tag = int.from_bytes(format_chunk[24:26], "little")

        if (tag, bits) not in _WAV_ENCODINGS or not channels:
            raise InputError(f"{self.name}: this WAV is not plain PCM (format {tag}, {bits} bits)")

        # Some programs understate the size of a frame, which does no harm. A larger one means padded samples.
        sample_bytes, odd_bytes = divmod(frame_bytes, channels)
        if odd_bytes or 8 * sample_bytes <= bits:
            return Layout(rate, channels, _WAV_ENCODINGS[tag, bits])
        if (tag, bits, sample_bytes) == (_INTEGER, 24, 4):
            return Layout(rate, channels, _PADDED_24_BITS)
        raise InputError(f"{self.name}: this WAV is not plain PCM ({bits} bits in {sample_bytes} bytes)")

    def _without_padding(self, samples: np.ndarray) -> np.ndarray:
        """Move 24 bits to the top of their int32, unless the stream has shown that they are there already.

        ALSA pads the top byte with zeros or with the sign. Other programs pad the lowest, under the same header.
        """
        top_bytes = samples >> 24
        if ((top_bytes != 0) & (top_bytes != -1)).any():
            self._fills_top_byte = True
        return samples if self._fills_top_byte else samples << 8

    def blocks(self) -> Iterator[np.ndarray]:
        """Yield blocks (frames, channels) as they come, in the encoding's own type. ``as_floats`` scales them."""
        dtype = np.dtype(ENCODINGS[self.layout.encoding])
        frame_bytes = dtype.itemsize * self.layout.channels
        data = self._first_samples

        while True:
            whole_bytes = len(data) - len(data) % frame_bytes  # a read may end within a frame
            if whole_bytes:
                samples = np.frombuffer(data[:whole_bytes], dtype)
                if dtype.itemsize == 3:
                    samples = _widen_24_bits(samples)
                elif self.layout.encoding == _PADDED_24_BITS:
                    samples = self._without_padding(samples)
                yield samples.reshape(-1, self.layout.channels)

            wanted = int(min(self._bytes_left, _READ_BYTES))
            more = self._read(wanted) if wanted else b""
            if not more:
                return
            data = data[whole_bytes:] + more
            self._bytes_left -= len(more)
