"""Keys: profiles, the key of a chord sequence, spelling and Roman numerals.

Key ``12 * minor + tonic`` is the index used in every array of 24 keys.
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from chordnet.errors import InputError, one_of
from chordnet.theory import chords
from chordnet.theory.segments import Segment
from chordnet.theory.vocabulary import triad

# Major and minor profiles from the tonic up: Krumhansl and Kessler (1982), Temperley (1999).
PROFILES = {
    "krumhansl": (
        (6.35, 2.23, 3.48, 2.33, 4.38, 4.09, 2.52, 5.19, 2.39, 3.66, 2.29, 2.88),
        (6.33, 2.68, 3.52, 5.38, 2.60, 3.53, 2.54, 4.75, 3.98, 2.69, 3.34, 3.17),
    ),
    "temperley": (
        (5.0, 2.0, 3.5, 2.0, 4.5, 4.0, 2.0, 4.5, 2.0, 3.5, 1.5, 4.0),
        (5.0, 2.0, 3.5, 4.5, 2.0, 4.0, 2.0, 4.5, 3.5, 2.0, 1.5, 4.0),
    ),
}
# The names of the tonics of major keys and of minor keys, by pitch class.
_TONICS = (
    ("C", "Db", "D", "Eb", "E", "F", "F#", "G", "Ab", "A", "Bb", "B"),
    ("C", "C#", "D", "Eb", "E", "F", "F#", "G", "G#", "A", "Bb", "B"),
)
# The names of the twelve notes above a tonic: as degrees, and as Roman numerals in major and in minor keys.
_DEGREES = ("1", "b2", "2", "b3", "3", "4", "#4", "5", "b6", "6", "b7", "7")
_NUMERALS = (
    ("I", "bII", "II", "bIII", "III", "IV", "#IV", "V", "bVI", "VI", "bVII", "VII"),
    ("I", "bII", "II", "III", "#III", "IV", "#IV", "V", "VI", "#VI", "VII", "#VII"),
)
# The same notes in Arabic numerals, for a chord's bass.
_BASS_NUMBERS = (
    ("1", "b2", "2", "b3", "3", "4", "#4", "5", "b6", "6", "b7", "7"),
    ("1", "b2", "2", "3", "#3", "4", "#4", "5", "6", "#6", "7", "#7"),
)
# The degrees that belong to major keys and to minor keys, apart from the tonic. Minor keys have both sevenths.
_SCALE_DEGREES = (("2", "3", "4", "5", "6", "7"), ("2", "b3", "4", "5", "b6", "b7", "7"))
# What follows a numeral, where that is not the quality's own name.
_FIGURES = {"maj": "", "min": "", "dim": "°", "dim7": "°7", "hdim7": "ø7", "aug": "+", "maj6": "add6", "min6": "add6"}
_TONIC_CHORD_BONUS = 0.2  # beside correlations from -1 to 1


class Key(NamedTuple):
    """A tonic's pitch class, and whether the key is minor. It prints as ``F# minor``."""

    tonic: int
    minor: bool = False

    @classmethod
    def from_number(cls, number: int) -> Key:
        """The key with this index, from 0 to 23."""
        return cls(int(number) % 12, bool(number >= 12))

    @classmethod
    def parse(cls, text: str) -> Key:
        """Read ``F#:min``, ``Bb major``, ``Am`` or ``E``."""
        match = re.fullmatch(r"(?P<tonic>[A-G][b#]?)[: ]?(?P<mode>maj|major|m|min|minor)?", text.strip())
        if match is None:
            raise InputError(f"{text!r} is not a key, such as 'Bb major' or 'F#:min'")
        return cls(chords.pitch_class(match["tonic"]), minor=match["mode"] in ("m", "min", "minor"))

    @property
    def number(self) -> int:
        """The key's index: 0 to 11 for the major keys from C, and 12 to 23 for the minor ones."""
        return 12 * self.minor + self.tonic

    @property
    def note(self) -> str:
        """The tonic's name, such as ``Db`` for a major key and ``C#`` for a minor one."""
        return _TONICS[self.minor][self.tonic]

    @property
    def symbol(self) -> str:
        """The symbol of the tonic's chord, such as ``F#m``."""
        return f"{self.note}m" if self.minor else self.note

    @property
    def fifths(self) -> int:
        """The signature's sharps, or minus its flats."""
        # F major has one flat, and each fifth upwards adds a sharp. A sharp on the tonic is worth seven fifths.
        of_major = "FCGDAEB".index(self.note[0]) - 1 + 7 * chords.alteration(self.note)
        return of_major - 3 if self.minor else of_major

    def transposed(self, steps: int) -> Key:
        """The key of the same mode, ``steps`` semitones higher."""
        return Key((self.tonic + steps) % 12, self.minor)

    @property
    def steps_to_home(self) -> int:
        """The semitones up to C major or A minor."""
        home = chords.pitch_class("A" if self.minor else "C")
        return (home - self.tonic) % 12

    def __str__(self) -> str:
        return f"{self.note} {'minor' if self.minor else 'major'}"


