"""Viterbi for an HMM whose states count down to the next event, as a bar-pointer model's do.

A state is a kind of event, an interval, and the frames since the event. Between events a path has no choice, and
its emissions are the same for every path, so only the frames of events need a step. That is the best path of the
sparse HMM, at a small part of its time and memory.

The search fills a table (longest + T, D, K), where ``longest`` is the longest interval in frames. Row ``longest + t``
holds the best score of each interval and kind for an event at frame t. The rows before the sequence are zero, so
that a chain may begin in the middle of an interval for free.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor


class Events(NamedTuple):
    """A chain of events.

    Attributes:
        frames: The frame of each event.
        kinds: The kind of each event.
        intervals: For each event, the index ``d`` of its interval: the next comes ``shortest + d`` frames later.
        score: The chain's score.
    """

    frames: list[int]
    kinds: list[int]
    intervals: list[int]
    score: float


def _best_scores(
    log_kind: Tensor, log_interval: Tensor, kind_change: Tensor, interval_change: Tensor, shortest: int
) -> Tensor:
    """Fill the table."""
    frames, kinds = log_kind.shape
    intervals = log_interval.shape[1]
    longest = shortest + intervals - 1
    table = log_kind.new_zeros(longest + frames, intervals, kinds)
    cells = table.view(-1, kinds)

    # An event follows one that lies `shortest + d` frames back and has the interval d.
    interval = torch.arange(intervals, device=log_kind.device)
    frame_in_block = torch.arange(shortest, device=log_kind.device)[:, None]
    earlier_row = longest + frame_in_block - (shortest + interval)
    earlier_cell = earlier_row * intervals + interval

    # Frames that are less than the shortest interval apart cannot depend on each other, so they share a step.
    for first in range(0, frames, shortest):
        last = min(first + shortest, frames)
        before = cells[first * intervals + earlier_cell[: last - first]]
        by_kind = (before[..., None] + kind_change).amax(2)
        arriving = (by_kind.mT[..., None] + interval_change).amax(2).mT
        table[longest + first : longest + last] = (
            arriving + log_kind[first:last, None] + log_interval[first:last, :, None]
        )
    return table


def _trace_back(table: np.ndarray, kind_change: np.ndarray, interval_change: np.ndarray, shortest: int) -> Events:
    """Follow the best chain through the table, from its last event to its first."""
    every_interval = np.arange(table.shape[1])
    longest = shortest + every_interval[-1]

    # The last event is one whose interval reaches to the end of the sequence, or past it.
    frames_from_end = np.arange(-longest, 0)[:, None]
    reaches_the_end = frames_from_end + shortest + every_interval >= 0
    endings = np.where(reaches_the_end[..., None], table[-longest:], -np.inf)
    row, interval, kind = np.unravel_index(endings.argmax(), endings.shape)
    row += len(table) - longest

    frames = []
    kinds = []
    intervals = []
    while row >= longest:
        frames.append(int(row - longest))
        kinds.append(int(kind))
        intervals.append(int(interval))

        earlier = table[row - shortest - every_interval, every_interval]
        options = earlier + kind_change[:, kind] + interval_change[:, interval, None]
        interval, kind = np.unravel_index(options.argmax(), options.shape)
        row -= shortest + interval

    return Events(frames[::-1], kinds[::-1], intervals[::-1], float(endings.max()))


@torch.no_grad()
def best_events(
    log_kind: Tensor, log_interval: Tensor, kind_change: Tensor, interval_change: Tensor, shortest: int
) -> Events:
    """The best chain of events in one sequence. It may begin and end in the middle of an interval.

    Args:
        log_kind: (T, K) how much better an event of each kind explains a frame than no event does.
        log_interval: (T, D) added for an event whose next is ``shortest + d`` frames later.
        kind_change: (K, K) log transitions between the kinds of neighbouring events, [from, to].
        interval_change: (D, D) the same for their intervals.
        shortest: The shortest interval in frames, at least 1.
    """
    table = _best_scores(log_kind, log_interval, kind_change, interval_change, shortest)
    return _trace_back(table.cpu().numpy(), kind_change.cpu().numpy(), interval_change.cpu().numpy(), shortest)
