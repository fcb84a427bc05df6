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


def pick(rng: Generator, options: Sequence[T]) -> T:
    return options[int(rng.integers(len(options)))]


@dataclass(frozen=True)
class Piece:
    """Labels and beat times, with the notes for instruments and the notes for a singer."""

    labels: list[Segment]
    beats: np.ndarray
    notes: list[Note] = field(default_factory=list)
    sung: list[Note] = field(default_factory=list)
    metre: int = 4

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
        places = [
            bar + offset + (swing if offset % 1 == 0.5 else 0)
            for bar in range(0, len(self.beats), self.metre)
            for offset in pattern
            if offset < self.metre and bar + offset < len(self.beats) - 1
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

        beats = self.beats[(self.beats >= start - 1e-3) & (self.beats <= end + 1e-3)] - start
        return Piece(excerpt(self.labels, start, end), beats, inside(self.notes), inside(self.sung), self.metre)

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
