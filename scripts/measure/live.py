"""Rebuilds the figures of docs/live.md. Run it on a quiet machine; the ten hours take about a quarter of an hour."""

from __future__ import annotations

import resource
import time
from collections.abc import Iterable
from pathlib import Path

import numpy as np

import chordnet
from chordnet.evaluation.metrics import TrackScore, score_track
from chordnet.inference.recognizer import Recognizer
from chordnet.io.labels import read_labels
from chordnet.io.midi import Note
from chordnet.io.songs import find_songs
from chordnet.io.sound.audio import read_audio
from chordnet.synth import guitar, render, tools
from chordnet.synth.piece import Piece
from chordnet.theory import chords
from chordnet.theory.segments import Segment, merge_equal
from chordnet.theory.vocabulary import Vocabulary
from scripts.measuring import evaluation_sets, interval, markdown, parser_for, percent, publish

RATE, BLOCK, DELAYS = 44100, 4410, (0.25, 0.5, 2.0)
_STRUMS, _STRUM_SECONDS, _STEEL_GUITAR = 96, 2.03, 25


def streamed(recognizer: Recognizer, audio: np.ndarray, delay: float) -> list[Segment]:
    stream = recognizer.stream(RATE, delay)
    return merge_equal(stream.push(audio) + stream.close())


def accuracy(recognizer: Recognizer, sets: dict[str, Path]) -> str:
    rows: dict[float | None, list[str]] = {delay: [f"{delay} s" if delay else "Offline"] for delay in (None, *DELAYS)}
    for folder in sets.values():
        songs = [(song, read_audio(song.source, RATE)) for song in find_songs(folder)]
        minutes, offline = sum(len(audio) for _, audio in songs) / RATE / 60, dict[str, TrackScore]()
        for delay, row in rows.items():
            found = [streamed(recognizer, x, delay) if delay else recognizer.predict(x, RATE) for _, x in songs]
            scores = {
                song.name: score_track(read_labels(song.labels), segments, ["majmin"])
                for (song, _), segments in zip(songs, found, strict=True)
            }
            offline, changes = offline or scores, sum(len(segments) - 1 for segments in found)
            row += [percent(scores) + (f", {interval(scores, offline)}" if delay else ""), f"{changes / minutes:.1f}"]
    columns = (title for name in sets for title in (f"majmin on {name}, and against offline", "Changes a minute"))
    return markdown(["Delay", *columns], rows.values())


def strums() -> tuple[np.ndarray, list[Segment]]:
    """Major and minor chords in a random order, each strummed once on a steel-string guitar."""
    order = np.random.default_rng(0).integers(1, 24, _STRUMS).cumsum() % 24
    names = Vocabulary("majmin").labels
    labels = [Segment(n * _STRUM_SECONDS, (n + 1) * _STRUM_SECONDS, names[chord]) for n, chord in enumerate(order)]
    notes = [
        Note(start + 0.012 * string, end, pitch, 95, 0, _STEEL_GUITAR)
        for start, end, label, _ in labels
        for string, pitch in enumerate(guitar.fingering(chords.parse(label), 1, 6))
    ]
    piece = Piece(labels, np.array([0, labels[-1].end]), notes)
    return render.with_fluidsynth([piece], tools.default_soundfonts()[0], RATE)[0], labels


def naming_times(recognizer: Recognizer, audio: np.ndarray, labels: list[Segment]) -> list[float]:
    """From each onset until the push that returns its triad, in blocks of 10 ms; infinite if none does."""
    stream, majmin, times = recognizer.stream(RATE, DELAYS[0]), Vocabulary("majmin"), [np.inf] * len(labels)
    for first in range(0, len(audio), RATE // 100):
        number = min(int(first / RATE / _STRUM_SECONDS), len(labels) - 1)
        for segment in stream.push(audio[first : first + RATE // 100]):
            if majmin.index(segment.label) == majmin.index(labels[number].label):
                times[number] = min(times[number], stream.seconds - labels[number].start)
    return times


def _blocks(audio: np.ndarray, seconds: float) -> Iterable[np.ndarray]:
    stereo = np.stack([audio, audio], 1)[: len(audio) // BLOCK * BLOCK].reshape(-1, BLOCK, 2)
    return (stereo[number % len(stereo)] for number in range(round(seconds * RATE / BLOCK)))


def processor_share(recognizer: Recognizer, audio: np.ndarray, delay: float) -> float:
    stream, blocks, start = recognizer.stream(RATE, delay), _blocks(audio, 180), time.process_time()
    for block in blocks:
        stream.push(block)
    return (time.process_time() - start) / stream.seconds


def resident_megabytes(recognizer: Recognizer, audio: np.ndarray) -> list[float]:
    """After ten minutes, and after ten hours."""
    stream, sizes = recognizer.stream(RATE), []
    for seconds in (600, 36000 - 600):
        for block in _blocks(audio, seconds):
            stream.push(block)
        sizes.append(int(Path("/proc/self/statm").read_text().split()[1]) * resource.getpagesize() / 2**20)
    return sizes


def costs(recognizer: Recognizer) -> str:
    audio, labels = strums()
    times = naming_times(recognizer, audio, labels)
    shares = " / ".join(f"{100 * processor_share(recognizer, audio, delay):.1f}" for delay in DELAYS)
    early, late = resident_megabytes(recognizer, audio)
    rows = [
        [f"From a strum to its name at 0.25 s, median of {len(times)} rendered chords", f"{np.median(times):.2f} s"],
        ["Processor time at the three delays, in stereo blocks of 100 ms at 44.1 kHz", f"{shares}% of one core"],
        ["Memory after ten minutes, and after ten hours", f"{early:.0f} MB, and {late:.0f} MB"],
    ]
    return markdown(["Measure", "Result"], rows)


def main() -> None:
    parser = parser_for(__doc__)
    parser.add_argument("--only", choices=["accuracy", "costs"], help="rebuild this table alone")
    options, recognizer = parser.parse_args(), chordnet.load(device="cpu")
    if options.only != "accuracy":
        publish("live.md", "costs", costs(recognizer))
    if options.only != "costs":
        sets = evaluation_sets(options.data, options.work, "sung", "games")
        publish("live.md", "accuracy", accuracy(recognizer, sets))


if __name__ == "__main__":
    main()
