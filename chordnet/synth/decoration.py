"""Notes that players and singers add, and that labellers leave out of the chord's name."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.random import Generator

from chordnet.io.midi import DRUM_CHANNEL, Note
from chordnet.synth import parts
from chordnet.synth.piece import Piece, pick
from chordnet.theory.keys import Key, key_of_chords

# Above the tonic. Singers keep to these whatever the chord is.
_MAJOR_PENTATONIC, _MINOR_PENTATONIC = (0, 2, 4, 7, 9), (0, 3, 5, 7, 10)
_LOWEST_CHORD_NOTE = 50


def _key(piece: Piece) -> Key:
    return key_of_chords(piece.labels) or Key(0)


def pentatonic(rng: Generator, piece: Piece, tune: Sequence[Note]) -> list[Note]:
    """The tune, moved to the key's pentatonic scale. Over a major key the minor one gives the blue notes."""
    key = _key(piece)
    steps = _MINOR_PENTATONIC if key.minor or rng.random() < 0.3 else _MAJOR_PENTATONIC
    scale, share = frozenset((key.tonic + step) % 12 for step in steps), rng.uniform(0.6, 1)
    return [n._replace(pitch=parts.nearest(n.pitch, scale)) if rng.random() < share else n for n in tune]


def dwelling(rng: Generator, piece: Piece, tune: Sequence[Note]) -> list[Note]:
    """The tune, which over some chords stays on the seventh, the sixth or a suspension."""
    key, share, held, notes = _key(piece), rng.uniform(0.15, 0.5), {}, []
    for note in tune:
        chord, until = piece.chord_at((note.start + note.end) / 2)
        if chord and until not in held:
            tensions = {(chord.root + step) % 12 for step in pick(rng, ((10, 11), (10, 11), (10,), (9,), (2,), (5,)))}
            in_key = tensions & parts.scale_notes(chord, key) or tensions - {(chord.root + 11) % 12}
            held[until] = frozenset(in_key if rng.random() < share else ())
        stays = chord and held[until] and rng.random() < 0.7
        notes.append(note._replace(pitch=parts.nearest(note.pitch, held[until])) if stays else note)
    return notes


def harmony_line(rng: Generator, piece: Piece, tune: Sequence[Note]) -> list[Note]:
    """A second singer, a third or so from the tune."""
    key, distance, notes = _key(piece), pick(rng, (3.5, 3.5, 4.5, -3.5, -4.5)), []
    for note in tune:
        if chord := piece.chord_at((note.start + note.end) / 2)[0]:
            classes = chord.pitch_classes if note.pitch % 12 in chord.pitch_classes else parts.scale_notes(chord, key)
            notes.append(note._replace(pitch=parts.nearest(note.pitch + distance, classes)))
    return notes


def _pedal(rng: Generator, piece: Piece, channel: int) -> list[Note]:
    """The tonic or the fifth, held or repeated through every change."""
    pitch = 60 + (_key(piece).tonic + pick(rng, (0, 0, 7))) % 12 + 12 * int(rng.integers(2))
    is_held, velocity = rng.random() < 0.5, int(rng.integers(45, 85))
    program = pick(rng, parts.PADS if is_held else parts.PLUCKED)
    strokes = piece.strokes((0,) if is_held else pick(rng, parts.RHYTHMS[2:]))
    return [Note(start, end, pitch, velocity, channel, program) for start, end, _, _ in strokes]


def _ornamented(rng: Generator, piece: Piece) -> list[Note]:
    """One instrument leans on the fourth, second, sixth or seventh for a moment, late in a chord."""
    channels = sorted({n.channel for n in piece.notes if n.pitch >= _LOWEST_CHORD_NOTE} - {DRUM_CHANNEL})
    if not channels:
        return piece.notes
    channel, share, key = pick(rng, channels), rng.uniform(0.15, 0.45), _key(piece)
    # From a chord tone, to the notes that may take its place.
    tones, neighbours = pick(rng, (((3, 4), (5,)), ((3, 4), (2,)), ((7,), (9,)), ((0,), (10, 11)), ((0,), (2,))))
    notes = []
    for note in piece.notes:
        is_short = note.channel == channel and note.pitch >= _LOWEST_CHORD_NOTE and note.end - note.start < 0.7
        chord = piece.chord_at(note.start + 0.03)[0] if is_short and rng.random() < share else None
        if chord and chord == piece.chord_at(note.start - 0.25)[0] and (note.pitch - chord.root) % 12 in tones:
            classes = frozenset((chord.root + step) % 12 for step in neighbours) & parts.scale_notes(chord, key)
            note = note._replace(pitch=parts.nearest(note.pitch, classes)) if classes else note
        notes.append(note)
    return notes


def _entering_and_leaving(rng: Generator, piece: Piece) -> list[Note]:
    """One part rests for the first or the last stretch, as between a verse and a chorus."""
    channels = sorted({note.channel for note in piece.notes})
    if len(channels) < 4:
        return piece.notes
    channel, turn, rests_first = pick(rng, channels), pick(rng, piece.labels).start - 0.05, rng.random() < 0.6
    return [note for note in piece.notes if note.channel != channel or (note.start < turn) != rests_first]


def decorated(rng: Generator, piece: Piece) -> Piece:
    if len(piece.beats) < 8 or len(piece.labels) < 2:
        return piece
    if piece.sung and (kind := rng.random()) < 0.55:
        piece = replace(piece, sung=(pentatonic if kind < 0.3 else dwelling)(rng, piece, piece.sung))
    if rng.random() < 0.3:
        piece = replace(piece, notes=_ornamented(rng, piece))
    if rng.random() < 0.3:
        piece = replace(piece, notes=_entering_and_leaving(rng, piece))
    free = np.setdiff1d(np.arange(16), [DRUM_CHANNEL, *(note.channel for note in piece.notes)])
    if len(free) and rng.random() < 0.1:
        piece = replace(piece, notes=piece.notes + _pedal(rng, piece, int(free[0])))
    return piece
