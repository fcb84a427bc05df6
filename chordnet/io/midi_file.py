"""Opening MIDI files as players do, and the time of each message."""

from __future__ import annotations

import contextlib
import heapq
import io
import itertools
import operator
import re
from collections.abc import Iterator
from pathlib import Path

import mido

from chordnet.errors import InputError
from chordnet.io import limits
from chordnet.io.files import require_file

DEFAULT_MICROSECONDS = 500_000  # of a quarter note
_FAILURES = (OSError, EOFError, ValueError, KeyError, IndexError, TypeError, mido.KeySignatureError)
# Key and time signatures, SMPTE offsets and the like, which make no sound; and the kind that mido takes as it is.
_SILENT_META, _OPAQUE_META = re.compile(rb"\xff(?:\x59(?=[\x00-\x03])|\x58(?=[\x01-\x05])|\x54(?=\x05))"), b"\xff\x7f"


def _known_chunks(data: bytes) -> bytes:
    """The header and the tracks, without any wrapper or chunks of other kinds."""
    place, kept = data.find(b"MThd", 0, 4096), list[bytes]()
    if place < 0:
        raise ValueError("it does not begin like one")
    while place + 8 <= len(data):
        end = place + 8 + int.from_bytes(data[place + 4 : place + 8], "big")
        if data[place : place + 4] == b"MTrk" or not kept:
            kept.append(data[place:end])
        place = end
    # The header may count the other chunks as tracks.
    count = min(int.from_bytes(kept[0][10:12], "big"), max(1, len(kept) - 1)) if place == len(data) else None
    header = kept[0] if count is None else kept[0][:10] + count.to_bytes(2, "big") + kept[0][12:]
    return header + b"".join(kept[1:])


def _parsed(data: bytes) -> mido.MidiFile:
    with contextlib.suppress(*_FAILURES):
        return mido.MidiFile(file=io.BytesIO(data), clip=True)
    return mido.MidiFile(file=io.BytesIO(_SILENT_META.sub(lambda _: _OPAQUE_META, data)), clip=True)


def _in_beats(midi: mido.MidiFile) -> None:
    """An SMPTE division counts frames a second and ticks a frame, whatever the tempo. Make a second one beat."""
    frames, ticks = -(midi.ticks_per_beat >> 8), midi.ticks_per_beat & 0xFF
    midi.ticks_per_beat = frames * ticks if frames != 29 else 30 * ticks
    tempo = 2 * DEFAULT_MICROSECONDS if frames != 29 else 1_001_000
    for message in itertools.chain(*midi.tracks):
        if message.type == "set_tempo":
            message.tempo = tempo
    midi.tracks[0].insert(0, mido.MetaMessage("set_tempo", tempo=tempo))


def open_midi(path: Path) -> mido.MidiFile:
    require_file(path)
    if path.stat().st_size > limits.MAX_LABEL_BYTES:
        raise InputError(f"{path}: larger than the limit for MIDI files of {limits.MAX_LABEL_BYTES >> 20} MB")
    try:
        midi = _parsed(_known_chunks(path.read_bytes()))
        if midi.ticks_per_beat < 0 and midi.tracks:
            _in_beats(midi)
        if midi.ticks_per_beat <= 0:
            raise ValueError("its header gives no length to a tick")
        if midi.type == 2 and len(midi.tracks) > 1:
            raise ValueError("its tracks are separate pieces")
    except _FAILURES as error:
        raise InputError(f"{path}: not a readable MIDI file ({str(error) or 'it is cut short'})") from None
    return midi


def timed_messages(midi: mido.MidiFile) -> Iterator[tuple[float, mido.Message | mido.MetaMessage]]:
    """Every track's messages in order, with their seconds. mido's own merge copies each, which takes far longer."""
    by_track = (zip(itertools.accumulate(x.time for x in track), track, strict=True) for track in midi.tracks)
    now, last, tempo = 0.0, 0, DEFAULT_MICROSECONDS
    for tick, message in heapq.merge(*by_track, key=operator.itemgetter(0)):
        now, last = now + mido.tick2second(tick - last, midi.ticks_per_beat, tempo), tick
        tempo = message.tempo if message.type == "set_tempo" else tempo
        yield now, message


def first_beat_seconds(midi: mido.MidiFile) -> float:
    """The length of a beat at the file's first tempo."""
    tempi = (message.tempo for track in midi.tracks for message in track if message.type == "set_tempo")
    return next(tempi, DEFAULT_MICROSECONDS) / 1e6
