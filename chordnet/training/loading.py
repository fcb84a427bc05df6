"""Getting batches to the device: the corpus stays there if it fits, and the host's work is done ahead."""

from __future__ import annotations

import collections
import contextlib
import os
from collections.abc import Callable, Generator, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import DataLoader, Dataset

from chordnet.data.cache import Entry
from chordnet.data.crop_reader import Batch, CropReader, PreparedBatch, map_tensors, moved
from chordnet.data.frame_tables import ResidentFrames, megabytes
from chordnet.threads import submit
from chordnet.training import signals
from chordnet.training.settings import TrainerSettings

_SHARE_OF_FREE_MEMORY = 0.25  # that the corpus may take on a GPU, unless ``trainer.corpus_memory`` is set
_MOST_THREADS = 4
_BATCHES_AHEAD = 2  # for each thread


def corpus_budget(corpus_memory: int | None, device: torch.device) -> float:
    """Return the most MB of features to keep on ``device``: ``corpus_memory``, or by default a share of a GPU's.

    Other devices share the host's memory, in which the system already keeps the cache's files as long as it has room.
    """
    if corpus_memory is not None:
        return corpus_memory
    if device.type != "cuda":
        return 0

    free_bytes, _ = torch.cuda.mem_get_info(device)
    return _SHARE_OF_FREE_MEMORY * free_bytes / 2**20


def automatic_threads(device: torch.device, is_resident: bool) -> int:
    """Return the number of threads that prepare batches. Only a GPU that is fed from the cache can outrun one."""
    if is_resident or device.type == "cpu":
        return 1

    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return max(1, min(_MOST_THREADS, cores - 1))


class _HostHalves(Dataset):
    """The host's half of each of a reader's batches. It holds nothing that is on the device, so workers can take it."""

    def __init__(self, reader: CropReader, first_rows: Mapping[Entry, int] | None) -> None:
        self.reader = reader
        self.first_rows = first_rows

    def __len__(self) -> int:
        return len(self.reader)

    def __getitem__(self, index: int) -> PreparedBatch:
        return self.reader.prepare(index, self.first_rows)


def _as_it_is(item: Any) -> Any:
    return item


def _from_processes(items: Dataset, workers: int, pinned: bool) -> Generator[Any, None, None]:
    """Yield the items in order, from ``workers`` other processes. With 0, this process makes each when it is due."""
    loader = DataLoader(
        items,
        batch_size=None,
        num_workers=workers,
        collate_fn=_as_it_is,
        pin_memory=pinned,
        worker_init_fn=signals.ignore_ctrl_c,
    )
    with signals.shielding_children() if workers else contextlib.nullcontext():
        loaded = iter(loader)  # this starts the workers

    try:
        yield from loaded
    finally:
        # An error's traceback would keep the workers alive, and at exit they cannot be terminated.
        if workers:
            loaded._shutdown_workers()  # type: ignore[attr-defined]


def _from_threads(make: Callable[[int], Any], count: int, threads: int) -> Generator[Any, None, None]:
    """Yield ``make(0)`` to ``make(count - 1)`` in order, from threads that stay a few items ahead."""
    pool = ThreadPoolExecutor(threads, "chordnet-batch")
    pending: collections.deque[Future[Any]] = collections.deque()
    try:
        for index in range(count):
            pending.append(submit(pool, make, index))
            if len(pending) > _BATCHES_AHEAD * threads:
                yield pending.popleft().result()

        while pending:
            yield pending.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)


def _pinned(prepared: PreparedBatch, device: torch.device) -> PreparedBatch:
    with torch.cuda.device(device):  # a new thread would otherwise use the first GPU
        return map_tensors(Tensor.pin_memory, prepared)


class Loader:
    """Loads a job's batches, and keeps its corpus on the device from one epoch and stage to the next.

    Attributes:
        resident: The features that are on the device, or None if they are read from the cache batch by batch.
    """

    def __init__(self) -> None:
        self.resident: ResidentFrames | None = None
        self._device: torch.device | None = None
        self._entries: set[Entry] = set()  # for which it was decided whether they fit

    def load(
        self, crops: Dataset, corpus: Sequence[Any], device: torch.device, settings: TrainerSettings
    ) -> Generator[Batch, None, None]:
        """Yield the batches of ``crops`` on ``device``. The result is the same wherever the corpus is kept.

        Args:
            crops: A ``CropReader``, or any other data set of whole batches.
            corpus: All the tracks that may be kept on the device, which include those of ``crops``.
            device: The model's.
            settings: They give the budget for the corpus, the workers, and whether memory is pinned.
        """
        pinned = settings.pin_memory and device.type == "cuda"
        if not isinstance(crops, CropReader):
            with contextlib.closing(_from_processes(crops, settings.workers or 0, pinned)) as batches:
                for batch in batches:
                    yield batch.to(device)
            return

        self._place_corpus([track.features for track in corpus], crops.size, device, settings.corpus_memory)
        table, first_rows = self.resident or (None, None)
        halves = _HostHalves(crops, first_rows)

        def prepare(index: int) -> PreparedBatch:
            return _pinned(halves[index], device) if pinned else halves[index]

        if settings.workers is None:
            source = _from_threads(prepare, len(halves), automatic_threads(device, table is not None))
        else:
            source = _from_processes(halves, settings.workers, pinned)

        with contextlib.closing(source):
            for prepared in source:
                yield crops.assemble(moved(prepared, device), table)

    def _place_corpus(self, entries: list[Entry], size: int, device: torch.device, corpus_memory: int | None) -> None:
        """Copy ``entries`` to the device if they fit. That is decided again only for new songs or another device."""
        if device == self._device and self._entries.issuperset(entries):
            return

        self.resident = None
        self._device = device
        self._entries = self._entries.union(entries)
        if megabytes(self._entries) <= corpus_budget(corpus_memory, device):
            self.resident = ResidentFrames.read(sorted(self._entries), size, device)
