"""A piece of music before it is rendered."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple, TypeVar

import numpy as np
from numpy.random import Generator
from numpy.typing import ArrayLike

from chordnet.io.midi import DRUM_CHANNEL, Note
from chordnet.theory import chords
from chordnet.theory.chords import Chord
from chordnet.theory.keys import Key, key_of_chords
from chordnet.theory.segments import Segment, excerpt, merge_equal, transposed

T = TypeVar("T")
Timed = TypeVar("Timed", Note, Segment)

_TOLERANCE = 1e-3  # seconds within which two times count as the same
_CLEARANCE = 0.06  # seconds that a pattern's strokes keep from a change of chord


def pick(rng: Generator, options: Sequence[T]) -> T:
    """Draw one of ``options``. One that is listed twice is twice as likely."""
    return options[int(rng.integers(len(options)))]


class BarSpan(NamedTuple):
    """A bar, as the number of its first beat and its length in beats."""

    first_beat: int
    length: int


class HeldChord(NamedTuple):
    """A chord, or None for ``N`` and ``X``, and the time at which it ends."""

    chord: Chord | None
    end: float


class Stroke(NamedTuple):
    """One attack of a chord, which lasts until the next. ``is_new`` is true for the first stroke of each chord."""

    start: float
    end: float
    chord: Chord
    is_new: bool


def counted(strokes: Iterable[Stroke]) -> Iterator[tuple[int, Stroke]]:
    """Yield each stroke after its number within its chord, which is 0 at every change."""
    count = 0
    for stroke in strokes:
        count = 0 if stroke.is_new else count + 1
        yield count, stroke


def swing_delay(place: float, swing: float) -> float:
    """The beats by which a note at ``place``, in beats, comes late: ``swing`` for an off-beat eighth, and else 0."""
    return swing if place % 1 == 0.5 else 0


def _in_thirds(pattern: Sequence[float]) -> list[float]:
    """Fit a pattern to a compound metre, in which a beat's first three sixteenths stand for its thirds."""
    if len(pattern) >= 8:  # running eighths or sixteenths
        return [beat + part for beat in range(4) for part in (0, 0.25, 0.5)]
    return [offset for offset in pattern if offset % 1 != 0.75]


def _notes_between(notes: Iterable[Note], start: float, end: float) -> list[Note]:
    """The notes that are heard from ``start`` to ``end``, with their times counted from ``start``."""
    kept = []
    for note in notes:
        starts_in_time = note.start < end - 0.05
        is_remnant = note.start < start - 0.02 and note.end <= start + 0.3
        if starts_in_time and not is_remnant:
            kept.append(note._replace(start=max(note.start - start, 0), end=min(note.end, end) - start))
    return kept


def _stretched(spans: Iterable[Timed], stretch: float) -> list[Timed]:
    return [span._replace(start=span.start * stretch, end=span.end * stretch) for span in spans]


def _transposed_notes(notes: Iterable[Note], steps: int) -> list[Note]:
    return [note if note.channel == DRUM_CHANNEL else note._replace(pitch=note.pitch + steps) for note in notes]


