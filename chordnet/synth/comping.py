"""Loose accompaniment: shells and stabs with rests between, pushed changes, approach chords and riffs.

The labels stay the lead sheet's, so a model learns to hear through what players add and leave out.
"""

from __future__ import annotations

import numpy as np
from numpy.random import Generator

from chordnet.io.midi import Note
from chordnet.synth.parts import EIGHTHS
from chordnet.synth.piece import Piece, pick
from chordnet.theory.chords import Chord

_PROGRAMS = (24, 24, 24, 25, 25, 25, 25, 26, 26, 27, 0, 0, 4, 16)


def _shell(rng: Generator, chord: Chord, low: int, colour: float) -> list[int]:
    """The bass note, then the notes that define the chord, perhaps with its fifth, ninth or sixth."""
    upper = {i % 12 for i in chord.intervals} - {0, 7}
    upper |= {i for i in (7, 0) if i in chord.intervals and rng.random() < (0.45 if len(upper) > 1 else 0.85)}
    if rng.random() < colour:
        upper.add(pick(rng, (2, 2, 9) if 4 in chord.intervals else (2, 5)))
    bass = low + (chord.root + chord.bass - low) % 12
    floor = max(bass + 3, 52) + int(rng.integers(6))
    return [bass, *sorted(floor + (chord.root + i - floor) % 12 for i in upper)]


def _riff(chord: Chord, low: int, eighth: int) -> list[int]:
    """Root and fifth, rocking to the sixth on the back beats."""
    root = low + (chord.root - low) % 12
    fifth = next((i for i in (7, 6, 8) if i in chord.intervals), 7)
    return [root, root + (fifth if eighth % 4 < 2 else 9 if 4 in chord.intervals else 10)]


def comping_part(rng: Generator, piece: Piece, channel: int, swing: float) -> list[Note]:
    style = pick(rng, ("stabs", "stabs", "stabs", "thumb", "thumb", "walk", "four", "riff"))
    program, low, velocity = pick(rng, _PROGRAMS), int(rng.integers(40, 46)), int(rng.integers(55, 105))
    density, push, colour = rng.uniform(0.2, 0.6), pick(rng, (0, 0.3, 0.7)), rng.uniform(0, 0.5)
    ring, bass_level, approach = pick(rng, (0.12, 0.25, 0.5, 1.0, 2.0)), rng.uniform(0.55, 1.15), pick(rng, (0, 0.2))
    strokes = list(piece.strokes(EIGHTHS, swing))
    hits: list[tuple[float, list[int], list[int]]] = []  # time, bass notes, upper notes
    grip, pushed, count = [low], False, 0
    for index, (start, end, chord, new) in enumerate(strokes):
        count = 0 if new else count + 1
        following = strokes[index + 1] if index + 1 < len(strokes) and strokes[index + 1][3] else None
        if new and pushed:
            pushed = False
            continue
        grip = _shell(rng, chord, low, colour) if new or rng.random() < 0.08 else grip
        if style == "riff":
            hits.append((start, [], _riff(chord, low, count)))
        elif following and following[0] - end < 0.01 and count > 1 and rng.random() < push + approach:
            pushed, grip = rng.random() * (push + approach) < push, _shell(rng, following[2], low, colour)
            moved = [pitch + (0 if pushed else 1) for pitch in grip]
            hits.append((start, moved[:1], moved[1:]))
        elif style in ("thumb", "walk"):
            step = pick(rng, (0, 7, -5, 2, 5, 12)) if style == "walk" else pick(rng, (0, 7 if grip[0] < 45 else -5))
            on_beat = count % (2 if style == "walk" else 4) == 0
            bass = grip[0] + step if count % 8 else grip[0]
            hits.append((start, [bass] if on_beat else [], grip[1:] if rng.random() < density + 0.1 else []))
        elif (count % 2 == 0) if style == "four" else rng.random() < density + 0.4 * new:
            hits.append((start, grip[:1] if rng.random() < 0.85 else [], grip[1:]))
    notes = []
    for part, level in ((1, bass_level), (2, 1.0)):
        struck = [(hit[0], hit[1] if part == 1 else hit[2]) for hit in hits if hit[part]]
        for (start, pitches), until in zip(struck, [*(time for time, _ in struck[1:]), piece.duration], strict=False):
            stop = min(until, start + ring * np.exp(rng.normal(0, 0.5)) + 0.05, piece.chord_at(start + 0.45)[1])
            loudness = velocity * level * rng.uniform(0.75, 1.15)
            notes += [Note(start, max(stop, start + 0.05), p, int(loudness), channel, program) for p in pitches]
    return notes
