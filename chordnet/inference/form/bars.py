"""Decoding on a beat grid, where the cost of a change depends on its place in the bar."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from chordnet.features.beats import means_between
from chordnet.inference.form.beats import Pulse
from chordnet.inference.paths import switching_path
from chordnet.theory.beats import Beats
from chordnet.theory.metre import positions
from chordnet.theory.segments import Segment

# Of a change on given beats, in beats of full agreement: with no bars known, on a downbeat, and elsewhere.
_PLAIN, _DOWNBEAT, _OFFBEAT = 0.15, 0.02, 0.35


class ChangeCosts(NamedTuple):
    """Of a change on tracked beats, in seconds of full agreement."""

    downbeat: float = 0.01
    half_bar: float = 0.04
    beat: float = 0.08
    push: float = 0.12  # half a beat before a downbeat or half bar
    half_beat: float = 0.2
    free: float = 0.06  # before the first beat and after the last


class Grid(NamedTuple):
    """N + 1 ``edges`` in seconds, and the ``costs`` (N,) of a change at each but the last, in seconds of agreement."""

    edges: np.ndarray
    costs: np.ndarray


def given_grid(beats: Beats, duration: float) -> Grid:
    """Changes fall on the user's beats, and nowhere else."""
    edges = np.concatenate([[0], beats.times[(beats.times > 0) & (beats.times < duration)], [duration]])
    costs = np.full(len(edges) - 1, _PLAIN)
    if beats.downbeat is not None:
        costs = np.where(np.isin(edges[:-1], beats.times[beats.downbeat]), _DOWNBEAT, _OFFBEAT)
    return Grid(edges, costs * np.median(np.diff(edges)))


def tracked_grid(pulse: Pulse, frame_edges: np.ndarray, costs: ChangeCosts | None = None) -> Grid:
    """Changes may also come half a beat early, and on any frame where the beats have not begun or have ended."""
    (times, downbeat), costs = pulse.beats, costs or ChangeCosts()
    assert downbeat is not None
    is_half_bar = (positions(downbeat) == 3) & (pulse.metre.beats == 4)
    on_beats = np.select([downbeat, is_half_bar], [costs.downbeat, costs.half_bar], costs.beat)
    halves = times[:-1] + np.diff(times) * (2 / 3 if pulse.metre.compound else 1 / 2)
    period, inner = float(np.median(np.diff(times))), frame_edges[1:-1]
    free = inner[(inner < times[0] - period / 2) | (inner > times[-1] + period / 2)]
    places = np.concatenate([times, halves, free])
    prices = [
        on_beats,
        np.where((downbeat | is_half_bar)[1:], costs.push, costs.half_beat),
        np.full(len(free), costs.free),
    ]
    order = [index for index in places.argsort() if period / 4 < places[index] < frame_edges[-1] - period / 4]
    return Grid(np.concatenate([[0], places[order], frame_edges[-1:]]), np.append(0, np.concatenate(prices)[order]))


def path_on_grid(gain: Tensor, times: np.ndarray, grid: Grid) -> Tensor:
    """A chord for each stretch, from the expected agreement ``gain`` (T, C) at ``times``."""
    gain = means_between(gain, times, grid.edges) * torch.tensor(np.diff(grid.edges)).to(gain)[:, None]
    return torch.from_numpy(switching_path(gain.cpu().numpy(), grid.costs)).to(gain.device)


def with_bars(beats: Beats, segments: list[Segment]) -> Beats:
    """Guess downbeats where none are known: the steady metre of 4 or 3 whose bar lines meet most changes."""
    if beats.downbeat is not None:
        return beats
    changes = np.abs(beats.times[:, None] - [s.start for s in segments[1:] or segments]).argmin(0)
    metre, phase = max(
        ((metre, phase) for metre in (4, 3) for phase in range(metre)),
        key=lambda bars: np.mean(changes % bars[0] == bars[1]) - 1 / bars[0],
    )
    return Beats(beats.times, np.arange(len(beats.times)) % metre == phase)
