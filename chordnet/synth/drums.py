"""Drums that keep to a piece's bars: a played track of a like tempo and feel, or a written pattern."""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

import mido
import numpy as np
from numpy.random import Generator

from chordnet.io.midi import DRUM_CHANNEL, Note, notes_of
from chordnet.io.midi_file import first_beat_seconds, open_midi
from chordnet.synth.instruments import CRASH, DRUM_KITS, KICK, ROLAND_NOTES
from chordnet.synth.piece import Piece, pick

_BACKBEAT_DRUMS = (38, 38, 38, 40, 40, 37, 39, 54)  # snares, side stick, clap, tambourine
_TIMEKEEPERS = (42, 42, 42, 42, 44, 46, 51, 51, 54, 69, 70, 45)  # hi-hats, ride, tambourine, shakers, a tom
_FILL_DRUMS = (38, 45, 47, 48)  # snare, toms

# Places in beats: within a bar for the kick, and within a beat for the timekeeper.
_KICK_RHYTHMS: Sequence[tuple[float, ...]] = (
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
_SIXTEENTHS = (0, 0.25, 0.5, 0.75)
_THIRDS = (0, 0.25, 0.5)  # the swing of a compound metre takes these to the beat's thirds
_SUBDIVISIONS = ((0, 0.5), (0, 0.5), (0, 0.5), (0,), (0.5,), _SIXTEENTHS)

_LEAST_BARS = 4  # a shorter track is a fill
_MOST_TRIED = 80  # played tracks, for one piece
_EARLY = 0.12  # beats; a stroke that comes so little before a bar belongs to it


class DrumStroke(NamedTuple):
    """A stroke at a ``place`` in beats from the start of its bar. The ``pitch`` says which drum it is."""

    place: float
    pitch: int
    velocity: int


Bar = list[DrumStroke]


class Played(NamedTuple):
    """A played track, with its ``swing`` (in beats) taken out. ``tempo`` is in beats a minute."""

    tempo: float
    metre: int
    swing: float
    bars: list[Bar]


def _time_signature(midi: mido.MidiFile) -> tuple[int, int]:
    """The first that the file states, or else 4/4."""
    for track in midi.tracks:
        for message in track:
            if message.type == "time_signature":
                return message.numerator, message.denominator
    return 4, 4


def _swing_of(places: np.ndarray) -> float:
    """A triplet's swing if more strokes lie near a beat's last third than near its middle, and else none."""
    within_beat = places % 1
    straight = np.count_nonzero(np.abs(within_beat - 0.5) < 0.07)
    late = np.count_nonzero(np.abs(within_beat - 0.66) < 0.07)
    return 0.16 if late > straight else 0.0


@lru_cache(maxsize=4096)
def _read_played(path: Path) -> Played | None:
    """Cut a drum track into bars. The result is None for a fill, and for a metre that is not counted in quarters."""
    midi = open_midi(path)
    metre, unit = _time_signature(midi)
    notes = notes_of(midi)
    if unit != 4 or not notes:
        return None

    beat_seconds = first_beat_seconds(midi)
    places = np.array([note.start / beat_seconds for note in notes])
    bar_count = int(places.max() + 0.5) // metre
    if bar_count < _LEAST_BARS:
        return None

    swing = _swing_of(places)
    straightened = places // 1 + np.interp(places % 1, (0, 0.5 + swing, 1), (0, 0.5, 1))

    bars: list[Bar] = [[] for _ in range(bar_count)]
    for note, place in zip(notes, straightened.tolist(), strict=True):
        bar = int(place + _EARLY) // metre
        if bar < bar_count:
            pitch = ROLAND_NOTES.get(note.pitch, note.pitch)
            bars[bar].append(DrumStroke(place - bar * metre, pitch, note.velocity))
    return Played(60 / beat_seconds, metre, swing, bars)


def _played_bars(rng: Generator, piece: Piece, files: Sequence[Path]) -> list[Bar] | None:
    """The bars of a track that was played at about the piece's tempo, with its metre and feel, if one turns up."""
    for number in rng.permutation(len(files))[:_MOST_TRIED]:
        track = _read_played(files[number])
        if track is None or track.metre != piece.metre or bool(track.swing) != bool(piece.swing):
            continue
        if abs(np.log(track.tempo / piece.tempo)) < 0.12:
            first = 2 * int(rng.integers(len(track.bars) // 2))  # patterns are often two bars long
            return track.bars[first:] + track.bars[:first]
    return None


def _written_bar(rng: Generator, piece: Piece) -> Bar:
    """A kick, a back beat and a timekeeper, of which one may be left out."""
    waltz_backbeats = pick(rng, ((1, 2), (1, 2), (2,), (1,)))
    backbeats_by_metre: dict[int, tuple[int, ...]] = {2: (1,), 3: waltz_backbeats}
    backbeats = backbeats_by_metre.get(piece.metre, (1, 3))

    short_kick_rhythms: list[tuple[float, ...]] = [(0,), (0,), (0, piece.metre - 0.5)]
    kicks = pick(rng, _KICK_RHYTHMS if piece.metre > 3 else short_kick_rhythms)
    if piece.compound:
        kicks = tuple(place for place in kicks if place % 1 != 0.75)

    subdivision = _THIRDS if piece.compound else pick(rng, _SUBDIVISIONS)
    timekeeper = pick(rng, _TIMEKEEPERS)
    backbeat_drum = pick(rng, _BACKBEAT_DRUMS)
    accent = int(rng.integers(-12, 25))

    voices = [
        [DrumStroke(place, KICK, 105) for place in kicks],
        [DrumStroke(place, backbeat_drum, 100) for place in backbeats],
        [
            DrumStroke(beat + part, timekeeper, 62 + accent if part == 0 else 62)
            for beat in range(piece.metre)
            for part in subdivision
        ],
    ]
    if rng.random() < 0.25:
        del voices[rng.integers(3)]
    return [stroke for voice in voices for stroke in voice]


def _written_bars(rng: Generator, piece: Piece) -> list[Bar]:
    """Four bars of one pattern. Half of the time they begin with a crash and end in a fill."""
    bar = _written_bar(rng, piece)
    if rng.random() < 0.5:
        return [bar] * 4

    last_beat = piece.metre - 1
    subdivision = _THIRDS if piece.compound else _SIXTEENTHS
    fill = [DrumStroke(last_beat + part, pick(rng, _FILL_DRUMS), 85) for part in subdivision]
    first_bar = [*bar, DrumStroke(0, CRASH, 90)]
    last_bar = [stroke for stroke in bar if stroke.place < last_beat] + fill
    return [first_bar, bar, bar, last_bar]


def drum_part(rng: Generator, piece: Piece, files: Sequence[Path]) -> list[Note]:
    """Drums for every bar of the piece, from one of the MIDI drum tracks ``files`` or from a written pattern."""
    played = None
    if not piece.compound and rng.random() < 0.65:
        played = _played_bars(rng, piece, files)
    pattern = played or _written_bars(rng, piece)
    kit = pick(rng, DRUM_KITS)
    gain = rng.uniform(0.8, 1.5 if played else 1.2)

    notes = []
    for number, bar in enumerate(piece.bars):
        for stroke in pattern[number % len(pattern)]:
            beat = bar.first_beat + stroke.place
            if stroke.place < bar.length - _EARLY and -_EARLY <= beat < len(piece.beats) - 1:
                start = piece.time(beat)
                notes.append(Note(start, start + 0.1, stroke.pitch, int(stroke.velocity * gain), DRUM_CHANNEL, kit))
    return notes
