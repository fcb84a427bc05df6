"""The names of notes in German and in solfège, turned into English letters."""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterator

NOTATIONS = ("english", "german", "solfege")
_SYLLABLES = {"do": "C", "dó": "C", "ut": "C", "re": "D", "ré": "D", "mi": "E", "fa": "F", "fá": "F", "sol": "G"}
_SYLLABLES |= {"la": "A", "lá": "A", "si": "B"}
# Longer names come first. German B is the English B flat.
_GERMAN = {f"{letter}is": f"{letter.upper()}#" for letter in "cdefga"} | {f"{x}es": f"{x.upper()}b" for x in "cdfg"}
_GERMAN |= {"his": "B#", "es": "Eb", "as": "Ab", "bb": "Bb", "h": "B", "b": "Bb"} | {x: x.upper() for x in "cdefga"}


def _notes(text: str, names: dict[str, str]) -> Iterator[tuple[str, str]]:
    """Each English note that ``text`` may begin with, and the rest. Asus is A with sus, though it begins with As."""
    for name, note in names.items():
        if text.lower().startswith(name):
            yield note, text[len(name) :]


def in_english(symbol: str, notation: str) -> Iterator[str]:
    """The English symbols that one in ``notation`` may stand for. In German, a small letter is a minor chord."""
    if notation == "english":
        yield symbol
        return
    names = _GERMAN if notation == "german" else _SYLLABLES
    chord, slash, bass = re.fullmatch(r"(.*?)(?:(/)([^\W\d]+#?))?", symbol, re.S).groups("")  # type: ignore[union-attr]
    basses = [note + rest for note, rest in _notes(bass, names)] or [bass]
    for (root, rest), note in itertools.product(_notes(chord, names), basses):
        if notation == "german":
            rest = re.sub(r"-?[Mm]oll", "m", re.sub(r"-?[Dd]ur", "maj" if chord[0].islower() else "", rest))
            if chord[0].islower() and not re.match(r"[#b]?(m|dim|sus|°|:)", rest):
                rest = re.sub(r"^[#b]?", r"\g<0>m", rest)
        elif chord[0].islower():
            continue
        yield root + rest + slash + note
