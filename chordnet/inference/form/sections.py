"""Sections: their boundaries on bar lines, and which of them repeat."""

from __future__ import annotations

import itertools
import math
import string
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from chordnet import hmm
from chordnet.features.beats import means_between
from chordnet.features.extractor import Frames
from chordnet.inference.form.harmony import Harmony
from chordnet.model.bar_features import BAR_STEPS, FINE_STEPS
from chordnet.model.frontends import PITCH_HEADS
from chordnet.model.sections import SectionEnsemble, SectionNetwork
from chordnet.theory.beats import Beats
from chordnet.theory.chords import UNKNOWN
from chordnet.theory.keys import Key
from chordnet.theory.segments import Segment, labels_at

_FREE_BAR_SECONDS = 2.0  # they stand for a bar where there is no pulse
_LEAST_END_BAR = 0.9  # the least length of the first and of the last bar, as a share of the usual one
MOST_BARS = 400  # at a time, since every pair of them is compared
_LEAST_BARS = 8  # in a song with more than one section
_LONGEST_SHORT_SECTION = 3  # bars
_CERTAIN = 100  # nats
_WHOLE_SECTIONS_SHARE = 0.6  # of two sections' likeness; the rest is from their pairs of bars

# Billboard has no audio, so these two are set by reason and not by measure.
_TIMBRE_BARS = 4  # on each side of a bar line, whose spectra are compared
_TIMBRE_WEIGHT = 0.4  # nats for each standard deviation of their difference


class SectionCosts(NamedTuple):
    """The settings of the search for sections, as chosen on Billboard's validation songs for a ``SectionNetwork``.

    Attributes:
        boundary_bonus: The nats that each boundary earns.
        length: The weight of how usual a section's number of bars is.
        short: The nats against a section of fewer than four bars.
        alike: The mean likeness, from 0 to 1, from which two sections get one letter.
    """

    boundary_bonus: float = 0.8
    length: float = 0.5
    short: float = 3.0
    alike: float = 0.5


ENSEMBLE_COSTS = SectionCosts(boundary_bonus=0.4, length=0.25, alike=0.4)  # chosen likewise for a ``SectionEnsemble``


def bar_edges(beats: Beats | None, duration: float) -> np.ndarray:
    """Return the edges (N + 1,) of a song's N bars, in seconds from 0 to ``duration``.

    A pick-up belongs to the first bar. Without two downbeats, the song is cut into equal parts.
    """
    bar_lines = np.zeros(0)
    if beats is not None and beats.downbeat is not None:
        bar_lines = beats.times[beats.downbeat]

    if len(bar_lines) < 2:
        count = max(1, round(duration / _FREE_BAR_SECONDS))
        return np.linspace(0, duration, count + 1)

    margin = _LEAST_END_BAR * float(np.median(np.diff(bar_lines)))
    is_inner = (bar_lines > margin) & (bar_lines < duration - margin)
    return np.concatenate([[0], bar_lines[is_inner], [duration]])


def _in_bars(harmony: Harmony, edges: np.ndarray, steps: int) -> Tensor:
    """The profiles (N, steps, 12, PROFILES) of the bars between ``edges`` (N + 1,)."""
    edges_in_bars = np.arange(steps * (len(edges) - 1) + 1) / steps
    step_edges = np.interp(edges_in_bars, np.arange(len(edges)), edges)
    return harmony.profiles(step_edges).unflatten(0, (-1, steps))


def bar_profiles(harmony: Harmony, edges: np.ndarray, key: Key | None) -> Tensor:
    """Return the profiles (N, BAR_STEPS, 12, PROFILES) of the bars between ``edges`` (N + 1,), which are in seconds.

    They are transposed so that the tonic of ``key`` comes first.
    """
    tonic = key.tonic if key else 0
    return _in_bars(harmony, edges, BAR_STEPS).roll(-tonic, 2)


def fine_profiles(harmony: Harmony, edges: np.ndarray, key: Key | None, local_keys: Sequence[Segment]) -> Tensor:
    """As ``bar_profiles``, in ``FINE_STEPS``. A bar that has one of the ``local_keys`` is transposed by that instead.

    So a chorus that comes again a tone higher still looks like the first.
    """
    bars = _in_bars(harmony, edges, FINE_STEPS)
    middles = (edges[:-1] + edges[1:]) / 2
    names = labels_at(local_keys, middles) if local_keys else [UNKNOWN] * len(bars)

    main_tonic = key.tonic if key else 0
    tonics = [main_tonic if name == UNKNOWN else Key.parse(name).tonic for name in names]
    return torch.stack([bar.roll(-tonic, 1) for bar, tonic in zip(bars, tonics, strict=True)])


