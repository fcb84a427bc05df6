"""Chord symbols as musicians write them (``F#m7b5``, ``C/E``), to and from Harte's syntax."""

from __future__ import annotations

import re
import unicodedata
from functools import lru_cache

from chordnet.errors import InputError
from chordnet.theory import chords
from chordnet.theory.chords import NO_CHORD, SHORTHANDS, UNKNOWN

_SIGNS = str.maketrans(
    {"♭": "b", "♯": "#", "♮": "", "𝄫": "bb", "𝄪": "##", "–": "-", "−": "-", "º": "°", "∆": "Δ", "△": "Δ", "Ø": "ø"}
)
_NO_CHORD = {"n", "n.c.", "n.c", "nc", "n/c", "nochord", "none", "silence"}
_SYMBOL = re.compile(r"(?P<root>[A-G](?:b+|#+)?+):?(?P<body>.*?)(?:/(?P<bass>[A-Ga-g](?:b*|#*)|[b#]*\d{1,2}))?")
_BODY = re.compile(
    r"(?P<triad>[Mm]inor|[Mm]in|MIN|mi|m(?!a(?!dd))|-|[Dd]im|DIM|°|o(?!mit)|[Aa]ug|AUG|\+|ø|hdim|dom)?"
    r"(?P<major>[Mm]ajor|[Mm]aj|MAJ|[Mm]a(?!dd)|M|Δ|\^)?(?P<top>69|13|11|[245679])?(?P<rest>.*)"
)
_CHANGE = re.compile(r"sus[24]?|add[b#]?(?:1[13]|[2469])|(?:no|omit)[35]|[b#+-](?:1[13]|[569])|1[13]|9|alt|aug|\+")
_SUFFIXES = {"maj": "", "min": "m", "maj6": "6", "hdim7": "m7b5", "minmaj7": "m(maj7)", "1": "(no3,no5)"}


def _degrees(body: str) -> set[str] | None:
    """The degrees that a symbol's suffix names."""
    match = _BODY.fullmatch(re.sub(r"[(),]", "", re.sub(r"\((?=[249]\))", "add", body)))
    if match is None or body.count("(") != body.count(")"):
        return None
    triad, major, top = (match["triad"] or "").lower(), match["major"], match["top"]
    half, full = triad in ("ø", "hdim"), triad in ("dim", "°", "o")
    third = "b3" if half or full or triad[:1] in ("m", "-") else "3"
    degrees = {"1", third, "b5" if half or full else "#5" if triad in ("aug", "+") else "5"}
    if top is None and (half or triad == "dom" or major in ("Δ", "^") or match["rest"] == "alt"):
        top = "7"
    if top in ("7", "9", "11", "13"):
        degrees.add("7" if major else "bb7" if full else "b7")
        degrees |= {str(step) for step in range(9, int(top) + 1, 2)}
    elif top == "5" and not triad:
        degrees.remove(third)
    elif top in ("6", "69", "2"):
        degrees |= set(top.replace("2", "9"))
    changes = _CHANGE.findall(match["rest"])
    if "".join(changes) != match["rest"]:
        return None
    if top == "4":
        changes.append("sus4")
    for change in changes:
        if change.startswith("sus"):
            degrees = degrees - {third} | {change[3:] or "4"}
        elif change.startswith("add"):
            degrees.add({"2": "9", "4": "11"}.get(change[3:], change[3:]))
        elif change.startswith(("no", "omit")):
            degrees = {degree for degree in degrees if degree.lstrip("b#") != change[-1]}
        elif change == "alt":
            degrees |= {"#9", "b13"}
        else:
            degree = "#5" if change in ("aug", "+") else change.replace("+", "#").replace("-", "b")
            degrees = degrees - {degree.lstrip("b#")} | {degree}
    return degrees


def _quality(degrees: set[str]) -> str:
    """The largest shorthand inside ``degrees``, with the others in brackets."""
    inside = [name for name, listed in SHORTHANDS.items() if set(listed.split(",")) <= degrees]
    name = max(inside, key=lambda name: SHORTHANDS[name].count(","))
    extra = sorted(degrees - set(SHORTHANDS[name].split(",")), key=lambda d: (chords.semitones(d), d))
    return f"{name}({','.join(extra)})" if extra else name


@lru_cache(maxsize=16384)
def to_harte(text: str) -> str:
    """Read a chord in Harte's syntax or as musicians type it, and return it in Harte's syntax."""
    label = "".join(unicodedata.normalize("NFKC", text.translate(_SIGNS)).split())
    if label.lower() in _NO_CHORD:
        return NO_CHORD
    if label in ("x", "?"):
        return UNKNOWN
    if label[:1].islower() and ":" in label:  # with a quality spelt out, the case of the root says nothing
        label = label[0].upper() + label[1:]
    label = label if ":" in label else label.replace("6/9", "69")
    if chords.is_harte(label):
        root, rest = chords.split_root(label)
        return f"{root}:maj{rest}" if root and not rest.startswith(":") else label
    match = _SYMBOL.fullmatch(label)
    degrees = _degrees(match["body"].replace("m/maj", "mmaj")) if match and not label.endswith(":") else None
    if match and degrees:
        root, bass = match["root"], match["bass"] or "1"
        if not bass[-1].isdigit():
            interval = (chords.pitch_class(bass[0].upper() + bass[1:]) - chords.pitch_class(root)) % 12
            named = sorted(degree for degree in degrees if chords.semitones(degree) % 12 == interval)
            bass = named[0] if named else chords.DEGREE_NAMES[interval]
        harte = f"{root}:{_quality(degrees)}" + ("" if bass == "1" else f"/{bass}")
        if chords.is_harte(harte):
            return harte
    raise InputError(f"{text[:40]!r} is not a chord; write it like Am7, C/E or A:min7, with a capital root")


def to_symbol(label: str) -> str:
    """``A:min7/b3`` -> ``Am7/C``."""
    root, rest = chords.split_root(label)
    if not root:
        return "N.C." if label == NO_CHORD else "?"
    body, _, bass = rest.lstrip(":").partition("/")
    quality, bracket, extra = body.partition("(")
    suffix = _SUFFIXES.get(quality, quality.replace("min", "m"))
    return root + suffix + bracket + extra + (f"/{chords.note_above(root, bass)}" if bass not in ("", "1") else "")
