"""Metre and feel. ``shaped`` changes a progression before it is arranged, and ``performed`` the arrangement."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy.ndimage import gaussian_filter1d

from chordnet.io.midi import DRUM_CHANNEL
from chordnet.synth.piece import Piece, pick
from chordnet.theory.metre import positions
from chordnet.theory.segments import merge_equal

TRIPLET = 1 / 6  # the swing that puts an off-beat eighth on the beat's last third

_SLOWEST = 52  # beats a minute
_FASTEST = 205
_LEAST_BEATS = 8  # a shorter piece is left as it is
_OTHER_METRES = {"3/4": 0.55, "12/8": 0.3, "6/8": 0.15}  # with their shares
_STRESSES = ((), (), (1,), (1, 3), (2, 4), (1.5, 2.5, 3.5, 4.5))  # places in the bar, counted from 1


class _Accent(NamedTuple):
    """The places in the bar that an instrument stresses, and the factor on its velocity at all others."""

    places: tuple[float, ...]
    weak_gain: float


def _with_beat_lengths(piece: Piece, seconds: np.ndarray) -> Piece:
    """Give the gaps between the beats these lengths (beats - 1,)."""
    return piece.warped(piece.beats, piece.beats[0] + np.append(0, seconds.cumsum()))


def _without_beats(piece: Piece, dropped: np.ndarray) -> Piece:
    """Take out the beats that ``dropped`` (beats,) marks, with their time. The last beat always stays."""
    kept = np.append(~dropped[:-1], True)
    shorter = _with_beat_lengths(piece, np.diff(piece.beats) * kept[:-1])
    return replace(shorter, beats=shorter.beats[kept], downbeat=piece.bar_starts[kept])


def _in_another_metre(rng: Generator, piece: Piece) -> Piece:
    """Turn 4/4 into 3/4, 12/8 or 6/8."""
    place_in_bar = positions(piece.bar_starts)
    metre = rng.choice(list(_OTHER_METRES), p=list(_OTHER_METRES.values()))
    if metre == "3/4":
        waltz = replace(_without_beats(piece, place_in_bar == 4), metre=3)
        return waltz.changed(stretch=rng.uniform(0.7, 1.1))

    slower = piece.changed(stretch=piece.tempo / rng.uniform(54, 95))
    if metre == "12/8":
        return replace(slower, compound=True)
    return replace(slower, compound=True, metre=2, downbeat=place_in_bar % 2 == 1)


def _with_odd_bar(rng: Generator, piece: Piece) -> Piece:
    """Cut one bar down to two beats."""
    bar = pick(rng, piece.bars)
    beats_into_bar = np.arange(len(piece.beats)) - bar.first_beat
    return _without_beats(piece, (beats_into_bar >= 2) & (beats_into_bar < bar.length))


def _pushed(rng: Generator, piece: Piece) -> Piece:
    """The whole band comes in an eighth early, at some of the changes that fall on one place in the bar."""
    place_in_bar = positions(piece.bar_starts)
    share = rng.uniform(0.3, 1)
    pushed_place = 3 if rng.random() < 0.5 else 1

    labels = merge_equal(piece.labels)
    for number in range(1, len(labels)):
        beat = int(np.abs(piece.beats - labels[number].start).argmin())
        early = piece.time(beat - 0.5)
        has_room = early > labels[number - 1].start + 0.3
        if place_in_bar[beat] == pushed_place and has_room and rng.random() < share:
            labels[number - 1] = labels[number - 1]._replace(end=early)
            labels[number] = labels[number]._replace(start=early)
    return replace(piece, labels=labels)


def _swing(rng: Generator, piece: Piece) -> float:
    if piece.compound:
        return TRIPLET
    amount = rng.uniform(0.08, 0.19)
    return amount if rng.random() < 0.2 else 0.0


def shaped(rng: Generator, piece: Piece) -> Piece:
    """Perhaps give a progression another metre, a short bar, pushed changes or a swing, at a playable tempo."""
    piece = replace(piece, downbeat=piece.bar_starts)
    if len(piece.beats) < _LEAST_BEATS:
        return piece

    if piece.metre == 4 and not piece.compound and rng.random() < 0.17:
        piece = _in_another_metre(rng, piece)
    if rng.random() < 0.1:
        piece = _with_odd_bar(rng, piece)
    if not piece.compound and rng.random() < 0.25:
        piece = _pushed(rng, piece)
    piece = replace(piece, swing=_swing(rng, piece))

    playable_tempo = float(np.clip(piece.tempo, _SLOWEST, _FASTEST))
    return piece.changed(stretch=piece.tempo / playable_tempo)


def _swung(piece: Piece) -> Piece:
    """Move the middle of every beat later by the piece's swing."""
    beat_numbers = np.arange(len(piece.beats))
    eighths = np.arange(2 * len(piece.beats) - 1) / 2
    is_off_beat = eighths % 1 > 0
    before = np.interp(eighths, beat_numbers, piece.beats)
    after = np.interp(eighths + piece.swing * is_off_beat, beat_numbers, piece.beats)
    return piece.warped(before, after)


