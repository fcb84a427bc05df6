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
_LEAST_LEAD_IN = 0.05  # seconds


def program_of(instrument: str) -> int:
    """From a name, or a General MIDI number from 1 to 128."""
    if instrument.isdecimal() and 1 <= int(instrument) <= 128:
        return int(instrument) - 1
    if instrument not in INSTRUMENTS:
        names = ", ".join(INSTRUMENTS)
        raise UsageError(
            f"the instrument must be 1 to 128 or one of {names}, not {instrument!r}.{suggest(instrument, INSTRUMENTS)}"
        )
    return INSTRUMENTS[instrument]


def _tempo_map(result: Result) -> tuple[TempoMap, list[tuple[float, mido.MetaMessage]]]:
    """With its time signatures. What comes before the first downbeat is a bar of its own."""
    assert result.beats is not None and result.beats.downbeat is not None
    times, downbeat, metre = result.beats.times, result.beats.downbeat, metre_of(result)
    period = float(np.median(np.diff(times)))
    lead_in = max(1, round(times[0] / period)) if times[0] > _LEAST_LEAD_IN else 0
    times = (
        np.concatenate([np.linspace(0, times[0], lead_in, endpoint=False), times])
        if lead_in
        else np.append(0, times[1:])
    )
    lines = lead_in + np.flatnonzero(downbeat) if downbeat.any() else np.zeros(1, int)
    starts = sorted({0, *range(lines[0], 0, -metre.beats), *lines.tolist()})
    signatures, last = [], None
    for start, end in itertools.pairwise([*starts, starts[-1] + metre.beats]):
        numerator, denominator = own = metre._replace(beats=end - start).signature
        if own != last:
            signatures.append(
                (times[start], mido.MetaMessage("time_signature", numerator=numerator, denominator=denominator))
            )
        last = own
    ticks = np.arange(len(times)) * TICKS_PER_QUARTER * (3 if metre.compound else 2) // 2
    return TempoMap(times, ticks), signatures


def as_midi(result: Result, program: int = 0) -> bytes:
    """Each chord over its bass note, with its name as a marker."""
    notes = []
    for start, end, label, _ in result.segments:
        if chord := chords.parse(label):
            pitches = [36 + (chord.root + chord.bass) % 12, *(55 + (pc - 55) % 12 for pc in chord.pitch_classes)]
            notes += [Note(start, end, pitch, 80, 0, program) for pitch in pitches]
    tempo_map, messages = _tempo_map(result) if result.beats else (None, [])
    keys = [(span.start, result.key_of(span)) for span in result.local_keys] or [(0.0, result.key)]
    messages += [(time, mido.MetaMessage("key_signature", key=key.symbol)) for time, key in keys if key]
    markers = [(s.start, to_symbol(s.label)) for s in result.segments]
    return midi_bytes(notes, markers, result.segments[-1].end, tempo_map, messages)
