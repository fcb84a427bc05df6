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

DEFAULT_MICROSECONDS = 500_000  # of a quarter note, until a file sets its tempo
_PARSE_ERRORS = (OSError, EOFError, ValueError, KeyError, IndexError, TypeError, mido.KeySignatureError)

_LONGEST_WRAPPER = 4096  # bytes before the header, as RIFF and MacBinary add
_CHUNK_HEAD = 8  # bytes: four for the kind, and four for the length
_TRACK_COUNT = slice(10, 12)  # its bytes in the header chunk

# Meta events that make no sound, and whose values mido refuses if they are out of range. Each is FF, type and length.
_SILENT_META = re.compile(
    rb"""
    \xff
    (?: \x59 (?= [\x00-\x03] )  # a key signature
      | \x58 (?= [\x01-\x05] )  # a time signature
      | \x54 (?= \x05 )         # an SMPTE offset
    )
    """,
    re.VERBOSE,
)
_OPAQUE_META = b"\xff\x7f"  # a sequencer's own event, which mido takes as it is

_DROP_FRAME = 29  # the SMPTE code for 29.97 frames a second, which is 30 frames in 1.001 seconds


def _known_chunks(data: bytes) -> bytes:
    """Keep the header and the tracks, without any wrapper or chunks of other kinds."""
    offset = data.find(b"MThd", 0, _LONGEST_WRAPPER)
    if offset < 0:
        raise ValueError("it does not begin like one")

    chunks: list[bytes] = []
    while offset + _CHUNK_HEAD <= len(data):
        kind = data[offset : offset + 4]
        length = int.from_bytes(data[offset + 4 : offset + _CHUNK_HEAD], "big")
        end = offset + _CHUNK_HEAD + length
        if kind == b"MTrk" or not chunks:
            chunks.append(data[offset:end])
        offset = end

    header = bytearray(chunks[0])
    tracks = chunks[1:]
    if offset == len(data):  # nothing is cut off, so a count that is too high has taken other chunks for tracks
        stated = int.from_bytes(header[_TRACK_COUNT], "big")
        count = min(stated, max(1, len(tracks)))
        header[_TRACK_COUNT] = count.to_bytes(2, "big")
    return b"".join([header, *tracks])


def _parse(data: bytes) -> mido.MidiFile:
    """Parse a file as it is or, if that fails, with its silent meta events disguised."""
    with contextlib.suppress(*_PARSE_ERRORS):
        return mido.MidiFile(file=io.BytesIO(data), clip=True)

    disguised = _SILENT_META.sub(_OPAQUE_META, data)
    return mido.MidiFile(file=io.BytesIO(disguised), clip=True)


def _replace_smpte_division(midi: mido.MidiFile) -> None:
    """Change a file that is timed in SMPTE frames to one in which a beat lasts a second.

    Such a file's division gives frames a second, negated, and ticks a frame. These hold whatever the tempo.
    """
    frames_per_second = -(midi.ticks_per_beat >> 8)
    ticks_per_frame = midi.ticks_per_beat & 0xFF
    if frames_per_second == _DROP_FRAME:
        midi.ticks_per_beat = 30 * ticks_per_frame
        microseconds = 1_001_000
    else:
        midi.ticks_per_beat = frames_per_second * ticks_per_frame
        microseconds = 1_000_000

    for message in itertools.chain(*midi.tracks):
        if message.type == "set_tempo":
            message.tempo = microseconds
    midi.tracks[0].insert(0, mido.MetaMessage("set_tempo", tempo=microseconds))


def open_midi(path: Path) -> mido.MidiFile:
    """Open a MIDI file, passing over the wrappers, unknown chunks and bad signatures that players pass over.

    The result is always timed in ticks a beat. A file that cannot be played raises ``InputError``.
    """
    require_file(path)
    if path.stat().st_size > limits.MAX_LABEL_BYTES:
        raise InputError(f"{path}: larger than the limit for MIDI files of {limits.MAX_LABEL_BYTES >> 20} MB")

    try:
        midi = _parse(_known_chunks(path.read_bytes()))
        if midi.ticks_per_beat < 0 and midi.tracks:
            _replace_smpte_division(midi)
        if midi.ticks_per_beat <= 0:
            raise ValueError("its header gives no length to a tick")
        if midi.type == 2 and len(midi.tracks) > 1:
            raise ValueError("its tracks are separate pieces")
    except _PARSE_ERRORS as error:
        reason = str(error) or "it is cut short"
        raise InputError(f"{path}: not a readable MIDI file ({reason})") from None
    return midi


def _with_ticks(track: mido.MidiTrack) -> Iterator[tuple[int, mido.Message | mido.MetaMessage]]:
    """Each message with its ticks from the beginning. Its own ``time`` counts from the message before."""
    ticks = itertools.accumulate(message.time for message in track)
    return zip(ticks, track, strict=True)


def timed_messages(midi: mido.MidiFile) -> Iterator[tuple[float, mido.Message | mido.MetaMessage]]:
    """Yield the messages of all tracks in order, each after its time in seconds.

    mido's own merge copies each message, which takes far longer.
    """
    tracks = [_with_ticks(track) for track in midi.tracks]
    now = 0.0
    previous_tick = 0
    tempo = DEFAULT_MICROSECONDS

    for tick, message in heapq.merge(*tracks, key=operator.itemgetter(0)):
        now += mido.tick2second(tick - previous_tick, midi.ticks_per_beat, tempo)
        previous_tick = tick
        if message.type == "set_tempo":
            tempo = message.tempo
        yield now, message


def first_beat_seconds(midi: mido.MidiFile) -> float:
    """The length of a quarter note in seconds, at the first tempo that a track sets."""
    for message in itertools.chain(*midi.tracks):
        if message.type == "set_tempo":
            return message.tempo / 1e6
    return DEFAULT_MICROSECONDS / 1e6
