"""The processes that share one run. A single process goes through the same calls, with no communication."""

from __future__ import annotations

import atexit
import contextlib
import gc
import importlib
import sys
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from datetime import timedelta
from functools import cache
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor
from tqdm import tqdm

from chordnet.errors import ChordnetError, UsageError
from chordnet.ranks import job_rank, rendezvous

T = TypeVar("T")

# Ranks wait for each other while features are computed, which can take long. They do so over gloo, which notices
# at once when a rank has died. NCCL does not, so it keeps torch's own, much shorter limit.
_LONGEST_WAIT = timedelta(hours=6)
_PATIENCE_SECONDS = 20  # after which a wait for the other ranks to start is explained


@dataclass(frozen=True)
class ProcessGroup:
    """The processes of a run, as one of them sees them. ``ProcessGroup()`` is a process that works alone.

    Every rank must call ``sum``, ``broadcast``, ``gather`` and ``on_rank_zero`` in the same order.

    Attributes:
        rank: This process's number, from 0.
        size: The number of processes.
        host: The gloo group that carries Python objects. Tensors go over torch's default group.
    """

    rank: int = 0
    size: int = 1
    host: Any = None

    @property
    def is_rank_zero(self) -> bool:
        """Whether this is rank 0, which alone writes the run's files and shows progress."""
        return self.rank == 0

    def progress(self, items: Iterable[T] | None, title: str, total: int | None = None, initial: int = 0) -> tqdm:
        """Return a progress bar that leaves no trace. It shows on rank 0's terminal alone, and never in a log file."""
        hidden = None if self.is_rank_zero else True  # with None, tqdm hides unless it writes to a terminal
        return tqdm(items, title, total, leave=False, initial=initial, delay=0.5, mininterval=0.5, disable=hidden)

    def share(self, items: Sequence[T]) -> Sequence[T]:
        """Return this rank's share of ``items``, which are dealt out in turn."""
        return items[self.rank :: self.size]

    def sum(self, tensor: Tensor) -> Tensor:
        """Add up ``tensor`` over the ranks, in place, and return it."""
        if self.size > 1:
            dist.all_reduce(tensor)
        return tensor

    def broadcast(self, tensors: Iterable[Tensor]) -> None:
        """Overwrite every rank's ``tensors`` with rank 0's."""
        if self.size > 1:
            for tensor in tensors:
                dist.broadcast(tensor, 0)

    def gather(self, items: list[T]) -> list[T]:
        """Return every rank's items in one list, in order of rank, on every rank."""
        if self.size == 1:
            return items
        parts: list[Any] = [None] * self.size
        dist.all_gather_object(parts, items, self.host)
        return [item for part in parts for item in part]

    def on_rank_zero(self, job: Callable[[], T]) -> T:
        """Run ``job`` on rank 0. All ranks return its result, or raise its ``ChordnetError``."""
        if self.size == 1:
            return job()

        outcome: list[Any] = []
        if self.is_rank_zero:
            try:
                outcome.append(job())
            except ChordnetError as error:
                outcome.append(error)

        [result] = self.gather(outcome)
        if isinstance(result, ChordnetError):
            raise result
        return result


def backend_for(device: torch.device) -> str:
    """Return the back end of torch.distributed that carries tensors on ``device``."""
    if device.type == "mps":
        raise UsageError("several processes cannot train on mps; set device=cpu, or start one process")
    return "nccl" if device.type == "cuda" and dist.is_nccl_available() else "gloo"  # Windows has no NCCL


def _leave() -> None:
    """Destroy the groups, and let go of them so that their threads end.

    A thread of gloo lives as long as anything refers to its group. If it frees its last tensor while Python shuts
    down, it aborts the process, and the launcher reports a finished run as failed.
    """
    if dist.is_initialized():
        dist.destroy_process_group()

    _connect.cache_clear()
    gc.collect()


@contextlib.contextmanager
def _explaining_a_wait(size: int) -> Iterator[threading.Timer]:
    message = (
        f"chordnet: the launcher says that this job has {size} processes, and this one is waiting for the others. "
        "If it is meant to train alone, set WORLD_SIZE=1"
    )
    timer = threading.Timer(_PATIENCE_SECONDS, lambda: print(message, file=sys.stderr))
    timer.start()
    try:
        yield timer
    finally:
        timer.cancel()


def _host_group() -> Any:
    try:
        return dist.new_group(backend="gloo", timeout=_LONGEST_WAIT)
    except RuntimeError as error:
        raise ChordnetError(
            f"the ranks cannot reach each other through gloo ({str(error).splitlines()[0]}). If a machine's name "
            "resolves to its loopback address, set GLOO_SOCKET_IFNAME to the network's interface, such as eth0"
        ) from None


def _gpu_identity(device: torch.device) -> str:
    """Slurm may show each task its own GPU as number 0, so the numbers do not tell GPUs apart."""
    return str(torch.cuda.get_device_properties(device).uuid)


def _require_own_gpus(group: ProcessGroup, device: torch.device) -> None:
    gpus = group.gather([_gpu_identity(device)])
    for rank, gpu in enumerate(gpus):
        if gpus.index(gpu) != rank:
            raise UsageError(
                f"ranks {gpus.index(gpu)} and {rank} would share one GPU, which NCCL refuses. Start no more processes "
                "on a machine than it has GPUs, and leave device at auto"
            )


@cache
def _connect(device: torch.device) -> ProcessGroup:
    """Connect once, however many runs the process makes. A group that the caller has set up is used as it is."""
    if not dist.is_initialized():
        # The optimisers import this module. If a group exists by then, its default arguments hold that group for ever.
        importlib.import_module("torch.distributed.nn")

        size, rank, _ = job_rank()
        with _explaining_a_wait(size):
            dist.init_process_group(backend_for(device), rendezvous(), world_size=size, rank=rank)
        atexit.register(_leave)

    group = ProcessGroup(dist.get_rank(), dist.get_world_size(), _host_group())
    if device.type == "cuda" and dist.get_backend() == "nccl":
        _require_own_gpus(group, device)
    return group


@contextlib.contextmanager
def join(device: torch.device) -> Iterator[tuple[ProcessGroup, torch.device]]:
    """Join the other processes of a torchrun, srun or submitit job, if there are any. Yield the group and device."""
    if job_rank().size == 1:
        yield ProcessGroup(), device
        return

    try:
        yield _connect(device), device
    except BaseException:
        # Under NCCL, destroying the group waits for the other ranks, which wait for this one in a collective.
        atexit.unregister(_leave)
        raise