def _with_drift(rng: Generator, piece: Piece) -> Piece:
    """Let the tempo wander: slowly, as a drummer's does, or from beat to beat, as a soloist's may."""
    has_drums = any(note.channel == DRUM_CHANNEL for note in piece.notes)
    is_rubato = not has_drums and rng.random() < 0.25
    depth = rng.uniform(0.04, 0.12) if is_rubato else rng.uniform(0, 0.03)
    smoothing_beats = 2 if is_rubato else 10

    lengths = np.diff(piece.beats)
    curve = gaussian_filter1d(rng.normal(size=len(piece.beats) + 40), smoothing_beats)
    drift = depth * curve[: len(lengths)] / curve.std()
    jitter = rng.normal(0, depth / 4, len(lengths))
    return _with_beat_lengths(piece, lengths * np.exp(drift + jitter))


def _accented(rng: Generator, piece: Piece) -> Piece:
    """Some instruments lean on the downbeat, some on the back beats, and some on the off-beat eighths."""
    channels = sorted({note.channel for note in piece.notes} - {DRUM_CHANNEL})
    accents = {channel: _Accent(pick(rng, _STRESSES), rng.uniform(0.7, 0.9)) for channel in channels}

    place_in_bar = positions(piece.bar_starts)
    starts_in_beats = np.interp([note.start for note in piece.notes], piece.beats, np.arange(len(piece.beats)))
    nearest_eighths = np.rint(2 * starts_in_beats).astype(int).tolist()

    notes = []
    for note, eighth in zip(piece.notes, nearest_eighths, strict=True):
        accent = accents.get(note.channel)
        gain = 1.0
        if accent and accent.places:
            beat, half = divmod(eighth, 2)
            is_stressed = place_in_bar[beat] + half / 2 in accent.places
            gain = 1.12 if is_stressed else accent.weak_gain
        notes.append(note._replace(velocity=min(127, max(1, round(note.velocity * gain)))))
    return replace(piece, notes=notes)


def performed(rng: Generator, piece: Piece) -> Piece:
    """Play an arrangement with accents and its swing, and perhaps with a drifting tempo or from a pick-up."""
    if len(piece.beats) < _LEAST_BEATS:
        return piece

    piece = _accented(rng, replace(piece, downbeat=piece.bar_starts))
    if piece.swing:
        piece = _swung(piece)
    if rng.random() < 0.7:
        piece = _with_drift(rng, piece)
    if rng.random() < 0.4:
        skipped_beats = rng.integers(1, 2 * piece.metre) / 2  # the rest of the first bar is the pick-up
        piece = piece.cut(piece.time(skipped_beats), piece.duration)
    return piece