def _standardised(vectors: np.ndarray) -> np.ndarray:
    """Centre and scale along the last axis, so that dot products are correlations."""
    centred = vectors - vectors.mean(-1, keepdims=True)
    return centred / np.maximum(np.linalg.norm(centred, axis=-1, keepdims=True), 1e-12)


def profile_scores(chroma: np.ndarray, profile: str = "krumhansl") -> np.ndarray:
    """Correlate chroma (..., 12) with the 24 key profiles, giving (..., 24)."""
    modes = PROFILES[one_of("key profile", profile, PROFILES)]
    profiles = np.array([np.roll(mode, tonic) for mode in modes for tonic in range(12)])
    return _standardised(chroma) @ _standardised(profiles).T


def _has_minor_third(chord: chords.Chord) -> bool:
    return 3 in triad(chord)


@lru_cache(maxsize=4096)
def chord_evidence(label: str) -> np.ndarray:
    """How much a second of this chord speaks for each key, as an array (24,).

    Its triad is matched with Temperley's profiles. A tonic triad counts extra, which tells a key from its relative.
    """
    chord = chords.parse(label)
    if chord is None:
        return np.zeros(24)

    notes = np.zeros(12)
    notes[[(chord.root + interval) % 12 for interval in triad(chord)]] = 1
    evidence = profile_scores(notes, "temperley")

    own_key = Key(chord.root, _has_minor_third(chord))
    evidence[own_key.number] += _TONIC_CHORD_BONUS
    return evidence


def key_of_chords(segments: Sequence[Segment]) -> Key | None:
    """The key that fits a chord sequence best, or None if it has no chords."""
    evidence = np.zeros(24)
    for segment in segments:
        evidence += chord_evidence(segment.label) * (segment.end - segment.start)
    return Key.from_number(int(evidence.argmax())) if evidence.any() else None


def longest_key(local_keys: Sequence[Segment]) -> Key:
    """The key that lasts longest in all, among segments labelled with keys. A tie goes by the alphabet."""

    def seconds_in(name: str) -> float:
        return sum(span.end - span.start for span in local_keys if span.label == name)

    names = sorted({span.label for span in local_keys})
    return Key.parse(max(names, key=seconds_in))


def key_at(local_keys: Sequence[Segment], time: float) -> Key | None:
    """The key at a time in seconds, among segments labelled with keys. After their end there is none."""
    for span in local_keys:
        if span.end > time:
            return Key.parse(span.label)
    return None


def spell(label: str, key: Key | None) -> str:
    """Name a chord's root as the key does: ``A#:maj`` is ``Bb:maj`` in F major."""
    root, rest = chords.split_root(label)
    if not root or key is None:
        return label

    degree = _DEGREES[(chords.pitch_class(root) - key.tonic) % 12]
    note = chords.note_above(key.note, degree)

    # A white key keeps a sharp or a flat in its name only if it belongs to the scale.
    if note in ("Cb", "Fb", "E#", "B#") and degree not in _SCALE_DEGREES[key.minor]:
        note = chords.NOTE_NAMES[chords.pitch_class(note)]
    return note + rest


def roman(label: str, key: Key | None) -> str:
    """A chord's Roman numeral: ``D:min7`` in C major is ``ii7``. With no key or no chord, the label is returned.

    Minor keys count from the natural minor scale, and the bass is left out.
    """
    chord = chords.parse(label)
    if chord is None or key is None:
        return label

    numeral = _NUMERALS[key.minor][(chord.root - key.tonic) % 12]
    if _has_minor_third(chord):
        numeral = numeral.lower()

    quality = label.partition(":")[2].partition("/")[0] or "maj"
    return numeral + _FIGURES.get(quality, quality.removeprefix("min"))


def roman_with_bass(label: str, key: Key | None) -> str:
    """As ``roman``, with an inversion's bass after a slash, as a degree of the key: ``G:maj/3`` in C is ``V/7``."""
    chord = chords.parse(label)
    if chord is None or key is None or chord.bass == 0:
        return roman(label, key)

    above_tonic = (chord.root + chord.bass - key.tonic) % 12
    return f"{roman(label, key)}/{_BASS_NUMBERS[key.minor][above_tonic]}"
