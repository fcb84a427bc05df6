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
_CHANGES = rf"\*?{_DEGREE}(?:,\*?{_DEGREE})*"  # degrees to add, or with a star to take away
_HARTE = re.compile(
    rf"(?P<root>[A-G](?:b*|#*))"  # Bb
    rf"(?::(?=[^/])(?P<quality>[a-z0-9]*)(?:\((?P<changes>{_CHANGES})\))?)?"  # :min7(9,*5)
    rf"(?:/(?P<bass>{_DEGREE}))?"  # /b3
)
_ACCIDENTALS = {0: "", 1: "#", -1: "b"}


def alteration(name: str) -> int:
    """The semitones by which sharps and flats raise a note or a degree: -1 for ``Bb``, and 1 for ``#11``."""
    return name.count("#") - name.count("b")


def _scale_steps(degree: str) -> int:
    """How many letters a degree lies above the root: 2 for ``b3``."""
    return int(degree.lstrip("b#")) - 1


def pitch_class(note: str) -> int:
    """The semitones from C up to a note: 10 for ``Bb``."""
    natural = MAJOR_SCALE[LETTERS.index(note[0])]
    return (natural + alteration(note)) % 12


def semitones(degree: str) -> int:
    """The semitones from the root up to a degree: 10 for ``b7``, and 14 for ``9``."""
    octave, step = divmod(_scale_steps(degree), 7)
    return 12 * octave + MAJOR_SCALE[step] + alteration(degree)


@dataclass(frozen=True)
class Chord:
    """A root's pitch class, the intervals above it in semitones, and the bass as an interval below 12."""

    root: int
    intervals: frozenset[int]
    bass: int = 0

    @property
    def core(self) -> frozenset[int]:
        """The intervals inside the octave, and the bass. These are what the MIREX measures compare."""
        return frozenset(interval % 12 for interval in self.intervals if interval < 12) | {self.bass}

    @property
    def pitch_classes(self) -> frozenset[int]:
        """The pitch class of every note that sounds, with the bass."""
        return frozenset((self.root + interval) % 12 for interval in self.intervals | {self.bass})


def is_harte(label: str) -> bool:
    """Whether a label is ``N``, ``X``, or a chord in Harte's syntax with one of the ``SHORTHANDS``."""
    if label in (NO_CHORD, UNKNOWN):
        return True

    match = _HARTE.fullmatch(label)
    return match is not None and _quality(match) in SHORTHANDS


def _quality(match: re.Match[str]) -> str:
    """A bare ``C`` is major, while ``C:(3,5)`` has only its root and the degrees that it lists."""
    if match["quality"] is None:
        return "maj"
    return match["quality"] or "1"


@lru_cache(maxsize=16384)
def parse(label: str) -> Chord | None:
    """Read a Harte label. ``N`` and ``X`` give None."""
    if label in (NO_CHORD, UNKNOWN):
        return None

    match = _HARTE.fullmatch(label)
    if match is None or _quality(match) not in SHORTHANDS:
        raise InputError(f"{label!r} is not a chord in Harte's syntax, such as C:maj, F#:min7 or G:7/3")

    changes = match["changes"].split(",") if match["changes"] else []
    intervals = {semitones(degree) for degree in SHORTHANDS[_quality(match)].split(",")}
    intervals |= {semitones(change) for change in changes if not change.startswith("*")}
    intervals -= {semitones(change[1:]) for change in changes if change.startswith("*")}

    bass = semitones(match["bass"] or "1") % 12
    return Chord(pitch_class(match["root"]), frozenset(intervals), bass)


def split_root(label: str) -> tuple[str, str]:
    """Split ``Bb:min7/5`` into ``Bb`` and ``:min7/5``. ``N`` and ``X`` have an empty root."""
    match = re.match(r"[A-G][b#]*", label)
    root = match[0] if match else ""
    return root, label[len(root) :]


def transpose(label: str, steps: int) -> str:
    """Move a label up by ``steps`` semitones. Its root is then spelt as in ``NOTE_NAMES``."""
    root, rest = split_root(label)
    if not root:
        return label
    return NOTE_NAMES[(pitch_class(root) + steps) % 12] + rest


def invert(label: str, bass: int) -> str:
    """Put the chord tone ``bass`` semitones above the root in the bass of a root-position label."""
    if bass == 0:
        return label

    # The chord's own name for the note comes first, so that an augmented chord has /#5 and not /b6.
    quality = label.partition(":")[2]
    degrees = SHORTHANDS.get(quality, "1").split(",")
    own_names = {semitones(degree) % 12: degree for degree in degrees}
    return f"{label}/{own_names.get(bass, DEGREE_NAMES[bass])}"


def note_above(root: str, degree: str) -> str:
    """Spell a degree of a root: the ``3`` of ``A`` is ``C#``. Double accidentals are simplified."""
    letter = LETTERS[(LETTERS.index(root[0]) + _scale_steps(degree)) % 7]
    target = (pitch_class(root) + semitones(degree)) % 12
    offset = (target - pitch_class(letter) + 6) % 12 - 6  # from -6 to 5 semitones

    if offset in _ACCIDENTALS:
        return letter + _ACCIDENTALS[offset]
    return NOTE_NAMES[target]
