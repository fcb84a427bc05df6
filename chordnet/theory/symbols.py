"""Chord symbols as musicians write them (``F#m7b5``, ``C/E``), to and from labels in Harte's syntax."""

from __future__ import annotations

import re
import unicodedata
from functools import lru_cache

from chordnet.errors import InputError
from chordnet.theory import chords
from chordnet.theory.chords import NO_CHORD, SHORTHANDS, UNKNOWN
from chordnet.theory.notation import NOTATION_NAMES, in_english
from chordnet.theory.suffixes import degrees_of_suffix, from_low_to_high, respelt, suffix_of_degrees

_LONGEST = 200  # characters; no chord needs as many
_ACCIDENTALS = {"♭": "b", "♯": "#", "♮": "", "𝄫": "bb", "𝄪": "##"}
_LOOK_ALIKES = {"º": "°", "˚": "°", "∆": "Δ", "△": "Δ", "Ø": "ø", "–": "-", "−": "-", "\\": "/"}
_SIGNS = str.maketrans(_ACCIDENTALS | _LOOK_ALIKES)
_NO_CHORD = {"n", "n.c.", "n.c", "nc", "n/c", "nochord", "none", "silence"}
_SYMBOL = re.compile(r"(?P<root>[A-G](?:b+|#+)?+):?(?P<suffix>.*?)(?:/(?P<bass>[A-Ga-g](?:b*|#*)|[b#]*\d{1,2}))?")
_NOTE = re.compile(r"[A-G](b*|#*)")
_ON_BASS = re.compile(r"(?:on([A-H][b#]?)|\((?:on|/)([A-H][b#]?)\))$")  # GonB and G(onB), as in Japan


def _quality(degrees: set[str]) -> str:
    """The largest shorthand inside ``degrees``, with the others in brackets."""
    inside = [name for name, listed in SHORTHANDS.items() if set(listed.split(",")) <= degrees]
    shorthand = max(inside, key=lambda name: SHORTHANDS[name].count(","))
    others = from_low_to_high(degrees - set(SHORTHANDS[shorthand].split(",")))
    return f"{shorthand}({','.join(others)})" if others else shorthand


def _degree_of(note: str, root: str, degrees: set[str]) -> str:
    """A note as a degree above ``root``. If it is one of the chord's ``degrees``, it has that name."""
    interval = (chords.pitch_class(note) - chords.pitch_class(root)) % 12
    named = sorted(degree for degree in degrees if chords.semitones(degree) % 12 == interval)
    return named[0] if named else chords.DEGREE_NAMES[interval]


def label_of_degrees(root: str, degrees: set[str], bass: str = "") -> str | None:
    """Return the label of the chord that has ``degrees`` above ``root``, or None if Harte's syntax has none.

    ``bass`` is a note or a degree.
    """
    if bass and not bass[-1].isdigit():
        bass = _degree_of(bass[0].upper() + bass[1:], root, degrees)

    label = f"{root}:{_quality(degrees | {'1'})}"
    if bass not in ("", "1"):
        label += f"/{bass}"
    return label if chords.is_harte(label) else None


def _degrees_of_label(label: str) -> set[str]:
    quality = label.partition("/")[0].partition(":")[2]
    shorthand, _, in_brackets = quality.rstrip(")").partition("(")
    changes = in_brackets.split(",") if in_brackets else []
    if not shorthand:
        shorthand = "1" if changes else "maj"

    added = {change for change in changes if not change.startswith("*")}
    left_out = {change[1:] for change in changes if change.startswith("*")}
    return (set(SHORTHANDS[shorthand].split(",")) | added) - left_out


def over_bass(label: str, note: str) -> str:
    """Put a chord over another bass note: ``A:min`` over ``G`` is ``A:min/b7``. N and X stay as they are."""
    chord = label.partition("/")[0]
    root = chords.split_root(chord)[0]
    if not root:
        return label

    degree = _degree_of(note, root, _degrees_of_label(chord))
    return chord if degree == "1" else f"{chord}/{degree}"


