"""Runs a compiled kernel on several threads.

After each of its operations, torch's OpenMP threads spin for some milliseconds. Threads of our own would have to share
the cores with them, so where it can be done the kernels run on those very threads.
"""

from __future__ import annotations

import contextlib
import ctypes
import os
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any

import torch

from chordnet.threads import submit

_Region = ctypes.CFUNCTYPE(None, ctypes.c_void_p)
_FIRST_PROCESS = os.getpid()


@cache
def _openmp_parallel() -> Any:
    """GNU OpenMP's entry to a parallel region, if torch has loaded that library; else None."""
    try:
        parallel = ctypes.CDLL("libgomp.so.1", os.RTLD_NOLOAD).GOMP_parallel
    except (OSError, AttributeError):
        return None

    parallel.argtypes = (_Region, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint)
    parallel.restype = None
    return parallel


@cache
def _pool(_process: int) -> ThreadPoolExecutor:
    """One pool for each process, since threads do not survive a fork."""
    return ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="chordnet-hmm")


def _has_openmp() -> bool:
    """GNU OpenMP hangs after a fork."""
    return os.getpid() == _FIRST_PROCESS and _openmp_parallel() is not None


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
    if threads > 1 and _has_openmp():
        _on_openmp_threads(work, threads)
        return

    helpers = [submit(_pool(os.getpid()), work) for _ in range(threads - 1)]
    work()
    for helper in helpers:
        helper.result()


@contextlib.contextmanager
def without_spinning() -> Iterator[None]:
    """Make torch's threads sleep while they wait for each other, so that they can share their cores.

    A spinning thread uses up the very time that the thread which it waits for has lost to another program. GNU OpenMP
    reads its policy once, when torch is imported, but it also stops spinning while it has more threads than there are
    cores. So this keeps a team of sleeping ones. It does nothing if the user has set a policy.
    """
    has_policy = "OMP_WAIT_POLICY" in os.environ or "GOMP_SPINCOUNT" in os.environ
    if has_policy or torch.get_num_threads() == 1 or not _has_openmp():
        yield
        return

    is_over = threading.Event()

    def keep_team() -> None:
        _on_openmp_threads(lambda: None, len(os.sched_getaffinity(0)) + 1)
        is_over.wait()  # a team lasts as long as the thread that it belongs to

    keeper = threading.Thread(target=keep_team, name="chordnet-team", daemon=True)
    keeper.start()
    try:
        yield
    finally:
        is_over.set()
        keeper.join()
