"""Raw PCM or WAV from a pipe, in blocks as they come. soundfile could not first look at which of the two it is."""

from __future__ import annotations

import struct
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from chordnet.errors import InputError
from chordnet.io.sound.mixing import check_limits

# ffmpeg's names. numpy has no type of three bytes, so those are widened to four.
ENCODINGS = {"s16le": "<i2", "s24le": "V3", "s32le": "<i4", "f32le": "<f4", "f64le": "<f8", "u8": "u1"}
_WAV_ENCODINGS = {
    (1, 8): "u8",
    (1, 16): "s16le",
    (1, 24): "s24le",
    (1, 32): "s32le",
    (3, 32): "f32le",
    (3, 64): "f64le",
}
_EXTENSIBLE = 0xFFFE
_OTHER_FORMATS = (b"ID3", b"OggS", b"fLaC", b"FORM", b".snd", b"caff", b"\x1aE\xdf\xa3")
_ENDLESS = 0x7F000000  # a program that writes to a pipe claims at least this many bytes, or none
_READ = 1 << 16  # bytes
Read = Callable[[int], bytes]


class Layout(NamedTuple):
    sample_rate: int = 44100
    channels: int = 1
    encoding: str = "s16le"


def as_floats(block: np.ndarray) -> np.ndarray:
    """Integers are scaled by their type's range."""
    values = block.astype(np.float32)
    if block.dtype.kind == "f":
        return values
    return values * np.float32(2.0 ** (1 - 8 * block.itemsize)) - (block.dtype.kind == "u")


class Pipe:
    """``read(n)`` gives up to n bytes, and none at the end. ``raw`` is the layout of input that has no header."""

    def __init__(self, name: str, read: Read, raw: Layout) -> None:
        self.name, self._read, self._left = name, read, float("inf")
        self._waiting, self.layout = self._exactly(12), raw
        self.is_wav = self._waiting[:4] in (b"RIFF", b"RF64") and self._waiting[8:] == b"WAVE"
        if not self._waiting:
            raise InputError(f"{name}: it is empty")
        if self._waiting.startswith(_OTHER_FORMATS) or self._waiting[4:8] == b"ftyp":
            raise InputError(
                f"{name}: not WAV or raw PCM. Decode it first: ffmpeg -re -i SONG -f wav - | chordnet listen"
            )
        if self.is_wav:
            self._waiting, self.layout = b"", self._header()
        check_limits(name, self.layout.sample_rate, self.layout.channels, 0)

    def _exactly(self, count: int) -> bytes:
        """Fewer bytes only at the end."""
        data = bytearray()
        while len(data) < count and (more := self._read(min(count - len(data), _READ))):
            data += more
        return bytes(data)

    def _header(self) -> Layout:
        layout = None
        while len(head := self._exactly(8)) == 8:
            kind, size = struct.unpack("<4sI", head)
            if kind == b"data" and layout:
                self._left = size if 0 < size < _ENDLESS else float("inf")
                return layout
            content = self._exactly(size + size % 2)
            if kind == b"fmt " and len(content) >= 16:
                tag, channels, rate, _, _, bits = struct.unpack("<HHIIHH", content[:16])
                tag = int.from_bytes(content[24:26], "little") if tag == _EXTENSIBLE else tag
                if (tag, bits) not in _WAV_ENCODINGS or not channels:
                    raise InputError(f"{self.name}: this WAV is not plain PCM (format {tag}, {bits} bits)")
                layout = Layout(rate, channels, _WAV_ENCODINGS[tag, bits])
        raise InputError(f"{self.name}: its WAV header is damaged or cut short")

    def blocks(self) -> Iterator[np.ndarray]:
        """Each (samples, channels)."""
        kind, channels, data = np.dtype(ENCODINGS[self.layout.encoding]), self.layout.channels, self._waiting
        while True:
            whole = len(data) - len(data) % (kind.itemsize * channels)
            samples, data = np.frombuffer(data[:whole], kind), data[whole:]
            if kind.itemsize == 3:
                samples = np.pad(samples.view(np.uint8).reshape(-1, 3), ((0, 0), (1, 0))).view("<i4")
            if whole:
                yield samples.reshape(-1, channels)
            if not self._left or not (more := self._read(int(min(self._left, _READ)))):
                return
            data, self._left = data + more, self._left - len(more)
