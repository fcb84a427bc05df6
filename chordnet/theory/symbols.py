"""Chord symbols as musicians write them (``F#m7b5``, ``C/E``), to and from Harte's syntax."""

from __future__ import annotations

import itertools
import re
import unicodedata
from functools import lru_cache

from chordnet.errors import InputError
from chordnet.theory import chords
from chordnet.theory.chords import NO_CHORD, SHORTHANDS, UNKNOWN
from chordnet.theory.notation import NOTATIONS, in_english

_SIGNS = str.maketrans(
    {"♭": "b", "♯": "#", "♮": "", "𝄫": "bb", "𝄪": "##", "–": "-", "−": "-", "º": "°", "˚": "°", "∆": "Δ", "△": "Δ"}
    | {"Ø": "ø", "\\": "/"}
)
_NO_CHORD = {"n", "n.c.", "n.c", "nc", "n/c", "nochord", "none", "silence"}
_SYMBOL = re.compile(r"(?P<root>[A-G](?:b+|#+)?+):?(?P<body>.*?)(?:/(?P<bass>[A-Ga-g](?:b*|#*)|[b#]*\d{1,2}))?")
_BODY = re.compile(
    r"(?P<triad>[Mm]inor|[Mm]in|MIN|mi|m(?!a(?!dd))|-|[Dd]im|DIM|°|o(?!mit)|[Aa]ug|AUG|\+|ø|hdim|h|dom)?"
    r"(?P<major>[Mm]ajor|[Mm]aj|MAJ|[Mm]a(?!dd)|M|j|Δ|\^)?(?P<top>69|13|11|[245679])?(?P<rest>.*)"
)
_CHANGE = re.compile(r"sus[24]?|add[b#]?(?:1[13]|[2469])|(?:no|omit)[35]|[b#+-](?:1[13]|[569])|1[13]|9|alt|aug|\+")
# Regional spellings, each with the usual one: 7M, 5+, 9-, 6/9, 7/9, 7/4, m/maj7.
_RESPELLINGS = (
    (r"\(?(7|9)M(?:aj)?(?![a-z])\)?(?!\))|(7|9)M(?=\))", lambda found: f"maj{found[1] or found[2]}"),
    (r"(?<![b#\d])5\+(?!\d)|(?<=7)5\+(?!\d)", lambda _: "(#5)"),
    (r"(?<=[7/(,])(9|11|13)\+(?!\d)", lambda found: f"(#{found[1]})"),
    (r"(?<=[7/(,])(5|9|13)-(?!\d)|(?<=[A-Gm])(5)-(?!\d)", lambda found: f"(b{found[1] or found[2]})"),
    (r"6/9", lambda _: "69"),
    (r"(?<=m)/(?=maj|M)", lambda _: ""),
    (r"(?<=\d)/4(?!\d)", lambda _: "sus4"),
    (r"(?<=\d)/6(?!\d)", lambda _: "(13)"),
    (r"(?<=[\d)])/([b#+-]?(?:9|11|13)|[b#+-]5|\([b#+-]?\d+\))", lambda found: f"({found[1]})"),
    (r"(?<=m)/(9|11|13)", lambda found: f"add{found[1]}"),
)


def _degrees(body: str) -> set[str] | None:
    """The degrees that a symbol's suffix names."""
    match = _BODY.fullmatch(re.sub(r"[(),]", "", re.sub(r"(?<!add)\((?=[249]\))", "add", body)))
    if match is None or body.count("(") != body.count(")"):
        return None
    triad, major, top = (match["triad"] or "").lower(), match["major"], match["top"]
    half, full = triad in ("ø", "hdim", "h"), triad in ("dim", "°", "o")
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


def _of_symbol(label: str) -> str | None:
    for pattern, usual in () if ":" in label else _RESPELLINGS:
        label = re.sub(pattern, usual, label)
    match = _SYMBOL.fullmatch(label)
    degrees = _degrees(match["body"]) if match and not label.endswith(":") else None
    return label_of_degrees(match["root"], degrees, match["bass"] or "") if match and degrees else None


def label_of_degrees(root: str, degrees: set[str], bass: str = "") -> str | None:
    """``bass`` is a note or a degree."""
    if bass and not bass[-1].isdigit():
        bass = _degree_of(bass[0].upper() + bass[1:], root, degrees)
    harte = f"{root}:{_quality(degrees | {'1'})}" + ("" if bass in ("", "1") else f"/{bass}")
    return harte if chords.is_harte(harte) else None


def _degree_of(note: str, root: str, degrees: set[str]) -> str:
    interval = (chords.pitch_class(note) - chords.pitch_class(root)) % 12
    named = sorted(degree for degree in degrees if chords.semitones(degree) % 12 == interval)
    return named[0] if named else chords.DEGREE_NAMES[interval]


def _listed_degrees(label: str) -> set[str]:
    """Of a chord in Harte's syntax."""
    quality, _, extra = label.partition("/")[0].partition(":")[2].rstrip(")").partition("(")
    changes = extra.split(",") if extra else []
    degrees = {*SHORTHANDS[quality or ("1" if extra else "maj")].split(","), *(x for x in changes if x[0] != "*")}
    return degrees - {change[1:] for change in changes if change[0] == "*"}


