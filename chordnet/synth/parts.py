"""Parts for a band, written from the chords: bass, accompaniment, melody and drums."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.random import Generator

from chordnet.io.midi import DRUM_CHANNEL, Note
from chordnet.synth.piece import Piece, pick
from chordnet.theory.chords import MAJOR_SCALE, Chord
from chordnet.theory.keys import Key, key_of_chords

# General MIDI programs, from 0. Repeats make a program likelier.
BASSES = (32, 33, 33, 33, 34, 34, 35, 36, 38, 39, 43, 42, 58, 87, 0)
KEYBOARDS = (0, 0, 0, 1, 2, 3, 4, 4, 5, 6, 7, 11, 16, 17, 18, 21, 24, 25, 26, 27, 46, 62, 80, 81, 90)
PADS = (16, 18, 19, 20, 21, 44, 48, 48, 49, 49, 50, 51, 52, 53, 54, 60, 61, 62, 63, 88, 89, 90, 91, 94, 95)
PLUCKED = (0, 4, 6, 8, 10, 11, 12, 15, 24, 25, 27, 28, 45, 46, 46, 80, 81, 105, 107, 108)
LEADS = (0, 9, 11, 22, 24, 26, 27, 29, 30, 40, 41, 42, 48, 53, 56, 57, 60, 64, 65, 66, 68, 71, 73, 75, 79, 80, 81, 85)
DRUM_KITS = (0, 0, 8, 16, 24, 25, 32, 40)
ROLAND_NOTES = {22: 42, 26: 46}  # the hi-hat's edges, which General MIDI lacks

EIGHTHS = tuple(np.arange(8) / 2)
SIXTEENTHS = tuple(np.arange(16) / 4)
RHYTHMS = (
    *((0,), (0, 2), (0, 1, 2, 3), (0, 1.5, 3), (0, 1.5, 2, 3.5), (1, 3), (0.5, 1.5, 2.5, 3.5)),
    *(EIGHTHS, (0, 1, 1.5, 2.5, 3, 3.5), (0, 0.75, 1.5, 2, 2.75, 3.5), (0, 1.5), (0, 1, 2.5, 3.5)),
)


def scale_notes(chord: Chord, key: Key) -> frozenset[int]:
    """The key's notes, bent to agree with the chord."""
    scale = {(key.tonic + 3 * key.minor + step) % 12 for step in MAJOR_SCALE}
    foreign = chord.pitch_classes - scale
    return chord.pitch_classes | {pc for pc in scale if not {(pc + 1) % 12, (pc - 1) % 12} & foreign}


def nearest(pitch: float, classes: frozenset[int]) -> int:
    return min((p for p in range(int(pitch) - 7, int(pitch) + 8) if p % 12 in classes), key=lambda p: abs(p - pitch))


def bass_line(rng: Generator, piece: Piece, swing: float) -> list[Note]:
    style = pick(rng, ("root", "root", "root", "fifths", "fifths", "walk", "riff", "octaves"))
    rhythm = (0, 1, 2, 3) if style == "walk" else pick(rng, (*RHYTHMS[:5], EIGHTHS, (0, 1.5, 2, 2.5, 3.5)))
    low, program, legato = int(rng.integers(28, 37)), pick(rng, BASSES), rng.uniform(0.6, 1.0)
    key, velocity, approach = key_of_chords(piece.labels) or Key(0), rng.integers(75, 120), rng.uniform(0, 0.6)
    notes, count = [], 0
    for start, end, chord, new in piece.strokes(rhythm, swing):
        count = 0 if new else count + 1
        pitch = low + (chord.root + chord.bass - low) % 12
        following, _ = piece.chord_at(end)
        if count and following and following != chord and end - start < 0.6 and rng.random() < approach:
            pitch = low + (following.root + following.bass - low) % 12 + pick(rng, (-1, -2, 2, -2))
        elif count and style == "octaves":
            pitch += 12 * (count % 2)
        elif count % 2 and style == "fifths" and chord.bass == 0:
            pitch = nearest(pitch + (7 if pitch < 35 else -5), chord.pitch_classes)
        elif count % 4 and chord.bass == 0 and (style == "walk" or (style == "riff" and rng.random() < 0.5)):
            classes = chord.pitch_classes if rng.random() < 0.65 else scale_notes(chord, key)
            pitch = nearest(pitch + rng.uniform(-3, 11), classes)
        notes.append(Note(start, start + (end - start) * legato, pitch, int(velocity), 0, program))
    return notes


def voicing(chord: Chord, low: int, *, spread: bool = False, rootless: bool = False) -> list[int]:
    """The chord's notes in the octave above ``low``; ``spread`` lifts the second one by an octave."""
    intervals = {i % 12 for i in chord.intervals if not (i == 17 and 4 in chord.intervals)}
    if rootless and len(intervals) > 3:
        intervals.discard(0)
    pitches = sorted(low + (chord.root + i - low) % 12 for i in intervals)
    return sorted(p + 12 * (spread and index == 1) for index, p in enumerate(pitches))


