"""Notes that players and singers add, and that labellers leave out of the chord's name."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from numpy.random import Generator

from chordnet.io.midi import DRUM_CHANNEL, Note
from chordnet.synth import instruments, parts
from chordnet.synth.piece import HeldChord, Piece, pick
from chordnet.theory.chords import Chord
from chordnet.theory.keys import Key

# In semitones above the tonic. Singers keep to these whatever the chord is.
_MAJOR_PENTATONIC = (0, 2, 4, 7, 9)
_MINOR_PENTATONIC = (0, 3, 5, 7, 10)

# In semitones above the root: either seventh, the minor seventh, the sixth, the second and the fourth.
_TENSIONS = ((10, 11), (10, 11), (10,), (9,), (2,), (5,))

# In semitones above the root: chord tones, and the notes that may take their place.
_ORNAMENTS = (
    ((3, 4), (5,)),
    ((3, 4), (2,)),
    ((7,), (9,)),
    ((0,), (10, 11)),
    ((0,), (2,)),
)
_LOWEST_CHORD_NOTE = 50  # lower ones are the bass


def _chord_under(piece: Piece, note: Note) -> HeldChord:
    return piece.chord_at((note.start + note.end) / 2)


def _above_root(chord: Chord, intervals: Sequence[int]) -> frozenset[int]:
    return frozenset((chord.root + interval) % 12 for interval in intervals)


def _moved_to(note: Note, classes: frozenset[int]) -> Note:
    return note._replace(pitch=parts.nearest(note.pitch, classes))


def pentatonic(rng: Generator, piece: Piece, tune: Sequence[Note]) -> list[Note]:
    """The tune, mostly moved to the key's pentatonic scale. Over a major key the minor one gives the blue notes."""
    key = piece.key
    steps = _MINOR_PENTATONIC if key.minor or rng.random() < 0.3 else _MAJOR_PENTATONIC
    scale = frozenset((key.tonic + step) % 12 for step in steps)
    share = rng.uniform(0.6, 1)
    return [_moved_to(note, scale) if rng.random() < share else note for note in tune]


def _tension(rng: Generator, chord: Chord, key: Key) -> frozenset[int]:
    """Draw the pitch classes of a tension. It is in the key if it can be, and never a major seventh from outside."""
    classes = _above_root(chord, pick(rng, _TENSIONS))
    in_key = classes & parts.scale_notes(chord, key)
    return in_key or classes - _above_root(chord, [11])


def dwelling(rng: Generator, piece: Piece, tune: Sequence[Note]) -> list[Note]:
    """The tune, which over some chords stays on the seventh, the sixth or a suspension."""
    key = piece.key
    share = rng.uniform(0.15, 0.5)

    tension_by_end: dict[float, frozenset[int]] = {}  # for each chord, known by its end; empty if there is none
    notes = []
    for note in tune:
        chord, end = _chord_under(piece, note)
        if chord and end not in tension_by_end:
            tension = _tension(rng, chord, key)
            tension_by_end[end] = tension if rng.random() < share else frozenset()

        stays = chord and tension_by_end[end] and rng.random() < 0.7
        notes.append(_moved_to(note, tension_by_end[end]) if stays else note)
    return notes


def harmony_line(rng: Generator, piece: Piece, tune: Sequence[Note]) -> list[Note]:
    """The notes of a second singer, a third or so from the tune. They are chord tones wherever the tune's are."""
    key = piece.key
    semitones = pick(rng, (3.5, 3.5, 4.5, -3.5, -4.5))

    notes = []
    for note in tune:
        if chord := _chord_under(piece, note).chord:
            is_chord_tone = note.pitch % 12 in chord.pitch_classes
            classes = chord.pitch_classes if is_chord_tone else parts.scale_notes(chord, key)
            notes.append(note._replace(pitch=parts.nearest(note.pitch + semitones, classes)))
    return notes


def _pedal(rng: Generator, piece: Piece, channel: int) -> list[Note]:
    """The tonic or the fifth, held or repeated through every change."""
    pitch_class = (piece.key.tonic + pick(rng, (0, 0, 7))) % 12
    pitch = pitch_class + pick(rng, (60, 72))
    is_held = rng.random() < 0.5
    velocity = int(rng.integers(45, 85))
    program = pick(rng, instruments.PADS if is_held else instruments.PLUCKED)
    rhythm = (0,) if is_held else pick(rng, parts.RHYTHMS[2:])
    return [Note(stroke.start, stroke.end, pitch, velocity, channel, program) for stroke in piece.strokes(rhythm)]


def _ornamented(rng: Generator, piece: Piece) -> list[Note]:
    """One instrument leans on the fourth, second, sixth or seventh for a moment, late in a chord."""
    channels = sorted({note.channel for note in piece.notes if note.pitch >= _LOWEST_CHORD_NOTE} - {DRUM_CHANNEL})
    if not channels:
        return piece.notes
    channel = pick(rng, channels)
    share = rng.uniform(0.15, 0.45)
    tones, neighbours = pick(rng, _ORNAMENTS)
    key = piece.key

    def ornament(note: Note) -> Note:
        chord = piece.chord_at(note.start + 0.03).chord
        is_late_in_chord = chord == piece.chord_at(note.start - 0.25).chord
        if not chord or not is_late_in_chord or note.pitch % 12 not in _above_root(chord, tones):
            return note
        classes = _above_root(chord, neighbours) & parts.scale_notes(chord, key)
        return _moved_to(note, classes) if classes else note

    notes = []
    for note in piece.notes:
        is_candidate = note.channel == channel and note.pitch >= _LOWEST_CHORD_NOTE and note.end - note.start < 0.7
        notes.append(ornament(note) if is_candidate and rng.random() < share else note)
    return notes


def _entering_and_leaving(rng: Generator, piece: Piece) -> list[Note]:
    """One part rests for the first or the last stretch, as between a verse and a chorus."""
    channels = sorted({note.channel for note in piece.notes})
    if len(channels) < 4:
        return piece.notes
    channel = pick(rng, channels)
    turn = pick(rng, piece.labels).start - 0.05
    rests_first = rng.random() < 0.6

    def is_resting(note: Note) -> bool:
        return note.start < turn if rests_first else note.start >= turn

    return [note for note in piece.notes if not (note.channel == channel and is_resting(note))]


def decorated(rng: Generator, piece: Piece) -> Piece:
    """The piece with some of these decorations, drawn at random. Its labels stay as they are."""
    if len(piece.beats) < 8 or len(piece.labels) < 2:
        return piece

    if piece.sung:
        draw = rng.random()
        if draw < 0.3:
            piece = replace(piece, sung=pentatonic(rng, piece, piece.sung))
        elif draw < 0.55:
            piece = replace(piece, sung=dwelling(rng, piece, piece.sung))
    if rng.random() < 0.3:
        piece = replace(piece, notes=_ornamented(rng, piece))
    if rng.random() < 0.3:
        piece = replace(piece, notes=_entering_and_leaving(rng, piece))
    if piece.free_channels and rng.random() < 0.1:
        piece = replace(piece, notes=piece.notes + _pedal(rng, piece, min(piece.free_channels)))
    return piece
