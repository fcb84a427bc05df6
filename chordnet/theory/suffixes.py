"""What follows the root of a chord symbol (``m7b5``, ``7(4/9)``), to and from the degrees that it names.

Degrees are as in Harte's syntax: ``{"1", "b3", "5"}`` is a minor triad.
"""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterable

from chordnet.theory import chords

# Rarer spellings, each with the usual one. They are applied in this order.
_RESPELLINGS = (
    # A major seventh: 7M, (7M), m+7, m/maj7.
    (r"\(?(7|9)M(?:aj)?(?![a-z])\)?(?!\))|(7|9)M(?=\))", r"maj\1\2"),
    (r"(?<=m)(?:[+#]7|\([+#]7\))", "maj7"),
    # The sign after its number: 5+, 9-, 5b.
    (r"(?<![b#\d])5\+(?!\d)|(?<=7)5\+(?!\d)|(?<=[A-G][b#])5\+(?!\d)", "(#5)"),
    (r"(?<=[7/(,])(9|11|13)\+(?!\d)", r"(#\1)"),
    (r"(?<=[7/(,])(5|9|13)-(?!\d)|(?:(?<=[A-Gm])|(?<=[A-G][b#]))(5)-(?!\d)", r"(b\1\2)"),
    (r"(?<=[7/(,m])(5|9|11|13)([b#])(?!\d)", r"(\2\1)"),
    # A fourth with a seventh: 4/7, 4(7), sus7, 74, 7(4).
    (r"(?<!\d)(?<!add)(?:sus)?4(?:/|(\())?7|sus7|74", r"7sus4\1"),
    (r"(?<!m)7\(4(?=[/,)])", "7(sus4"),
    # A sixth above a seventh: 7M(6).
    (r"(?<=7)\(6(?=[/,)])", "(13"),
    # After a number, a slash adds a note and names no bass: 6/9, 7/4, 7/9, 9/7.
    (r"6/9", "69"),
    (r"(?<=m)/(?=maj|M)", ""),
    (r"(?<=\d)/4(?!\d)", "sus4"),
    (r"(?<=\d)/6(?!\d)", "(13)"),
    (r"(?<=[269)])/7(?!\d)", "addb7"),
    (r"(?<=[\d()])/([b#+-]?(?:9|11|13)|[b#+-]5)", r"(\1)"),
    (r"/(?=\([b#+-]?\d+\))", ""),
    (r"(?<=m)/(9|11|13)", r"add\1"),
)
_COMPILED_RESPELLINGS = [(re.compile(pattern), usual) for pattern, usual in _RESPELLINGS]

_SUFFIX = re.compile(
    r"(?P<triad>[Mm]inor|[Mm]in|MIN?|mi|m(?!a(?!dd))|-|[Dd]im|DIM|°|o(?!mit)|[Aa]ug|AUG|\+|ø|hdim|h|dom)?"
    r"(?P<major>[Mm]ajor|[Mm]aj|MAJ|MA(?=\d)|[Mm]a(?!dd)|M|j|Δ|\^)?"
    r"(?P<top>69|13|11|[245679])?"
    r"(?P<changes>.*)"
)
_CHANGE = re.compile(
    r"sus[24]?|add(?:[b#]?(?:1[13]|[2469])|b7)|(?:no|omit)[35]|[b#+-](?:1[13]|[569])|1[13]|9|alt|aug|\+"
)
_SHOUTED = re.compile(r"Sus|SUS|Add|ADD")
_LONE_NUMBER_IN_BRACKETS = re.compile(r"(?<!add)(?<!sus)\((?=[249]\))")

_HALF_DIMINISHED = ("ø", "hdim", "h")
_DIMINISHED = ("dim", "°", "o")
_AUGMENTED = ("aug", "+")


def respelt(symbol: str) -> str:
    """Return a whole symbol with its suffix in the usual spelling: ``Dm7/5-`` becomes ``Dm7(b5)``."""
    for pattern, usual in _COMPILED_RESPELLINGS:
        symbol = pattern.sub(usual, symbol)
    return symbol


def without(degrees: set[str], number: str) -> set[str]:
    """Return ``degrees`` less the one with that number, be it flat, natural or sharp."""
    return {degree for degree in degrees if degree.lstrip("b#") != number}


def from_low_to_high(degrees: Iterable[str]) -> list[str]:
    """Sort degrees by their distance from the root."""
    return sorted(degrees, key=lambda degree: (chords.semitones(degree), degree))


