"""Work that threads do side by side, with the results in the order of the inputs."""

from __future__ import annotations

import collections
import contextlib
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

Input = TypeVar("Input")
Result = TypeVar("Result")


def submit(pool: ThreadPoolExecutor, call: Callable[..., Result], *arguments: Any) -> Future[Result]:
    """As ``pool.submit``. Once the main thread has returned, pools take no work, so the caller's thread does it."""
    with contextlib.suppress(RuntimeError):
        return pool.submit(call, *arguments)

    future: Future[Result] = Future()
    future.set_result(call(*arguments))
    return future


def in_order(work: Callable[[Input], Result], inputs: Iterable[Input], workers: int) -> Iterator[Result]:
    """Yield the result of ``work`` for each input. The inputs are read only a few ahead of the caller."""
    if workers == 1:
        yield from map(work, inputs)
        return

    pool = ThreadPoolExecutor(workers, "chordnet-song")
    pending: collections.deque[Future[Result]] = collections.deque()
    try:
        for item in inputs:
            pending.append(submit(pool, work, item))
            if len(pending) >= 2 * workers:
                yield pending.popleft().result()

        while pending:
            yield pending.popleft().result()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
