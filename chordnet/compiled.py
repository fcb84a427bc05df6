"""Compiling with numba, wherever chordnet is installed."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from numba import njit


def compiled(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """A decorator like numba's ``njit``, which takes its ``options``. The compiled function releases the GIL.

    Its code is cached on disk, unless no folder can be written, as in some containers.
    """

    def decorate(function: Callable[..., Any]) -> Any:
        try:
            return njit(cache=True, nogil=True, **options)(function)
        except RuntimeError:  # numba found no folder for its cache
            return njit(nogil=True, **options)(function)

    return decorate
