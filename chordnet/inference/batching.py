"""Many songs: side by side on a CPU's cores, or together on a GPU. Results keep the inputs' order."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Generic, TypeVar

import torch

from chordnet.device import OutOfMemory, on_out_of_memory
from chordnet.errors import ChordnetError, InputError
from chordnet.model.hybrid import Hybrid
from chordnet.pool import in_order, submit
from chordnet.threads import limited_threads

Input = TypeVar("Input")
Song = TypeVar("Song")
Result = TypeVar("Result")

# Songs are sorted by length within a window of the inputs. A longer window pads less, but answers later and holds more
# audio in the host's memory. So the first is about one song, and each is twice the last, up to these limits.
_FIRST_WINDOW_FRAMES = 2_000
_WINDOW_BATCHES = 4
_WINDOW_BYTES = 512 * 2**20

_FRAME_BYTES = 24_000  # a generous figure for one frame's features and a network's activations
_STATE_BYTES = 64  # likewise for the HMM, for each state in each frame
_SHARE_OF_FREE_MEMORY = 0.25
_DEFAULT_MEMORY = 1024  # MB, for a device that does not say what is free


@dataclass(frozen=True)
class _Waiting(Generic[Song]):
    """A song that has been read, with its name for messages, its length in frames and its bytes on the host."""

    name: str
    song: Song
    frames: int
    nbytes: int


def frame_budget(model: Hybrid, memory: float | None) -> int | None:
    """How many frames, padding included, fit into ``memory`` MB.

    By default that is a quarter of what is free on a GPU. On a CPU the default is None, which means no batches.
    """
    if memory is None and model.device.type == "cpu":
        return None

    if memory is None and model.device.type == "cuda":
        free_bytes, _ = torch.cuda.mem_get_info(model.device)
        memory = _SHARE_OF_FREE_MEMORY * free_bytes / 2**20
    elif memory is None:
        memory = _DEFAULT_MEMORY

    bytes_per_frame = _FRAME_BYTES + _STATE_BYTES * len(model.transitions.chord)
    return max(1, int(memory * 2**20) // bytes_per_frame)


def _attempt(work: Callable[[], Result], name: object) -> Result | ChordnetError:
    """The result of ``work``, or the error that it raised."""
    try:
        with on_out_of_memory(f"{name} is too long for this device. Cut it into parts, or use the device cpu"):
            return work()
    except ChordnetError as error:
        return error
    except OSError as error:
        return InputError(f"{name}: {error.strerror or error}")


def in_pool(work: Callable[[Input], Result], inputs: Iterable[Input], workers: int) -> Iterator[Result | ChordnetError]:
    """Yield the result or error of ``work`` for each input, on one thread each and only a few ahead of the caller."""

    def attempt(item: Input) -> Result | ChordnetError:
        with limited_threads():
            return _attempt(lambda: work(item), item)

    return in_order(attempt, inputs, workers)


def buckets(sizes: Sequence[int], budget: int) -> list[list[int]]:
    """Group the indices of songs of like size, in frames.

    A bucket, padded to its longest song, fits into ``budget`` frames or has just one song.
    """
    found: list[list[int]] = []
    for index in sorted(range(len(sizes)), key=lambda index: -sizes[index]):
        has_room = bool(found) and (len(found[-1]) + 1) * sizes[found[-1][0]] <= budget
        if has_room:
            found[-1].append(index)
        else:
            found.append([index])
    return found


def _run_bucket(
    run: Callable[[list[Song]], list[Result]], bucket: list[_Waiting[Song]]
) -> list[Result | ChordnetError]:
    """A bucket that fails, as for lack of memory, is halved until the failure is one song's."""
    outcome = _attempt(lambda: run([waiting.song for waiting in bucket]), bucket[0].name)
    if not isinstance(outcome, ChordnetError):
        return [*outcome]

    if isinstance(outcome, OutOfMemory):
        outcome = OutOfMemory(str(outcome))  # the first one's traceback holds on to the batch's tensors
    if len(bucket) == 1:
        return [outcome]

    middle = len(bucket) // 2
    return _run_bucket(run, bucket[:middle]) + _run_bucket(run, bucket[middle:])


def _run_window(
    run: Callable[[list[Song]], list[Result]], window: list[_Waiting[Song] | ChordnetError], budget: int
) -> Iterator[Result | ChordnetError]:
    """Run a stretch of the inputs in buckets. Each result is yielded once all those before it have been."""
    results: dict[int, Result | ChordnetError] = {}
    readable: dict[int, _Waiting[Song]] = {}
    for place, item in enumerate(window):
        if isinstance(item, ChordnetError):
            results[place] = item
        else:
            readable[place] = item

    places = list(readable)
    bucket_of_place: dict[int, list[int]] = {}
    for indices in buckets([waiting.frames for waiting in readable.values()], budget):
        bucket = [places[index] for index in indices]
        bucket_of_place |= dict.fromkeys(bucket, bucket)

    for place in range(len(window)):
        if place not in results:
            bucket = bucket_of_place[place]
            outcomes = _run_bucket(run, [readable[member] for member in bucket])
            results.update(zip(bucket, outcomes, strict=True))
        yield results.pop(place)


def _windows(
    songs: Iterable[_Waiting[Song] | ChordnetError], budget: int
) -> Iterator[list[_Waiting[Song] | ChordnetError]]:
    """Cut the songs into windows. Where they end depends on the songs alone, so results can be repeated."""
    most_frames = min(_FIRST_WINDOW_FRAMES, _WINDOW_BATCHES * budget)
    window: list[_Waiting[Song] | ChordnetError] = []
    for song in songs:
        window.append(song)
        readable = [waiting for waiting in window if isinstance(waiting, _Waiting)]
        frames = sum(waiting.frames for waiting in readable)
        nbytes = sum(waiting.nbytes for waiting in readable)

        if frames >= most_frames or nbytes >= _WINDOW_BYTES:
            yield window
            window = []
            most_frames = min(2 * most_frames, _WINDOW_BATCHES * budget)

    if window:
        yield window


def _one_ahead(windows: Iterator[list[Song]]) -> Iterator[list[Song]]:
    """Yield the windows, while another thread reads the next one."""
    reader = ThreadPoolExecutor(1, "chordnet-window")
    try:
        coming = submit(reader, next, windows, None)
        while window := coming.result():
            coming = submit(reader, next, windows, None)
            yield window
    finally:
        reader.shutdown(wait=False, cancel_futures=True)


def in_batches(
    inputs: Iterable[Input],
    read: Callable[[Input], Song],
    run: Callable[[list[Song]], list[Result]],
    *,
    size: Callable[[Song], int],
    budget: int | None,
    workers: int,
    nbytes: Callable[[Song], int] = lambda _: 0,
) -> Iterator[Result | ChordnetError]:
    """Yield each input's result or error, in order.

    Args:
        inputs: They are read only a little ahead of the results.
        read: Turns one input into a song. It runs in the pool.
        run: Turns a batch of songs into their results.
        size: A song's length in frames.
        budget: How many frames a batch may have. With None, ``run`` takes one song at a time, in the pool too.
        workers: The number of threads in the pool.
        nbytes: The host's memory that a song holds. At most two windows of songs are held at a time.
    """
    if budget is None:
        yield from in_pool(lambda item: run([read(item)])[0], inputs, workers)
        return

    def read_and_measure(item: Input) -> _Waiting[Song]:
        song = read(item)
        return _Waiting(str(item), song, size(song), nbytes(song))

    songs = in_pool(read_and_measure, inputs, workers)
    for window in _one_ahead(_windows(songs, budget)):
        yield from _run_window(run, window, budget)
