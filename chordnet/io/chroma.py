"""Precomputed chroma: chordnet's .npz and McGill Billboard's bothchroma.csv."""

from __future__ import annotations

import zipfile
import zlib
from pathlib import Path
from typing import NamedTuple

import numpy as np

from chordnet.errors import InputError
from chordnet.io import limits
from chordnet.io.files import require_file

MCGILL_NAME = "bothchroma.csv"
# McGill stamps a frame with the start of its window; this is the distance in seconds to where its labels fit best.
_MCGILL_DELAY = 0.15 - 1024 / 44100
_A_TO_C = 3  # semitones; McGill's chroma begins at A
_BINS = 24  # 12 bass and 12 treble
_SHORTEST_HOP = 0.001  # seconds


class ChromaFile(NamedTuple):
    """The content of a chroma file.

    Attributes:
        chroma: The frames (T, 24) in float32: 12 bass bins and then 12 treble bins, each from C.
        hop: The seconds from one frame to the next.
        start: The centre of the first frame, in seconds.
    """

    chroma: np.ndarray
    hop: float
    start: float


def is_chroma_file(path: Path) -> bool:
    """Whether the name is that of a chroma file. The file is not opened."""
    return path.suffix.lower() == ".npz" or path.name.lower() == MCGILL_NAME


def _read_npz(path: Path) -> ChromaFile:
    with zipfile.ZipFile(path) as archive:
        unpacked_bytes = sum(item.file_size for item in archive.infolist())
    if unpacked_bytes > limits.MAX_FEATURE_BYTES:
        raise ValueError(f"it unpacks to more than {limits.MAX_FEATURE_BYTES >> 20} MB")

    with np.load(path, allow_pickle=False) as data:
        if missing := {"chroma", "hop_seconds"} - set(data):
            raise ValueError(f"it has no array named {' or '.join(sorted(missing))}")
        start = float(data["start_seconds"]) if "start_seconds" in data else 0.0
        return ChromaFile(data["chroma"].astype(np.float32), float(data["hop_seconds"]), start)


def _read_mcgill(path: Path) -> ChromaFile:
    """Each row has a file name, which is skipped, then a time and the bins."""
    time_and_bins = range(1, 2 + _BINS)
    table = np.loadtxt(path, delimiter=",", usecols=time_and_bins, quotechar='"', ndmin=2, encoding="utf-8-sig")
    if len(table) < 2:
        raise ValueError("it has fewer than two rows")

    from_a = table[:, 1:].reshape(-1, 2, 12)
    from_c = np.roll(from_a, -_A_TO_C, axis=2).reshape(-1, _BINS)

    times = table[:, 0]
    hop = (times[-1] - times[0]) / (len(times) - 1)
    return ChromaFile(from_c.astype(np.float32), hop, times[0] + _MCGILL_DELAY)


def _check(file: ChromaFile) -> None:
    chroma, hop, start = file
    if chroma.ndim != 2 or chroma.shape[1] != _BINS or len(chroma) == 0:
        raise ValueError(f"chroma must have shape (frames, {_BINS}), not {chroma.shape}")
    if not np.isfinite(chroma).all() or chroma.min() < 0:
        raise ValueError("the chroma has negative, NaN or infinite values")

    is_in_range = hop >= _SHORTEST_HOP and start > -hop and abs(start) + hop * len(chroma) <= limits.MAX_SECONDS
    if not is_in_range:
        raise ValueError(f"{len(chroma)} frames with a hop of {hop} s from {start} s are out of range")


def read_chroma(path: Path) -> ChromaFile:
    """Read an .npz file or, for any other suffix, McGill's CSV. An unusable file raises ``InputError``."""
    require_file(path)
    try:
        if path.stat().st_size > limits.MAX_FEATURE_BYTES:
            raise ValueError(f"it is larger than {limits.MAX_FEATURE_BYTES >> 20} MB")
        file = _read_npz(path) if path.suffix.lower() == ".npz" else _read_mcgill(path)
        _check(file)
    except (ValueError, TypeError, EOFError, MemoryError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(f"{path}: not a usable chroma file: {error}") from None
    return file
