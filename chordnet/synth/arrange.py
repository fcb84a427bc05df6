"""Styles: each turns source material into one randomly arranged piece of about ``seconds``."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from chordnet.io.labels import read_labels
from chordnet.io.midi import DRUM_CHANNEL, Note, read_midi
from chordnet.io.sheets import read_labels_or_sheet
from chordnet.synth import instruments, mma, parts, progressions
from chordnet.synth.comping import comping_part
from chordnet.synth.drums import drum_part
from chordnet.synth.excerpts import draw_excerpt, draw_progression, with_varied_timing
from chordnet.synth.guitar import guitar_part
from chordnet.synth.material import Material
from chordnet.synth.piece import Piece, pick
from chordnet.theory import chords
from chordnet.theory.beats import beats_of_chords
from chordnet.theory.chords import NO_CHORD, UNKNOWN
from chordnet.theory.segments import Segment, excerpt
from chordnet.theory.vocabulary import QUALITIES

_OWN_TUNE_SUNG = 0.7  # the chance that a score's tune is sung, and not played
_SINGLE_QUALITIES = QUALITIES["large"] + QUALITIES["sevenths"] + QUALITIES["majmin"] * 6
_SINGLE_PROGRAMS = (*instruments.KEYBOARDS, *instruments.PADS, instruments.OCARINA, instruments.FLUTE)


def _drums(rng: Generator, material: Material, piece: Piece) -> list[Note]:
    if material.varied:
        return drum_part(rng, piece, material.drum_files)
    return parts.drums(rng, piece, played=None)


def _swing(rng: Generator, material: Material) -> float:
    """Draw a swing, in beats, for the chord parts alone. Varied pieces are swung as a whole, once they are arranged."""
    return 0.0 if material.varied else pick(rng, (0.0, 0.0, 0.0, 0.16))


def _with_own_tune(rng: Generator, piece: Piece, channel: int) -> Piece:
    """Have a score's tune sung or played, in a random octave."""
    centre = np.median([note.pitch for note in piece.sung])
    octaves = round((rng.uniform(*parts.TUNE_CENTRES) - centre) / 12)
    tune = [note._replace(pitch=note.pitch + 12 * octaves) for note in piece.sung if note.end > note.start]
    tune = parts.humanised(rng, tune)
    if rng.random() < _OWN_TUNE_SUNG:
        return replace(piece, sung=tune)

    program = pick(rng, instruments.LEADS)
    played = [note._replace(channel=channel, program=program) for note in tune]
    return replace(piece, notes=piece.notes + played, sung=[])


def _with_melody(rng: Generator, piece: Piece, *, sung_chance: float, played_chance: float) -> Piece:
    """Unless the piece has a tune of its own, perhaps invent one for an instrument, and another for the singer."""
    channel = min(piece.free_channels, default=15)
    if piece.sung:
        return _with_own_tune(rng, piece, channel)

    played = parts.melody(rng, piece, channel, swing=0.0) if rng.random() < played_chance else []
    sung = parts.melody(rng, piece, channel=0, swing=0.0) if rng.random() < sung_chance else []
    return replace(piece, notes=piece.notes + played, sung=sung)


def _at_own_times(segments: list[Segment], labels: Path) -> Piece:
    """The chords with the beats of the file beside ``labels``, or else with beats that are guessed from the changes."""
    piece = progressions.annotated(segments, labels)
    return piece or Piece(segments, beats_of_chords(segments).times, has_pulse=False)


def as_written(midi: Path, labels: Path) -> Piece:
    """A MIDI file and its labels, unchanged."""
    notes = read_midi(midi)
    duration = max((note.end for note in notes), default=None)
    piece = _at_own_times(read_labels(labels, duration), labels)
    return replace(piece, notes=notes)


def chords_as_written(rng: Generator, labels: Path) -> Piece:
    """A chord file at its own times, on a bass and one other instrument."""
    piece = _at_own_times(read_labels_or_sheet(labels), labels)
    bass = parts.bass_line(rng, piece, swing=0.0)
    upper = parts.accompaniment(rng, piece, channel=1, swing=0.0, with_bass=False)
    return replace(piece, notes=bass + upper)