def _timbre_change(mel: Frames, edges: np.ndarray) -> Tensor:
    """Return how much the spectrum changes (N,) at the start of each bar, in standard deviations over the song."""
    spectra = means_between(mel.values, mel.times, edges)

    distances = []
    for bar in range(len(spectra)):
        before = spectra[max(0, bar - _TIMBRE_BARS) : max(bar, 1)]  # the first bar stands for what is before it
        after = spectra[bar : bar + _TIMBRE_BARS]
        distances.append((before.mean(0) - after.mean(0)).norm())

    change = torch.stack(distances)
    return (change - change.mean()) / (change.std() + 1e-3)


def _first_bars(boundary: Tensor, lengths: Tensor, costs: SectionCosts) -> list[int]:
    """Return the bars at which sections begin. The arguments are as for ``decode_sections``."""
    evidence = (boundary + costs.boundary_bonus)[:, None].cpu()
    evidence[0] = _CERTAIN  # the first bar begins one

    is_short = torch.arange(1, len(lengths) + 1) <= _LONGEST_SHORT_SECTION
    length_scores = costs.length * lengths.cpu() - costs.short * is_short

    # Boundaries are events of one kind, and a section's length does not depend on that of the last.
    kind_changes = torch.zeros(1, 1)
    length_changes = torch.zeros(len(lengths), len(lengths))
    return hmm.best_events(evidence, length_scores.expand(len(evidence), -1), kind_changes, length_changes, 1).frames


def _spans(first_bars: list[int], bar_count: int) -> list[slice]:
    return [slice(first, end) for first, end in itertools.pairwise([*first_bars, bar_count])]


def _mean_probabilities(same: Tensor, spans: list[slice]) -> np.ndarray:
    """The probability (sections, sections) of one letter, as the mean over two sections' pairs of bars."""
    probabilities = same.sigmoid().cpu().numpy()
    return np.array([[probabilities[one, other].mean() for other in spans] for one in spans])


def _likeness(same: Tensor, bars: Tensor, first_bars: list[int]) -> np.ndarray:
    """Return how alike each two sections are, as (sections, sections).

    It is the mean of two measures: the network's probability of one letter, and the cosine of the chords bar by bar.
    """
    chords = bars[..., : len(PITCH_HEADS)].flatten(1)
    chords = functional.normalize(chords - chords.mean(0) / 2, dim=1)  # what the whole song shares says less
    cosines = (chords @ chords.T).cpu().numpy()

    spans = _spans(first_bars, len(bars))
    bar_by_bar = np.array([[cosines[one, other].diagonal().mean() for other in spans] for one in spans])
    return (_mean_probabilities(same, spans) + bar_by_bar) / 2


def _letters(likeness: np.ndarray, sizes: np.ndarray, alike: float) -> list[int]:
    """Return the number of each section's letter, counted by first appearance. ``sizes`` (sections,) are in bars.

    The two groups of sections that are most alike are joined, until no two have a mean likeness of ``alike``.
    """
    sections = np.arange(len(sizes))
    groups = [[section] for section in sections.tolist()]

    while len(groups) > 1:
        # Within its group, each section counts by its number of bars.
        member_sizes = np.stack([np.isin(sections, group) * sizes for group in groups])
        shares = member_sizes / member_sizes.sum(1, keepdims=True)
        group_likeness = np.triu(shares @ likeness @ shares.T, 1)
        if group_likeness.max() < alike:
            break

        earlier, later = np.unravel_index(group_likeness.argmax(), group_likeness.shape)
        groups[earlier] += groups.pop(later)

    letter_of = {section: letter for letter, group in enumerate(groups) for section in group}
    return [letter_of[section] for section in range(len(sizes))]


