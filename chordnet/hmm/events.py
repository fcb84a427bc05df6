"""Viterbi for an HMM whose states count down to the next event, as a bar-pointer model's do.

A state is a kind of event, an interval, and the frames since the event. Between events a path has no choice, and
its emissions are the same for every path, so only the frames of events need a step. That is the best path of the
sparse HMM, at a small part of its time and memory.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor


class Events(NamedTuple):
    """Each event's frame, kind, and interval to the next as an index; and the path's score."""

    frames: list[int]
    kinds: list[int]
    intervals: list[int]
    score: float


def _traced(table: np.ndarray, kind_change: np.ndarray, interval_change: np.ndarray, shortest: int) -> Events:
    index = np.arange(table.shape[1])
    longest = shortest + index[-1]
    reaches_the_end = np.arange(-longest, 0)[:, None] + shortest + index >= 0
    last = np.where(reaches_the_end[..., None], table[-longest:], -np.inf)
    row, interval, kind = np.unravel_index(last.argmax(), last.shape)
    row += len(table) - longest
    events: list[tuple[int, int, int]] = []
    while row >= longest:
        events.insert(0, (int(row - longest), int(kind), int(interval)))
        options = table[row - shortest - index, index] + kind_change[:, kind] + interval_change[:, interval, None]
        interval, kind = np.unravel_index(options.argmax(), options.shape)
        row -= shortest + interval
    frames, kinds, intervals = ([event[column] for event in events] for column in range(3))
    return Events(frames, kinds, intervals, float(last.max()))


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
        shortest: In frames, at least 1.
    """
    (frames, kinds), count, device = log_kind.shape, log_interval.shape[1], log_kind.device
    index = torch.arange(count, device=device)
    longest = shortest + count - 1
    # Row longest + t holds the best scores of an event at t. Those before the sequence are the free start.
    table = log_kind.new_zeros(longest + frames, count, kinds)
    earlier = (longest - shortest - index + torch.arange(shortest, device=device)[:, None]) * count + index
    for first in range(0, frames, shortest):  # so many frames cannot depend on each other
        block = slice(first, min(first + shortest, frames))
        before = table.view(-1, kinds)[first * count + earlier[: block.stop - first]]
        by_kind = (before[..., None] + kind_change).amax(2)
        arriving = (by_kind.mT[..., None] + interval_change).amax(2).mT
        table[longest:][block] = arriving + log_kind[block, None] + log_interval[block, :, None]
    return _traced(table.cpu().numpy(), kind_change.cpu().numpy(), interval_change.cpu().numpy(), shortest)