def _of_english(label: str) -> str | None:
    if label[:1].islower() and ":" in label:  # with a quality spelt out, the case of the root says nothing
        label = label[0].upper() + label[1:]
    if chords.is_harte(label):
        root, rest = chords.split_root(label)
        return f"{root}:maj{rest}" if root and not rest.startswith(":") else label
    chord, _, bass = label.partition("/")
    if ":" in chord and chords.is_harte(chord) and re.fullmatch(r"[A-G](b*|#*)", bass):
        degree = _degree_of(bass, chords.split_root(chord)[0], _listed_degrees(chord))
        return chord if degree == "1" else f"{chord}/{degree}"
    return _of_symbol(label)


@lru_cache(maxsize=16384)
def read_symbol(text: str, notation: str = "english") -> str | None:
    """As ``to_harte``, with None for what is no chord."""
    label = "".join(unicodedata.normalize("NFKC", text.translate(_SIGNS)).split())
    if label.startswith("(") and label.endswith(")"):  # a chord that may be left out
        label = label[1:-1]
    if label.lower() in _NO_CHORD:
        return NO_CHORD
    if label in ("x", "?"):
        return UNKNOWN
    return next(filter(None, map(_of_english, in_english(label, notation))), None)


def other_notation(text: str) -> str | None:
    """The notation in which a word is a chord, if that is not only the English one."""
    english = read_symbol(text)
    others = (x for x in NOTATIONS[1:] if not text[:1].islower() and read_symbol(text, x) not in (None, english))
    return next((notation for notation in others if english is None or notation == "solfege"), None)


def to_harte(text: str, notation: str | None = None) -> str:
    """Read a chord in Harte's syntax or as musicians type it, and return it in Harte's syntax.

    ``notation`` names the notes: ``english``, ``german`` or ``solfege``. By default they are English, and ``Do``,
    which could be D diminished, is refused.
    """
    label = read_symbol(text, notation or "english")
    if label and (notation or not text.lstrip().startswith("Do")):
        return label
    advice = "write it like Am7, C/E or A:min7, with a capital root"
    if notation in (None, "english") and (other := other_notation(text)):
        name = {"german": "German", "solfege": "solfège"}[other]
        advice = (
            f"in {name} it is {to_symbol(read_symbol(text, other) or '')}. Write that, or give align --notation {other}"
        )
    elif label:
        return label
    raise InputError(f"{text[:40]!r} is not a chord{' in English notation' if label else ''}; {advice}")


def _suffix(degrees: set[str]) -> str:
    """As musicians write it: the third, the highest of the stacked thirds, and then what is changed."""
    third = next((x for x in ("3", "b3", "4", "2") if x in degrees), None)
    fifth = next((x for x in ("5", "b5", "#5") if x in degrees), None)
    seventh = next((x for x in ("b7", "7") if x in degrees), None)
    stacked = list(itertools.takewhile(degrees.__contains__, ("9", "11", "13"))) if seventh else []
    text, written = "m" if third == "b3" else "", {"1", third, fifth, seventh, *stacked}
    if seventh:
        top = ("maj" if seventh == "7" else "") + (stacked or ["7"])[-1]
        text += f"({top})" if text and seventh == "7" else top
    elif (third, fifth) == ("b3", "b5"):
        text, fifth, written = "dim7" if "bb7" in degrees else "dim", "5", written | {"bb7"}
    elif (third, fifth) == ("3", "#5"):
        text, fifth = "aug", "5"
    elif "6" in degrees:
        text, written = text + ("6/9" if "9" in degrees else "6"), written | {"6", "9"}
    text += f"sus{third}" if third in ("2", "4") else ""
    if fifth in ("b5", "#5"):
        text += fifth if text else f"({fifth})"
    added = sorted(degrees - written, key=lambda degree: (chords.semitones(degree), degree))
    tensions = [degree for degree in added if seventh and not degree.isdigit()]
    text += "".join(f"add{degree}" for degree in added if degree not in tensions)
    missing = [f"no{name}" for name, degree in (("3", third), ("5", fifth)) if degree is None]
    return f"{text}({','.join(tensions + missing)})" if tensions or missing else text


@lru_cache(maxsize=16384)
def to_symbol(label: str) -> str:
    """``A:min7/b3`` -> ``Am7/C``. A chord that no symbol would read back as stays in Harte's syntax."""
    root, rest = chords.split_root(label)
    if not root:
        return "N.C." if label == NO_CHORD else "?"
    degrees, bass = _listed_degrees(label), rest.partition("/")[2]
    symbol = root + ("5" if degrees == {"1", "5"} else _suffix(degrees))
    if chords.semitones(bass or "1") % 12:
        symbol += f"/{chords.note_above(root, bass)}"
    read_back = read_symbol(symbol)
    return symbol if read_back and chords.parse(read_back) == chords.parse(label) else label
