"""Torch's threads on the CPU.

A song is many small operations. Threads within one gain little on an idle machine, and on a busy one they spin
while they wait for each other. So recognition gives each song one thread, and runs songs side by side.
"""

from __future__ import annotations

import contextlib
import os
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import TypeVar

import torch

from chordnet.pool import submit

T = TypeVar("T")
_lock = threading.Lock()


@cache
def _counts_are_per_thread() -> bool:
    return "backend: OpenMP" in torch.__config__.parallel_info()


def _in_new_thread(call: Callable[[], T]) -> T:
    results = []
    thread = threading.Thread(target=lambda: results.append(call()))
    thread.start()
    thread.join()
    return results[0]


def _set_for_this_thread(count: int) -> None:
    """``torch.set_num_threads`` also sets what new threads begin with, so that is put back."""
    with _lock:
        torch.get_num_threads()  # a thread takes the shared count on its first use of torch, and would undo ours
        for_new_threads = _in_new_thread(torch.get_num_threads)
        torch.set_num_threads(count)
        _in_new_thread(lambda: torch.set_num_threads(for_new_threads))


@contextlib.contextmanager
def limited_threads(count: int = 1) -> Iterator[None]:
    """Torch uses at most ``count`` threads for the calling thread's work. Other threads are not affected."""
    before = torch.get_num_threads()
    if before <= count or not _counts_are_per_thread():
        yield
        return
    _set_for_this_thread(count)
    try:
        yield
    finally:
        _set_for_this_thread(before)


@cache
def _limited_pool(_process: int) -> ThreadPoolExecutor:
    """One for each process, since threads do not survive a fork."""
    return ThreadPoolExecutor(thread_name_prefix="chordnet", initializer=_set_for_this_thread, initargs=(1,))


def on_one_thread(call: Callable[[], T]) -> T:
    """As a call under ``limited_threads``, for one so short that setting the count would take as long again."""
    if torch.get_num_threads() == 1 or not _counts_are_per_thread():
        return call()
    return submit(_limited_pool(os.getpid()), call).result()
