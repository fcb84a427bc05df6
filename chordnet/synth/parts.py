"""Parts for a band, written from the chords: bass, accompaniment, melody and drums.

A ``swing`` is the delay of each off-beat eighth, in beats. A rhythm lists places in beats from the start of a bar.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.random import Generator

from chordnet.io.midi import DRUM_CHANNEL, Note
from chordnet.synth.instruments import (
    BASSES,
    CLOSED_HI_HAT,
    DRUM_KITS,
    KEYBOARDS,
    KICK,
    LEADS,
    PADS,
    PLUCKED,
    ROLAND_NOTES,
    SNARE,
    STRING_SECTIONS,
)
from chordnet.synth.piece import Piece, counted, pick, swing_delay
from chordnet.theory.chords import MAJOR_SCALE, Chord
from chordnet.theory.keys import Key

QUARTERS = (0, 1, 2, 3)
EIGHTHS = tuple(np.arange(8) / 2)
SIXTEENTHS = tuple(np.arange(16) / 4)
RHYTHMS = (
    (0,),
    (0, 2),
    QUARTERS,
    (0, 1.5, 3),
    (0, 1.5, 2, 3.5),
    (1, 3),
    (0.5, 1.5, 2.5, 3.5),
    EIGHTHS,
    (0, 1, 1.5, 2.5, 3, 3.5),
    (0, 0.75, 1.5, 2, 2.75, 3.5),
    (0, 1.5),
    (0, 1, 2.5, 3.5),
)
_BASS_RHYTHMS = (*RHYTHMS[:5], EIGHTHS, (0, 1.5, 2, 2.5, 3.5))
_KICK_RHYTHMS = RHYTHMS[1:5]

# For each style of accompaniment. With the empty rhythm, a chord is struck once and held.
_PROGRAMS_BY_STYLE = {"held": PADS, "repeated": KEYBOARDS + STRING_SECTIONS, "broken": PLUCKED}
_RHYTHMS_BY_STYLE = {"held": ((), (0,)), "repeated": RHYTHMS, "broken": (EIGHTHS, EIGHTHS, SIXTEENTHS, QUARTERS)}

TUNE_CENTRES = (55, 79)  # the range of the MIDI pitches about which tunes move
# The lengths in beats of the notes of a moderate, a slow and a quick tune.
_NOTE_LENGTHS = ((0.5, 0.5, 0.5, 1, 1, 1.5, 2), (1, 1, 2, 2, 3, 0.5), (0.25, 0.25, 0.5, 0.5, 0.5, 1))


def scale_notes(chord: Chord, key: Key) -> frozenset[int]:
    """The pitch classes of a key, bent to agree with a chord: a note from outside the key replaces its neighbours."""
    relative_major = key.tonic + 3 if key.minor else key.tonic
    scale = {(relative_major + step) % 12 for step in MAJOR_SCALE}
    foreign = chord.pitch_classes - scale
    clashing = {(pitch_class + step) % 12 for pitch_class in foreign for step in (-1, 1)}
    return chord.pitch_classes | (scale - clashing)


def nearest(pitch: float, classes: frozenset[int]) -> int:
    """The pitch nearest to ``pitch`` that has one of the pitch classes ``classes``. Of two, it is the lower."""
    candidates = (other for other in range(int(pitch) - 7, int(pitch) + 8) if other % 12 in classes)
    return min(candidates, key=lambda other: abs(other - pitch))


def at_or_above(low: int, pitch_class: int) -> int:
    """The lowest pitch from ``low`` upwards that has this pitch class."""
    return low + (pitch_class - low) % 12


def bass_note(chord: Chord, low: int) -> int:
    """The chord's bass note, in the octave from ``low`` upwards."""
    return at_or_above(low, chord.root + chord.bass)


def bass_line(rng: Generator, piece: Piece, swing: float) -> list[Note]:
    """A bass part on channel 0, which plays each chord's bass note first and may then move away from it."""
    style = pick(rng, ("root", "root", "root", "fifths", "fifths", "walk", "riff", "octaves"))
    rhythm = QUARTERS if style == "walk" else pick(rng, _BASS_RHYTHMS)
    low = int(rng.integers(28, 37))
    program = pick(rng, BASSES)
    legato = rng.uniform(0.6, 1.0)
    velocity = int(rng.integers(75, 120))
    approach_chance = rng.uniform(0, 0.6)
    key = piece.key

    notes = []
    for count, (start, end, chord, is_new) in counted(piece.strokes(rhythm, swing)):
        pitch = bass_note(chord, low)
        following = piece.chord_at(end).chord
        can_approach = not is_new and following != chord and end - start < 0.6
        in_root_position = chord.bass == 0

        if following and can_approach and rng.random() < approach_chance:
            pitch = bass_note(following, low) + pick(rng, (-1, -2, 2, -2))
        elif style == "octaves" and count % 2:
            pitch += 12
        elif style == "fifths" and count % 2 and in_root_position:
            fifth = pitch + 7 if pitch < 35 else pitch - 5
            pitch = nearest(fifth, chord.pitch_classes)
        elif count % 4 and in_root_position and (style == "walk" or (style == "riff" and rng.random() < 0.5)):
            classes = chord.pitch_classes if rng.random() < 0.65 else scale_notes(chord, key)
            pitch = nearest(pitch + rng.uniform(-3, 11), classes)

        notes.append(Note(start, start + (end - start) * legato, pitch, velocity, 0, program))
    return notes


