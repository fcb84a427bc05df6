"""What a sheet tells a guitarist's hands: tablature, fingerings, strumming and tunings.

All of these are written with the letters of chords, and none of them is a chord to be played.
"""

from __future__ import annotations

import itertools
import re

from chordnet.io.songbook import phrases
from chordnet.io.songbook.words import ANY_SPELLING, FINGERING, Kind, chords_among, label_of, words_of
from chordnet.theory import chords

_STRING_NAME = r"(?:[A-Ha-hАВЕе][b#]?\d?|[1-7]|(?i:mi|la|re|sol|si))?"
_STAFF = re.compile(rf" *+{_STRING_NAME} *+[|:\[]{{0,3}}+(?P<staff>[-–—=\dhpbrtxXosv/\\~|:()<>^*.+ ]++)")
_DASHES = re.compile(r"[-–—]")
_FRET_NUMBER = re.compile(r"[-–—|] ?[(<]?[\dx]")
_STRUMMING = re.compile(r"[DUXdux↓↑v^|/.,()&\d -]+")
_UKULELE_FINGERING = re.compile(r"(?<![\w/#])[0-5xX]{4}(?!\w)")
_FINGERING = re.compile(FINGERING)
_TUNED_DOWN = re.compile(rf"(?i){phrases.TUNED_DOWN}")

# The semitones from each string to the next, from the lowest.
_STANDARD = (5, 5, 5, 4, 5)
_TUNINGS = (_STANDARD, (7, 5, 5, 4, 5), (7, 5, 5, 2, 5))  # with a dropped D, and DADGAD
_NOTE = re.compile(r"(?i:sol|mi|la|re|si)[b#]?|[A-H][b#]?|[ehdag]")
_SECOND_LOWEST_STRING = chords.pitch_class("A")  # in all of these
_LOWEST_TUNING = 3  # semitones down


def after_tablature(line: str) -> str | None:
    """Return what follows the staff if the line is one string of tablature, and else None."""
    found = _STAFF.match(line)
    if found is None or len(_DASHES.findall(found["staff"])) < 3:
        return None

    rest = line[found.end() :]
    has_frets = bool(_FRET_NUMBER.search(found["staff"]))
    is_fenced = "|" in line[: found.start("staff")] and "--" in found["staff"]
    if has_frets and (is_fenced or not re.match(r"[A-H]", rest) or found["staff"].endswith(" ")):
        return rest
    if is_fenced and not re.match(r"[A-H]", rest):
        return rest
    return None  # C---G---, or a bare rule


def is_empty_string(line: str) -> bool:
    """Whether the line is a string's name and dashes. It may as well be a chord that is held."""
    found = _STAFF.fullmatch(line)
    return found is not None and "---" in found["staff"]


def is_strumming(line: str) -> bool:
    """Whether the line is a pattern of strokes down and up, such as ``D DU UDU``."""
    return bool(_STRUMMING.fullmatch(line)) and "U" in line.upper() and "D" in line.upper()


def count_fingerings(line: str) -> tuple[int, int]:
    """Return how many fingerings, such as ``x32010``, a line has, and how many chords."""
    rest, count = _FINGERING.subn(" ", line)
    rest, short_count = _UKULELE_FINGERING.subn(" ", rest)
    if not count + short_count:
        return 0, 0

    words = words_of(re.sub(r"[:=\[\]]", " ", rest), ANY_SPELLING)
    chord_count = len(chords_among(words)) + sum(word.kind == Kind.MISSPELT for word in words)
    has_prose = sum(word.kind == Kind.UNKNOWN for word in words) > 1
    return (0, 0) if has_prose else (count + short_count, chord_count)


def _strings(text: str) -> list[int]:
    """The pitch classes of six notes, if the text is nothing else."""
    names = _NOTE.findall(text)
    if len(names) != len(_STANDARD) + 1 or re.search(r"[^\W\d]|\|", _NOTE.sub("", text)) or re.search("[5-9]", text):
        return []
    labels = [label_of(name.capitalize(), ANY_SPELLING) or "C" for name in names]
    return [chords.pitch_class(chords.split_root(label)[0]) for label in labels]


def tuned_down_by(text: str) -> int | None:
    """Return the semitones by which a tuning is below the usual pitch, or None if the text is no well-known tuning.

    Its six notes may be listed from either end.
    """
    strings = _strings(text)
    for order in (strings, strings[::-1]):
        steps = tuple((high - low) % 12 for low, high in itertools.pairwise(order))
        if steps in _TUNINGS:
            semitones = (_SECOND_LOWEST_STRING - order[1]) % 12
            return semitones if semitones <= _LOWEST_TUNING else None
    return None


def is_tuned_down(line: str) -> bool:
    """Whether the line says that all the strings are lower than usual, in words or by their notes."""
    if _TUNED_DOWN.search(line):
        return True
    value = line.rpartition(":")[2]
    if re.fullmatch(r"(?i) *(?:Eb|D#|(?:Eb|D#?|C#?) standard) *", value):
        return True
    return bool(tuned_down_by(value))
