"""How far labels agree with what a model hears, wherever they are placed.

Both are reduced to 25 classes: the major triads from C, the minor triads from C, and N. Agreement is counted in
seconds: a label earns each second times the probability that the model gives its class there.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from chordnet.inference.fit.placement import Passage, Placement
from chordnet.theory import chords
from chordnet.theory.segments import Segment, segment_at
from chordnet.theory.vocabulary import Vocabulary, triad

if TYPE_CHECKING:  # scoring label files needs no torch
    from chordnet.inference.analysis import Analysis

CLASSES = 25
NO_CHORD_CLASS = 24

# A chord that sounds all through a song says little of where the labels belong, so most of each class's mean
# probability is taken away. What is left still tells the key of a song with one chord.
_CHANCE_REMOVED = 0.8
_ESTIMATE_STEP = 0.05  # seconds between the frames that finished segments are cut into


@lru_cache(maxsize=4096)
def _classes_of(label: str) -> tuple[float, ...]:
    """A chord with no third is half major and half minor. X belongs to no class."""
    shares = [0.0] * CLASSES
    chord = chords.parse(label)
    if label == chords.NO_CHORD:
        shares[NO_CHORD_CLASS] = 1.0
    elif chord is not None:
        notes = triad(chord)
        major_share = 1.0 if 4 in notes else 0.0 if 3 in notes else 0.5
        shares[chord.root] = major_share
        shares[12 + chord.root] = 1 - major_share
    return tuple(shares)


@lru_cache(maxsize=8)
def _membership(vocabulary: Vocabulary) -> np.ndarray:
    return np.array([_classes_of(label) for label in vocabulary.labels], np.float32)


def transposed(shares: np.ndarray, semitones: int) -> np.ndarray:
    """Shares of the classes (..., 25), moved up by ``semitones``."""
    roots = (np.arange(12) - semitones) % 12
    return shares[..., [*roots, *(12 + roots), NO_CHORD_CLASS]]


class Written:
    """A song's labels as arrays.

    Attributes:
        starts: (N,) in seconds. Segments that are X are left out.
        ends: (N,) in seconds.
        shares: (N, 25) each segment's classes.
        seconds: The length of all the segments.
    """

    def __init__(self, labels: Sequence[Segment]) -> None:
        known = [segment for segment in labels if segment.label != chords.UNKNOWN]
        self.starts = np.array([segment.start for segment in known])
        self.ends = np.array([segment.end for segment in known])
        self.shares = np.array([_classes_of(segment.label) for segment in known], np.float32).reshape(-1, CLASSES)
        self.seconds = float((self.ends - self.starts).sum())

    def at(self, times: np.ndarray) -> np.ndarray:
        """The classes (T, 25) at ``times`` (T,) in the labels' seconds. Where there is no label, all are zero."""
        rows = np.vstack([self.shares, np.zeros(CLASSES, np.float32)])
        return rows[segment_at(self.starts, self.ends, times)]

    def placed_at(self, times: np.ndarray, placement: Placement) -> np.ndarray:
        """The classes (T, 25) at ``times`` (T,) in the recording's seconds."""
        shares = np.zeros((len(times), CLASSES), np.float32)
        for passage in placement.passages:
            own_times = (times - passage.offset) / placement.speed
            inside = (own_times >= passage.start) & (own_times < passage.end)
            shares[inside] = self.at(own_times[inside])
        return transposed(shares, placement.semitones)


class Heard:
    """What a model hears in a recording.

    Args:
        shares: (T, 25) the probability of each class in each frame.
        edges: (T + 1,) the times between the frames, in seconds.

    Attributes:
        times: (T,) the middle of each frame, in seconds.
        duration: In seconds.
    """

    def __init__(self, shares: np.ndarray, edges: np.ndarray) -> None:
        self.shares = shares
        self.times = (edges[:-1] + edges[1:]) / 2
        self.duration = float(edges[-1])
        self.edges = edges

        gain = (self.shares - _CHANCE_REMOVED * self.shares.mean(0)) * np.diff(edges)[:, None]
        self._gain_so_far = np.vstack([np.zeros(CLASSES), gain.cumsum(0)])

    def gain_until(self, times: np.ndarray) -> np.ndarray:
        """What each class earns above chance from the start until ``times`` (...), as (..., 25) in seconds."""
        place = np.interp(times, self.edges, np.arange(len(self.edges)))
        frame = np.minimum(place.astype(int), len(self.times) - 1)
        before = self._gain_so_far[frame]
        return before + (place - frame)[..., None] * (self._gain_so_far[frame + 1] - before)

    def gain_by_step(self, step: float) -> np.ndarray:
        """What each class earns above chance in each ``step`` seconds of the recording, as (steps, 25)."""
        edges = np.arange(0, self.duration + step, step)
        return np.diff(self.gain_until(edges), axis=0).astype(np.float32)


def heard_in(analysis: Analysis) -> Heard:
    """The classes that a model heard, from its analysis of a recording."""
    shares = analysis.posterior.cpu().numpy() @ _membership(analysis.vocabulary)
    return Heard(shares, analysis.frames.edges)


def heard_as(estimate: Sequence[Segment]) -> Heard:
    """The classes of a recogniser's finished segments, which it is taken to be sure of."""
    duration = estimate[-1].end
    edges = np.linspace(0, duration, math.ceil(duration / _ESTIMATE_STEP) + 1)
    middles = (edges[:-1] + edges[1:]) / 2
    return Heard(Written(estimate).at(middles), edges)


def passage_gain(
    heard: Heard, written: Written, passage: Passage, offsets: np.ndarray, speed: float, semitones: int
) -> np.ndarray:
    """What a passage of the labels earns above chance at each of ``offsets`` (K,), in seconds."""
    inside = (written.ends > passage.start) & (written.starts < passage.end)
    starts = np.maximum(written.starts[inside], passage.start)
    ends = np.minimum(written.ends[inside], passage.end)
    shares = transposed(written.shares[inside], semitones)

    earned = heard.gain_until(offsets[:, None] + speed * ends) - heard.gain_until(offsets[:, None] + speed * starts)
    return np.einsum("knc,nc->k", earned, shares)


def gain(heard: Heard, written: Written, placement: Placement) -> float:
    """What all the labels earn above chance at ``placement``, in seconds."""
    total = 0.0
    for passage in placement.passages:
        offsets = np.array([passage.offset])
        total += float(passage_gain(heard, written, passage, offsets, placement.speed, placement.semitones)[0])
    return total


class Match(NamedTuple):
    """How well labels match what a model hears, over the frames that have a label.

    Attributes:
        agreement: The mean probability of the labelled class, from 0 to 1.
        correlation: How far the labels and the model change together, from -1 to 1. It is near 0 for another song's
            labels, even in the right key.
    """

    agreement: float
    correlation: float


def match(heard: Heard, written: Written, placement: Placement) -> Match:
    """Measure how well the labels match at ``placement``."""
    labels = written.placed_at(heard.times, placement)
    is_labelled = labels.any(1)
    if not is_labelled.any():
        return Match(0.0, 0.0)

    labels = labels[is_labelled]
    shares = heard.shares[is_labelled]
    agreement = float((shares * (labels > 0)).sum(1).mean())

    labels = labels - labels.mean(0)
    shares = shares - shares.mean(0)
    spread = np.linalg.norm(labels) * np.linalg.norm(shares)
    return Match(agreement, float((labels * shares).sum() / max(spread, 1e-6)))
