"""Features on disk, keyed by a file's content and the feature settings.

An entry is a JSON header and float32 rows, so any stretch can be read alone. Entries are renamed into
place whole, which lets parallel runs share the folder without locks.
"""

from __future__ import annotations

import hashlib
import json
import zlib
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

from chordnet.errors import ChordnetError
from chordnet.features.extractor import Extractor, Frames
from chordnet.inference.inputs import read_frames
from chordnet.io.files import HASH_DIGITS, atomic, content_hash
from chordnet.io.files import default_folder as default_folder

FORMAT_VERSION = 1
_HEADER_BYTES = 256  # the JSON is padded with spaces to this length
_VALUE_TYPE = np.dtype("<f4")


class Entry(NamedTuple):
    """One song's features in the cache.

    Attributes:
        path: The file that holds them.
        count: The number of frames.
        width: The number of values in a frame.
        hop: The seconds from one frame to the next.
        start: The centre of the first frame, in seconds.
        duration: The length of the song in seconds.
    """

    path: str
    count: int  # type: ignore[assignment]
    width: int
    hop: float
    start: float
    duration: float

    @property
    def content_hash(self) -> str:
        """The first ``HASH_DIGITS`` of the hash of the file that the features came from."""
        return Path(self.path).stem

    def rows(self, first: int, count: int) -> np.ndarray:
        """Read ``count`` frames from frame ``first``, as (count, width) in float32."""
        offset = _HEADER_BYTES + _VALUE_TYPE.itemsize * first * self.width
        try:
            values = np.fromfile(self.path, _VALUE_TYPE, count * self.width, offset=offset)
            return values.reshape(count, self.width)
        except (OSError, ValueError):
            raise ChordnetError(f"{self.path} was removed from the cache or damaged; run the command again") from None

    def frames(self) -> Frames:
        """Read all the frames, with their times."""
        values = torch.from_numpy(self.rows(0, self.count))
        return Frames(values, self.hop, self.start, self.duration)


def _checksum(layout: list[Any], data: bytes) -> int:
    """``layout`` holds the fields of an ``Entry`` that follow its path."""
    of_layout = zlib.crc32(json.dumps(layout).encode())
    return zlib.crc32(data, of_layout)


def _read_entry(path: Path) -> Entry | None:
    """The entry in a file, or None if that is missing or damaged."""
    try:
        with path.open("rb") as file:
            header = json.loads(file.read(_HEADER_BYTES))
            data = file.read()
        is_whole = header["checksum"] == _checksum(header["layout"], data)
        return Entry(str(path), *header["layout"]) if is_whole else None
    except (OSError, ValueError, KeyError, TypeError):
        return None


def _write_entry(path: Path, frames: Frames) -> Entry:
    values, hop, start, duration = frames
    layout: list[Any] = [*values.shape, float(hop), float(start), float(duration)]
    data = values.cpu().numpy().astype(_VALUE_TYPE).tobytes()

    header = {"format_version": FORMAT_VERSION, "layout": layout, "checksum": _checksum(layout, data)}
    padded_header = json.dumps(header).encode().ljust(_HEADER_BYTES)
    with atomic(path, durable=False) as temporary:
        temporary.write_bytes(padded_header + data)
    return Entry(str(path), *layout)


class FeatureCache:
    """The cached features of one extractor.

    Args:
        folder: The cache's folder. Each set of ``settings`` has a folder of its own below it.
        extractor: An extractor, or any function from a file to its features.
        settings: All that the features depend on besides the file, in values that JSON can hold.
    """

    def __init__(
        self, folder: Path, extractor: Extractor | Callable[[Path], Frames], settings: Mapping[str, Any]
    ) -> None:
        self.extractor = extractor

        described = json.dumps([FORMAT_VERSION, settings], sort_keys=True).encode()
        settings_hash = hashlib.sha256(described).hexdigest()[:16]
        self.folder = folder / "features" / settings_hash

    def get(self, source: Path) -> Entry:
        """Return the entry of an audio or chroma file. It is computed first if it is missing or damaged."""
        path = self.folder / f"{content_hash(source)[:HASH_DIGITS]}.f32"
        return _read_entry(path) or _write_entry(path, self._extract(source))

    def _extract(self, source: Path) -> Frames:
        if isinstance(self.extractor, Extractor):
            return read_frames(self.extractor, source)
        return self.extractor(source)
