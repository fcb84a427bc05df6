"""Metre and feel. ``shaped`` changes a progression before it is arranged, and ``performed`` the arrangement."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from numpy.random import Generator
from scipy.ndimage import gaussian_filter1d

from chordnet.io.midi import DRUM_CHANNEL
from chordnet.synth.piece import Piece
from chordnet.theory.metre import positions
from chordnet.theory.segments import merge_equal

TRIPLET = 1 / 6  # the swing that puts an off-beat eighth on the beat's last third
_SLOWEST, _FASTEST = 52, 205  # beats a minute


def _without_beats(piece: Piece, dropped: np.ndarray) -> Piece:
    """Take out the beats that are marked, with their time."""
    kept = np.append(~dropped[:-1], True)
    edges = piece.beats[0] + np.append(0, np.cumsum(np.diff(piece.beats) * kept[:-1]))
    shorter = piece.warped(piece.beats, edges)
    return replace(shorter, beats=shorter.beats[kept], downbeat=piece.bar_starts[kept])


def _in_another_metre(rng: Generator, piece: Piece) -> Piece:
    """4/4 becomes 3/4, 12/8 or 6/8."""
    place, kind = positions(piece.bar_starts), rng.choice(3, p=(0.55, 0.3, 0.15))
    if kind == 0:
        return replace(_without_beats(piece, place == 4), metre=3).changed(stretch=rng.uniform(0.7, 1.1))
    slower = piece.changed(stretch=piece.tempo / rng.uniform(54, 95))
    if kind == 1:
        return replace(slower, compound=True)
    return replace(slower, compound=True, metre=2, downbeat=place % 2 == 1)


def _with_odd_bar(rng: Generator, piece: Piece) -> Piece:
    first, length = piece.bars[int(rng.integers(len(piece.bars)))]
    beat = np.arange(len(piece.beats)) - first
    return _without_beats(piece, (beat >= 2) & (beat < length))


def _pushed(rng: Generator, piece: Piece) -> Piece:
    """The whole band comes in an eighth early, at some of the changes that fall on one place in the bar."""
    labels, place, share = merge_equal(piece.labels), positions(piece.bar_starts), rng.uniform(0.3, 1)
    target = 3 if rng.random() < 0.5 else 1
    for number in range(1, len(labels)):
        beat = int(np.abs(piece.beats - labels[number].start).argmin())
        early = piece.time(beat - 0.5)
        if place[beat] == target and early > labels[number - 1].start + 0.3 and rng.random() < share:
            labels[number - 1 : number + 1] = (
                labels[number - 1]._replace(end=early),
                labels[number]._replace(start=early),
            )
    return replace(piece, labels=labels)


def shaped(rng: Generator, piece: Piece) -> Piece:
    piece = replace(piece, downbeat=piece.bar_starts)
    if len(piece.beats) < 8:
        return piece
    if piece.metre == 4 and not piece.compound and rng.random() < 0.17:
        piece = _in_another_metre(rng, piece)
    if rng.random() < 0.1:
        piece = _with_odd_bar(rng, piece)
    if not piece.compound and rng.random() < 0.25:
        piece = _pushed(rng, piece)
    swing = TRIPLET if piece.compound else rng.uniform(0.08, 0.19) * (rng.random() < 0.2)
    return replace(piece, swing=swing).changed(stretch=piece.tempo / float(np.clip(piece.tempo, _SLOWEST, _FASTEST)))


def _swung(piece: Piece) -> Piece:
    beats = np.arange(len(piece.beats))
    halves = np.arange(2 * len(beats) - 1) / 2
    before, after = (np.interp(x, beats, piece.beats) for x in (halves, halves + piece.swing * (halves % 1 > 0)))
    return piece.warped(before, after)


def _with_drift(rng: Generator, piece: Piece) -> Piece:
    """A click track, a drummer who drifts, or a player who takes time."""
    has_drums = any(note.channel == DRUM_CHANNEL for note in piece.notes)
    rubato = not has_drums and rng.random() < 0.25
    depth, beats_wide = (rng.uniform(0.04, 0.12), 2) if rubato else (rng.uniform(0, 0.03), 10)
    curve = gaussian_filter1d(rng.normal(size=len(piece.beats) + 40), beats_wide)
    jitter = rng.normal(0, depth / 4, len(piece.beats) - 1)
    intervals = np.diff(piece.beats) * np.exp(depth * curve[: len(jitter)] / curve.std() + jitter)
    return piece.warped(piece.beats, piece.beats[0] + np.append(0, intervals.cumsum()))


def _accented(rng: Generator, piece: Piece) -> Piece:
    """Some instruments lean on the downbeat, some on the back beats, and some on the off-beat eighths."""
    place, stressed = positions(piece.bar_starts), {}
    for channel in sorted({note.channel for note in piece.notes} - {DRUM_CHANNEL}):
        stressed[channel] = ((), (), (1,), (1, 3), (2, 4), (1.5, 2.5, 3.5, 4.5))[rng.integers(6)], rng.uniform(0.7, 0.9)
    notes = []
    eighths = np.rint(2 * np.interp([note.start for note in piece.notes], piece.beats, np.arange(len(place))))
    for note, eighth in zip(piece.notes, eighths.astype(int).tolist(), strict=True):
        places, others = stressed.get(note.channel, ((), 1.0))
        gain = 1.0 if not places else 1.12 if place[eighth // 2] + eighth % 2 / 2 in places else others
        notes.append(note._replace(velocity=min(127, max(1, round(note.velocity * gain)))))
    return replace(piece, notes=notes)


def performed(rng: Generator, piece: Piece) -> Piece:
    if len(piece.beats) < 8:
        return piece
    piece = _accented(rng, replace(piece, downbeat=piece.bar_starts))
    if piece.swing:
        piece = _swung(piece)
    if rng.random() < 0.7:
        piece = _with_drift(rng, piece)
    if rng.random() < 0.4:  # a pick-up
        piece = piece.cut(piece.time(rng.integers(1, 2 * piece.metre) / 2), piece.duration)
    return piece