@dataclass(frozen=True)
class Piece:
    """Chords and beats, with the notes that play them.

    Attributes:
        labels: The chords, in order.
        beats: (beats,) their times in seconds.
        notes: What the instruments play.
        sung: What a singer sings.
        metre: The number of beats in a bar.
        downbeat: (beats,) true at each that begins a bar. Without it, bars of ``metre`` beats run from the first.
        swing: The delay of each off-beat eighth, in beats. Parts are written straight, and ``timing.performed`` puts
            the swing in afterwards.
        compound: Whether a beat divides in three. The swing then takes its first three sixteenths to its thirds.
        has_pulse: False where the beats cannot be heard, or are guessed.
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
        """(beats,) true at each beat that begins a bar."""
        if self.downbeat is not None:
            return self.downbeat
        return np.arange(len(self.beats)) % self.metre == 0

    @property
    def bars(self) -> list[BarSpan]:
        """The bars, in order. The bar of a pick-up begins before beat 0."""
        starts = np.flatnonzero(self.bar_starts).tolist() or [0]
        if starts[0] > 0:
            starts.insert(0, min(starts[0] - self.metre, 0))
        ends = [*starts[1:], starts[-1] + self.metre]
        return [BarSpan(start, end - start) for start, end in zip(starts, ends, strict=True)]

    @property
    def tempo(self) -> float:
        """The median tempo in beats a minute, or 120 if there are too few beats to tell."""
        if len(self.beats) < 2:
            return 120.0
        return 60 / float(np.median(np.diff(self.beats)))

    @property
    def duration(self) -> float:
        """The end of the last chord, in seconds."""
        return self.labels[-1].end

    @property
    def key(self) -> Key:
        """The key that the chords suggest, or C major if there are none."""
        return key_of_chords(self.labels) or Key(0)

    @property
    def free_channels(self) -> set[int]:
        """The MIDI channels on which another pitched instrument can be added."""
        return set(range(16)) - {DRUM_CHANNEL} - {note.channel for note in self.notes}

    def time(self, beat: float) -> float:
        """The time in seconds of a beat's number, which may be a fraction."""
        return float(np.interp(beat, np.arange(len(self.beats)), self.beats))

    def chord_at(self, time: float) -> HeldChord:
        """The chord at ``time``, and when it ends. The last chord also stands for all later times."""
        unfinished = (segment for segment in self.labels if segment.end > time + _TOLERANCE)
        segment = next(unfinished, self.labels[-1])
        return HeldChord(chords.parse(segment.label), segment.end)

    def strokes(self, pattern: Sequence[float], swing: float = 0.0) -> Iterator[Stroke]:
        """Play ``pattern`` in every bar, and also strike every new chord.

        ``pattern`` lists places in beats from the start of a bar, and ``swing`` delays its off-beat eighths by so many
        beats. There are no strokes where there is no chord.
        """
        if self.compound:
            pattern = _in_thirds(pattern)
        places = [
            bar.first_beat + offset + swing_delay(offset, swing)
            for bar in self.bars
            for offset in pattern
            if offset < bar.length and 0 <= bar.first_beat + offset < len(self.beats) - 1
        ]
        times = np.interp(places, np.arange(len(self.beats)), self.beats)

        for segment in merge_equal(self.labels):
            chord = chords.parse(segment.label)
            if chord is None:
                continue
            is_inside = (times > segment.start + _CLEARANCE) & (times < segment.end - _CLEARANCE)
            inside = times[is_inside].tolist()
            for start, end in zip([segment.start, *inside], [*inside, segment.end], strict=True):
                yield Stroke(start, end, chord, is_new=start == segment.start)

    def cut(self, start: float, end: float) -> Piece:
        """The passage from ``start`` to ``end``, with its times counted from ``start``."""
        kept = (self.beats >= start - _TOLERANCE) & (self.beats <= end + _TOLERANCE)
        return replace(
            self,
            labels=excerpt(self.labels, start, end),
            beats=self.beats[kept] - start,
            notes=_notes_between(self.notes, start, end),
            sung=_notes_between(self.sung, start, end),
            downbeat=None if self.downbeat is None else self.downbeat[kept],
        )

    def warped(self, before: np.ndarray, after: np.ndarray) -> Piece:
        """The piece with each of the times ``before`` (N,) moved to ``after`` (N,), and those between in proportion.

        What lies beyond the last time keeps its distance from it. Chords that shrink to nothing are dropped.
        """
        before = np.append(before, before[-1] + 1e4)
        after = np.append(after, after[-1] + 1e4)

        def new_times(times: ArrayLike) -> np.ndarray:
            return np.interp(np.asarray(times), before, after)

        def moved(spans: list[Timed]) -> list[Timed]:
            times = new_times([(span.start, span.end) for span in spans]).tolist()
            return [span._replace(start=start, end=end) for span, (start, end) in zip(spans, times, strict=True)]

        return replace(
            self,
            labels=[segment for segment in moved(self.labels) if segment.end > segment.start + 1e-6],
            beats=new_times(self.beats),
            notes=moved(self.notes),
            sung=moved(self.sung),
        )

    def changed(self, *, steps: int = 0, stretch: float = 1.0) -> Piece:
        """The piece transposed up by ``steps`` semitones, and ``stretch`` times as long."""
        return replace(
            self,
            labels=_stretched(transposed(self.labels, steps), stretch),
            beats=self.beats * stretch,
            notes=_stretched(_transposed_notes(self.notes, steps), stretch),
            sung=_stretched(_transposed_notes(self.sung, steps), stretch),
        )
