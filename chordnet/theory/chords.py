"""Chords in Harte's syntax.

Pitch classes count semitones from C. Intervals count semitones from the root, and those of a ninth and
more stay above 12. ``N`` is "no chord" and ``X`` is "unknown".
"""

from __future__ import annotations

import re
from dataclasses import dataclass
from functools import lru_cache

from chordnet.errors import InputError

NO_CHORD = "N"
UNKNOWN = "X"
NOTE_NAMES = ("C", "C#", "D", "Eb", "E", "F", "F#", "G", "Ab", "A", "Bb", "B")
DEGREE_NAMES = ("1", "b2", "2", "b3", "3", "4", "b5", "5", "b6", "6", "b7", "7")
LETTERS = "CDEFGAB"
MAJOR_SCALE = (0, 2, 4, 5, 7, 9, 11)

SHORTHANDS = {
    "maj": "1,3,5",
    "min": "1,b3,5",
    "dim": "1,b3,b5",
    "aug": "1,3,#5",
    "sus2": "1,2,5",
    "sus4": "1,4,5",
    "7": "1,3,5,b7",
    "maj7": "1,3,5,7",
    "min7": "1,b3,5,b7",
    "minmaj7": "1,b3,5,7",
    "maj6": "1,3,5,6",
    "min6": "1,b3,5,6",
    "dim7": "1,b3,b5,bb7",
    "hdim7": "1,b3,b5,b7",
    "9": "1,3,5,b7,9",
    "maj9": "1,3,5,7,9",
    "min9": "1,b3,5,b7,9",
    "11": "1,3,5,b7,9,11",
    "min11": "1,b3,5,b7,9,11",
    "13": "1,3,5,b7,9,11,13",
    "maj13": "1,3,5,7,9,11,13",
    "min13": "1,b3,5,b7,9,11,13",
    "1": "1",
    "5": "1,5",
}

_DEGREE = r"(?:b*|#*)(?:1[0-3]|[1-9])"
_HARTE = re.compile(
    rf"(?P<root>[A-G](?:b*|#*))"
    rf"(?::(?=[^/])(?P<quality>[a-z0-9]*)(?:\((?P<extra>\*?{_DEGREE}(?:,\*?{_DEGREE})*)\))?)?"
    rf"(?:/(?P<bass>{_DEGREE}))?"
)


def pitch_class(note: str) -> int:
    """``Bb`` -> 10."""
    return (MAJOR_SCALE[LETTERS.index(note[0])] + note.count("#") - note.count("b")) % 12


def semitones(degree: str) -> int:
    """``b7`` -> 10, ``9`` -> 14."""
    octave, step = divmod(int(degree.lstrip("b#")) - 1, 7)
    return 12 * octave + MAJOR_SCALE[step] + degree.count("#") - degree.count("b")


@dataclass(frozen=True)
class Chord:
    """A root, the intervals above it, and the bass as an interval below 12."""

    root: int
    intervals: frozenset[int]
    bass: int = 0

    @property
    def core(self) -> frozenset[int]:
        """The intervals inside the octave and the bass: what the MIREX measures compare."""
        return frozenset(i % 12 for i in self.intervals if i < 12) | {self.bass}

    @property
    def pitch_classes(self) -> frozenset[int]:
        return frozenset((self.root + i) % 12 for i in self.intervals | {self.bass})


def is_harte(label: str) -> bool:
    match = _HARTE.fullmatch(label)
    return label in (NO_CHORD, UNKNOWN) or bool(match and (match["quality"] or "maj") in SHORTHANDS)


@lru_cache(maxsize=16384)
def parse(label: str) -> Chord | None:
    """Read a Harte label. ``N`` and ``X`` give None."""
    if label in (NO_CHORD, UNKNOWN):
        return None
    match = _HARTE.fullmatch(label)
    if match is None or not is_harte(label):
        raise InputError(f"{label!r} is not a chord in Harte's syntax, such as C:maj, F#:min7 or G:7/3")
    quality = "maj" if match["quality"] is None else match["quality"] or "1"
    intervals = {semitones(degree) for degree in SHORTHANDS[quality].split(",")}
    degrees = match["extra"].split(",") if match["extra"] else []
    intervals |= {semitones(degree) for degree in degrees if degree[0] != "*"}
    intervals -= {semitones(degree[1:]) for degree in degrees if degree[0] == "*"}
    return Chord(pitch_class(match["root"]), frozenset(intervals), semitones(match["bass"] or "1") % 12)


def split_root(label: str) -> tuple[str, str]:
    """``Bb:min7/5`` -> (``Bb``, ``:min7/5``). ``N`` and ``X`` have an empty root."""
    match = re.match(r"[A-G][b#]*", label)
    root = match[0] if match else ""
    return root, label[len(root) :]


def transpose(label: str, steps: int) -> str:
    """Move a label up by ``steps`` semitones."""
    root, rest = split_root(label)
    return NOTE_NAMES[(pitch_class(root) + steps) % 12] + rest if root else label


def invert(label: str, bass: int) -> str:
    """Put the chord tone ``bass`` semitones above the root in the bass of a root-position label."""
    if bass == 0:
        return label
    degrees = SHORTHANDS.get(label.partition(":")[2], "1").split(",")
    names = {semitones(degree) % 12: degree for degree in degrees}
    return f"{label}/{names.get(bass, DEGREE_NAMES[bass])}"


def note_above(root: str, degree: str) -> str:
    """Spell a degree of a root: (``A``, ``3``) -> ``C#``. Double accidentals are simplified."""
    letter = LETTERS[(LETTERS.index(root[0]) + int(degree.lstrip("b#")) - 1) % 7]
    target = (pitch_class(root) + semitones(degree)) % 12
    offset = (target - pitch_class(letter) + 6) % 12 - 6
    return letter + {0: "", 1: "#", -1: "b"}[offset] if abs(offset) < 2 else NOTE_NAMES[target]
