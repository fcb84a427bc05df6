"""The processes that share one run. Alone, every method is a no-op."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from datetime import timedelta
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor
from tqdm import tqdm

from chordnet.errors import ChordnetError

T = TypeVar("T")


@dataclass(frozen=True)
class Team:
    rank: int = 0
    size: int = 1

    @property
    def leads(self) -> bool:
        """Only the leader writes files and shows progress."""
        return self.rank == 0

    def progress(self, items: Iterable[T], title: str, total: int | None = None) -> Iterable[T]:
        """A passing bar for side work, on the leader's terminal only."""
        return tqdm(items, title, total, leave=False, delay=0.5, disable=None if self.leads else True)

    def share(self, items: Sequence[T]) -> Sequence[T]:
        return items[self.rank :: self.size]

    def sum(self, tensor: Tensor) -> Tensor:
        if self.size > 1:
            dist.all_reduce(tensor)
        return tensor

    def gather(self, items: list[T]) -> list[T]:
        """Every rank's items, on every rank."""
        if self.size == 1:
            return items
        parts: list[Any] = [None] * self.size
        dist.all_gather_object(parts, items)
        return [item for part in parts for item in part]

    def by_leader(self, job: Callable[[], T]) -> T:
        """Run ``job`` on the leader. All ranks get its result, or its error."""
        if self.size == 1:
            return job()
        outcome: list[Any] = []
        try:
            outcome += [job()] if self.leads else []
        except ChordnetError as error:
            outcome.append(error)
        [result] = self.gather(outcome)
        if isinstance(result, ChordnetError):
            raise result
        return result


@contextlib.contextmanager
def join(device: torch.device) -> Iterator[tuple[Team, torch.device]]:
    """Join the process group that torchrun describes in the environment, and take this rank's GPU."""
    if int(os.environ.get("WORLD_SIZE", 1)) == 1:
        yield Team(), device
        return
    if device.type == "cuda":
        device = torch.device("cuda", int(os.environ.get("LOCAL_RANK", 0)))
        torch.cuda.set_device(device)
    ours = not dist.is_initialized()
    if ours:  # ranks wait for each other while features are computed, which can take long
        dist.init_process_group("nccl" if device.type == "cuda" else "gloo", timeout=timedelta(hours=6))
    try:
        yield Team(dist.get_rank(), dist.get_world_size()), device
    finally:
        if ours:
            dist.destroy_process_group()
