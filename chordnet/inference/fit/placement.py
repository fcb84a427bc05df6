"""Where the times and chords of a label file lie in a recording."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

from chordnet.theory import chords
from chordnet.theory.keys import key_of_chords, spell
from chordnet.theory.segments import Segment


class Passage(NamedTuple):
    """The labels from ``start`` to ``end``, in their own seconds, which all have one ``offset`` in the recording."""

    offset: float
    start: float = 0.0
    end: float = math.inf


class Edit(NamedTuple):
    """A place where the recording is another edition than the one that was labelled.

    Attributes:
        time: Where it begins in the recording, in seconds.
        cut: How many seconds of the labels the recording leaves out there.
        added: How many seconds the recording has there that the labels do not.
    """

    time: float
    cut: float
    added: float

    def describe(self) -> str:
        """Say what the recording does here, as in ``cuts 8.0 s at 1:32``."""
        minutes, seconds = divmod(round(max(self.time, 0)), 60)
        surplus = self.added - self.cut
        if min(self.added, self.cut) > abs(surplus):
            change = f"plays something else for {self.added:.1f} s"
        elif surplus > 0:
            change = f"adds {surplus:.1f} s"
        else:
            change = f"cuts {-surplus:.1f} s"
        return f"{change} at {minutes}:{seconds:02d}"


class Placement(NamedTuple):
    """A time t in one of the ``passages`` of the labels is ``offset + speed * t`` in the recording.

    Attributes:
        passages: In order. There is one, unless the recording cuts or adds something.
        speed: Above 1 if the recording lasts longer than the labels.
        semitones: By how many the labels must be moved up, from -5 to 6.
    """

    passages: tuple[Passage, ...] = (Passage(0.0),)
    speed: float = 1.0
    semitones: int = 0

    @property
    def offset(self) -> float:
        """That of the first passage, in seconds."""
        return self.passages[0].offset

    @property
    def edits(self) -> list[Edit]:
        """What lies between the passages."""
        edits = []
        for before, after in itertools.pairwise(self.passages):
            leaves = before.offset + self.speed * before.end
            returns = after.offset + self.speed * after.start
            edits.append(Edit(leaves, cut=after.start - before.end, added=max(0.0, returns - leaves)))
        return edits

    def describe(self) -> str:
        """Say in words what this does to the labels, as in ``offset +1.50 s, semitones -1``."""
        changes = []
        if self.offset:
            changes.append(f"offset {self.offset:+.2f} s")
        if self.speed != 1:
            changes.append(f"speed {self.speed:.4f}")
        if self.semitones:
            changes.append(f"semitones {self.semitones:+d}")
        changes.extend(edit.describe() for edit in self.edits)
        return ", ".join(changes)

    def apply(self, labels: Sequence[Segment], duration: float) -> list[Segment]:
        """Move ``labels`` into a recording of ``duration`` seconds. Time that no label reaches is X."""
        if self.semitones:
            labels = _transposed(labels, self.semitones)

        moved = []
        reached = 0.0
        for passage, segment in itertools.product(self.passages, labels):
            start = max(reached, passage.offset + self.speed * max(segment.start, passage.start))
            end = min(duration, passage.offset + self.speed * min(segment.end, passage.end))
            if end <= start:
                continue

            if start > reached + 1e-6:
                moved.append(Segment(reached, start, chords.UNKNOWN))
                reached = start
            moved.append(segment._replace(start=reached, end=end))
            reached = end

        if reached < duration - 1e-6:
            moved.append(Segment(reached, duration, chords.UNKNOWN))
        return moved


def _transposed(labels: Sequence[Segment], semitones: int) -> list[Segment]:
    moved = [segment._replace(label=chords.transpose(segment.label, semitones)) for segment in labels]
    key = key_of_chords(moved)
    return [segment._replace(label=spell(segment.label, key)) for segment in moved]
