"""Rebuilds the tables of docs/results/live.md.

Run it on a quiet machine. Streaming ten hours of audio takes about a quarter of an hour.
"""

from __future__ import annotations

import resource
import time
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np

import chordnet
from chordnet.inference.recognizer import Recognizer
from chordnet.io.midi import Note
from chordnet.io.songs import find_songs
from chordnet.synth import guitar, render, tools
from chordnet.synth.piece import Piece
from chordnet.theory import chords
from chordnet.theory.segments import Segment
from chordnet.theory.vocabulary import Vocabulary
from scripts.shared.commands import parser_for
from scripts.shared.scores import STREAM_RATE, score_streams
from scripts.shared.sets import GAMES, SUNG, evaluation_sets
from scripts.shared.tables import NOT_MEASURED, as_percent, interval, markdown, percent, publish

DELAYS = (0.25, 0.5, 2.0)  # seconds

_STRUMS = 96
_STRUM_SECONDS = 2.03  # no multiple of the hop, so that the strums fall anywhere in a frame
_STRING_SECONDS = 0.012  # from one string to the next
_VELOCITY = 95
_STEEL_GUITAR = 25  # General MIDI's program

_BLOCK = STREAM_RATE // 10  # samples, as a sound card might give them
_SHORT_BLOCK = STREAM_RATE // 100  # samples, for timing an answer
_TIMED_SECONDS = 180  # of audio, for the processor time
_TEN_MINUTES = 600  # seconds
_TEN_HOURS = 36000  # seconds


class Strums(NamedTuple):
    """Mono audio (N,) at ``STREAM_RATE``, and its chords."""

    audio: np.ndarray
    labels: list[Segment]


def accuracy_table(recognizer: Recognizer, sets: Mapping[str, Path]) -> str:
    """Return each set's scores offline and at each delay."""
    rows = []
    for title, folder in sets.items():
        songs = find_songs(folder)
        offline = score_streams(recognizer, songs, None)
        rows.append([title, "Offline", percent(offline.scores), NOT_MEASURED, f"{offline.changes_per_minute:.1f}"])

        for delay in DELAYS:
            live = score_streams(recognizer, songs, delay)
            gain = interval(live.scores, offline.scores)
            rows.append([title, f"{delay} s", percent(live.scores), gain, f"{live.changes_per_minute:.1f}"])
    return markdown(["Set", "Delay", "`majmin`", "Gain over offline", "Changes a minute"], rows)


def render_strums() -> Strums:
    """Render major and minor chords in a random order, each strummed once on a steel-string guitar."""
    triads = Vocabulary("majmin").labels[:24]
    steps = np.random.default_rng(0).integers(1, len(triads), _STRUMS)  # never 0, so no chord follows itself

    labels = []
    notes = []
    for number, index in enumerate(steps.cumsum() % len(triads)):
        chord = Segment(number * _STRUM_SECONDS, (number + 1) * _STRUM_SECONDS, triads[index])
        labels.append(chord)
        for string, pitch in enumerate(guitar.fingering(chords.parse(chord.label), 1, 6)):
            notes.append(Note(chord.start + _STRING_SECONDS * string, chord.end, pitch, _VELOCITY, 0, _STEEL_GUITAR))

    piece = Piece(labels, np.array([0, labels[-1].end]), notes)
    [audio] = render.with_fluidsynth([piece], tools.default_soundfonts()[0], STREAM_RATE)
    return Strums(audio, labels)


def naming_times(recognizer: Recognizer, strums: Strums, delay: float) -> list[float]:
    """Return the seconds from each strum until the push that gives its triad. They are infinite if no push does."""
    stream = recognizer.stream(STREAM_RATE, delay)
    majmin = Vocabulary("majmin")

    times = [np.inf] * len(strums.labels)
    for first in range(0, len(strums.audio), _SHORT_BLOCK):
        number = min(int(first / STREAM_RATE / _STRUM_SECONDS), len(strums.labels) - 1)
        sounding = strums.labels[number]
        for segment in stream.push(strums.audio[first : first + _SHORT_BLOCK]):
            if majmin.index(segment.label) == majmin.index(sounding.label):
                times[number] = min(times[number], stream.seconds - sounding.start)
    return times


def _looped_blocks(audio: np.ndarray, seconds: float) -> Iterator[np.ndarray]:
    """Stereo blocks (_BLOCK, 2) of mono ``audio``, which is looped for so many seconds."""
    whole_blocks = audio[: len(audio) // _BLOCK * _BLOCK]
    blocks = np.stack([whole_blocks, whole_blocks], 1).reshape(-1, _BLOCK, 2)
    count = round(seconds * STREAM_RATE / _BLOCK)
    return (blocks[number % len(blocks)] for number in range(count))


def processor_share(recognizer: Recognizer, audio: np.ndarray, delay: float) -> float:
    """Return the processor time that a stream takes, as a share of the audio's length."""
    stream = recognizer.stream(STREAM_RATE, delay)
    blocks = _looped_blocks(audio, _TIMED_SECONDS)

    start = time.process_time()
    for block in blocks:
        stream.push(block)
    return (time.process_time() - start) / stream.seconds


def _resident_megabytes() -> float:
    pages = int(Path("/proc/self/statm").read_text().split()[1])
    return pages * resource.getpagesize() / 2**20


def memory_of_stream(recognizer: Recognizer, audio: np.ndarray) -> tuple[float, float]:
    """Return this process's memory in MB after it has streamed ten minutes, and after ten hours. It needs Linux."""
    stream = recognizer.stream(STREAM_RATE)
    for block in _looped_blocks(audio, _TEN_MINUTES):
        stream.push(block)
    early = _resident_megabytes()

    for block in _looped_blocks(audio, _TEN_HOURS - _TEN_MINUTES):
        stream.push(block)
    return early, _resident_megabytes()


def cost_table(recognizer: Recognizer) -> str:
    """Return how soon a stream answers, and the processor time and memory that it takes."""
    strums = render_strums()
    naming_time = np.median(naming_times(recognizer, strums, DELAYS[0]))
    rows = [[f"Time from a strum to its name, at a delay of {DELAYS[0]} s", f"{naming_time:.2f} s"]]

    for delay in DELAYS:
        share = processor_share(recognizer, strums.audio, delay)
        rows.append([f"Processor time at a delay of {delay} s", f"{as_percent(share)}% of one core"])

    early, late = memory_of_stream(recognizer, strums.audio)
    rows.append(["Memory after ten minutes", f"{early:.0f} MB"])
    rows.append(["Memory after ten hours", f"{late:.0f} MB"])
    return markdown(["Measure", "Result"], rows)


def main() -> None:
    """Measure the live model, and write the tables into the manual."""
    tables = ("accuracy", "costs")
    parser = parser_for(__doc__)
    parser.add_argument("--only", nargs="+", choices=tables, default=tables, help="rebuild only these tables")
    options = parser.parse_args()
    recognizer = chordnet.load(device="cpu")

    if "costs" in options.only:  # first, before the songs have taken any memory
        publish("live-costs", cost_table(recognizer))
    if "accuracy" in options.only:
        sets = evaluation_sets(options.data, options.work, SUNG, GAMES)
        publish("live-accuracy", accuracy_table(recognizer, sets))


if __name__ == "__main__":
    main()
