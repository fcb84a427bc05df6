"""MIDI files as plain lists of notes, timed in seconds."""

from __future__ import annotations

import io
import itertools
import math
from collections import defaultdict, deque
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import mido
import numpy as np

from chordnet.io.midi_file import first_beat_seconds, open_midi, timed_messages

MIDI_SUFFIXES = (".mid", ".midi")
DRUM_CHANNEL = 9  # counted from 0
TICKS_PER_QUARTER = 480  # in the files that are written

_CHANNELS = 16
_MAX_VALUE = 127  # of a pitch, a velocity or a controller
_CENTRE = 64  # of a controller: no detuning, and the point from which the pedal is down
_DEFAULT_VOLUME = 100
_FULL_BEND = 8192
_SLOWEST_TEMPO = 2**24 - 1  # microseconds a quarter note; a tempo has three bytes

# Controllers
_DATA_ENTRY = 6
_VOLUME = 7
_EXPRESSION = 11
_PEDAL = 64
_UNREGISTERED_PARAMETER = (98, 99)
_PARAMETER_LSB = 100
_PARAMETER_MSB = 101
_ALL_NOTES_OFF = (120, 123)

# The registered parameters that data entry can set, by their LSB. Their MSB is 0.
_BEND_RANGE = 0
_FINE_TUNING = 1
_COARSE_TUNING = 2
_NO_PARAMETER = 127

# Notes that are written
_MIN_NOTE_SECONDS = 0.01  # a shorter one is lengthened
_DROPPED_NOTE_SECONDS = 0.003  # one that the next stroke of its key cuts to this is left out

# The order in which events of the same time are written
_FIRST = -1  # tempo, metre and the like
_NOTE_OFF = 0
_BEFORE_NOTE_ON = 1  # markers and program changes
_NOTE_ON = 2


class Note(NamedTuple):
    """A note from ``start`` to ``end`` in seconds. The rest are MIDI's numbers, with channels and programs from 0."""

    start: float
    end: float
    pitch: int
    velocity: int
    channel: int = 0
    program: int = 0


class TempoMap(NamedTuple):
    """Points that tie seconds to ticks. The tempo is constant between two points, and the last tempo goes on.

    Attributes:
        seconds: The points' times (N,), rising from 0.
        ticks: Their ticks (N,), at ``TICKS_PER_QUARTER``.
    """

    seconds: np.ndarray
    ticks: np.ndarray

    def ticks_at(self, times: Sequence[float]) -> list[int]:
        """Convert times in seconds to the nearest ticks."""
        last_rate = (self.ticks[-1] - self.ticks[-2]) / (self.seconds[-1] - self.seconds[-2])
        seconds_beyond = (np.array(times) - self.seconds[-1]).clip(0)
        ticks = np.interp(times, self.seconds, self.ticks) + last_rate * seconds_beyond
        return np.rint(ticks).astype(int).tolist()

    def changes(self) -> list[tuple[float, mido.MetaMessage]]:
        """List the time in seconds and the ``set_tempo`` message for the first tempo and for each change."""
        microseconds = 1e6 * TICKS_PER_QUARTER * np.diff(self.seconds) / np.diff(self.ticks)
        tempi = np.rint(microseconds).clip(1, _SLOWEST_TEMPO)

        changes = []
        previous = None
        for time, tempo in zip(self.seconds[:-1].tolist(), tempi.tolist(), strict=True):
            if tempo != previous:
                changes.append((time, mido.MetaMessage("set_tempo", tempo=int(tempo))))
            previous = tempo
        return changes


_DEFAULT_TEMPO = TempoMap(np.array([0, 0.5]), np.array([0, TICKS_PER_QUARTER]))  # 120 beats a minute


def _audible(velocity: int) -> int:
    """Clip a velocity to MIDI's range, without the 0 that would end a note."""
    return min(_MAX_VALUE, max(1, velocity))


@dataclass
class _Voice:
    """A note that has begun and not yet ended."""

    note: Note
    level: float  # the channel's loudest so far, as a factor on the velocity
    shift: int  # the semitones by which tuning and pitch bend move it now
    counted_until: float  # seconds
    seconds_by_shift: dict[int, float] = field(default_factory=dict)

    def count_until(self, now: float) -> None:
        """Credit the time since the last call to the present shift."""
        so_far = self.seconds_by_shift.get(self.shift, 0.0)
        self.seconds_by_shift[self.shift] = so_far + now - self.counted_until
        self.counted_until = now

    def finish(self, now: float) -> Note:
        """End the note, at the pitch that it has had longest and at its loudest level."""
        self.count_until(now)
        shift = max(self.seconds_by_shift, key=lambda shift: self.seconds_by_shift[shift])
        velocity = _audible(round(self.note.velocity * self.level))
        return self.note._replace(end=now, pitch=self.note.pitch + shift, velocity=velocity)


