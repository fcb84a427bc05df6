"""Chord progressions on a beat grid: invented, or taken from label files."""

from __future__ import annotations

import statistics
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.random import Generator

from chordnet.io.beats import beats_beside, read_beats, read_metre
from chordnet.io.sheets import is_score
from chordnet.io.songbook.tune import read_lead_sheet
from chordnet.synth.piece import Piece, pick
from chordnet.theory import chords
from chordnet.theory.beats import whole_beats
from chordnet.theory.metre import Metre, positions
from chordnet.theory.segments import Segment

_SHEET_BEAT_SECONDS = 0.5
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
# For each quality, those that may take its place.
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
# In semitones above the root: the chord tones that can be the bass, and the notes that lead to the next chord.
_BASS_NOTES = {"maj": (4, 7), "min": (3, 7), "7": (4, 7, 10), "min7": (3, 7, 10), "maj7": (4, 7)}
_PASSING_NOTES = {"maj": (11, 10, 4), "min": (10, 3), "7": (10, 4), "min7": (10, 3)}


def on_grid(bars: Sequence[tuple[str, int]], period: float, metre: int = 4) -> Piece:
    """Lay out pairs of a label and its length in beats, at a steady ``period`` of seconds to the beat."""
    lengths = [beats for _, beats in bars]
    edges = (np.cumsum([0, *lengths]) * period).astype(float).tolist()
    labels = [Segment(edges[index], edges[index + 1], label) for index, (label, _) in enumerate(bars)]
    return Piece(labels, np.arange(sum(lengths) + 1) * period, metre=metre)


def invented(rng: Generator, seconds: float) -> Piece:
    """A progression of ``seconds`` in C major or A minor, in which three stock phrases come in a random order."""
    period = rng.uniform(0.35, 0.8)
    metre = pick(rng, (4, 4, 4, 4, 3))
    phrases = [pick(rng, _PHRASES).split() for _ in range(3)]
    shortest = metre if metre % 2 else 2

    bars: list[tuple[str, int]] = []
    while sum(beats for _, beats in bars) * period < seconds:
        length = pick(rng, (metre, metre, metre, 2 * metre, shortest))
        bars += [(label, length) for label in pick(rng, phrases)]
    return on_grid(bars, period, metre).cut(0, seconds)


def quantised(labels: Sequence[Segment]) -> Piece:
    """The chords of a label file, with every length rounded to whole beats."""
    counts, period = whole_beats(labels)
    return on_grid([(segment.label, count) for segment, count in zip(labels, counts, strict=True)], period)


def annotated(labels: list[Segment], path: Path) -> Piece | None:
    """The labels with the beats and bars of the beat file beside ``path``, or None if there is no such file."""
    beat_file = beats_beside(path)
    if beat_file is None:
        return None
    beats = read_beats(beat_file)
    if len(beats.times) < 2:
        return None

    metre = read_metre(beat_file, beats) or Metre()
    downbeat = beats.downbeat
    if metre.beats == 6 and downbeat is not None:  # two bars of three, to a band
        metre = Metre(3)
        downbeat = positions(downbeat) % 3 == 1
    return Piece(labels, beats.times, metre=metre.beats, downbeat=downbeat, compound=metre.compound)


def with_written_tune(path: Path) -> Piece | None:
    """A score's chords, bars and tune at 120 beats a minute, or None if the file has no tune."""
    sheet = read_lead_sheet(path) if is_score(path) else None
    if sheet is None or not sheet.tune:
        return None

    metre = statistics.mode(sheet.metres)
    bar_starts = np.cumsum([0, *(own.beats for own in sheet.metres)])
    beats = np.arange(bar_starts[-1] + 1.0)
    piece = Piece(sheet.labels, beats, sung=sheet.tune, metre=metre.beats, downbeat=np.isin(beats, bar_starts))

    if metre.compound:  # its thirds are written as sixteenths, which its swing later moves back
        thirds = (beats[:, None] + [0, 1 / 3, 2 / 3]).ravel()
        sixteenths = (beats[:, None] + [0, 0.25, 0.5]).ravel()
        piece = replace(piece.warped(thirds, sixteenths), compound=True)
    return piece.changed(stretch=_SHEET_BEAT_SECONDS)


def _root_and_quality(label: str) -> tuple[str, str]:
    """The quality keeps any inversion, so the tables above apply to chords in root position alone."""
    root, rest = chords.split_root(label)
    return root, rest.removeprefix(":")


def _distinct(labels: Sequence[Segment]) -> list[str]:
    """Each label once, in the order in which they first come."""
    return list(dict.fromkeys(segment.label for segment in labels))


def _relabelled(labels: Sequence[Segment], changes: dict[str, str]) -> list[Segment]:
    return [segment._replace(label=changes.get(segment.label, segment.label)) for segment in labels]


def enriched(rng: Generator, labels: Sequence[Segment]) -> list[Segment]:
    """Add sixths, sevenths and ninths as a jazz player would, in the same way each time a chord returns."""
    changes = {}
    for label in _distinct(labels):
        root, quality = _root_and_quality(label)
        if quality in _RICHER:
            changes[label] = f"{root}:{pick(rng, _RICHER[quality])}"
    return _relabelled(labels, changes)


def with_rare_qualities(rng: Generator, labels: Sequence[Segment]) -> list[Segment]:
    """Give some of the chords a quality that songs have too seldom to learn it from."""
    changes = {}
    for label in _distinct(labels):
        root, quality = _root_and_quality(label)
        if quality in _RARER and rng.random() < 0.4:
            changes[label] = f"{root}:{pick(rng, _RARER[quality])}"
    return _relabelled(labels, changes)


def _bass_is_near(label: str, other_label: str) -> bool:
    """Whether both are chords, and their bass notes are at most a tone apart."""
    chord = chords.parse(label)
    other = chords.parse(other_label)
    if chord is None or other is None:
        return False
    rise = (chord.root + chord.bass - other.root - other.bass) % 12
    return min(rise, 12 - rise) <= 2


def _inversions_near(label: str, basses_by_quality: Mapping[str, Sequence[int]], neighbour: str) -> list[str]:
    """Those inversions of ``label`` whose bass is at most a tone from that of the label ``neighbour``."""
    _, quality = _root_and_quality(label)
    inversions = [chords.invert(label, interval) for interval in basses_by_quality.get(quality, ())]
    return [inversion for inversion in inversions if _bass_is_near(inversion, neighbour)]


def with_bass_lines(rng: Generator, piece: Piece) -> Piece:
    """Let the bass move by step: C G/B Am through an inversion, or C C/B Am through a passing note."""
    followers = [*piece.labels[1:], piece.labels[0]]
    labels: list[Segment] = []
    for segment, following in zip(piece.labels, followers, strict=True):
        previous = labels[-1].label if labels else chords.NO_CHORD
        inversions = _inversions_near(segment.label, _BASS_NOTES, previous)
        passing = _inversions_near(segment.label, _PASSING_NOTES, following.label)
        inner_beats = piece.beats[(piece.beats > segment.start + 0.1) & (piece.beats < segment.end - 0.1)]

        if inversions and rng.random() < 0.35:
            labels.append(segment._replace(label=pick(rng, inversions)))
        elif passing and len(inner_beats) > 2 and rng.random() < 0.4:
            turn = float(inner_beats[-2])
            labels.append(segment._replace(end=turn))
            labels.append(segment._replace(start=turn, label=pick(rng, passing)))
        else:
            labels.append(segment)
    return replace(piece, labels=labels)