def accompaniment(rng: Generator, piece: Piece, channel: int, swing: float, *, with_bass: bool) -> list[Note]:
    """Held, repeated or broken chords. ``with_bass`` adds a left hand."""
    style = pick(rng, ("held", "repeated", "broken"))
    program = pick(rng, {"held": PADS, "repeated": KEYBOARDS + PADS[6:10], "broken": PLUCKED}[style])
    rhythms = {"held": ((), (0,)), "repeated": RHYTHMS, "broken": (EIGHTHS, EIGHTHS, SIXTEENTHS, (0, 1, 2, 3))}
    low, velocity = int(rng.integers(48, 67)), int(rng.integers(50, 105))
    legato = 1.0 if style == "held" else pick(rng, (0.4, 0.7, 0.95, 1.0))
    spread, rootless = rng.random() < 0.35, not with_bass and rng.random() < 0.4
    order, ring = rng.permutation(4) if rng.random() < 0.5 else np.arange(4), rng.random() < 0.6
    notes, count = [], 0
    for start, end, chord, new in piece.strokes(pick(rng, rhythms[style]), swing):
        count = 0 if new else count + 1
        pitches, chord_end = voicing(chord, low, spread=spread, rootless=rootless), piece.chord_at(start)[1]
        stop = start + (end - start) * legato
        if style == "broken":
            pitches = [(pitches + [p + 12 for p in pitches])[order[count % 4] % (2 * len(pitches))]]
            stop = max(end, min(chord_end, start + 1.5)) if ring else stop
        notes += [Note(start, stop, pitch, velocity, channel, program) for pitch in pitches]
        if with_bass and (new or count % 4 == 0):
            bass = low - 19 + (chord.root + chord.bass - low + 19) % 12
            notes.append(Note(start, max(end, chord_end), bass, velocity + 5, channel, program))
    return notes


def melody(rng: Generator, piece: Piece, channel: int, swing: float) -> list[Note]:
    """Phrases that move mostly by step, with passing and held notes outside the chord."""
    key, centre = key_of_chords(piece.labels) or Key(0), rng.uniform(55, 79)
    program, velocity, consonance = pick(rng, LEADS), int(rng.integers(70, 120)), rng.uniform(0.2, 0.7)
    lengths = pick(rng, ((0.5, 0.5, 0.5, 1, 1, 1.5, 2), (1, 1, 2, 2, 3, 0.5), (0.25, 0.25, 0.5, 0.5, 0.5, 1)))
    notes, beat, pitch = [], 0.0, centre
    while beat < len(piece.beats) - 2:
        length = pick(rng, lengths)
        start, end = (piece.time(b + (swing if b % 1 == 0.5 else 0)) for b in (beat, beat + length))
        chord, _ = piece.chord_at((start + end) / 2)
        if chord:
            stable = rng.random() < consonance + 0.3 * (length >= 1.5)
            target = pitch + rng.normal(0.2 * (centre - pitch), 2.5)
            pitch = nearest(target, chord.pitch_classes if stable else scale_notes(chord, key))
            notes.append(Note(start, end, pitch - (length < 1 and rng.random() < 0.04), velocity, channel, program))
        beat += length + (pick(rng, (1, 2, 3, 4)) if rng.random() < 0.12 else 0)
    return notes


def drums(rng: Generator, piece: Piece, played: Sequence[Note] | None) -> list[Note]:
    """Fit a played track, timed in beats, to the piece; without one, a plain beat."""
    if not played:
        bar = [(b, 36) for b in pick(rng, RHYTHMS[1:5])] + [(1, 38), (3, 38)] + [(b, 42) for b in EIGHTHS]
        played = [Note(beat, beat, pitch, 70 if pitch == 42 else 100) for beat, pitch in bar]
    loop = max(4, 4 * round(max(note.start for note in played) / 4))
    skip, kit, gain = 4 * int(rng.integers(loop // 4)), pick(rng, DRUM_KITS), rng.uniform(0.8, 1.6)
    notes = []
    for turn in range(-skip, len(piece.beats), loop):
        for note in played:
            if note.start < loop and 0 <= turn + note.start < len(piece.beats) - 1:
                start = piece.time(turn + note.start)
                pitch = ROLAND_NOTES.get(note.pitch, note.pitch)
                notes.append(Note(start, start + 0.1, pitch, int(note.velocity * gain), DRUM_CHANNEL, kit))
    return notes


def humanised(rng: Generator, notes: Sequence[Note]) -> list[Note]:
    late, louder = rng.normal(0, 0.008, len(notes)), rng.normal(0, rng.uniform(2, 10), len(notes))
    return [
        note._replace(start=max(0.0, note.start + dt), velocity=int(np.clip(note.velocity + dv, 1, 127)))
        for note, dt, dv in zip(notes, late, louder, strict=True)
    ]
