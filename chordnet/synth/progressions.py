"""Chord progressions on a beat grid: invented, or taken from label files."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.random import Generator

from chordnet.io.beats import beats_beside, read_beats, read_metre
from chordnet.synth.piece import Piece, pick
from chordnet.theory import chords
from chordnet.theory.beats import whole_beats
from chordnet.theory.metre import Metre, positions
from chordnet.theory.segments import Segment

_PHRASES = (
    "C:maj G:maj A:min F:maj",
    "C:maj F:maj G:7 C:maj",
    "A:min F:maj C:maj G:maj",
    "D:min G:7 C:maj A:min",
    "C:maj E:min F:maj G:maj",
    "A:min D:min E:7 A:min",
    "C:maj G:maj/3 A:min C:maj/5",
    "C:maj Bb:maj F:maj C:maj",
    "A:min G:maj F:maj E:maj",
    "C:7 F:7 C:7 G:7",
    "B:hdim7 E:7 A:min A:min",
    "F:maj F:min C:maj A:7",
    "D:min G:sus4 G:maj C:maj",
    "C:maj C#:dim7 D:min G:7",
    "E:min A:7 D:min G:7",
    "F:maj D:7/3 G:maj E:maj/3",
    "A:min E:aug C:maj/5 D:maj/3",
    "F:maj B:dim E:min A:min",
)
_RICHER = {
    "maj": ("maj7", "maj7", "maj6", "maj9", "maj(9)", "maj6(9)", "maj"),
    "min": ("min7", "min7", "min7", "min9", "min6", "min"),
    "7": ("7", "7", "9", "7(13)", "7(b9)", "7(#9)"),
}
_RARER = {
    "maj": ("sus2", "sus2", "sus2", "sus4", "maj6", "maj6", "aug", "maj7", "7"),
    "min": ("min6", "min6", "minmaj7", "dim", "dim7", "hdim7", "sus2"),
    "7": ("aug", "sus4(b7)", "dim7"),
    "min7": ("hdim7", "hdim7", "min6"),
}
# The notes that a bass passes through under a chord, beside its root.
_BASS_NOTES = {"maj": (4, 7), "min": (3, 7), "7": (4, 7, 10), "min7": (3, 7, 10), "maj7": (4, 7)}
_PASSING_NOTES = {"maj": (11, 10, 4), "min": (10, 3), "7": (10, 4), "min7": (10, 3)}


def on_grid(bars: Sequence[tuple[str, int]], period: float, metre: int = 4) -> Piece:
    """Lay out (label, beats) pairs at a steady tempo."""
    edges = np.cumsum([0] + [beats for _, beats in bars]) * period
    labels = [Segment(float(edges[i]), float(edges[i + 1]), label) for i, (label, _) in enumerate(bars)]
    return Piece(labels, np.arange(sum(beats for _, beats in bars) + 1) * period, metre=metre)


def invented(rng: Generator, seconds: float) -> Piece:
    period, metre = rng.uniform(0.35, 0.8), pick(rng, (4, 4, 4, 4, 3))
    phrases = [pick(rng, _PHRASES).split() for _ in range(3)]
    bars: list[tuple[str, int]] = []
    while sum(beats for _, beats in bars) * period < seconds:
        length = pick(rng, (metre, metre, metre, 2 * metre, metre if metre % 2 else 2))
        bars += [(label, length) for label in pick(rng, phrases)]
    return on_grid(bars, period, metre).cut(0, seconds)


def quantised(labels: Sequence[Segment]) -> Piece:
    """The chords of a label file, with every length rounded to whole beats."""
    counts, period = whole_beats(labels)
    return on_grid([(s.label, count) for s, count in zip(labels, counts, strict=True)], period)


def annotated(labels: list[Segment], path: Path) -> Piece | None:
    """Labels with the beats and bars of the beat file beside ``path``, if there is one."""
    if (beat_file := beats_beside(path)) is None or len((beats := read_beats(beat_file)).times) < 2:
        return None
    metre, downbeat = read_metre(beat_file, beats) or Metre(), beats.downbeat
    if metre.beats == 6 and downbeat is not None:  # two bars of three, to a band
        metre, downbeat = Metre(3), positions(downbeat) % 3 == 1
    return Piece(labels, beats.times, metre=metre.beats, downbeat=downbeat, compound=metre.compound)


def enriched(rng: Generator, labels: Sequence[Segment]) -> list[Segment]:
    """Add sixths, sevenths and ninths as a jazz player would, in the same way each time a chord returns."""
    richer = {}
    for label in dict.fromkeys(s.label for s in labels):
        root, rest = chords.split_root(label)
        richer[label] = f"{root}:{pick(rng, _RICHER[rest[1:]])}" if rest[1:] in _RICHER else label
    return [s._replace(label=richer[s.label]) for s in labels]


def with_rare_qualities(rng: Generator, labels: Sequence[Segment]) -> list[Segment]:
    """Give some of the chords a quality that songs have too seldom to learn it from."""
    rarer = {}
    for label in dict.fromkeys(s.label for s in labels):
        root, rest = chords.split_root(label)
        rarer[label] = f"{root}:{pick(rng, _RARER[rest[1:]])}" if rest[1:] in _RARER and rng.random() < 0.4 else label
    return [s._replace(label=rarer[s.label]) for s in labels]


def _bass_of(label: str) -> int | None:
    chord = chords.parse(label)
    return None if chord is None else (chord.root + chord.bass) % 12


def _stepping(label: str, intervals: Sequence[int], neighbours: Sequence[int | None]) -> list[str]:
    """The inversions of ``label`` whose bass is at most a tone from every one of ``neighbours``."""
    inversions = [chords.invert(label, interval) for interval in intervals]
    basses = [_bass_of(inversion) or 0 for inversion in inversions]
    return [
        inversion
        for inversion, bass in zip(inversions, basses, strict=True)
        if all(other is not None and (bass - other + 2) % 12 <= 4 for other in neighbours)
    ]


def with_bass_lines(rng: Generator, piece: Piece) -> Piece:
    """Let the bass move by step: C G/B Am through an inversion, or C C/B Am through a passing note."""
    labels: list[Segment] = []
    for segment, following in zip(piece.labels, [*piece.labels[1:], piece.labels[0]], strict=True):
        quality, before = chords.split_root(segment.label)[1][1:], _bass_of(labels[-1].label) if labels else None
        inverted = _stepping(segment.label, _BASS_NOTES.get(quality, ()), [before])
        passing = _stepping(segment.label, _PASSING_NOTES.get(quality, ()), [_bass_of(following.label)])
        inside = piece.beats[(piece.beats > segment.start + 0.1) & (piece.beats < segment.end - 0.1)]
        if inverted and rng.random() < 0.35:
            labels.append(segment._replace(label=pick(rng, inverted)))
        elif passing and len(inside) > 2 and rng.random() < 0.4:
            turn = float(inside[-2])
            labels += [segment._replace(end=turn), segment._replace(start=turn, label=pick(rng, passing))]
        else:
            labels.append(segment)
    return replace(piece, labels=labels)
