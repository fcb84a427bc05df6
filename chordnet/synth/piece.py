"""A piece of music before it is rendered."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import TypeVar

import numpy as np
from numpy.random import Generator

from chordnet.io.midi import DRUM_CHANNEL, Note
from chordnet.theory import chords
from chordnet.theory.chords import Chord
from chordnet.theory.segments import Segment, excerpt, merge_equal, transposed

T = TypeVar("T")
Timed = TypeVar("Timed", Note, Segment)


def pick(rng: Generator, options: Sequence[T]) -> T:
    return options[int(rng.integers(len(options)))]


@dataclass(frozen=True)
class Piece:
    """Labels and beat times, with the notes for instruments and the notes for a singer.

    With no ``downbeat``, bars of ``metre`` beats run from the first. Parts are written straight: ``swing``, the
    delay of each off-beat eighth in beats, is put in afterwards. In a ``compound`` metre that takes the beat's
    first three sixteenths to its thirds. ``has_pulse`` is False where the beats cannot be heard, or are guessed.
    """

    labels: list[Segment]
    beats: np.ndarray
    notes: list[Note] = field(default_factory=list)
    sung: list[Note] = field(default_factory=list)
    metre: int = 4
    downbeat: np.ndarray | None = None
    swing: float = 0.0
    compound: bool = False
    has_pulse: bool = True

    @property
    def bar_starts(self) -> np.ndarray:
        """(beats,) true at each that begins a bar."""
        return np.arange(len(self.beats)) % self.metre == 0 if self.downbeat is None else self.downbeat

    @property
    def bars(self) -> list[tuple[int, int]]:
        """Each bar's first beat and length. A pick-up's begins before beat 0."""
        starts = np.flatnonzero(self.bar_starts).tolist() or [0]
        if starts[0]:
            starts.insert(0, min(starts[0] - self.metre, 0))
        return [(a, b - a) for a, b in zip(starts, [*starts[1:], starts[-1] + self.metre], strict=True)]

    @property
    def tempo(self) -> float:
        return 60 / float(np.median(np.diff(self.beats))) if len(self.beats) > 1 else 120.0

    @property
    def duration(self) -> float:
        return self.labels[-1].end

    def time(self, beat: float) -> float:
        return float(np.interp(beat, np.arange(len(self.beats)), self.beats))

    def chord_at(self, time: float) -> tuple[Chord | None, float]:
        """The chord at a time, and when it ends."""
        segment = next((s for s in self.labels if s.end > time + 1e-3), self.labels[-1])
        return chords.parse(segment.label), segment.end

    def strokes(self, pattern: Sequence[float], swing: float = 0.0) -> Iterator[tuple[float, float, Chord, bool]]:
        """Play ``pattern`` (beats within the bar) in every bar, and strike every new chord.

        Yields start, end, chord, and whether the chord is new.
        """
        if self.compound:
            dense = len(pattern) >= 8
            pattern = [beat + part for beat in range(4) for part in (0, 0.25, 0.5)] if dense else pattern
            pattern = [offset for offset in pattern if offset % 1 != 0.75]
        places = [
            bar + offset + (swing if offset % 1 == 0.5 else 0)
            for bar, length in self.bars
            for offset in pattern
            if offset < length and 0 <= bar + offset < len(self.beats) - 1
        ]
        times = np.interp(places, np.arange(len(self.beats)), self.beats)
        for segment in merge_equal(self.labels):
            if chord := chords.parse(segment.label):
                inside = times[(times > segment.start + 0.06) & (times < segment.end - 0.06)].tolist()
                for start, end in zip([segment.start, *inside], [*inside, segment.end], strict=True):
                    yield start, end, chord, start == segment.start

    def cut(self, start: float, end: float) -> Piece:
        def inside(notes: list[Note]) -> list[Note]:
            return [
                n._replace(start=max(n.start - start, 0), end=min(n.end, end) - start)
                for n in notes
                if n.start < end - 0.05 and (n.start >= start - 0.02 or n.end > start + 0.3)
            ]

        kept = (self.beats >= start - 1e-3) & (self.beats <= end + 1e-3)
        return replace(
            self,
            labels=excerpt(self.labels, start, end),
            beats=self.beats[kept] - start,
            notes=inside(self.notes),
            sung=inside(self.sung),
            downbeat=None if self.downbeat is None else self.downbeat[kept],
        )

    def warped(self, before: np.ndarray, after: np.ndarray) -> Piece:
        """With each of the times ``before`` moved to ``after``. What lies beyond the last keeps its distance."""

        def move(times: object) -> np.ndarray:
            return np.interp(np.asarray(times), np.append(before, before[-1] + 1e4), np.append(after, after[-1] + 1e4))

        def moved(spans: list[Timed]) -> list[Timed]:
            times = move([span[:2] for span in spans]).tolist()
            return [span._replace(start=a, end=b) for span, (a, b) in zip(spans, times, strict=True)]

        labels = [segment for segment in moved(self.labels) if segment.end > segment.start + 1e-6]
        return replace(self, labels=labels, beats=move(self.beats), notes=moved(self.notes), sung=moved(self.sung))

    def changed(self, *, steps: int = 0, stretch: float = 1.0) -> Piece:
        """Transposed by ``steps`` semitones, and ``stretch`` times as long."""

        def move(notes: list[Note]) -> list[Note]:
            return [
                n._replace(
                    start=n.start * stretch, end=n.end * stretch, pitch=n.pitch + steps * (n.channel != DRUM_CHANNEL)
                )
                for n in notes
            ]

        labels = [s._replace(start=s.start * stretch, end=s.end * stretch) for s in transposed(self.labels, steps)]
        return replace(self, labels=labels, beats=self.beats * stretch, notes=move(self.notes), sung=move(self.sung))
