"""Regional ways of writing chords, turned into the English one.

German and solfège have their own names for the notes. Brazil has the English letters, and means other chords by a
few of the suffixes.
"""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterator

NOTATIONS = ("english", "german", "solfege", "brazilian")
NOTATION_NAMES = {"english": "English", "german": "German", "solfege": "solfège", "brazilian": "Brazilian"}

_SYLLABLES = {"do": "C", "re": "D", "mi": "E", "fa": "F", "sol": "G", "la": "A", "si": "B"}
_SYLLABLES |= {"dó": "C", "ré": "D", "fá": "F", "lá": "A", "ut": "C"}

# Longer names come first. German B is the English B flat.
_GERMAN = {f"{letter}is": f"{letter.upper()}#" for letter in "cdefga"}
_GERMAN |= {f"{letter}es": f"{letter.upper()}b" for letter in "cdfg"}
_GERMAN |= {"his": "B#", "es": "Eb", "as": "Ab", "bb": "Bb", "h": "B", "b": "Bb"}
_GERMAN |= {letter: letter.upper() for letter in "cdefga"}

_BASS = re.compile(r"/([^\W\d]+#?)$")
_STATES_ITS_THIRD = re.compile(r"[#b]?(m|dim|sus|°|:)")

# Outside the English-speaking world, C7+ has a raised seventh and not a raised fifth.
_RAISED_SEVENTH = re.compile(r"7\+(?!\d)")

# In Brazil a number adds that one note, even after a slash, and the ring stands for four notes.
_BRAZILIAN = (
    (re.compile(r"^([A-G][b#]?m?)/([4679])$"), r"\1\2"),
    (re.compile(r"^([A-G][b#]?m?)9(?=$|/[A-G])"), r"\1add9"),
    (re.compile(r"°(?=$|/[A-G])"), "°7"),
)


def _notes(text: str, names: dict[str, str]) -> Iterator[tuple[str, str]]:
    """Each English note that ``text`` may begin with, and the rest. Asus is A with sus, though it begins with As."""
    for name, note in names.items():
        if text.lower().startswith(name):
            yield note, text[len(name) :]


def _german_suffix(suffix: str, is_small: bool) -> str:
    """Dur is major and Moll is minor. A small letter is minor too, unless the suffix says otherwise."""
    suffix = re.sub(r"-?[Dd]ur", "maj" if is_small else "", suffix)
    suffix = re.sub(r"-?[Mm]oll", "m", suffix)
    if is_small and not _STATES_ITS_THIRD.match(suffix):
        return re.sub(r"^[#b]?", r"\g<0>m", suffix)
    return suffix


def _with_english_notes(symbol: str, notation: str) -> Iterator[str]:
    is_small = symbol[:1].islower()
    if is_small and notation == "solfege":
        return

    names = _GERMAN if notation == "german" else _SYLLABLES
    chord = symbol
    basses = [""]
    if bass := _BASS.search(symbol):
        chord = symbol[: bass.start()]
        basses = [f"/{note}{rest}" for note, rest in _notes(bass[1], names)] or [bass[0]]

    for (root, suffix), slash_and_bass in itertools.product(_notes(chord, names), basses):
        if notation == "german":
            suffix = _german_suffix(suffix, is_small)
        yield root + suffix + slash_and_bass


def in_english(symbol: str, notation: str) -> Iterator[str]:
    """Yield the English symbols that one in ``notation`` may stand for, the likeliest first."""
    if notation == "english":
        yield symbol
        return

    symbol = _RAISED_SEVENTH.sub("7M", symbol)
    if notation != "brazilian":
        yield from _with_english_notes(symbol, notation)
        return

    for pattern, english in _BRAZILIAN:
        symbol = pattern.sub(english, symbol)
    yield symbol
