"""MIDI files as plain lists of notes, timed in seconds."""

from __future__ import annotations

import io
import itertools
from collections import defaultdict, deque
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import mido
import numpy as np

from chordnet.io.midi_file import first_beat_seconds, open_midi, timed_messages

MIDI_SUFFIXES = (".mid", ".midi")
DRUM_CHANNEL = 9
TICKS_PER_QUARTER = 480
# Controllers, and the registered parameters that they choose.
_DATA, _VOLUME, _EXPRESSION, _PEDAL = 6, 7, 11, 64
_PARAMETER, _OTHER_PARAMETER, _ALL_OFF = (101, 100), (99, 98), (120, 123)
_BEND_RANGE, _FINE_TUNING, _COARSE_TUNING = 0, 1, 2


class Note(NamedTuple):
    start: float
    end: float
    pitch: int
    velocity: int
    channel: int = 0
    program: int = 0


class TempoMap(NamedTuple):
    """The ``ticks`` at some ``seconds``, from 0. The last tempo goes on."""

    seconds: np.ndarray
    ticks: np.ndarray

    def ticks_at(self, times: Sequence[float]) -> list[int]:
        rate = (self.ticks[-1] - self.ticks[-2]) / (self.seconds[-1] - self.seconds[-2])
        beyond = (np.array(times) - self.seconds[-1]).clip(0)
        return np.rint(np.interp(times, self.seconds, self.ticks) + rate * beyond).astype(int).tolist()

    def changes(self) -> list[tuple[float, mido.MetaMessage]]:
        tempi = np.rint(1e6 * TICKS_PER_QUARTER * np.diff(self.seconds) / np.diff(self.ticks)).clip(1, 2**24 - 1)
        rows = zip(self.seconds.tolist(), tempi.tolist(), np.diff(tempi, prepend=0), strict=False)
        return [(time, mido.MetaMessage("set_tempo", tempo=int(tempo))) for time, tempo, change in rows if change]


_DEFAULT_TEMPO = TempoMap(np.array([0, 0.5]), np.array([0, TICKS_PER_QUARTER]))


@dataclass
class _Sounding:
    """A note, with its loudest ``level`` so far, and the ``seconds`` that it has been bent by each number of steps."""

    note: Note
    level: float
    steps: int
    since: float
    seconds: dict[int, float] = field(default_factory=dict)

    def lasted(self, now: float) -> None:
        self.seconds[self.steps], self.since = self.seconds.get(self.steps, 0.0) + now - self.since, now


class _Channel:
    """A channel's settings, and its notes until they end."""

    def __init__(self, number: int) -> None:
        self.number, self.program, self.bend = number, 0, 0.0
        self.controls = {_VOLUME: 100, _EXPRESSION: 127, _PEDAL: 0}
        self.registered, self.chosen = {_BEND_RANGE: 2, _FINE_TUNING: 64, _COARSE_TUNING: 64}, [127, 127]
        self.sounding: dict[int, deque[_Sounding]] = defaultdict(deque)
        self.held: list[_Sounding] = []
        self.ended: list[Note] = []

    @property
    def level(self) -> float:
        return self.controls[_VOLUME] / 100 * max(self.controls[_EXPRESSION], 64) / 127

    @property
    def semitones(self) -> float:
        tuning = self.registered[_COARSE_TUNING] - 64 + (self.registered[_FINE_TUNING] - 64) / 64
        return 0 if self.number == DRUM_CHANNEL else tuning + self.bend * self.registered[_BEND_RANGE]

    def _open(self) -> list[_Sounding]:
        return [*itertools.chain(*self.sounding.values()), *self.held]

    def _end(self, sounds: Iterable[_Sounding], now: float) -> None:
        for sound in sounds:
            sound.lasted(now)
            steps, velocity = (
                max(sound.seconds, key=sound.seconds.__getitem__),
                round(sound.note.velocity * sound.level),
            )
            self.ended.append(
                sound.note._replace(end=now, pitch=sound.note.pitch + steps, velocity=min(127, max(1, velocity)))
            )

    def end_all(self, now: float) -> None:
        self._end(self._open(), now)
        self.sounding, self.held = defaultdict(deque), []

    def _control(self, control: int, value: int, now: float) -> None:
        self.controls[control] = value
        if control in _PARAMETER:
            self.chosen[_PARAMETER.index(control)] = value
        elif control in _OTHER_PARAMETER:
            self.chosen = [127, 127]
        elif control == _DATA and self.chosen[0] == 0:
            self.registered[self.chosen[1]] = value
        elif control == _PEDAL and value < 64:
            self._end(self.held, now)
            self.held = []
        elif control in _ALL_OFF:
            self.end_all(now)

    def take(self, message: mido.Message, now: float) -> None:
        if message.type == "note_on" and message.velocity:
            note = Note(now, now, message.note, message.velocity, self.number, self.program)
            self.sounding[message.note].append(_Sounding(note, self.level, round(self.semitones), now))
        elif message.type in ("note_on", "note_off") and (queue := self.sounding[message.note]):
            if self.controls[_PEDAL] >= 64:
                self.held.append(queue.popleft())
            else:
                self._end([queue.popleft()], now)
        elif message.type == "program_change":
            self.program = message.program
        elif message.type in ("control_change", "pitchwheel"):
            if message.type == "pitchwheel":
                self.bend = message.pitch / 8192
            else:
                self._control(message.control, message.value, now)
            for sound in self._open():
                sound.lasted(now)
                sound.level, sound.steps = max(sound.level, self.level), round(self.semitones)


