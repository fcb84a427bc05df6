"""Chord sheets that are made from timed labels, as a guitar site might have them."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from chordnet.theory import chords
from chordnet.theory.segments import Segment
from chordnet.theory.symbols import to_symbol
from chordnet.theory.vocabulary import triad

_CHORDS_A_LINE = 4
_SHORTEST_SECTION = 8  # chords
_TRIADS: dict[tuple[int, ...], str] = {
    (0, 4, 7): "maj",
    (0, 3, 7): "min",
    (0, 3, 6): "dim",
    (0, 4, 8): "aug",
    (0, 5, 7): "sus4",
    (0, 2, 7): "sus2",
}


def _without_equal_neighbours(labels: Sequence[str]) -> list[str]:
    return [label for number, label in enumerate(labels) if number == 0 or label != labels[number - 1]]


def _sequence(segments: Sequence[Segment]) -> list[str]:
    """A sheet has no N, and nothing for a passage that nobody could label."""
    return _without_equal_neighbours([segment.label for segment in segments if chords.parse(segment.label)])


def _as_text(labels: Sequence[str]) -> str:
    """Lines of equal length, with no headings, bars or lyrics to tell where a phrase begins."""
    symbols = [to_symbol(label) for label in labels]
    lines = [symbols[first : first + _CHORDS_A_LINE] for first in range(0, len(symbols), _CHORDS_A_LINE)]
    return "".join(" ".join(line) + "\n" for line in lines)


def _as_triad(label: str) -> str:
    chord = chords.parse(label)
    assert chord is not None
    quality = _TRIADS.get(tuple(sorted(triad(chord))))
    return f"{chords.NOTE_NAMES[chord.root]}:{quality}" if quality else label


def _without_a_repeat(labels: list[str]) -> list[str]:
    """Leave out the longest passage that has already been played in full, if it is long enough for a section."""
    longest = 0
    place = 0
    for distance in range(_SHORTEST_SECTION, len(labels)):
        matching = 0
        for end in range(distance, len(labels)):
            matching = matching + 1 if labels[end] == labels[end - distance] else 0
            if min(matching, distance) > longest:
                longest = min(matching, distance)
                place = end + 1 - longest

    if longest < _SHORTEST_SECTION:
        return labels
    return labels[:place] + labels[place + longest :]


def plain_sheet(segments: Sequence[Segment]) -> str:
    """A song's chords in order, without their times."""
    return _as_text(_sequence(segments))


def spoilt_sheet(segments: Sequence[Segment], rng: np.random.Generator) -> str:
    """The same in a random key, with triads in place of all other chords, and with a repeated section left out."""
    triads = _without_equal_neighbours([_as_triad(label) for label in _sequence(segments)])
    semitones = int(rng.integers(12))
    return _as_text([chords.transpose(label, semitones) for label in _without_a_repeat(triads)])
