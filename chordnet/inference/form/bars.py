"""Decoding on a beat grid, where the cost of a change depends on its place in the bar."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from chordnet.features.beats import means_between
from chordnet.inference.form.beats import Pulse
from chordnet.inference.paths import steady_paths
from chordnet.theory.beats import Beats
from chordnet.theory.metre import positions
from chordnet.theory.segments import Segment

# The costs of a change on given beats, in beats of full agreement.
_COST_WITHOUT_BARS = 0.15
_COST_ON_DOWNBEAT = 0.02
_COST_OFF_DOWNBEAT = 0.35

_GUESSED_BAR_LENGTHS = (4, 3)  # in beats; the first wins a tie


class ChangeCosts(NamedTuple):
    """What a change of chord costs at each kind of place among tracked beats, in seconds of full agreement.

    Attributes:
        downbeat: On the first beat of a bar.
        half_bar: On the third beat of four.
        beat: On any other beat.
        push: Half a beat before a downbeat or a half bar.
        half_beat: Half a beat before any other beat.
        free: On any frame before the first beat or after the last.
    """

    downbeat: float = 0.01
    half_bar: float = 0.04
    beat: float = 0.08
    push: float = 0.12
    half_beat: float = 0.2
    free: float = 0.06


class Grid(NamedTuple):
    """The times at which the chord may change. They cut a recording into N intervals.

    Attributes:
        edges: (N + 1,) in seconds, from 0 to the recording's end.
        costs: (N,) the cost of a change at the start of each interval, in seconds of full agreement.
    """

    edges: np.ndarray
    costs: np.ndarray


def given_grid(beats: Beats, duration: float) -> Grid:
    """Return the grid on which chords change only at the user's beats, for a recording of ``duration`` seconds."""
    is_inside = (beats.times > 0) & (beats.times < duration)
    edges = np.concatenate([[0], beats.times[is_inside], [duration]])
    starts = edges[:-1]

    if beats.downbeat is None:
        costs_in_beats = np.full(len(starts), _COST_WITHOUT_BARS)
    else:
        is_downbeat = np.isin(starts, beats.times[beats.downbeat])
        costs_in_beats = np.where(is_downbeat, _COST_ON_DOWNBEAT, _COST_OFF_DOWNBEAT)

    beat_seconds = np.median(np.diff(edges))
    return Grid(edges, costs_in_beats * beat_seconds)


def tracked_grid(pulse: Pulse, frame_edges: np.ndarray, costs: ChangeCosts | None = None) -> Grid:
    """Return the grid for tracked beats, in a recording whose T frames lie between ``frame_edges`` (T + 1,) in seconds.

    Changes may also come half a beat early, and on any frame where the beats have not begun or have ended.
    """
    costs = costs or ChangeCosts()
    beat_times, is_downbeat = pulse.beats
    assert is_downbeat is not None
    beat_seconds = float(np.median(np.diff(beat_times)))

    is_half_bar = (positions(is_downbeat) == 3) & (pulse.metre.beats == 4)
    beat_costs = np.select([is_downbeat, is_half_bar], [costs.downbeat, costs.half_bar], costs.beat)

    # A compound beat has three parts, and an early change falls on the last of them.
    share_of_beat = 2 / 3 if pulse.metre.compound else 1 / 2
    offbeat_times = beat_times[:-1] + np.diff(beat_times) * share_of_beat
    is_push = (is_downbeat | is_half_bar)[1:]
    offbeat_costs = np.where(is_push, costs.push, costs.half_beat)

    inner_edges = frame_edges[1:-1]
    is_before_beats = inner_edges < beat_times[0] - beat_seconds / 2
    is_after_beats = inner_edges > beat_times[-1] + beat_seconds / 2
    free_times = inner_edges[is_before_beats | is_after_beats]
    free_costs = np.full(len(free_times), costs.free)

    times = np.concatenate([beat_times, offbeat_times, free_times])
    change_costs = np.concatenate([beat_costs, offbeat_costs, free_costs])

    # A change very near either end would leave a sliver of a chord.
    duration = frame_edges[-1]
    margin = beat_seconds / 4
    kept = [index for index in times.argsort() if margin < times[index] < duration - margin]
    edges = np.concatenate([[0], times[kept], [duration]])
    return Grid(edges, np.append(0, change_costs[kept]))


def path_on_grid(gain: Tensor, times: np.ndarray, grid: Grid, backend: str | None = None) -> Tensor:
    """Choose a chord (N,) for each interval, from the expected agreement ``gain`` (T, C) at ``times`` in seconds."""
    mean_gain = means_between(gain, times, grid.edges)
    seconds = torch.tensor(np.diff(grid.edges)).to(gain)
    total_gain = mean_gain * seconds[:, None]

    costs = torch.tensor(grid.costs).to(gain)
    return steady_paths(total_gain[None], None, backend, costs[None])[0]


def with_bars(beats: Beats, segments: list[Segment]) -> Beats:
    """Guess downbeats where none are known: the steady metre of 4 or 3 whose bar lines meet most changes."""
    if beats.downbeat is not None:
        return beats

    # With a single chord, its start stands in for the changes.
    change_times = [segment.start for segment in segments[1:] or segments]
    change_beats = np.abs(beats.times[:, None] - change_times).argmin(0)

    # Each choice scores the share of the changes on its bar lines, beyond the share that chance would put there.
    scores = {}
    for bar_length in _GUESSED_BAR_LENGTHS:
        for first_downbeat in range(bar_length):
            on_bar_lines = np.mean(change_beats % bar_length == first_downbeat)
            scores[bar_length, first_downbeat] = on_bar_lines - 1 / bar_length

    bar_length, first_downbeat = max(scores, key=lambda choice: scores[choice])
    return Beats(beats.times, np.arange(len(beats.times)) % bar_length == first_downbeat)