def _programs_for(index: int, part_count: int) -> tuple[int, ...]:
    """A song's last part is taken for its accompaniment, and its first for its tune."""
    if index == part_count - 1:
        return instruments.KEYBOARDS
    return instruments.LEADS if index == 0 else instruments.PLUCKED


def _backing(rng: Generator, material: Material, piece: Piece) -> list[Note]:
    """Some of a bass, drums, a keyboard and a guitar, on channels that ``band`` leaves free."""
    notes = []
    if rng.random() < 0.85:
        notes += parts.bass_line(rng, piece, swing=0.0)
    if rng.random() < 0.8:
        notes += _drums(rng, material, piece)
    if rng.random() < 0.4:
        notes += parts.accompaniment(rng, piece, channel=6, swing=0.0, with_bass=False)
    if rng.random() < 0.35:
        notes += guitar_part(rng, piece, channel=7, swing=0.0, alone=False)
    return notes


def band(rng: Generator, material: Material, seconds: float) -> Piece:
    """A MIDI song with new instruments, a bass line and drums. Its first channel is taken for the tune."""
    stretch = float(np.exp(rng.normal(-0.1, 0.15)))
    midi, labels = pick(rng, material.songs)
    piece = draw_excerpt(rng, as_written(midi, labels), seconds / stretch)
    piece = piece.changed(steps=int(rng.integers(-6, 6)), stretch=stretch)

    channels = sorted({note.channel for note in piece.notes} - {DRUM_CHANNEL})
    is_piano_alone = rng.random() < 0.15
    is_sung = len(channels) > 1 and rng.random() < 0.65

    notes = []
    sung = []
    for index, channel in enumerate(channels):
        part = [note for note in piece.notes if note.channel == channel]
        if index == 0 and is_sung:
            sung = part
            continue
        program = instruments.PIANO if is_piano_alone else pick(rng, _programs_for(index, len(channels)))
        gain = rng.uniform(0.7, 1.15)
        for note in part:
            notes.append(note._replace(channel=1 + index % 5, program=program, velocity=int(note.velocity * gain)))

    if not is_piano_alone:
        notes += _backing(rng, material, piece)
    return replace(piece, notes=notes, sung=sung)


def ensemble(rng: Generator, material: Material, seconds: float) -> Piece:
    """A progression on one to three guitars and keyboards, mostly with a bass and drums."""
    piece = draw_progression(rng, material, seconds, jazz_chance=0.05)
    swing = _swing(rng, material)
    has_bass = rng.random() < 0.9
    notes = parts.bass_line(rng, piece, swing) if has_bass else []

    players = pick(rng, (1, 2, 2, 3))
    for channel in range(1, 1 + players):
        if rng.random() < 0.4:
            notes += guitar_part(rng, piece, channel, swing, alone=False)
        else:
            notes += parts.accompaniment(rng, piece, channel, swing, with_bass=not has_bass)
    notes = parts.humanised(rng, notes)

    if rng.random() < 0.75:
        notes += _drums(rng, material, piece)
    return _with_melody(rng, replace(piece, notes=notes), sung_chance=0.55, played_chance=0.55)


def groove(rng: Generator, material: Material, seconds: float) -> Piece:
    """A progression played by MMA. Where MMA has no groove that fits, the result is an ``ensemble``."""
    piece = mma.accompany(rng, draw_progression(rng, material, seconds, jazz_chance=0.05))
    if piece is None:
        return ensemble(rng, material, seconds)
    return _with_melody(rng, piece, sung_chance=0.6, played_chance=0.4)


def guitar(rng: Generator, material: Material, seconds: float) -> Piece:
    """A progression on one guitar, sometimes with a singer."""
    piece = draw_progression(rng, material, seconds, jazz_chance=0.4)
    swing = _swing(rng, material)
    notes = guitar_part(rng, piece, channel=0, swing=swing, alone=True)
    piece = replace(piece, notes=parts.humanised(rng, notes))
    return _with_melody(rng, piece, sung_chance=0.3, played_chance=0.05)