def decode_sections(
    boundary: Tensor, same: Tensor, bars: Tensor, lengths: Tensor, weights: SectionCosts
) -> list[tuple[int, int]]:
    """Return each section's first bar and the number of its letter, both counted from 0.

    Args:
        boundary: (N,) logits that each bar begins a section.
        same: (N, N) logits that two bars are in sections with one letter.
        bars: (N, BAR_STEPS, 12, PROFILES) from ``bar_profiles``.
        lengths: (longest,) the log probability that a section has 1, 2, ... bars.
        weights: The settings of the search.
    """
    first_bars = _first_bars(boundary, lengths, weights)
    sizes = np.diff([*first_bars, len(bars)])
    letters = _letters(_likeness(same, bars, first_bars), sizes, weights.alike)
    return list(zip(first_bars, letters, strict=True))


def _sections_of_part(
    network: SectionEnsemble | SectionNetwork, bars: Tensor, timbre_scores: Tensor, costs: SectionCosts | None
) -> list[tuple[int, int]]:
    """What ``decode_sections`` returns, for at most ``MOST_BARS`` and either kind of network."""
    if isinstance(network, SectionNetwork):
        boundary, same = network(bars)
        return decode_sections(boundary + timbre_scores, same, bars, network.lengths, costs or SectionCosts())

    costs = costs or ENSEMBLE_COSTS
    scores = network(bars)
    first_bars = _first_bars(scores.boundary.mean(0) + timbre_scores, network.lengths, costs)

    as_wholes = network.compare(scores.similarities, first_bars).sigmoid().cpu().numpy()
    by_bars = _mean_probabilities(scores.same.mean(0), _spans(first_bars, len(bars)))
    likeness = _WHOLE_SECTIONS_SHARE * as_wholes + (1 - _WHOLE_SECTIONS_SHARE) * by_bars

    letters = _letters(likeness, np.diff([*first_bars, len(bars)]), costs.alike)
    return list(zip(first_bars, letters, strict=True))


def _letter_name(number: int) -> str:
    """Name the numbers from 0 as A to Z, then A2 to Z2, and so on."""
    turn, letter = divmod(number, len(string.ascii_uppercase))
    suffix = str(turn + 1) if turn else ""
    return string.ascii_uppercase[letter] + suffix


def as_segments(found: list[tuple[int, int]], edges: np.ndarray) -> list[Segment]:
    """Turn the result of ``decode_sections`` into lettered segments, given the bars' ``edges`` (N + 1,) in seconds."""
    starts = [float(edges[first_bar]) for first_bar, _ in found]
    spans = itertools.pairwise([*starts, float(edges[-1])])
    names = [_letter_name(letter) for _, letter in found]
    return [Segment(start, end, name) for (start, end), name in zip(spans, names, strict=True)]


@torch.no_grad()
def find_sections(
    network: SectionEnsemble | SectionNetwork,
    harmony: Harmony,
    beats: Beats | None,
    key: Key | None,
    mel: Frames | None,
    local_keys: Sequence[Segment] = (),
    costs: SectionCosts | None = None,
) -> list[Segment]:
    """Divide a recording into segments labelled A, B, A and so on. Hours of audio go in parts that share no letters.

    Args:
        network: It scores the bars.
        harmony: What the chord model hears in the recording.
        beats: Their downbeats give the bars. Without them, stretches of about two seconds stand for bars.
        key: The recording's key, if it has one.
        mel: Its ``LogMel`` features, in which a change of timbre suggests a boundary, or None where there is no audio.
        local_keys: Its keys over time, if those are known.
        costs: The settings of the search, in place of those that suit the network.
    """
    edges = bar_edges(beats, harmony.frames.duration)
    if isinstance(network, SectionNetwork):
        bars = bar_profiles(harmony, edges, key)
    else:
        bars = fine_profiles(harmony, edges, key, local_keys)

    if len(bars) < _LEAST_BARS:
        return as_segments([(0, 0)], edges)

    timbre_scores = bars.new_zeros(len(bars))
    if mel is not None:
        timbre_scores = _TIMBRE_WEIGHT * _timbre_change(mel, edges)

    found: list[tuple[int, int]] = []
    part_count = math.ceil(len(bars) / MOST_BARS)
    for part in torch.arange(len(bars)).tensor_split(part_count):
        decoded = _sections_of_part(network, bars[part], timbre_scores[part], costs)

        bars_before = int(part[0])
        letters_before = max((letter + 1 for _, letter in found), default=0)
        found += [(bars_before + bar, letters_before + letter) for bar, letter in decoded]
    return as_segments(found, edges)
