"""Many songs: side by side on a CPU's cores, or together on a GPU. Results keep the inputs' order."""

from __future__ import annotations

import collections
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

import torch

from chordnet.device import OutOfMemory, on_out_of_memory
from chordnet.errors import ChordnetError, InputError
from chordnet.model.hybrid import Hybrid
from chordnet.threads import limited_threads

Input = TypeVar("Input")
Song = TypeVar("Song")
Result = TypeVar("Result")

_WINDOW = 4  # batches' worth of songs are sorted by length at a time; more would pad less, and answer later
_FRAME_BYTES, _STATE_BYTES = 24_000, 64  # generous: the features and a network; the HMM, for each state
_SHARE_OF_FREE_MEMORY = 0.25
_DEFAULT_MEMORY = 1024  # MB, for a device that does not say what is free


def frame_budget(model: Hybrid, memory: float | None) -> int | None:
    """How many frames, padding included, fit into ``memory`` MB. By default None, for no batches, on a CPU."""
    if memory is None:
        if model.device.type == "cpu":
            return None
        memory = _DEFAULT_MEMORY
        if model.device.type == "cuda":
            memory = _SHARE_OF_FREE_MEMORY * torch.cuda.mem_get_info(model.device)[0] / 2**20
    return max(1, int(memory * 2**20) // (_FRAME_BYTES + _STATE_BYTES * len(model.transitions.chord)))


def _attempt(work: Callable[[], Result], name: object) -> Result | ChordnetError:
    try:
        with on_out_of_memory(f"{name} is too long for this device. Cut it into parts, or use the device cpu"):
            return work()
    except ChordnetError as error:
        return error
    except OSError as error:
        return InputError(f"{name}: {error.strerror or error}")


def in_pool(work: Callable[[Input], Result], inputs: Iterable[Input], workers: int) -> Iterator[Result | ChordnetError]:
    """``work`` for each input, on one thread each, and only a few inputs ahead of the caller."""

    def attempt(item: Input) -> Result | ChordnetError:
        with limited_threads():
            return _attempt(lambda: work(item), item)

    if workers == 1:
        yield from map(attempt, inputs)
        return
    pool = ThreadPoolExecutor(workers, "chordnet-song")
    pending: collections.deque[Future[Result | ChordnetError]] = collections.deque()
    try:
        for item in inputs:
            pending.append(pool.submit(attempt, item))
            if len(pending) >= 2 * workers:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def buckets(sizes: Sequence[int], budget: int) -> list[list[int]]:
    """Indices of songs of like size. A bucket, padded to its longest song, fits the budget or has one song."""
    found: list[list[int]] = []
    for index in sorted(range(len(sizes)), key=lambda index: -sizes[index]):
        if found and (len(found[-1]) + 1) * sizes[found[-1][0]] <= budget:
            found[-1].append(index)
        else:
            found.append([index])
    return found


def _run_bucket(
    run: Callable[[list[Song]], list[Result]], songs: list[tuple[str, Song]]
) -> list[Result | ChordnetError]:
    """A bucket that fails, as for lack of memory, is halved until the failure is one song's."""
    results = _attempt(lambda: run([song for _, song in songs]), songs[0][0])
    if not isinstance(results, ChordnetError):
        return [*results]
    if isinstance(results, OutOfMemory):
        results = OutOfMemory(str(results))  # the first one's traceback holds on to the batch's tensors
    if len(songs) == 1:
        return [results]
    return _run_bucket(run, songs[: len(songs) // 2]) + _run_bucket(run, songs[len(songs) // 2 :])


def in_batches(
    inputs: Iterable[Input],
    read: Callable[[Input], Song],
    run: Callable[[list[Song]], list[Result]],
    *,
    size: Callable[[Song], int],
    budget: int | None,
    workers: int,
) -> Iterator[Result | ChordnetError]:
    """For each input, in order, its result or its error.

    ``read`` takes one input, in a pool of ``workers``. ``run`` takes songs whose ``size`` in frames fits ``budget``;
    with no budget it takes one song, in the pool too.
    """
    if budget is None:
        yield from in_pool(lambda item: run([read(item)])[0], inputs, workers)
        return

    def finish(window: list[tuple[str, Song] | ChordnetError]) -> list[Result | ChordnetError]:
        results: dict[int, Result | ChordnetError] = {
            i: x for i, x in enumerate(window) if isinstance(x, ChordnetError)
        }
        songs = {place: song for place, song in enumerate(window) if not isinstance(song, ChordnetError)}
        places = list(songs)
        for bucket in buckets([size(song) for _, song in songs.values()], budget):
            chosen = [places[index] for index in bucket]
            results.update(zip(chosen, _run_bucket(run, [songs[place] for place in chosen]), strict=True))
        return [results[place] for place in range(len(window))]

    window, frames = [], 0
    for song in in_pool(lambda item: (str(item), read(item)), inputs, workers):
        window.append(song)
        frames += 0 if isinstance(song, ChordnetError) else size(song[1])
        if frames >= _WINDOW * budget:
            yield from finish(window)
            window, frames = [], 0
    yield from finish(window)
