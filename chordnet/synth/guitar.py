"""Guitar parts in voicings that a hand can play."""

from __future__ import annotations

import itertools
from functools import lru_cache

from numpy.random import Generator

from chordnet.io.midi import Note
from chordnet.synth.parts import EIGHTHS, RHYTHMS, SIXTEENTHS
from chordnet.synth.piece import Piece, pick
from chordnet.theory.chords import Chord

STRINGS = (40, 45, 50, 55, 59, 64)


@lru_cache(maxsize=8192)
def fingering(chord: Chord, position: int, strings: int) -> tuple[int, ...]:
    """The pitches of the best grip near fret ``position`` with about ``strings`` strings sounding.

    A grip spans at most four frets and takes at most four fingers, of which one may be a barre.
    """
    bass, fifth = (chord.root + chord.bass) % 12, (chord.root + 7) % 12
    best: tuple[float, tuple[int, ...]] = (float("inf"), ())
    for low in range(max(1, position - 2), position + 3):
        frets = list(range(low, low + 4))
        if low < 3:  # open strings are within reach
            frets.append(0)
        choices = [[None, *(f for f in frets if (s + f) % 12 in chord.pitch_classes)] for s in STRINGS]
        for grip in itertools.product(*choices):
            pitches = [s + f for s, f in zip(STRINGS, grip, strict=True) if f is not None]
            stopped = [f for f in grip if f]
            if len(pitches) < 2 or min(pitches) % 12 != bass:
                continue
            if len(stopped) > 4 and (0 in grip or sum(f > min(stopped) for f in stopped) > 3):
                continue
            missing = chord.pitch_classes - {p % 12 for p in pitches}
            sounding = [index for index, f in enumerate(grip) if f is not None]
            cost = sum(1.5 if pc == fifth else 6 for pc in missing) + abs(len(pitches) - strings)
            cost += 0.6 * (sounding[-1] - sounding[0] + 1 - len(sounding)) + 0.3 * abs(low - position)
            best = min(best, (cost + 0.2 * (max(stopped, default=0) - min(stopped, default=0)), tuple(sorted(pitches))))
    return best[1] or (40 + (bass - 40) % 12,)


def guitar_part(rng: Generator, piece: Piece, channel: int, swing: float, *, alone: bool) -> list[Note]:
    """Strummed, picked, thumb-and-fingers or power chords."""
    style = pick(rng, ("strum", "strum", "pick", "thumb", "thumb") if alone else ("strum", "strum", "pick", "power"))
    program = pick(rng, (29, 30, 30, 28) if style == "power" else (24, 24, 25, 25, 25, 26, 27, 27, 29))
    position, strings = pick(rng, (1, 1, 1, 3, 5, 7)), pick(rng, (6, 6, 5, 4) if style != "thumb" else (4, 4, 3, 5))
    rhythm = pick(rng, (EIGHTHS, EIGHTHS, SIXTEENTHS) if style == "pick" else (*RHYTHMS, EIGHTHS, SIXTEENTHS))
    velocity, gap, legato = int(rng.integers(60, 115)), rng.uniform(0.004, 0.02), pick(rng, (1.0, 1.0, 0.8, 0.45))
    order, alternate, ornaments = rng.integers(1, 6, 4), rng.random() < 0.5, pick(rng, (0, 0.05, 0.2))
    notes, count = [], 0
    for start, end, chord, new in piece.strokes(rhythm, swing):
        count = 0 if new else count + 1
        pitches = list(fingering(chord, position, strings))
        stop, ring = start + (end - start) * legato, max(end, min(piece.chord_at(start)[1], start + 2))
        if count and rng.random() < ornaments:
            pitches[-1] += pick(rng, (2, 2, -2, 3, 1))
        if style == "power":
            root = 40 + (chord.root - 40) % 12
            pitches = [root, root + (7 if 7 in chord.intervals else 12), root + 12]
        elif style == "pick":
            pitches, stop = [pitches[order[count % 4] % len(pitches) if count % 4 else 0]], ring
        elif style == "thumb" and count % 2 == 0:
            fifth = alternate and count % 4 == 2 and chord.bass == 0 and 7 in chord.intervals
            thumb = pitches[0] + (0 if not fifth else -5 if pitches[0] >= 45 else 7)
            notes.append(Note(start, min(ring, end + (end - start)), thumb, velocity + 8, channel, program))
            pitches = pitches[1:] if count % 4 == 0 else []
        elif style == "thumb":
            pitches = pitches[1:]
        elif count % 2:
            pitches = pitches[:0:-1][: rng.integers(3, 6)]
        for index, pitch in enumerate(pitches):
            delay = min(index * gap * (style != "thumb"), (stop - start) / 2)
            notes.append(Note(start + delay, stop, pitch, velocity - 10 * (count % 2), channel, program))
    return notes
