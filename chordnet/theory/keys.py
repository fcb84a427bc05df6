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
_TONICS = (
    ("C", "Db", "D", "Eb", "E", "F", "F#", "G", "Ab", "A", "Bb", "B"),
    ("C", "C#", "D", "Eb", "E", "F", "F#", "G", "G#", "A", "Bb", "B"),
)
_DEGREES = ("1", "b2", "2", "b3", "3", "4", "#4", "5", "b6", "6", "b7", "7")
_NUMERALS = (
    ("I", "bII", "II", "bIII", "III", "IV", "#IV", "V", "bVI", "VI", "bVII", "VII"),
    ("I", "bII", "II", "III", "#III", "IV", "#IV", "V", "VI", "#VI", "VII", "#VII"),
)
_FIGURES = {"maj": "", "min": "", "dim": "°", "dim7": "°7", "hdim7": "ø7", "aug": "+", "maj6": "add6", "min6": "add6"}


class Key(NamedTuple):
    tonic: int
    minor: bool = False

    @classmethod
    def from_number(cls, number: int) -> Key:
        return cls(int(number) % 12, bool(number >= 12))

    @classmethod
    def parse(cls, text: str) -> Key:
        """Read ``F#:min``, ``Bb major``, ``Am`` or ``E``."""
        match = re.fullmatch(r"([A-G][b#]?)[: ]?(maj(?:or)?|m(?:in(?:or)?)?)?", text.strip())
        if match is None:
            raise InputError(f"{text!r} is not a key, such as 'Bb major' or 'F#:min'")
        return cls(chords.pitch_class(match[1]), match[2] in ("m", "min", "minor"))

    @property
    def number(self) -> int:
        return 12 * self.minor + self.tonic

    @property
    def note(self) -> str:
        return _TONICS[self.minor][self.tonic]

    @property
    def symbol(self) -> str:
        return f"{self.note}m" if self.minor else self.note

    @property
    def fifths(self) -> int:
        """The signature's sharps, or minus its flats."""
        return "FCGDAEB".index(self.note[0]) - 1 + 7 * (self.note.count("#") - self.note.count("b")) - 3 * self.minor

    def transposed(self, steps: int) -> Key:
        return Key((self.tonic + steps) % 12, self.minor)

    @property
    def steps_to_home(self) -> int:
        """Semitones up to C major or A minor."""
        return (9 * self.minor - self.tonic) % 12

    def __str__(self) -> str:
        return f"{self.note} {'minor' if self.minor else 'major'}"


def profile_scores(chroma: np.ndarray, profile: str = "krumhansl") -> np.ndarray:
    """Correlate chroma (..., 12) with the 24 key profiles, giving (..., 24)."""
    modes = PROFILES[one_of("key profile", profile, PROFILES)]

    def standard(x: np.ndarray) -> np.ndarray:
        x = x - x.mean(-1, keepdims=True)
        return x / np.maximum(np.linalg.norm(x, axis=-1, keepdims=True), 1e-12)

    return standard(chroma) @ standard(np.array([np.roll(mode, t) for mode in modes for t in range(12)])).T


@lru_cache(maxsize=4096)
def chord_evidence(label: str) -> np.ndarray:
    """(24,) how much a second of this chord speaks for each key.

    Its triad is matched with Temperley's profiles, and a tonic triad counts extra, which parts a key from
    its relative.
    """
    chord = chords.parse(label)
    if chord is None:
        return np.zeros(24)
    notes = np.zeros(12)
    notes[[(chord.root + i) % 12 for i in triad(chord)]] = 1
    evidence = profile_scores(notes, "temperley")
    evidence[[chord.root, chord.root + 12]] += (0.0, 0.2) if 3 in triad(chord) else (0.2, 0.0)
    return evidence


def key_of_chords(segments: Sequence[Segment]) -> Key | None:
    """The key that fits a chord sequence best; None without chords."""
    evidence = sum((chord_evidence(s.label) * (s.end - s.start) for s in segments), np.zeros(24))
    return Key.from_number(int(evidence.argmax())) if evidence.any() else None


def longest_key(local_keys: Sequence[Segment]) -> Key:
    names = sorted({span.label for span in local_keys})
    return Key.parse(max(names, key=lambda name: sum(k.end - k.start for k in local_keys if k.label == name)))


def key_at(local_keys: Sequence[Segment], time: float) -> Key | None:
    """The key at a time, among segments labelled with keys."""
    return next((Key.parse(span.label) for span in local_keys if span.end > time), None)


def spell(label: str, key: Key | None) -> str:
    """Name a chord's root as the key does: ``A#:maj`` is ``Bb:maj`` in F major."""
    root, rest = chords.split_root(label)
    if not root or key is None:
        return label
    degree = _DEGREES[(chords.pitch_class(root) - key.tonic) % 12]
    note = chords.note_above(key.note, degree)
    in_scale = degree in (("b3", "b6", "b7", "2", "4", "5", "7") if key.minor else "234567")
    if note in ("Cb", "Fb", "E#", "B#") and not in_scale:
        note = chords.NOTE_NAMES[chords.pitch_class(note)]
    return note + rest


def roman(label: str, key: Key | None) -> str:
    """``D:min7`` in C major is ``ii7``. Minor keys count from the natural minor scale; the bass is left out."""
    chord = chords.parse(label)
    if chord is None or key is None:
        return label
    numeral = _NUMERALS[key.minor][(chord.root - key.tonic) % 12]
    quality = label.partition(":")[2].partition("/")[0] or "maj"
    figure = _FIGURES.get(quality, quality.removeprefix("min"))
    return (numeral.lower() if 3 in triad(chord) else numeral) + figure
