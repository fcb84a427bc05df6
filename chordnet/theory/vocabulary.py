"""Vocabularies: the chords that a model tells apart, and how other labels map onto them.

In a named vocabulary, chord ``12 * q + r`` is quality ``q`` on root ``r``, and N comes last.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from chordnet.errors import InputError, UsageError, one_of
from chordnet.theory import chords
from chordnet.theory.chords import NO_CHORD, NOTE_NAMES, UNKNOWN, Chord
from chordnet.theory.symbols import to_harte

UNSCORED = -1

_TRIADS = ("maj", "min", "dim", "aug")
_TETRADS = (*_TRIADS, "maj7", "min7", "7", "dim7", "hdim7")
QUALITIES = {
    "majmin": ("maj", "min"),
    "sevenths": ("maj", "min", "maj7", "min7", "7"),
    "large": (*_TETRADS, "minmaj7", "maj6", "min6", "sus2", "sus4"),
    "triads": _TRIADS,
    "tetrads": _TETRADS,
    "pentads": (*_TETRADS, "maj9", "min9", "9"),
}


def triad(chord: Chord) -> frozenset[int]:
    """The root, third (or suspension) and fifth; a missing fifth counts as perfect."""
    inside = {i for i in chord.intervals if i < 12}
    third = next(({i} for i in (4, 3, 5, 2) if i in inside), set())
    return frozenset({0, next((i for i in (7, 6, 8) if i in inside), 7)} | third)


class Vocabulary:
    """A name from ``QUALITIES``, or the user's own list of chords. N is always added.

    ``family`` (C,) numbers the chords that are transpositions of each other, and ``root`` (C,) is each
    chord's pitch class (0 for N). ``is_rare`` (C,) marks the qualities that ``sevenths`` lacks.
    """

    def __init__(self, spec: str | Sequence[str]) -> None:
        if isinstance(spec, str):
            qualities = QUALITIES[one_of("vocabulary", spec, QUALITIES)]
            labels = [f"{note}:{quality}" for quality in qualities for note in NOTE_NAMES]
        else:
            try:
                listed = [chords.transpose(to_harte(str(label)), 0) for label in spec]
            except InputError as error:
                raise UsageError(f"vocabulary: {error}") from None
            labels = list({chords.parse(x): x for x in listed if x not in (NO_CHORD, UNKNOWN)}.values())
            if not labels:
                raise UsageError(f"vocabulary must list at least one chord, not {list(spec)!r}")
        self.name = spec if isinstance(spec, str) else "custom"
        self.labels = (*labels, NO_CHORD)
        self.chords = [chord for label in labels if (chord := chords.parse(label))]
        self.none = len(labels)
        shapes = list(dict.fromkeys((chord.intervals, chord.bass) for chord in self.chords))
        self.family = np.array([shapes.index((c.intervals, c.bass)) for c in self.chords] + [len(shapes)])
        self.root = np.array([chord.root for chord in self.chords] + [0])
        common = [chord.intervals for name in QUALITIES["sevenths"] if (chord := chords.parse(f"C:{name}"))]
        self.is_rare = np.array([chord.intervals not in common for chord in self.chords] + [False])
        self._index = {NO_CHORD: self.none}

    def __len__(self) -> int:
        return len(self.labels)

    def index(self, label: str) -> int:
        """The chord that stands for ``label``, or ``UNSCORED``.

        That is the largest chord with the label's root and triad whose notes are all in the label. So
        ``C:9`` becomes ``C:7`` or ``C:maj``, and ``C:sus4`` is unscored in ``majmin``.
        """
        if label not in self._index:
            chord = chords.parse(label)
            self._index[label] = UNSCORED if chord is None else self._reduce(chord)
        return self._index[label]

    def _reduce(self, chord: Chord) -> int:
        notes = chord.intervals | chord.core | triad(chord)
        fits = [
            (len(c.intervals), c.bass == chord.bass, -index)
            for index, c in enumerate(self.chords)
            if c.root == chord.root and c.bass in (0, chord.bass) and c.intervals <= notes and triad(c) == triad(chord)
        ]
        return -max(fits)[2] if fits else UNSCORED

    def transposition(self, steps: int) -> np.ndarray:
        """(C,) where each chord goes when moved up by ``steps`` semitones."""
        place = {(f, r): index for index, (f, r) in enumerate(zip(self.family, self.root, strict=True))}
        moved = [place.get((self.family[i], (self.root[i] + steps) % 12)) for i in range(self.none)]
        if None in moved:
            raise UsageError("this needs a vocabulary that has every chord on all 12 roots")
        return np.array([*moved, self.none])

    def tones(self) -> np.ndarray:
        """(C, 12), 1 at each chord's pitch classes."""
        return np.stack([chroma_targets(label)[0] for label in self.labels])

    def membership(self, smaller: Vocabulary) -> np.ndarray:
        """(C, C') with rows that sum to 1: how each chord's probability passes to ``smaller``.

        A chord with no reduction there is shared by the chords that have the most notes in common with it.
        """
        shared = self.tones() @ smaller.tones().T - 0.1 * smaller.tones().sum(1)
        shared = shared + 1.5 * (self.root[:, None] == smaller.root)
        shared[:, smaller.none] = -np.inf
        table = (shared >= shared.max(1, keepdims=True) - 1e-6).astype(np.float32)
        for row, label in zip(table, self.labels, strict=True):
            if (index := smaller.index(label)) != UNSCORED:
                row[:] = np.arange(len(smaller)) == index
        return table / table.sum(1, keepdims=True)


def chroma_targets(label: str) -> np.ndarray:
    """(3, 12): a label's chord tones, bass and root. All zero for N and X."""
    targets = np.zeros((3, 12), np.float32)
    if chord := chords.parse(label):
        targets[0, [(chord.root + i) % 12 for i in chord.core]] = 1
        targets[1, (chord.root + chord.bass) % 12] = targets[2, chord.root] = 1
    return targets
