"""Features on disk, keyed by a file's content and the feature settings.

An entry is a JSON header and float32 rows, so any stretch can be read alone. Entries are renamed into
place whole, which lets parallel runs share the folder without locks.
"""

from __future__ import annotations

import hashlib
import json
import os
import zlib
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

from chordnet.errors import ChordnetError
from chordnet.features.extractor import Extractor, Frames
from chordnet.inference.inputs import read_frames
from chordnet.io.files import atomic, content_hash

FORMAT_VERSION = 1
_HEADER = 256


def default_folder() -> Path:
    base = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "chordnet"
    return Path(os.environ.get("CHORDNET_CACHE") or base)


class Entry(NamedTuple):
    path: str
    count: int  # type: ignore[assignment]
    width: int
    hop: float
    start: float
    duration: float

    def rows(self, first: int, count: int) -> np.ndarray:
        try:
            values = np.fromfile(self.path, "<f4", count * self.width, offset=_HEADER + 4 * first * self.width)
            return values.reshape(count, self.width)
        except (OSError, ValueError):
            raise ChordnetError(f"{self.path} was removed from the cache or damaged; run the command again") from None

    def frames(self) -> Frames:
        return Frames(torch.from_numpy(self.rows(0, self.count)), self.hop, self.start, self.duration)


def _checksum(layout: list[Any], data: bytes) -> int:
    return zlib.crc32(data, zlib.crc32(json.dumps(layout).encode()))


class FeatureCache:
    """``extractor`` may also be any function from a file to its features."""

    def __init__(
        self, folder: Path, extractor: Extractor | Callable[[Path], Frames], settings: Mapping[str, Any]
    ) -> None:
        self.extractor = extractor
        described = json.dumps([FORMAT_VERSION, settings], sort_keys=True).encode()
        self.folder = folder / "features" / hashlib.sha256(described).hexdigest()[:16]

    def get(self, source: Path) -> Entry:
        """The entry of an audio or chroma file, computed if it is missing or damaged."""
        path = self.folder / f"{content_hash(source)[:32]}.f32"
        try:
            with path.open("rb") as file:
                header = json.loads(file.read(_HEADER))
                if header["checksum"] == _checksum(header["layout"], file.read()):
                    return Entry(str(path), *header["layout"])
        except (OSError, ValueError, KeyError, TypeError):
            pass
        read = partial(read_frames, self.extractor) if isinstance(self.extractor, Extractor) else self.extractor
        values, *times = read(source)
        layout: list[Any] = [*values.shape, *map(float, times)]
        data = values.cpu().numpy().astype("<f4").tobytes()
        header = {"format_version": FORMAT_VERSION, "layout": layout, "checksum": _checksum(layout, data)}
        with atomic(path, durable=False) as temporary:
            temporary.write_bytes(json.dumps(header).encode().ljust(_HEADER) + data)
        return Entry(str(path), *layout)