class _Channel:
    """Follows one channel's messages, as a synthesiser would, and collects its notes."""

    def __init__(self, number: int) -> None:
        self.number = number
        self.program = 0
        self.bend = 0.0  # from -1 to 1
        self.controls = {_VOLUME: _DEFAULT_VOLUME, _EXPRESSION: _MAX_VALUE, _PEDAL: 0}

        self.parameters = {_BEND_RANGE: 2, _FINE_TUNING: _CENTRE, _COARSE_TUNING: _CENTRE}
        self.parameter_msb = _NO_PARAMETER
        self.parameter_lsb = _NO_PARAMETER

        self.pressed: dict[int, deque[_Voice]] = defaultdict(deque)  # by key, the oldest first
        self.sustained: list[_Voice] = []  # let go, but held by the pedal
        self.ended: list[Note] = []

    @property
    def level(self) -> float:
        """The factor on velocities, which is 1 by default. Expression can at most halve it."""
        expression = max(self.controls[_EXPRESSION], _CENTRE)
        return self.controls[_VOLUME] / _DEFAULT_VOLUME * expression / _MAX_VALUE

    @property
    def shift(self) -> int:
        """The whole semitones by which tuning and pitch bend move the notes."""
        if self.number == DRUM_CHANNEL:
            return 0
        coarse = self.parameters[_COARSE_TUNING] - _CENTRE
        fine = (self.parameters[_FINE_TUNING] - _CENTRE) / _CENTRE
        return round(coarse + fine + self.bend * self.parameters[_BEND_RANGE])

    def receive(self, message: mido.Message, now: float) -> None:
        """Act on a message that comes at ``now`` seconds."""
        if message.type == "note_on" and message.velocity:
            self._press(message.note, message.velocity, now)
        elif message.type in ("note_on", "note_off"):
            self._release(message.note, now)
        elif message.type == "program_change":
            self.program = message.program
        elif message.type == "pitchwheel":
            self.bend = message.pitch / _FULL_BEND
            self._update_voices(now)
        elif message.type == "control_change":
            self._set_control(message.control, message.value, now)
            self._update_voices(now)

    def end_all(self, now: float) -> None:
        """End every note that still sounds."""
        self._end(self._voices(), now)
        self.pressed.clear()
        self.sustained.clear()

    def _voices(self) -> list[_Voice]:
        return [*itertools.chain(*self.pressed.values()), *self.sustained]

    def _end(self, voices: Iterable[_Voice], now: float) -> None:
        for voice in voices:
            self.ended.append(voice.finish(now))

    def _press(self, key: int, velocity: int, now: float) -> None:
        note = Note(now, now, key, velocity, self.number, self.program)
        self.pressed[key].append(_Voice(note, self.level, self.shift, now))

    def _release(self, key: int, now: float) -> None:
        if not self.pressed[key]:
            return

        voice = self.pressed[key].popleft()
        if self.controls[_PEDAL] >= _CENTRE:
            self.sustained.append(voice)
        else:
            self._end([voice], now)

    def _set_control(self, control: int, value: int, now: float) -> None:
        self.controls[control] = value

        if control == _PARAMETER_MSB:
            self.parameter_msb = value
        elif control == _PARAMETER_LSB:
            self.parameter_lsb = value
        elif control in _UNREGISTERED_PARAMETER:  # data entry now sets something that is not followed here
            self.parameter_msb = _NO_PARAMETER
            self.parameter_lsb = _NO_PARAMETER
        elif control == _DATA_ENTRY and self.parameter_msb == 0:
            self.parameters[self.parameter_lsb] = value
        elif control == _PEDAL and value < _CENTRE:
            self._end(self.sustained, now)
            self.sustained.clear()
        elif control in _ALL_NOTES_OFF:
            self.end_all(now)

    def _update_voices(self, now: float) -> None:
        for voice in self._voices():
            voice.count_until(now)
            voice.level = max(voice.level, self.level)
            voice.shift = self.shift


