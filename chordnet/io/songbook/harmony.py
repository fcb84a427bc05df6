"""One ``harmony`` element of MusicXML, as a label in Harte's syntax."""

from __future__ import annotations

from xml.etree.ElementTree import Element

from chordnet.io.output.musicxml import KINDS
from chordnet.theory import chords
from chordnet.theory.chords import NO_CHORD, SHORTHANDS, UNKNOWN
from chordnet.theory.suffixes import from_low_to_high, without
from chordnet.theory.symbols import label_of_degrees, read_symbol

_DEGREES = {
    **{kind: SHORTHANDS[quality] for quality, kind in KINDS.items()},
    "augmented-seventh": "1,3,#5,b7",
    "major-11th": "1,3,5,7,9,11",
    "Neapolitan": "1,3,5",
    "Italian": "1,3,#6",
    "French": "1,3,#4,#6",
    "German": "1,3,5,#6",
    "Tristan": "1,#4,#6,#9",
    # These are not in the standard, but programs write them.
    "": "1,3,5",
    "dominant-seventh": "1,3,5,b7",
    "half-diminished-seventh": "1,b3,b5,b7",
    "augmented-ninth": "1,3,#5,b7,9",
    "augmented-major-seventh": "1,3,#5,7",
    "minor-major": "1,b3,5,7",
    "minor-major-seventh": "1,b3,5,7",
    "suspended-fourth-seventh": "1,4,5,b7",
    "maj69": "1,3,5,6,9",
}
_MOST_ACCIDENTALS = 3


def _accidentals(semitones: float) -> str:
    steps = round(semitones)
    if abs(steps) > _MOST_ACCIDENTALS:
        raise ValueError(f"a note is altered by {semitones:g} semitones")
    return "#" * steps + "b" * -steps


def _note(harmony: Element, tag: str) -> str:
    step = harmony.findtext(f"{tag}/{tag}-step", "").strip().upper()
    if step and step not in tuple(chords.LETTERS):
        raise ValueError(f"{step[:20]!r} is not the name of a note")
    return step + _accidentals(float(harmony.findtext(f"{tag}/{tag}-alter") or 0)) if step else ""


def _with_change(degrees: set[str], change: Element) -> set[str]:
    """An added degree is counted from the dominant chord, whose seventh is flat, and an altered one from this chord."""
    number = str(int(change.findtext("degree-value", "")))
    action = change.findtext("degree-type", "").strip()
    others = without(degrees, number)
    if action == "subtract":
        return others

    own = degrees - others
    if own and action == "alter":
        before = chords.semitones(min(own)) - chords.semitones(number)
    else:
        before = -1 if number == "7" else 0
    changed = _accidentals(before + float(change.findtext("degree-alter") or 0)) + number
    return (degrees if action == "add" else others) | {changed}


def printed_name(harmony: Element) -> str:
    """Return roughly what the score prints for a chord, for messages."""
    kind = harmony.find("kind")
    suffix = "" if kind is None else kind.get("text") or f" {kind.text or ''}"
    root = _note(harmony, "root") or harmony.findtext("function") or harmony.findtext("numeral/numeral-root", "")
    return (root + suffix).strip()


def label_of_harmony(harmony: Element) -> str | None:
    """Return the chord's label at written pitch, or None if it has no root or a kind that cannot be read."""
    kind_element = harmony.find("kind")
    kind = harmony.findtext("kind", "").strip()
    printed = "" if kind_element is None else kind_element.get("text", "")
    if kind == "none":
        return UNKNOWN if printed == "?" else NO_CHORD

    root = _note(harmony, "root")
    bass = _note(harmony, "bass")
    changes = harmony.findall("degree")
    if not root:
        return None

    if kind in _DEGREES and (kind or not printed):
        degrees = set(_DEGREES[kind].split(","))
    elif kind == "other" and changes and not read_symbol(root + (printed or "?")):
        degrees = {"1"}  # the degrees spell the whole chord
    elif printed or kind != "other":
        return read_symbol(root + (printed or kind) + (f"/{bass}" if bass else ""))
    else:
        return None

    inversion = int(harmony.findtext("inversion") or 0)
    if not bass and 0 < inversion < len(degrees):
        bass = from_low_to_high(degrees)[inversion]
    for change in changes:
        degrees = _with_change(degrees, change)
    return label_of_degrees(root, degrees, bass)
