"""Sections: their boundaries on bar lines, and which of them repeat."""

from __future__ import annotations

import itertools
import string
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from chordnet import hmm
from chordnet.features.beats import means_between
from chordnet.features.extractor import Frames
from chordnet.inference.form.harmony import Harmony
from chordnet.model.form import BAR_STEPS, SectionNetwork
from chordnet.model.frontends import PITCH_HEADS
from chordnet.theory.beats import Beats
from chordnet.theory.keys import Key
from chordnet.theory.segments import Segment

_FREE_BAR = 2.0  # seconds that stand for a bar, where there is no pulse
_MOST_BARS = 400  # at a time, since every pair of them is compared
_LEAST_BARS = 8  # in a song with more than one section
_TIMBRE_BARS, _TIMBRE_WEIGHT = 4, 0.4  # Billboard has no audio, so these are set by reason and not by measure


class SectionCosts(NamedTuple):
    """They were chosen on Billboard's validation songs."""

    boundary_bonus: float = 0.8  # nats
    length: float = 0.5  # the weight of how usual a section's number of bars is
    short: float = 3.0  # nats against a section of fewer than four bars
    alike: float = 0.5  # the mean likeness, from 0 to 1, from which two sections get one letter


def bar_edges(beats: Beats | None, duration: float) -> np.ndarray:
    """From 0 to ``duration``. A pick-up belongs to the first bar."""
    lines = beats.times[beats.downbeat] if beats is not None and beats.downbeat is not None else np.zeros(0)
    if len(lines) < 2:
        return np.linspace(0, duration, max(1, round(duration / _FREE_BAR)) + 1)
    usual = float(np.median(np.diff(lines)))
    return np.concatenate([[0], lines[(lines > 0.9 * usual) & (lines < duration - 0.9 * usual)], [duration]])


def bar_profiles(harmony: Harmony, edges: np.ndarray, key: Key | None) -> Tensor:
    """(N, BAR_STEPS, 12, PROFILES), turned so that the tonic comes first."""
    steps = np.interp(np.arange(BAR_STEPS * (len(edges) - 1) + 1) / BAR_STEPS, np.arange(len(edges)), edges)
    return harmony.profiles(steps).unflatten(0, (-1, BAR_STEPS)).roll(-key.tonic if key else 0, 2)


def _timbre_change(mel: Frames, edges: np.ndarray) -> Tensor:
    """(N,) how much the spectrum differs between the bars before and after each line, in standard deviations."""
    bars = means_between(mel.values, mel.times, edges)
    sides = [(bars[max(0, n - _TIMBRE_BARS) : max(n, 1)], bars[n : n + _TIMBRE_BARS]) for n in range(len(bars))]
    change = torch.stack([(before.mean(0) - after.mean(0)).norm() for before, after in sides])
    return (change - change.mean()) / (change.std() + 1e-3)


def _likeness(same: Tensor, bars: Tensor, starts: list[int]) -> np.ndarray:
    """(sections, sections) the mean of the network's verdict, and of how alike the chords are from bar to bar."""
    chords = bars[..., : len(PITCH_HEADS)].flatten(1)
    chords = functional.normalize(chords - chords.mean(0) / 2, dim=1)  # what the whole song shares says less
    verdicts, cosines = same.sigmoid().cpu().numpy(), (chords @ chords.T).cpu().numpy()
    spans = [slice(first, last) for first, last in itertools.pairwise([*starts, len(bars)])]
    return np.array([[verdicts[a, b].mean() + cosines[a, b].diagonal().mean() for b in spans] for a in spans]) / 2


def _letters(likeness: np.ndarray, sizes: np.ndarray, alike: float) -> list[int]:
    """Join the groups of sections that are most alike, until none are alike enough. Numbered by first appearance."""
    sections = np.arange(len(sizes))
    groups = [[section] for section in sections.tolist()]
    while len(groups) > 1:
        members = np.stack([np.isin(sections, group) * sizes for group in groups])
        members = members / members.sum(1, keepdims=True)
        means = np.triu(members @ likeness @ members.T, 1)
        if means.max() < alike:
            break
        first, second = np.unravel_index(means.argmax(), means.shape)
        groups[first] += groups.pop(second)
    return [next(number for number, group in enumerate(groups) if x in group) for x in sections]


def decode_sections(
    boundary: Tensor, same: Tensor, bars: Tensor, lengths: Tensor, weights: SectionCosts
) -> list[tuple[int, int]]:
    """Each section's first bar, and the number of its letter."""
    evidence = (boundary + weights.boundary_bonus)[:, None].cpu()
    evidence[0] = 100  # the first bar begins one for certain
    usual = weights.length * lengths.cpu() - weights.short * (torch.arange(len(lengths)) < 3)
    no_cost = torch.zeros(1, 1), torch.zeros(len(lengths), len(lengths))
    starts = hmm.best_events(evidence, usual.expand(len(evidence), -1), *no_cost, 1).frames
    letters = _letters(_likeness(same, bars, starts), np.diff([*starts, len(bars)]), weights.alike)
    return list(zip(starts, letters, strict=True))


def _name(number: int) -> str:
    turn, letter = divmod(number, len(string.ascii_uppercase))
    return string.ascii_uppercase[letter] + (str(turn + 1) if turn else "")


def as_segments(found: list[tuple[int, int]], edges: np.ndarray) -> list[Segment]:
    times = [*(float(edges[bar]) for bar, _ in found), float(edges[-1])]
    return [Segment(a, b, _name(letter)) for (a, b), (_, letter) in zip(itertools.pairwise(times), found, strict=True)]


@torch.no_grad()
def find_sections(
    network: SectionNetwork, harmony: Harmony, beats: Beats | None, key: Key | None, mel: Frames | None
) -> list[Segment]:
    """Segments labelled A, B, A and so on. Hours of audio are taken in parts, which share no letters."""
    edges = bar_edges(beats, harmony.frames.duration)
    bars = bar_profiles(harmony, edges, key)
    if len(bars) < _LEAST_BARS:
        return as_segments([(0, 0)], edges)
    timbre = _TIMBRE_WEIGHT * _timbre_change(mel, edges) if mel else bars.new_zeros(len(bars))
    found: list[tuple[int, int]] = []
    for part in torch.arange(len(bars)).tensor_split(-(-len(bars) // _MOST_BARS)):
        boundary, same = network(bars[part])
        taken = max((letter + 1 for _, letter in found), default=0)
        decoded = decode_sections(boundary + timbre[part], same, bars[part], network.lengths, SectionCosts())
        found += [(int(part[0]) + bar, taken + letter) for bar, letter in decoded]
    return as_segments(found, edges)
