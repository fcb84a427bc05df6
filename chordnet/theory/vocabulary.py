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

# Intervals in semitones. Of each kind, a triad takes the first that the chord has.
_THIRDS = (4, 3, 5, 2)  # major, minor, and the two suspensions
_FIFTHS = (7, 6, 8)  # perfect, diminished and augmented

# How alike two chords are, for ``membership``, is counted in shared notes, with these corrections.
_NOTE_COST = 0.1  # for each note of the chord that stands in, so that the simpler of two wins
_SAME_ROOT_BONUS = 1.5


def triad(chord: Chord) -> frozenset[int]:
    """The intervals of a chord's root, third (or suspension) and fifth. A missing fifth counts as perfect."""
    thirds = [interval for interval in _THIRDS if interval in chord.intervals]
    fifths = [interval for interval in _FIFTHS if interval in chord.intervals] or [7]
    return frozenset({0, fifths[0], *thirds[:1]})


def _chords_of(labels: Sequence[str]) -> list[Chord]:
    parsed = map(chords.parse, labels)
    return [chord for chord in parsed if chord is not None]


def _named_labels(name: str) -> list[str]:
    qualities = QUALITIES[one_of("vocabulary", name, QUALITIES)]
    return [f"{note}:{quality}" for quality in qualities for note in NOTE_NAMES]


def _listed_labels(names: Sequence[str]) -> list[str]:
    """A user's chords in Harte's syntax, each once and in its first place, without N and X."""
    try:
        labels = [to_harte(str(name)) for name in names]
    except InputError as error:
        raise UsageError(f"vocabulary: {error}") from None

    respelt = [chords.transpose(label, 0) for label in labels if label not in (NO_CHORD, UNKNOWN)]
    if not respelt:
        raise UsageError(f"vocabulary must list at least one chord, not {list(names)!r}")

    by_chord = {chords.parse(label): label for label in respelt}
    return list(by_chord.values())


class Vocabulary:
    """The C chords that a model tells apart. N is always among them, and comes last.

    Args:
        spec: A name from ``QUALITIES``, or the user's own list of chords.

    Attributes:
        name: That name, or ``custom``.
        labels: The C labels, in Harte's syntax.
        chords: The C - 1 chords before N, parsed.
        none: The index of N.
        family: (C,) a number that is shared by the chords that are transpositions of each other.
        root: (C,) each chord's pitch class, and 0 for N.
        is_rare: (C,) whether the chord's quality is one that ``sevenths`` lacks.
    """

    def __init__(self, spec: str | Sequence[str]) -> None:
        if isinstance(spec, str):
            self.name = spec
            labels = _named_labels(spec)
        else:
            self.name = "custom"
            labels = _listed_labels(spec)

        self.labels = (*labels, NO_CHORD)
        self.chords = _chords_of(labels)
        self.none = len(labels)
        self.root = np.array([chord.root for chord in self.chords] + [0])

        shapes = [(chord.intervals, chord.bass) for chord in self.chords]
        families = list(dict.fromkeys(shapes))
        self.family = np.array([families.index(shape) for shape in shapes] + [len(families)])

        common_chords = _chords_of([f"C:{quality}" for quality in QUALITIES["sevenths"]])
        common_intervals = {chord.intervals for chord in common_chords}
        self.is_rare = np.array([chord.intervals not in common_intervals for chord in self.chords] + [False])

        self._index = {NO_CHORD: self.none}  # what ``index`` has found so far

    def __len__(self) -> int:
        return len(self.labels)

    def index(self, label: str) -> int:
        """The index of the chord that stands for ``label``, or ``UNSCORED``.

        That is the largest chord with the label's root and triad whose notes are all in the label. So
        ``C:9`` becomes ``C:7`` or ``C:maj``, and ``C:sus4`` is unscored in ``majmin``.
        """
        if label not in self._index:
            chord = chords.parse(label)
            self._index[label] = UNSCORED if chord is None else self._reduce(chord)
        return self._index[label]

    def _reduce(self, chord: Chord) -> int:
        notes = chord.intervals | chord.core | triad(chord)

        def fits(own: Chord) -> bool:
            return (
                own.root == chord.root
                and own.bass in (0, chord.bass)
                and own.intervals <= notes
                and triad(own) == triad(chord)
            )

        def closeness(index: int) -> tuple[int, bool]:
            """More notes come first, and then the same bass."""
            own = self.chords[index]
            return len(own.intervals), own.bass == chord.bass

        fitting = [index for index, own in enumerate(self.chords) if fits(own)]
        return max(fitting, key=closeness, default=UNSCORED)

    def transposition(self, steps: int) -> np.ndarray:
        """The index (C,) of each chord once it is moved up by ``steps`` semitones."""
        places = list(zip(self.family, self.root, strict=True))[: self.none]
        index_at = {place: index for index, place in enumerate(places)}

        moved = [index_at.get((family, (root + steps) % 12)) for family, root in places]
        if None in moved:
            raise UsageError("this needs a vocabulary that has every chord on all 12 roots")
        return np.array([*moved, self.none])

    def tones(self) -> np.ndarray:
        """An array (C, 12) that is 1 at each chord's pitch classes, and 0 elsewhere."""
        return np.stack([chroma_targets(label)[0] for label in self.labels])

    def membership(self, smaller: Vocabulary) -> np.ndarray:
        """How each chord's probability passes to the C' chords of ``smaller``: (C, C'), with rows that sum to 1.

        A chord with no reduction there is shared by the chords that have the most notes in common with it.
        """
        shared_notes = self.tones() @ smaller.tones().T
        has_same_root = self.root[:, None] == smaller.root
        likeness = shared_notes - _NOTE_COST * smaller.tones().sum(1) + _SAME_ROOT_BONUS * has_same_root
        likeness[:, smaller.none] = -np.inf
        is_likest = likeness >= likeness.max(1, keepdims=True) - 1e-6

        table = is_likest.astype(np.float32)
        for row, label in enumerate(self.labels):
            reduction = smaller.index(label)
            if reduction != UNSCORED:
                table[row] = 0
                table[row, reduction] = 1
        return table / table.sum(1, keepdims=True)


def chroma_targets(label: str) -> np.ndarray:
    """An array (3, 12) whose rows are 1 at a label's chord tones, its bass and its root. N and X are all zero."""
    targets = np.zeros((3, 12), np.float32)
    chord = chords.parse(label)
    if chord is None:
        return targets

    targets[0, [(chord.root + interval) % 12 for interval in chord.core]] = 1
    targets[1, (chord.root + chord.bass) % 12] = 1
    targets[2, chord.root] = 1
    return targets
