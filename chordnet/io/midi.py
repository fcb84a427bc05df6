"""MIDI files as plain lists of notes, timed in seconds."""

from __future__ import annotations

import heapq
import io
import itertools
import operator
from collections import defaultdict, deque
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import mido
import numpy as np

from chordnet.errors import InputError
from chordnet.io.files import require_file

MIDI_SUFFIXES = (".mid", ".midi")
DRUM_CHANNEL = 9
TICKS_PER_QUARTER = 480
_DEFAULT_MICROSECONDS = 500_000  # of a quarter note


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


def open_midi(path: Path) -> mido.MidiFile:
    require_file(path)
    try:
        midi = mido.MidiFile(path, clip=True)
    except (OSError, EOFError, ValueError, KeyError, IndexError, TypeError, mido.KeySignatureError) as error:
        raise InputError(f"{path}: not a readable MIDI file ({error or 'cut short'})") from None
    if midi.type == 2:
        raise InputError(f"{path}: not a readable MIDI file (its tracks are separate pieces)")
    return midi


def timed_messages(midi: mido.MidiFile) -> Iterator[tuple[float, mido.Message | mido.MetaMessage]]:
    """Every track's messages in order, with their seconds. mido's own merge copies each, which takes far longer."""
    by_track = (zip(itertools.accumulate(x.time for x in track), track, strict=True) for track in midi.tracks)
    now, last, tempo = 0.0, 0, _DEFAULT_MICROSECONDS
    for tick, message in heapq.merge(*by_track, key=operator.itemgetter(0)):
        now, last = now + mido.tick2second(tick - last, midi.ticks_per_beat, tempo), tick
        tempo = message.tempo if message.type == "set_tempo" else tempo
        yield now, message


def read_midi(path: Path) -> list[Note]:
    """The notes of a file, sorted. The pedal lengthens them, and channel volume scales their velocity."""
    return notes_of(open_midi(path))


def notes_of(midi: mido.MidiFile) -> list[Note]:
    notes: list[Note] = []
    program = [0] * 16
    control = [{7: 100, 11: 127, 64: 0} for _ in range(16)]
    sounding: dict[tuple[int, int], deque[Note]] = defaultdict(deque)
    held: list[list[Note]] = [[] for _ in range(16)]
    now = 0.0
    for now, message in timed_messages(midi):
        if message.type == "program_change":
            program[message.channel] = message.program
        elif message.type == "control_change":
            control[message.channel][message.control] = message.value
            if message.control == 64 and message.value < 64:
                notes += [note._replace(end=now) for note in held[message.channel]]
                held[message.channel] = []
        elif message.type in ("note_on", "note_off"):
            channel = message.channel
            queue = sounding[channel, message.note]
            if message.type == "note_on" and message.velocity:
                level = control[channel][7] / 100 * max(control[channel][11], 64) / 127
                velocity = min(127, max(1, round(message.velocity * level)))
                queue.append(Note(now, now, message.note, velocity, channel, program[channel]))
            elif queue:
                (held[channel] if control[channel][64] >= 64 else notes).append(queue.popleft()._replace(end=now))
    notes += [note._replace(end=now) for group in (*sounding.values(), *held) for note in group]
    return sorted(notes)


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


def first_beat_seconds(midi: mido.MidiFile) -> float:
    """The length of a beat at the file's first tempo."""
    tempi = (message.tempo for track in midi.tracks for message in track if message.type == "set_tempo")
    return next(tempi, _DEFAULT_MICROSECONDS) / 1e6


def beat_seconds(path: Path) -> float:
    return first_beat_seconds(open_midi(path))
