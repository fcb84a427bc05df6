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


class _CStandardError:
    """The C library's ``stderr`` variable, which points to the null device while any thread is decoding."""

    def __init__(self, symbol: str) -> None:
        library = ctypes.CDLL(None)
        library.fopen.restype = ctypes.c_void_p

        self._variable = ctypes.c_void_p.in_dll(library, symbol)
        self._usual_stream = self._variable.value
        self._null_stream = library.fopen(os.devnull.encode(), b"w")  # None if it cannot be opened

        self._lock = threading.Lock()
        self._decoders = 0

    @contextlib.contextmanager
    def silenced(self) -> Iterator[None]:
        self._count_decoders(+1)
        try:
            yield
        finally:
            self._count_decoders(-1)

    def _count_decoders(self, change: int) -> None:
        with self._lock:
            self._decoders += change
            is_silent = self._decoders and self._null_stream
            self._variable.value = self._null_stream if is_silent else self._usual_stream


@cache
def _c_standard_error() -> _CStandardError | None:
    """The process's one instance, or None where the C library does not let ``stderr`` be set."""
    if sys.platform == "darwin":
        symbol = "__stderrp"
    elif platform.libc_ver()[0] == "glibc":
        symbol = "stderr"
    else:
        return None

    try:
        return _CStandardError(symbol)
    except (OSError, ValueError):
        return None


_first_use = threading.Lock()  # ``cache`` alone would let two threads make an instance each


@contextlib.contextmanager
def quiet_decoders() -> Iterator[None]:
    """Discard what C libraries print to standard error within the block. Several threads may be in it at once."""
    with _first_use:
        stderr = _c_standard_error()

    with stderr.silenced() if stderr else contextlib.nullcontext():
        yield
