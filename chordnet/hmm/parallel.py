"""Runs a compiled kernel on several threads.

After each of its operations, torch's OpenMP threads spin for some milliseconds. Threads of our own would have to share
the cores with them, so where it can be done the kernels run on those very threads.
"""

from __future__ import annotations

import ctypes
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any

_Region = ctypes.CFUNCTYPE(None, ctypes.c_void_p)
_FIRST_PROCESS = os.getpid()


@cache
def _openmp_parallel() -> Any:
    """GNU OpenMP's entry to a parallel region, if torch has loaded that library; else None."""
    try:
        parallel = ctypes.CDLL("libgomp.so.1", os.RTLD_NOLOAD).GOMP_parallel
    except (OSError, AttributeError):
        return None
    parallel.argtypes, parallel.restype = (_Region, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint), None
    return parallel


@cache
def _pool(_process: int) -> ThreadPoolExecutor:
    """One pool for each process, since threads do not survive a fork."""
    return ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="chordnet-hmm")


def _on_openmp_threads(work: Callable[[], None], threads: int) -> None:
    errors: list[BaseException] = []

    def region(_data: object) -> None:
        try:
            work()
        except BaseException as error:  # it cannot pass through C
            errors.append(error)

    _openmp_parallel()(_Region(region), None, threads, 0)
    if errors:
        raise errors[0]


def on_threads(work: Callable[[], None], threads: int) -> None:
    """Call ``work`` on up to ``threads`` threads at once, of which the caller's is one."""
    if threads > 1 and os.getpid() == _FIRST_PROCESS and _openmp_parallel():  # GNU OpenMP hangs after a fork
        _on_openmp_threads(work, threads)
        return
    helpers = [_pool(os.getpid()).submit(work) for _ in range(threads - 1)]
    work()
    for helper in helpers:
        helper.result()
