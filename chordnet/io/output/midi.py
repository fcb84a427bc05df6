"""A result as a MIDI file, whose bars are the song's, so that it lines up in a sequencer."""

from __future__ import annotations

import itertools

import mido
import numpy as np

from chordnet.errors import UsageError, suggest
from chordnet.io.midi import TICKS_PER_QUARTER, Note, TempoMap, midi_bytes
from chordnet.io.output.bars import metre_of
from chordnet.io.output.results import Result
from chordnet.theory import chords
from chordnet.theory.beats import Beats
from chordnet.theory.metre import Metre
from chordnet.theory.symbols import to_symbol

# General MIDI programs, from 0.
INSTRUMENTS = {
    "piano": 0,
    "electric-piano": 4,
    "organ": 16,
    "accordion": 21,
    "nylon-guitar": 24,
    "guitar": 25,
    "electric-guitar": 27,
    "harp": 46,
    "strings": 48,
    "choir": 52,
    "pad": 89,
}
_LEAST_LEAD_IN = 0.05  # seconds; an earlier first beat is moved to the very start
_LOWEST_BASS = 36  # C2, as a MIDI note
_LOWEST_CHORD_TONE = 55  # G3
_VELOCITY = 80

_TimedMessage = tuple[float, mido.MetaMessage]  # with its time in seconds


def program_of(instrument: str) -> int:
    """The MIDI program, from 0, of a name in ``INSTRUMENTS`` or of a General MIDI number from 1 to 128."""
    if instrument.isdecimal() and 1 <= int(instrument) <= 128:
        return int(instrument) - 1
    if instrument not in INSTRUMENTS:
        names = ", ".join(INSTRUMENTS)
        raise UsageError(
            f"the instrument must be 1 to 128 or one of {names}, not {instrument!r}.{suggest(instrument, INSTRUMENTS)}"
        )
    return INSTRUMENTS[instrument]


def _from_time_zero(beats: Beats) -> Beats:
    """The beats, with more of them in the silence before the first, since a MIDI file begins on a beat."""
    assert beats.downbeat is not None
    first = beats.times[0]
    if first <= _LEAST_LEAD_IN:
        return Beats(np.append(0, beats.times[1:]), beats.downbeat)

    period = float(np.median(np.diff(beats.times)))
    count = max(1, round(first / period))
    lead_in = np.linspace(0, first, count, endpoint=False)
    return Beats(np.concatenate([lead_in, beats.times]), np.concatenate([np.zeros(count, bool), beats.downbeat]))


def _tempo_map(beats: Beats, metre: Metre) -> TempoMap:
    ticks_per_beat = TICKS_PER_QUARTER * 3 // 2 if metre.compound else TICKS_PER_QUARTER
    return TempoMap(beats.times, np.arange(len(beats.times)) * ticks_per_beat)


def _time_signatures(beats: Beats, metre: Metre) -> list[_TimedMessage]:
    """A message wherever the length of the bar changes.

    Before the first downbeat, usual bars are counted backwards, and what is left over is a short bar of its own.
    """
    assert beats.downbeat is not None
    bar_lines = np.flatnonzero(beats.downbeat).tolist() or [0]
    first_beats = sorted({0, *range(bar_lines[0], 0, -metre.beats), *bar_lines})

    messages = []
    last_metre = None
    for first, after in itertools.pairwise([*first_beats, first_beats[-1] + metre.beats]):
        own_metre = metre._replace(beats=after - first)
        if own_metre != last_metre:
            count, unit = own_metre.signature
            messages.append((beats.times[first], mido.MetaMessage("time_signature", numerator=count, denominator=unit)))
        last_metre = own_metre
    return messages


def _key_signatures(result: Result) -> list[_TimedMessage]:
    keys = [(span.start, result.key_of(span)) for span in result.local_keys] or [(0.0, result.key)]
    return [(time, mido.MetaMessage("key_signature", key=key.symbol)) for time, key in keys if key]


def _voicing(chord: chords.Chord) -> list[int]:
    """The MIDI notes of the bass, and of the chord in close position above it."""
    bass = _LOWEST_BASS + (chord.root + chord.bass) % 12
    tones = [_LOWEST_CHORD_TONE + (pitch_class - _LOWEST_CHORD_TONE) % 12 for pitch_class in chord.pitch_classes]
    return [bass, *tones]


def as_midi(result: Result, program: int = 0) -> bytes:
    """A MIDI file that plays each chord over its bass note, and has its name as a marker. Programs count from 0."""
    notes = []
    for segment in result.segments:
        if chord := chords.parse(segment.label):
            notes += [Note(segment.start, segment.end, pitch, _VELOCITY, program=program) for pitch in _voicing(chord)]

    tempo_map = None
    messages = []
    if result.beats:
        beats = _from_time_zero(result.beats)
        metre = metre_of(result)
        tempo_map = _tempo_map(beats, metre)
        messages += _time_signatures(beats, metre)
    messages += _key_signatures(result)

    markers = [(segment.start, to_symbol(segment.label)) for segment in result.segments]
    return midi_bytes(notes, markers, result.duration, tempo_map, messages)