def comping(rng: Generator, material: Material, seconds: float) -> Piece:
    """A progression played loosely, alone or over a rhythm section."""
    piece = draw_progression(rng, material, seconds, jazz_chance=0.6)
    swing = _swing(rng, material)
    notes = comping_part(rng, piece, channel=1, swing=swing)
    if rng.random() < 0.3:
        notes += parts.bass_line(rng, piece, swing)
        notes += _drums(rng, material, piece)
    piece = replace(piece, notes=parts.humanised(rng, notes))
    return _with_melody(rng, piece, sung_chance=0.2, played_chance=0.15)


def solo(rng: Generator, material: Material, seconds: float) -> Piece:
    """A progression on one keyboard, pad or plucked instrument, sometimes with a tune."""
    piece = draw_progression(rng, material, seconds, jazz_chance=0.2)
    swing = _swing(rng, material)
    with_bass = rng.random() < 0.8
    notes = parts.accompaniment(rng, piece, channel=0, swing=swing, with_bass=with_bass)
    piece = replace(piece, notes=parts.humanised(rng, notes))
    return _with_melody(rng, piece, sung_chance=0.3, played_chance=0.3)


def single(rng: Generator, material: Material, seconds: float) -> Piece:
    """One chord of at most three seconds."""
    quality = pick(rng, _SINGLE_QUALITIES)
    label = f"{pick(rng, chords.NOTE_NAMES)}:{quality}"
    length = min(seconds, rng.uniform(0.6, 3.0))
    piece = Piece([Segment(0.0, length, label)], np.array([0.0, length]), has_pulse=False)
    if rng.random() < 0.3:
        return replace(piece, notes=guitar_part(rng, piece, channel=0, swing=0.0, alone=True))

    chord = chords.parse(label)
    assert chord is not None
    root = chord.root + pick(rng, (48, 60))
    program = pick(rng, _SINGLE_PROGRAMS)
    pitches = parts.voicing(chord, root, spread=rng.random() < 0.3)
    if rng.random() < 0.5:
        pitches.append(root - 12)
    return replace(piece, notes=[Note(0.0, length, pitch, 90, 0, program) for pitch in pitches])


def no_chord(rng: Generator, material: Material, seconds: float) -> Piece:
    """Drums alone, or no notes at all, which ``production.augment`` turns into noise, speech or silence."""
    piece = progressions.invented(rng, seconds * rng.uniform(0.1, 1))
    piece = with_varied_timing(rng, material, piece, seconds)
    notes = _drums(rng, material, piece) if rng.random() < 0.45 else []
    return replace(piece, labels=[Segment(0.0, piece.duration, NO_CHORD)], notes=notes, has_pulse=bool(notes))


def with_break(rng: Generator, piece: Piece, keep_singer: bool = False) -> Piece:
    """Let the pitched instruments rest from one change of chord to a later one, with or without the drums."""
    changes = [segment.start for segment in piece.labels]
    start = pick(rng, changes)
    earliest_end = min(piece.duration, start + rng.uniform(2, 7))
    end = next((change for change in changes if change >= earliest_end), piece.duration)
    keep_drums = rng.random() < 0.6

    def resting(notes: list[Note]) -> list[Note]:
        kept = []
        for note in notes:
            is_in_break = start - 0.05 <= note.start < end - 0.05
            if not is_in_break or (keep_drums and note.channel == DRUM_CHANNEL):
                kept.append(note._replace(end=min(note.end, start)) if note.start < start else note)
        return kept

    died_away = min(start + 0.3, end)  # until then the last chord may still be heard
    labels = [
        *excerpt(piece.labels, 0, start),
        Segment(start, died_away, UNKNOWN),
        Segment(died_away, end, NO_CHORD),
        *(segment for segment in piece.labels if segment.start >= end),
    ]
    sung = piece.sung if keep_singer else resting(piece.sung)
    return replace(piece, labels=labels, notes=resting(piece.notes), sung=sung)


class Style(NamedTuple):
    """A function that arranges a piece, and its share of the clips. The shares of the styles in use are normalised."""

    arrange: Callable[[Generator, Material, float], Piece]
    share: float


STYLES = {
    "band": Style(band, 0.19),
    "mma": Style(groove, 0.23),
    "ensemble": Style(ensemble, 0.2),
    "guitar": Style(guitar, 0.12),
    "solo": Style(solo, 0.05),
    "single": Style(single, 0.15),
    "none": Style(no_chord, 0.06),
    "comping": Style(comping, 0.25),
}