def _label_of_symbol(symbol: str) -> str | None:
    if ":" not in symbol:
        symbol = respelt(symbol)

    parts = _SYMBOL.fullmatch(symbol)
    if parts is None or symbol.endswith(":"):
        return None

    degrees = degrees_of_suffix(parts["suffix"])
    return label_of_degrees(parts["root"], degrees, parts["bass"] or "") if degrees else None


def _label_of_english(text: str) -> str | None:
    """``text`` is in Harte's syntax, or a symbol, or half of each, as ``C:min/Eb`` is."""
    if text[:1].islower() and ":" in text:  # with a quality spelt out, the case of the root says nothing
        text = text[0].upper() + text[1:]

    if chords.is_harte(text):
        root, rest = chords.split_root(text)
        return f"{root}:maj{rest}" if root and not rest.startswith(":") else text

    chord, _, bass = text.partition("/")
    if ":" in chord and chords.is_harte(chord) and _NOTE.fullmatch(bass):
        return over_bass(chord, bass)
    return _label_of_symbol(text)


@lru_cache(maxsize=16384)
def read_symbol(text: str, notation: str = "english") -> str | None:
    """Return a chord's label, as ``to_harte`` does, or None if ``text`` is no chord in ``notation``."""
    symbol = "".join(unicodedata.normalize("NFKC", text.translate(_SIGNS)).split())
    if len(symbol) > _LONGEST:
        return None

    if symbol.startswith("(") and symbol.endswith(")"):  # a chord that may be left out
        symbol = symbol[1:-1]
    if symbol.lower() in _NO_CHORD:
        return NO_CHORD
    if symbol in ("x", "?"):
        return UNKNOWN

    for english in in_english(_ON_BASS.sub(r"/\1\2", symbol), notation):
        if label := _label_of_english(english):
            return label
    return None


def other_notation(text: str) -> str | None:
    """Return ``german`` or ``solfege`` if a word begins with a note's name in that notation, and else None.

    ``B`` is taken for English, and ``Do`` for solfège.
    """
    if text[:1].islower():
        return None

    english = read_symbol(text)
    if english is None and read_symbol(text, "german"):
        return "german"
    if read_symbol(text, "solfege") not in (None, english):
        return "solfege"
    return None


def to_harte(text: str, notation: str | None = None) -> str:
    """Read a chord in Harte's syntax or as musicians type it, and return it in Harte's syntax.

    ``notation`` is ``english``, ``german``, ``solfege`` or ``brazilian``. By default it is English, and ``Do``, which
    could be C or D diminished, is refused.
    """
    label = read_symbol(text, notation or "english")
    other = other_notation(text) if notation in (None, "english") else None
    is_ambiguous = notation is None and other is not None and text.lstrip().startswith("Do")
    if label and not is_ambiguous:
        return label

    advice = "write it like Am7, C/E or A:min7, with a capital root"
    if other:
        meaning = to_symbol(read_symbol(text, other) or UNKNOWN)
        advice = f"in {NOTATION_NAMES[other]} it is {meaning}. Write that, or give align --notation {other}"
    raise InputError(f"{text[:40]!r} is not a chord{' in English notation' if label else ''}; {advice}")


@lru_cache(maxsize=16384)
def to_symbol(label: str) -> str:
    """Write a label as musicians do: ``A:min7/b3`` becomes ``Am7/C``.

    A chord that no symbol would read back as stays in Harte's syntax.
    """
    root, rest = chords.split_root(label)
    if not root:
        return "N.C." if label == NO_CHORD else "?"

    symbol = root + suffix_of_degrees(_degrees_of_label(label))
    bass = rest.partition("/")[2]
    if chords.semitones(bass or "1") % 12:
        symbol += f"/{chords.note_above(root, bass)}"

    read_back = read_symbol(symbol)
    return symbol if read_back and chords.parse(read_back) == chords.parse(label) else label
