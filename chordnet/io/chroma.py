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
# McGill stamps a frame with the start of its window; this is the distance to where its labels fit best.
_MCGILL_DELAY = 0.15 - 1024 / 44100


class ChromaFile(NamedTuple):
    """``chroma`` is (frames, 24): 12 bass, then 12 treble, each from C. ``start`` is the first frame's centre."""

    chroma: np.ndarray
    hop: float
    start: float


def is_chroma_file(path: Path) -> bool:
    return path.suffix.lower() == ".npz" or path.name.lower() == MCGILL_NAME


def _read_npz(path: Path) -> ChromaFile:
    with zipfile.ZipFile(path) as archive:
        if sum(item.file_size for item in archive.infolist()) > limits.MAX_FEATURE_BYTES:
            raise ValueError(f"it unpacks to more than {limits.MAX_FEATURE_BYTES >> 20} MB")
    with np.load(path, allow_pickle=False) as data:
        if missing := {"chroma", "hop_seconds"} - set(data):
            raise ValueError(f"it has no array named {' or '.join(sorted(missing))}")
        start = float(data["start_seconds"]) if "start_seconds" in data else 0.0
        return ChromaFile(data["chroma"].astype(np.float32), float(data["hop_seconds"]), start)


def _read_mcgill(path: Path) -> ChromaFile:
    table = np.loadtxt(path, delimiter=",", usecols=range(1, 26), quotechar='"', ndmin=2, encoding="utf-8-sig")
    if len(table) < 2:
        raise ValueError("it has fewer than two rows")
    from_c = np.roll(table[:, 1:].reshape(-1, 2, 12), -3, axis=2).reshape(-1, 24)
    hop = (table[-1, 0] - table[0, 0]) / (len(table) - 1)
    return ChromaFile(from_c.astype(np.float32), hop, table[0, 0] + _MCGILL_DELAY)


def read_chroma(path: Path) -> ChromaFile:
    require_file(path)
    try:
        if path.stat().st_size > limits.MAX_FEATURE_BYTES:
            raise ValueError(f"it is larger than {limits.MAX_FEATURE_BYTES >> 20} MB")
        chroma, hop, start = file = _read_npz(path) if path.suffix.lower() == ".npz" else _read_mcgill(path)
        if chroma.ndim != 2 or chroma.shape[1] != 24 or len(chroma) == 0:
            raise ValueError(f"chroma must have shape (frames, 24), not {chroma.shape}")
        if not np.isfinite(chroma).all() or chroma.min() < 0:
            raise ValueError("the chroma has negative, NaN or infinite values")
        if not (hop >= 0.001 and start > -hop and abs(start) + hop * len(chroma) <= limits.MAX_SECONDS):
            raise ValueError(f"{len(chroma)} frames with a hop of {hop} s from {start} s are out of range")
    except (ValueError, TypeError, EOFError, MemoryError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(f"{path}: not a usable chroma file: {error}") from None
    return file
