"""Styles: each turns source material into one randomly arranged piece."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.random import Generator

from chordnet.io.labels import read_labels
from chordnet.io.midi import DRUM_CHANNEL, Note, read_midi
from chordnet.io.sheets import read_labels_or_sheet
from chordnet.synth import mma, parts, progressions, timing
from chordnet.synth.comping import comping_part
from chordnet.synth.drums import drum_part
from chordnet.synth.guitar import guitar_part
from chordnet.synth.material import Material
from chordnet.synth.piece import Piece, pick
from chordnet.theory import chords
from chordnet.theory.beats import beats_of_chords
from chordnet.theory.chords import NO_CHORD, UNKNOWN
from chordnet.theory.segments import Segment, excerpt
from chordnet.theory.vocabulary import QUALITIES


def _steady_starts(piece: Piece, seconds: float) -> list[float]:
    """The downbeats after which annotated beats go on for ``seconds`` without a pause or a jump in tempo."""
    intervals = np.diff(piece.beats)
    breaks = np.append(
        piece.beats[1:-1][np.abs(np.diff(np.log(intervals))) > 0.2], min(piece.beats[-1], piece.duration)
    )
    starts = piece.beats[piece.bar_starts].tolist()
    return [
        start for start in starts if not ((breaks > start) & (breaks < start + seconds)).any() and start < breaks[-1]
    ]


def _window(rng: Generator, piece: Piece, seconds: float) -> Piece:
    """About ``seconds`` of a piece, from the start of a bar to a beat."""
    starts = [s.start for s in piece.labels if s.end - s.start > 1 and s.start + seconds <= piece.duration]
    if piece.downbeat is not None:
        starts = _steady_starts(piece, seconds) or [float(piece.beats[0])]
    start = pick(rng, starts or [0.0])
    later = piece.beats[piece.beats > start + 1e-3]
    return piece.cut(start, float(later[np.abs(later - start - seconds).argmin()]))


def _shaped(rng: Generator, material: Material, piece: Piece, seconds: float) -> Piece:
    if not material.varied or len(piece.beats) < 2:
        return piece
    piece = timing.shaped(rng, piece)
    return piece.cut(0, float(piece.beats[np.abs(piece.beats[1:] - seconds).argmin() + 1]))


def _progression(rng: Generator, material: Material, seconds: float, jazz: float) -> Piece:
    stretch = float(np.exp(rng.normal(0, 0.15)))
    if material.chord_files and rng.random() < 0.9:
        labels = read_labels_or_sheet(path := pick(rng, material.chord_files))
        piece = _window(rng, progressions.annotated(labels, path) or progressions.quantised(labels), seconds / stretch)
        piece = replace(piece, labels=[s._replace(label=s.label.replace(UNKNOWN, NO_CHORD)) for s in piece.labels])
    else:
        piece = progressions.invented(rng, seconds / stretch)
    if rng.random() < jazz:
        piece = replace(piece, labels=progressions.enriched(rng, piece.labels))
    if material.varied and rng.random() < 0.2:
        piece = replace(piece, labels=progressions.with_rare_qualities(rng, piece.labels))
    if material.varied and rng.random() < 0.2:
        piece = progressions.with_bass_lines(rng, piece)
    return _shaped(rng, material, piece.changed(steps=int(rng.integers(12)), stretch=stretch), seconds)


def _drums(rng: Generator, material: Material, piece: Piece) -> list[Note]:
    return drum_part(rng, piece, material.drum_files) if material.varied else parts.drums(rng, piece, None)


def _swing(rng: Generator, material: Material) -> float:
    """For the chord parts alone. Varied pieces are swung as a whole, once they are arranged."""
    return 0.0 if material.varied else pick(rng, (0.0, 0.0, 0.0, 0.16))


def _with_melody(rng: Generator, piece: Piece, sung: float, played: float) -> Piece:
    free = min(set(range(16)) - {DRUM_CHANNEL} - {note.channel for note in piece.notes}, default=15)
    lead = parts.melody(rng, piece, free, 0.0) if rng.random() < played else []
    return replace(
        piece, notes=piece.notes + lead, sung=parts.melody(rng, piece, 0, 0.0) if rng.random() < sung else []
    )


def _as_timed(segments: list[Segment], labels: Path) -> Piece:
    guessed = Piece(segments, beats_of_chords(segments).times, has_pulse=False)
    return progressions.annotated(segments, labels) or guessed


def as_written(midi: Path, labels: Path) -> Piece:
    """A MIDI file and its labels, unchanged."""
    notes = read_midi(midi)
    segments = read_labels(labels, max((note.end for note in notes), default=None))
    return replace(_as_timed(segments, labels), notes=notes)


def band(rng: Generator, material: Material, seconds: float) -> Piece:
    """A MIDI song with new instruments, a bass line and drums. Its first channel is taken for the tune."""
    stretch = float(np.exp(rng.normal(-0.1, 0.15)))
    piece = _window(rng, as_written(*pick(rng, material.songs)), seconds / stretch)
    piece = piece.changed(steps=int(rng.integers(-6, 6)), stretch=stretch)
    channels = sorted({note.channel for note in piece.notes} - {DRUM_CHANNEL})
    alone, sing = rng.random() < 0.15, len(channels) > 1 and rng.random() < 0.65
    notes, sung = [], []
    for index, channel in enumerate(channels):
        part = [note for note in piece.notes if note.channel == channel]
        if index == 0 and sing:
            sung = part
            continue
        programs = parts.KEYBOARDS if channel == channels[-1] else parts.LEADS if index == 0 else parts.PLUCKED
        program, gain = 0 if alone else pick(rng, programs), rng.uniform(0.7, 1.15)
        notes += [n._replace(channel=1 + index % 5, program=program, velocity=int(n.velocity * gain)) for n in part]
    if not alone:
        notes += parts.bass_line(rng, piece, 0.0) if rng.random() < 0.85 else []
        notes += _drums(rng, material, piece) if rng.random() < 0.8 else []
        notes += parts.accompaniment(rng, piece, 6, 0.0, with_bass=False) if rng.random() < 0.4 else []
        notes += guitar_part(rng, piece, 7, 0.0, alone=False) if rng.random() < 0.35 else []
    return replace(piece, notes=notes, sung=sung)


def ensemble(rng: Generator, material: Material, seconds: float) -> Piece:
    """A progression played by parts of our own."""
    piece, swing = _progression(rng, material, seconds, jazz=0.05), _swing(rng, material)
    has_bass = rng.random() < 0.9
    notes = parts.bass_line(rng, piece, swing) if has_bass else []
    for channel in range(1, 1 + pick(rng, (1, 2, 2, 3))):
        if rng.random() < 0.4:
            notes += guitar_part(rng, piece, channel, swing, alone=False)
        else:
            notes += parts.accompaniment(rng, piece, channel, swing, with_bass=not has_bass)
    notes = parts.humanised(rng, notes) + (_drums(rng, material, piece) if rng.random() < 0.75 else [])
    return _with_melody(rng, replace(piece, notes=notes), sung=0.55, played=0.55)


def chords_as_written(rng: Generator, labels: Path) -> Piece:
    """A chord file at its own times, on a bass and one other instrument."""
    piece = _as_timed(read_labels_or_sheet(labels), labels)
    return replace(
        piece, notes=parts.bass_line(rng, piece, 0.0) + parts.accompaniment(rng, piece, 1, 0.0, with_bass=False)
    )


def groove(rng: Generator, material: Material, seconds: float) -> Piece:
    """A progression played by MMA."""
    piece = mma.accompany(rng, _progression(rng, material, seconds, jazz=0.05))
    return _with_melody(rng, piece, sung=0.6, played=0.4) if piece else ensemble(rng, material, seconds)


def guitar(rng: Generator, material: Material, seconds: float) -> Piece:
    piece = _progression(rng, material, seconds, jazz=0.4)
    notes = parts.humanised(rng, guitar_part(rng, piece, 0, _swing(rng, material), alone=True))
    return _with_melody(rng, replace(piece, notes=notes), sung=0.3, played=0.05)


def comping(rng: Generator, material: Material, seconds: float) -> Piece:
    """Loose playing, alone or over a rhythm section."""
    piece, swing = _progression(rng, material, seconds, jazz=0.6), _swing(rng, material)
    notes = comping_part(rng, piece, 1, swing)
    if rng.random() < 0.3:
        notes += parts.bass_line(rng, piece, swing) + _drums(rng, material, piece)
    return _with_melody(rng, replace(piece, notes=parts.humanised(rng, notes)), sung=0.2, played=0.15)


def solo(rng: Generator, material: Material, seconds: float) -> Piece:
    piece = _progression(rng, material, seconds, jazz=0.2)
    notes = parts.accompaniment(rng, piece, 0, _swing(rng, material), with_bass=rng.random() < 0.8)
    return _with_melody(rng, replace(piece, notes=parts.humanised(rng, notes)), sung=0.3, played=0.3)


def single(rng: Generator, material: Material, seconds: float) -> Piece:
    """One chord, struck once."""
    quality = pick(rng, QUALITIES["large"] + QUALITIES["sevenths"] + QUALITIES["majmin"] * 6)
    label, length = f"{pick(rng, chords.NOTE_NAMES)}:{quality}", min(seconds, rng.uniform(0.6, 3.0))
    piece, chord = Piece([Segment(0.0, length, label)], np.array([0.0, length]), has_pulse=False), chords.parse(label)
    assert chord is not None
    if rng.random() < 0.3:
        return replace(piece, notes=guitar_part(rng, piece, 0, 0.0, alone=True))
    root, program = 48 + (chord.root + 12 * int(rng.integers(2))), pick(rng, parts.KEYBOARDS + parts.PADS + (79, 73))
    pitches = parts.voicing(chord, root, spread=rng.random() < 0.3)
    if rng.random() < 0.5:
        pitches.append(root - 12)
    return replace(piece, notes=[Note(0.0, length, pitch, 90, 0, program) for pitch in pitches])


def no_chord(rng: Generator, material: Material, seconds: float) -> Piece:
    """Drums alone, or nothing: augmentation fills that with noise or speech."""
    piece = _shaped(rng, material, progressions.invented(rng, seconds * rng.uniform(0.1, 1)), seconds)
    notes = _drums(rng, material, piece) if rng.random() < 0.45 else []
    return replace(piece, labels=[Segment(0.0, piece.duration, NO_CHORD)], notes=notes, has_pulse=bool(notes))


def with_break(rng: Generator, piece: Piece, keep_singer: bool = False) -> Piece:
    """Let the pitched instruments rest for a while, with or without the drums."""
    start = pick(rng, [s.start for s in piece.labels])
    end, keep_drums = min(piece.duration, start + rng.uniform(2, 7)), rng.random() < 0.6

    def rest(notes: list[Note]) -> list[Note]:
        return [
            n._replace(end=min(n.end, start)) if n.start < start else n
            for n in notes
            if not start - 0.05 <= n.start < resume - 0.05 or (keep_drums and n.channel == DRUM_CHANNEL)
        ]

    resume = next((s.start for s in piece.labels if s.start >= end), piece.duration)
    released = min(start + 0.3, resume)
    labels = excerpt(piece.labels, 0, start) + [Segment(start, released, UNKNOWN), Segment(released, resume, NO_CHORD)]
    labels += [s for s in piece.labels if s.start >= resume]
    return replace(piece, labels=labels, notes=rest(piece.notes), sung=piece.sung if keep_singer else rest(piece.sung))


# Each style with its share of the clips.
STYLES: dict[str, tuple[Callable[[Generator, Material, float], Piece], float]] = {
    "band": (band, 0.19),
    "mma": (groove, 0.23),
    "ensemble": (ensemble, 0.2),
    "guitar": (guitar, 0.12),
    "solo": (solo, 0.05),
    "single": (single, 0.15),
    "none": (no_chord, 0.06),
    "comping": (comping, 0.25),
}