def voicing(chord: Chord, low: int, *, spread: bool = False, rootless: bool = False) -> list[int]:
    """The chord's pitches in the octave from ``low`` upwards, sorted.

    ``spread`` lifts the second one by an octave. ``rootless`` leaves out the root of a chord of four notes or more.
    """
    intervals = set(chord.intervals)
    if 4 in intervals:
        intervals.discard(17)  # an eleventh clashes with the major third
    intervals = {interval % 12 for interval in intervals}
    if rootless and len(intervals) > 3:
        intervals.discard(0)

    pitches = sorted(at_or_above(low, chord.root + interval) for interval in intervals)
    if spread and len(pitches) > 1:
        pitches[1] += 12
    return sorted(pitches)


def accompaniment(rng: Generator, piece: Piece, channel: int, swing: float, *, with_bass: bool) -> list[Note]:
    """A part of held, repeated or broken chords. ``with_bass`` adds a left hand."""
    style = pick(rng, ("held", "repeated", "broken"))
    program = pick(rng, _PROGRAMS_BY_STYLE[style])
    low = int(rng.integers(48, 67))
    velocity = int(rng.integers(50, 105))
    legato = 1.0 if style == "held" else pick(rng, (0.4, 0.7, 0.95, 1.0))
    spread = rng.random() < 0.35
    rootless = not with_bass and rng.random() < 0.4
    broken_order = rng.permutation(4) if rng.random() < 0.5 else np.arange(4)
    lets_ring = rng.random() < 0.6
    rhythm = pick(rng, _RHYTHMS_BY_STYLE[style])

    notes = []
    for count, (start, end, chord, _) in counted(piece.strokes(rhythm, swing)):
        pitches = voicing(chord, low, spread=spread, rootless=rootless)
        chord_end = piece.chord_at(start).end
        stop = start + (end - start) * legato

        if style == "broken":
            two_octaves = pitches + [pitch + 12 for pitch in pitches]
            pitches = [two_octaves[broken_order[count % 4] % len(two_octaves)]]
            if lets_ring:
                stop = max(end, min(chord_end, start + 1.5))
        notes += [Note(start, stop, pitch, velocity, channel, program) for pitch in pitches]

        if with_bass and count % 4 == 0:
            left_hand = bass_note(chord, low - 19)
            notes.append(Note(start, max(end, chord_end), left_hand, velocity + 5, channel, program))
    return notes


def melody(rng: Generator, piece: Piece, channel: int, swing: float) -> list[Note]:
    """A tune in phrases that move mostly by step, with passing and held notes outside the chord."""
    key = piece.key
    centre = rng.uniform(*TUNE_CENTRES)
    program = pick(rng, LEADS)
    velocity = int(rng.integers(70, 120))
    consonance = rng.uniform(0.2, 0.7)
    lengths = pick(rng, _NOTE_LENGTHS)

    def time_of(place: float) -> float:
        return piece.time(place + swing_delay(place, swing))

    notes = []
    beat = 0.0
    pitch = centre
    while beat < len(piece.beats) - 2:
        length = pick(rng, lengths)
        start = time_of(beat)
        end = time_of(beat + length)

        if chord := piece.chord_at((start + end) / 2).chord:
            chord_tone_chance = consonance + 0.3 if length >= 1.5 else consonance
            classes = chord.pitch_classes if rng.random() < chord_tone_chance else scale_notes(chord, key)
            step = rng.normal(0.2 * (centre - pitch), 2.5)  # a random walk that is drawn back to the centre
            pitch = nearest(pitch + step, classes)
            is_chromatic = length < 1 and rng.random() < 0.04
            notes.append(Note(start, end, pitch - 1 if is_chromatic else pitch, velocity, channel, program))

        rest = pick(rng, (1, 2, 3, 4)) if rng.random() < 0.12 else 0
        beat += length + rest
    return notes


def _plain_beat(rng: Generator) -> list[Note]:
    """One bar of kick, snare and hi-hat, timed in beats."""
    kicks = [Note(beat, beat, KICK, 100) for beat in pick(rng, _KICK_RHYTHMS)]
    snares = [Note(beat, beat, SNARE, 100) for beat in (1, 3)]
    hi_hats = [Note(beat, beat, CLOSED_HI_HAT, 70) for beat in EIGHTHS]
    return kicks + snares + hi_hats


def drums(rng: Generator, piece: Piece, played: Sequence[Note] | None) -> list[Note]:
    """Loop the drum track ``played``, which is in 4/4 and timed in beats, over the piece. Without one, a plain beat."""
    played = played or _plain_beat(rng)
    loop_bars = max(1, round(max(note.start for note in played) / 4))
    loop_beats = 4 * loop_bars
    skipped_beats = 4 * int(rng.integers(loop_bars))
    kit = pick(rng, DRUM_KITS)
    gain = rng.uniform(0.8, 1.6)

    notes = []
    for loop_start in range(-skipped_beats, len(piece.beats), loop_beats):
        for note in played:
            place = loop_start + note.start
            if note.start < loop_beats and 0 <= place < len(piece.beats) - 1:
                start = piece.time(place)
                pitch = ROLAND_NOTES.get(note.pitch, note.pitch)
                notes.append(Note(start, start + 0.1, pitch, int(note.velocity * gain), DRUM_CHANNEL, kit))
    return notes


def humanised(rng: Generator, notes: Sequence[Note]) -> list[Note]:
    """The notes, each a few milliseconds early or late and a little louder or softer."""
    delays = rng.normal(0, 0.008, len(notes))
    unevenness = rng.uniform(2, 10)
    accents = rng.normal(0, unevenness, len(notes))
    return [
        note._replace(start=max(0.0, note.start + delay), velocity=int(np.clip(note.velocity + accent, 1, 127)))
        for note, delay, accent in zip(notes, delays, accents, strict=True)
    ]
