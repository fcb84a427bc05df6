"""Guitar parts in voicings that a hand can play."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from functools import lru_cache

from numpy.random import Generator

from chordnet.io.midi import Note
from chordnet.synth.parts import EIGHTHS, RHYTHMS, SIXTEENTHS, at_or_above, bass_note
from chordnet.synth.piece import Piece, counted, pick
from chordnet.theory.chords import Chord

STRINGS = (40, 45, 50, 55, 59, 64)  # the pitches of the open strings

_SOLO_STYLES = ("strum", "strum", "pick", "thumb", "thumb")
_BAND_STYLES = ("strum", "strum", "pick", "power")
_PROGRAMS = (24, 24, 25, 25, 25, 26, 27, 27, 29)
_POWER_PROGRAMS = (29, 30, 30, 28)

_Grip = tuple[int | None, ...]  # each string's fret: 0 if it is open, and None if it is silent


def _grips(chord: Chord, first_fret: int) -> Iterator[_Grip]:
    """Every way to sound only notes of the chord within four frets."""
    frets = list(range(first_fret, first_fret + 4))
    if first_fret < 3:  # open strings are within reach
        frets.append(0)
    choices = [[None, *(fret for fret in frets if (string + fret) % 12 in chord.pitch_classes)] for string in STRINGS]
    return itertools.product(*choices)


def _is_playable(grip: _Grip) -> bool:
    """Whether four fingers are enough. One may be a barre, which leaves no string open."""
    stopped = [fret for fret in grip if fret]
    if len(stopped) <= 4:
        return True
    above_barre = sum(fret > min(stopped) for fret in stopped)
    return 0 not in grip and above_barre <= 3


def _cost(grip: _Grip, pitches: list[int], chord: Chord, strings: int, frets_away: int) -> float:
    """How far a grip is from the ideal. To lack a chord tone is worst, unless it is the fifth."""
    fifth = (chord.root + 7) % 12
    missing = chord.pitch_classes - {pitch % 12 for pitch in pitches}
    sounding = [string for string, fret in enumerate(grip) if fret is not None]
    muted_between = sounding[-1] - sounding[0] + 1 - len(sounding)
    stopped = [fret for fret in grip if fret]
    stretch = max(stopped, default=0) - min(stopped, default=0)

    sound_cost = sum(1.5 if tone == fifth else 6 for tone in missing) + abs(len(pitches) - strings)
    hand_cost = 0.6 * muted_between + 0.3 * frets_away
    return sound_cost + hand_cost + 0.2 * stretch


@lru_cache(maxsize=8192)
def fingering(chord: Chord, position: int, strings: int) -> tuple[int, ...]:
    """The sorted pitches of the best grip near fret ``position`` with about ``strings`` strings sounding.

    A grip spans at most four frets and takes at most four fingers, of which one may be a barre. If there is none, the
    result is the bass note alone.
    """
    bass = bass_note(chord, STRINGS[0])
    candidates = []
    for first_fret in range(max(1, position - 2), position + 3):
        for grip in _grips(chord, first_fret):
            pitches = sorted(string + fret for string, fret in zip(STRINGS, grip, strict=True) if fret is not None)
            if len(pitches) >= 2 and pitches[0] % 12 == bass % 12 and _is_playable(grip):
                cost = _cost(grip, pitches, chord, strings, abs(first_fret - position))
                candidates.append((cost, tuple(pitches)))

    if not candidates:
        return (bass,)
    _, best = min(candidates)
    return best


def _power_chord(chord: Chord) -> list[int]:
    root = at_or_above(STRINGS[0], chord.root)
    fifth_or_octave = 7 if 7 in chord.intervals else 12
    return [root, root + fifth_or_octave, root + 12]


def _alternate_bass(chord: Chord, bass: int) -> int:
    """The fifth below or above the bass, if the chord is in root position and has one."""
    if chord.bass != 0 or 7 not in chord.intervals:
        return bass
    return bass - 5 if bass >= 45 else bass + 7


def guitar_part(rng: Generator, piece: Piece, channel: int, swing: float, *, alone: bool) -> list[Note]:
    """A guitar part that is strummed or picked, or has a thumb bass if it is ``alone`` and power chords if not.

    ``swing`` delays each off-beat eighth by so many beats.
    """
    style = pick(rng, _SOLO_STYLES if alone else _BAND_STYLES)
    program = pick(rng, _POWER_PROGRAMS if style == "power" else _PROGRAMS)
    position = pick(rng, (1, 1, 1, 3, 5, 7))
    strings = pick(rng, (4, 4, 3, 5) if style == "thumb" else (6, 6, 5, 4))
    rhythm = pick(rng, (EIGHTHS, EIGHTHS, SIXTEENTHS) if style == "pick" else (*RHYTHMS, EIGHTHS, SIXTEENTHS))

    velocity = int(rng.integers(60, 115))
    seconds_between_strings = rng.uniform(0.004, 0.02)
    legato = pick(rng, (1.0, 1.0, 0.8, 0.45))
    picking_order = rng.integers(1, 6, 4)
    alternates_bass = rng.random() < 0.5
    ornament_chance = pick(rng, (0, 0.05, 0.2))
    if style == "thumb":  # the fingers pluck together
        seconds_between_strings = 0.0

    notes = []
    for count, (start, end, chord, is_new) in counted(piece.strokes(rhythm, swing)):
        pitches = list(fingering(chord, position, strings))
        if not is_new and rng.random() < ornament_chance:
            pitches[-1] += pick(rng, (2, 2, -2, 3, 1))
        stop = start + (end - start) * legato
        rings_until = max(end, min(piece.chord_at(start).end, start + 2))
        is_upstroke = count % 2 == 1

        if style == "power":
            pitches = _power_chord(chord)
        elif style == "pick":
            string = picking_order[count % 4] % len(pitches) if count % 4 else 0
            pitches = [pitches[string]]
            stop = rings_until
        elif style == "thumb":
            is_second_bass = count % 4 == 2
            if not is_upstroke:
                thumb = _alternate_bass(chord, pitches[0]) if alternates_bass and is_second_bass else pitches[0]
                thumb_stop = min(rings_until, end + (end - start))
                notes.append(Note(start, thumb_stop, thumb, velocity + 8, channel, program))
            pitches = [] if is_second_bass else pitches[1:]
        elif is_upstroke:  # it catches a few strings from the top, and never the bass
            from_the_top = pitches[1:][::-1]
            pitches = from_the_top[: rng.integers(3, 6)]

        stroke_velocity = velocity - 10 if is_upstroke else velocity
        for index, pitch in enumerate(pitches):
            delay = min(index * seconds_between_strings, (stop - start) / 2)
            notes.append(Note(start + delay, stop, pitch, stroke_velocity, channel, program))
    return notes
