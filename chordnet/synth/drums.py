"""Drums that keep to a piece's bars: a played track of a like tempo and feel, or a written pattern."""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from chordnet.io.midi import DRUM_CHANNEL, Note, notes_of
from chordnet.io.midi_file import first_beat_seconds, open_midi
from chordnet.synth.parts import DRUM_KITS, ROLAND_NOTES
from chordnet.synth.piece import Piece, pick

_KICK, _CRASH = 36, 49
_BACKBEATS = (38, 38, 38, 40, 40, 37, 39, 54)  # snares, side stick, clap, tambourine
_TIMEKEEPERS = (42, 42, 42, 42, 44, 46, 51, 51, 54, 69, 70, 45)  # hi-hats, ride, tambourine, shakers, a tom
_KICKS: Sequence[tuple[float, ...]] = (
    (0, 2),
    (0, 2),
    (0, 2, 2.5),
    (0, 1.5, 2),
    (0, 2.5),
    (0, 1, 2, 3),
    (0,),
    (0, 1.5, 2, 3.5),
    (0, 0.75, 2.5),
    (0, 1.75, 2.5),
)
_LEAST_BARS = 4  # a shorter track is a fill
Bar = list[tuple[float, int, int]]  # place in beats, note, velocity


class Played(NamedTuple):
    """A played track, with its ``swing`` taken out."""

    tempo: float
    metre: int
    swing: float
    bars: list[Bar]


@lru_cache(maxsize=4096)
def _played(path: Path) -> Played | None:
    """None for a fill, and for a metre that is not counted in quarters."""
    midi = open_midi(path)
    stated = (x for track in midi.tracks for x in track if x.type == "time_signature")
    metre, unit = next(((x.numerator, x.denominator) for x in stated), (4, 4))
    beat, notes = first_beat_seconds(midi), notes_of(midi)
    places = np.array([note.start / beat for note in notes])
    if unit != 4 or not notes or (count := int(places.max() + 0.5) // metre) < _LEAST_BARS:
        return None
    straight, late = (np.count_nonzero(np.abs(places % 1 - centre) < 0.07) for centre in (0.5, 0.66))
    swing = 0.16 if late > straight else 0.0
    places = places // 1 + np.interp(places % 1, (0, 0.5 + swing, 1), (0, 0.5, 1))
    bars: list[Bar] = [[] for _ in range(count)]
    for note, place in zip(notes, places.tolist(), strict=True):
        if (bar := int(place + 0.12) // metre) < count:  # a stroke that comes early belongs to the next bar
            bars[bar].append((place - bar * metre, ROLAND_NOTES.get(note.pitch, note.pitch), note.velocity))
    return Played(60 / beat, metre, swing, bars)


def _written(rng: Generator, piece: Piece) -> list[Bar]:
    """Four bars, of which the last may end in a fill."""
    by_metre: dict[int, tuple[int, ...]] = {2: (1,), 3: pick(rng, ((1, 2), (1, 2), (2,), (1,)))}
    backbeats = by_metre.get(piece.metre, (1, 3))
    short_bars: list[tuple[float, ...]] = [(0,), (0,), (0, piece.metre - 0.5)]
    kicks = pick(rng, _KICKS if piece.metre > 3 else short_bars)
    parts = (
        (0, 0.25, 0.5)
        if piece.compound
        else pick(rng, ((0, 0.5), (0, 0.5), (0, 0.5), (0,), (0.5,), (0, 0.25, 0.5, 0.75)))
    )
    keeper, snare, lean = pick(rng, _TIMEKEEPERS), pick(rng, _BACKBEATS), int(rng.integers(-12, 25))
    voices: list[Bar] = [
        [(place, _KICK, 105) for place in kicks if not (piece.compound and place % 1 == 0.75)],
        [(place, snare, 100) for place in backbeats],
        [(beat + part, keeper, 62 + lean * (part == 0)) for beat in range(piece.metre) for part in parts],
    ]
    if rng.random() < 0.25:
        del voices[rng.integers(3)]
    bar = [stroke for voice in voices for stroke in voice]
    if rng.random() < 0.5:
        return [bar] * 4
    fill = [
        (piece.metre - 1 + part, pick(rng, (38, 45, 47, 48)), 85) for part in (0, 0.25, 0.5, 0.75)[: 4 - piece.compound]
    ]
    return [[*bar, (0, _CRASH, 90)], bar, bar, [stroke for stroke in bar if stroke[0] < piece.metre - 1] + fill]


def _suiting(rng: Generator, piece: Piece, files: Sequence[Path]) -> list[Bar] | None:
    """Among a few tracks, one that was played at about the piece's tempo, with its metre and feel."""
    for number in rng.permutation(len(files))[:80]:
        track = _played(files[number])
        if track is None or track.metre != piece.metre or bool(track.swing) != bool(piece.swing):
            continue
        if abs(np.log(track.tempo / piece.tempo)) < 0.12:
            first = 2 * int(rng.integers(len(track.bars) // 2))
            return track.bars[first:] + track.bars[:first]
    return None


def drum_part(rng: Generator, piece: Piece, files: Sequence[Path]) -> list[Note]:
    played = _suiting(rng, piece, files) if not piece.compound and rng.random() < 0.65 else None
    bars, kit, gain = played or _written(rng, piece), pick(rng, DRUM_KITS), rng.uniform(0.8, 1.5 if played else 1.2)
    notes = []
    for number, (first, length) in enumerate(piece.bars):
        for place, pitch, velocity in bars[number % len(bars)]:
            if place < length - 0.12 and -0.12 <= first + place < len(piece.beats) - 1:
                start = piece.time(first + place)
                notes.append(Note(start, start + 0.1, pitch, int(velocity * gain), DRUM_CHANNEL, kit))
    return notes