def read_midi(path: Path) -> list[Note]:
    """Read the notes of a MIDI file, sorted by their starts in seconds.

    The pedal lengthens them, and the channel's loudest volume while they sound scales their velocity. Tuning and pitch
    bend move each to the semitone at which it sounds longest.
    """
    return notes_of(open_midi(path))


def notes_of(midi: mido.MidiFile) -> list[Note]:
    """List the notes of a file that is already open, as ``read_midi`` does."""
    channels = [_Channel(number) for number in range(_CHANNELS)]
    now = 0.0
    for now, message in timed_messages(midi):
        if not message.is_meta and hasattr(message, "channel"):
            channels[message.channel].receive(message, now)

    notes = []
    for channel in channels:
        channel.end_all(now)
        notes += channel.ended
    return sorted(notes)


class _Event(NamedTuple):
    """A message to write at ``time`` seconds. Of those with one time, the lowest ``order`` comes first."""

    time: float
    order: int
    message: mido.Message | mido.MetaMessage


def _playable(notes: Iterable[Note]) -> list[Note]:
    """Sort the notes and let each key go before it is struck again. Drop those that MIDI cannot then play."""
    next_stroke: dict[tuple[int, int], float] = {}
    kept = []
    for note in sorted(notes, reverse=True):
        key = (note.channel, note.pitch)
        end = max(note.end, note.start + _MIN_NOTE_SECONDS)
        end = min(end, next_stroke.get(key, math.inf))

        if end - note.start > _DROPPED_NOTE_SECONDS and 0 <= note.pitch <= _MAX_VALUE:
            next_stroke[key] = note.start
            kept.append(note._replace(end=end))
    return kept[::-1]


def _note_message(note: Note, velocity: int) -> mido.Message:
    """A velocity of 0 ends the note."""
    return mido.Message("note_on", skip_checks=True, channel=note.channel, note=note.pitch, velocity=velocity)


def _note_events(notes: list[Note]) -> list[_Event]:
    """The beginning and end of each sorted note, with a program change wherever its channel needs one."""
    programs: dict[int, int] = {}
    events = []
    for note in notes:
        if programs.get(note.channel) != note.program:
            programs[note.channel] = note.program
            change = mido.Message("program_change", channel=note.channel, program=note.program)
            events.append(_Event(note.start, _BEFORE_NOTE_ON, change))

        events.append(_Event(note.start, _NOTE_ON, _note_message(note, _audible(note.velocity))))
        events.append(_Event(note.end, _NOTE_OFF, _note_message(note, 0)))
    return events


def midi_bytes(
    notes: Iterable[Note],
    markers: Iterable[tuple[float, str]] = (),
    end: float = 0.0,
    tempo_map: TempoMap | None = None,
    messages: Iterable[tuple[float, mido.MetaMessage]] = (),
) -> bytes:
    """Give the content of a MIDI file with one track.

    Args:
        notes: The notes, in any order.
        markers: Pairs of a time in seconds and a marker's text.
        end: The file lasts until this time in seconds, or until its last event if that is later.
        tempo_map: The tempo, which is 120 beats a minute by default. It does not change when the notes sound.
        messages: Pairs of a time in seconds and a meta message, such as a time signature.
    """
    tempo_map = tempo_map or _DEFAULT_TEMPO

    events = [_Event(time, _FIRST, message.copy()) for time, message in messages]
    events += [_Event(time, _FIRST, message) for time, message in tempo_map.changes()]
    events += [_Event(time, _BEFORE_NOTE_ON, mido.MetaMessage("marker", text=text)) for time, text in markers]
    events += _note_events(_playable(notes))
    events.sort(key=lambda event: (event.time, event.order))
    events.append(_Event(max(end, events[-1].time), _NOTE_OFF, mido.MetaMessage("end_of_track")))

    track = mido.MidiTrack()
    ticks = tempo_map.ticks_at([event.time for event in events])
    previous_tick = 0
    for tick, event in zip(ticks, events, strict=True):
        event.message.time = tick - previous_tick
        track.append(event.message)
        previous_tick = tick

    buffer = io.BytesIO()
    mido.MidiFile(type=0, ticks_per_beat=TICKS_PER_QUARTER, tracks=[track]).save(file=buffer)
    return buffer.getvalue()


def beat_seconds(path: Path) -> float:
    """Read the length of a quarter note in seconds, at a MIDI file's first tempo."""
    return first_beat_seconds(open_midi(path))