def _triad(name: str) -> set[str]:
    if name in _HALF_DIMINISHED or name in _DIMINISHED:
        return {"1", "b3", "b5"}
    if name in _AUGMENTED:
        return {"1", "3", "#5"}
    if name.startswith(("m", "-")):
        return {"1", "b3", "5"}
    return {"1", "3", "5"}


def _stacked(triad: str, major: str | None, top: str | None) -> set[str]:
    """The triad, and the notes up to the ``top`` number. ``major`` is the sign of a major seventh, if there is one."""
    degrees = _triad(triad)
    if top in ("7", "9", "11", "13"):
        if major:
            degrees.add("7")
        else:
            degrees.add("bb7" if triad in _DIMINISHED else "b7")
        return degrees | {str(number) for number in range(9, int(top) + 1, 2)}

    if top == "5" and not triad:
        return {"1", "5"}
    added = {"6": {"6"}, "69": {"6", "9"}, "2": {"9"}}
    return degrees | added.get(top or "", set())


def _changed(degrees: set[str], change: str) -> set[str]:
    if change.startswith("sus"):
        return without(degrees, "3") | {change.removeprefix("sus") or "4"}
    if change.startswith("add"):
        added = change.removeprefix("add")
        return degrees | {{"2": "9", "4": "11"}.get(added, added)}
    if change.startswith(("no", "omit")):
        return without(degrees, change[-1])
    if change == "alt":
        return degrees | {"#9", "b13"}

    degree = "#5" if change in _AUGMENTED else change.replace("+", "#").replace("-", "b")
    natural = degree.lstrip("b#")
    return (degrees - {natural}) | {degree}


def degrees_of_suffix(suffix: str) -> set[str] | None:
    """Return the degrees that a suffix in the usual spelling names, or None if it is no chord's."""
    if suffix.count("(") != suffix.count(")"):
        return None

    suffix = _SHOUTED.sub(lambda word: word[0].lower(), suffix)
    suffix = _LONE_NUMBER_IN_BRACKETS.sub("add", suffix)
    parts = _SUFFIX.fullmatch(re.sub(r"[(),]", "", suffix))
    if parts is None:
        return None

    changes = _CHANGE.findall(parts["changes"])
    if "".join(changes) != parts["changes"]:
        return None

    triad = (parts["triad"] or "").lower()
    top = parts["top"]
    implies_seventh = triad in (*_HALF_DIMINISHED, "dom") or parts["major"] in ("Δ", "^") or changes == ["alt"]
    if top is None and implies_seventh:
        top = "7"
    if top == "4":
        changes.append("sus4")

    degrees = _stacked(triad, parts["major"], top)
    for change in changes:
        degrees = _changed(degrees, change)
    return degrees


def _first_of(choices: tuple[str, ...], degrees: set[str]) -> str | None:
    return next((degree for degree in choices if degree in degrees), None)


def suffix_of_degrees(degrees: set[str]) -> str:
    """Write degrees as musicians do: the third, the highest of the stacked thirds, and then what is changed."""
    if degrees == {"1", "5"}:
        return "5"

    third = _first_of(("3", "b3", "4", "2"), degrees)
    fifth = _first_of(("5", "b5", "#5"), degrees)
    seventh = _first_of(("b7", "7"), degrees)

    text = "m" if third == "b3" else ""
    written = {"1", third, fifth, seventh}
    shows_fifth = fifth in ("b5", "#5")
    if seventh:
        stacked = ["7", *itertools.takewhile(degrees.__contains__, ("9", "11", "13"))]
        top = f"maj{stacked[-1]}" if seventh == "7" else stacked[-1]
        text += f"({top})" if text and seventh == "7" else top
        written.update(stacked[1:])
    elif third == "b3" and fifth == "b5":
        text = "dim7" if "bb7" in degrees else "dim"
        written.add("bb7")
        shows_fifth = False
    elif third == "3" and fifth == "#5":
        text = "aug"
        shows_fifth = False
    elif "6" in degrees:
        text += "6/9" if "9" in degrees else "6"
        written.update(("6", "9"))

    if third in ("2", "4"):
        text += f"sus{third}"
    if shows_fifth:
        text += str(fifth) if text else f"({fifth})"

    others = from_low_to_high(degrees - written)
    tensions = [degree for degree in others if seventh and not degree.isdigit()]
    text += "".join(f"add{degree}" for degree in others if degree not in tensions)

    missing = [name for name, degree in (("no3", third), ("no5", fifth)) if degree is None]
    in_brackets = ",".join(tensions + missing)
    return f"{text}({in_brackets})" if in_brackets else text
