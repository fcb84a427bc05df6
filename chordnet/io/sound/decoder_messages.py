"""Keeps the decoders' own text off standard error. libmpg123 prints it, and libsndfile has no way to stop that.

C's ``stderr`` is pointed elsewhere meanwhile. The file descriptor stays, so Python's own output is untouched.
"""

from __future__ import annotations

import contextlib
import ctypes
import os
import platform
import sys
import threading
from collections.abc import Iterator
from functools import cache


class _Streams:
    def __init__(self, name: str) -> None:
        library = ctypes.CDLL(None)
        library.fopen.restype = ctypes.c_void_p
        self.current = ctypes.c_void_p.in_dll(library, name)
        self.usual, self.nowhere = self.current.value, library.fopen(os.devnull.encode(), b"w")
        self.lock, self.users = threading.Lock(), 0

    def count(self, change: int) -> None:
        with self.lock:
            self.users += change
            self.current.value = self.nowhere if self.users and self.nowhere else self.usual


@cache
def _streams() -> _Streams | None:
    """None where the C library does not let ``stderr`` be set."""
    name = "__stderrp" if sys.platform == "darwin" else "stderr" if platform.libc_ver()[0] == "glibc" else None
    with contextlib.suppress(OSError, ValueError):
        return _Streams(name) if name else None
    return None


_first_use = threading.Lock()


@contextlib.contextmanager
def quiet_decoders() -> Iterator[None]:
    with _first_use:
        streams = _streams()
    if streams:
        streams.count(1)
    try:
        yield
    finally:
        if streams:
            streams.count(-1)
