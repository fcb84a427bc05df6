"""Drawing the chords of a clip: an excerpt of a source or an invented progression, varied at random."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.random import Generator

from chordnet.io.sheets import read_labels_or_sheet
from chordnet.synth import progressions, timing
from chordnet.synth.material import Material
from chordnet.synth.piece import Piece, pick
from chordnet.theory.chords import NO_CHORD, UNKNOWN

_TEMPO_JUMP = 0.2  # the logarithm of the ratio of two beats' lengths


def _steady_starts(piece: Piece, seconds: float) -> list[float]:
    """The downbeats after which annotated beats go on for ``seconds`` without a pause or a jump in tempo."""
    log_lengths = np.log(np.diff(piece.beats))
    jumps = piece.beats[1:-1][np.abs(np.diff(log_lengths)) > _TEMPO_JUMP]
    end = min(piece.beats[-1], piece.duration)
    breaks = np.append(jumps, end)

    def is_steady(start: float) -> bool:
        return start < end and not ((breaks > start) & (breaks < start + seconds)).any()

    return [start for start in piece.beats[piece.bar_starts].tolist() if is_steady(start)]


def _long_chord_starts(piece: Piece, seconds: float) -> list[float]:
    """Where bars are not known, a chord of more than a second is taken to begin one."""
    long_chords = [segment for segment in piece.labels if segment.end - segment.start > 1]
    return [segment.start for segment in long_chords if segment.start + seconds <= piece.duration]


def draw_excerpt(rng: Generator, piece: Piece, seconds: float) -> Piece:
    """About ``seconds`` of a piece, from the start of a bar to a beat."""
    if piece.downbeat is None:
        starts = _long_chord_starts(piece, seconds) or [0.0]
    else:
        starts = _steady_starts(piece, seconds) or [float(piece.beats[0])]
    start = pick(rng, starts)

    later_beats = piece.beats[piece.beats > start + 1e-3]
    end = float(later_beats[np.abs(later_beats - start - seconds).argmin()])
    return piece.cut(start, end)


def with_varied_timing(rng: Generator, material: Material, piece: Piece, seconds: float) -> Piece:
    """If the material is ``varied``, draw the piece's metre and feel, and end it at the beat nearest to ``seconds``."""
    if not material.varied or len(piece.beats) < 2:
        return piece
    piece = timing.shaped(rng, piece)
    later_beats = piece.beats[1:]
    end = float(later_beats[np.abs(later_beats - seconds).argmin()])
    return piece.cut(0, end)


def _chords_alone(path: Path) -> Piece:
    labels = read_labels_or_sheet(path)
    return progressions.annotated(labels, path) or progressions.quantised(labels)


def _from_chord_file(rng: Generator, material: Material, seconds: float) -> Piece:
    path = pick(rng, material.chord_files)
    whole = progressions.with_written_tune(path) or _chords_alone(path)
    piece = draw_excerpt(rng, whole, seconds)

    # Nothing is played for an unknown chord, so in the clip it is no chord.
    labels = [segment._replace(label=NO_CHORD) if segment.label == UNKNOWN else segment for segment in piece.labels]
    return replace(piece, labels=labels)


def draw_progression(rng: Generator, material: Material, seconds: float, jazz_chance: float) -> Piece:
    """About ``seconds`` of chords and beats in a random key and tempo, with no notes yet but a score's tune.

    ``jazz_chance`` is the chance that the chords get sixths, sevenths and ninths.
    """
    stretch = float(np.exp(rng.normal(0, 0.15)))
    if material.chord_files and rng.random() < 0.9:
        piece = _from_chord_file(rng, material, seconds / stretch)
    else:
        piece = progressions.invented(rng, seconds / stretch)

    if rng.random() < jazz_chance:
        piece = replace(piece, labels=progressions.enriched(rng, piece.labels))
    if material.varied and not piece.sung and rng.random() < 0.2:  # they would clash with a written tune
        piece = replace(piece, labels=progressions.with_rare_qualities(rng, piece.labels))
    if material.varied and rng.random() < 0.2:
        piece = progressions.with_bass_lines(rng, piece)

    piece = piece.changed(steps=int(rng.integers(12)), stretch=stretch)
    return with_varied_timing(rng, material, piece, seconds)
