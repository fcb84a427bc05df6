"""Decoding on a beat grid, where a change costs less on a downbeat."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from chordnet import hmm
from chordnet.features.beats import pool
from chordnet.features.extractor import Frames
from chordnet.theory.beats import Beats
from chordnet.theory.segments import Segment

# The cost of a change, in beats of full agreement: with no bars known, on a downbeat, and elsewhere.
_PLAIN, _DOWNBEAT, _OFFBEAT = 0.15, 0.02, 0.35


def beat_groups(beats: Beats, frames: Frames) -> tuple[np.ndarray, Tensor]:
    """The edges of the stretches between beats, and each frame's stretch."""
    inside = beats.times[(beats.times > 0) & (beats.times < frames.duration)]
    return np.concatenate([[0], inside, [frames.duration]]), torch.from_numpy(np.searchsorted(inside, frames.times))


def by_beat(values: Tensor, group: Tensor, edges: np.ndarray) -> Tensor:
    """Means of (T, D) by stretch. One too short to hold a frame takes the next frame."""
    index = torch.arange(len(edges) - 1, device=group.device)
    following = torch.searchsorted(group, index).clamp_max(len(group) - 1)
    return torch.where((group[following] == index)[:, None], pool(values, group, len(index)), values[following])


def best_path(gain: Tensor, group: Tensor, edges: np.ndarray, beats: Beats, backend: str | None) -> Tensor:
    """A chord for each stretch, from the expected agreement ``gain`` (T, C)."""
    lengths = np.diff(edges)
    gain = by_beat(gain, group, edges) * torch.tensor(lengths / np.median(lengths)).to(gain)[:, None]
    cost = np.full(len(lengths), _PLAIN)
    if beats.downbeat is not None:
        cost = np.where(np.isin(edges[:-1], beats.times[beats.downbeat]), _DOWNBEAT, _OFFBEAT)
    # The cost varies with time, so it goes into the emissions of a second, "just entered" state of each chord.
    count = gain.shape[1]
    held = torch.eye(count, device=gain.device).log()
    transition = torch.cat([held, torch.zeros_like(held)], 1).repeat(2, 1)
    emission = torch.cat([gain, gain - torch.tensor(cost).to(gain)[:, None]], 1)
    return hmm.viterbi(emission[None], transition, transition.new_zeros(2 * count), backend=backend).path[0] % count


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