def read_midi(path: Path) -> list[Note]:
    """The notes of a file, sorted.

    The pedal lengthens them, and the channel's loudest volume while they sound scales their velocity. Tuning and pitch
    bend move each to the semitone at which it sounds longest.
    """
    return notes_of(open_midi(path))


def notes_of(midi: mido.MidiFile) -> list[Note]:
    channels, now = [_Channel(number) for number in range(16)], 0.0
    for now, message in timed_messages(midi):
        if not message.is_meta and hasattr(message, "channel"):
            channels[message.channel].take(message, now)
    for channel in channels:
        channel.end_all(now)
    return sorted(note for channel in channels for note in channel.ended)


def midi_bytes(
    notes: Iterable[Note],
    markers: Iterable[tuple[float, str]] = (),
    end: float = 0.0,
    tempo_map: TempoMap | None = None,
    messages: Iterable[tuple[float, mido.MetaMessage]] = (),
) -> bytes:
    """A one-track MIDI file that lasts until ``end`` or its last note."""
    tempo_map = tempo_map or _DEFAULT_TEMPO
    events: list[tuple[float, int, mido.Message | mido.MetaMessage]] = []
    events += [(time, -1, message) for time, message in (*messages, *tempo_map.changes())]
    events += [(time, 1, mido.MetaMessage("marker", text=text)) for time, text in markers]
    programs: dict[int, int] = {}
    following: dict[tuple[int, int], float] = {}
    kept = []
    for note in sorted(notes, reverse=True):  # a key is let go before it is struck again
        stop = min(max(note.end, note.start + 0.01), following.get((note.channel, note.pitch), float("inf")))
        if stop - note.start > 0.003 and 0 <= note.pitch < 128:
            following[note.channel, note.pitch] = note.start
            kept.append(note._replace(end=stop))
    for start, stop, pitch, velocity, channel, program in reversed(kept):
        if programs.get(channel) != program:
            programs[channel] = program
            events.append((start, 1, mido.Message("program_change", channel=channel, program=program)))
        for time, order, loudness in ((start, 2, min(127, max(1, velocity))), (stop, 0, 0)):
            message = mido.Message("note_on", skip_checks=True, channel=channel, note=pitch, velocity=loudness)
            events.append((time, order, message))
    events.sort(key=lambda event: event[:2])
    events.append((max(end, events[-1][0]), 0, mido.MetaMessage("end_of_track")))
    track, last = mido.MidiTrack(), 0
    for tick, (_, _, message) in zip(tempo_map.ticks_at([event[0] for event in events]), events, strict=True):
        message.time, last = tick - last, tick
        track.append(message)
    buffer = io.BytesIO()
    mido.MidiFile(type=0, ticks_per_beat=TICKS_PER_QUARTER, tracks=[track]).save(file=buffer)
    return buffer.getvalue()


def beat_seconds(path: Path) -> float:
    return first_beat_seconds(open_midi(path))
