"""Chord names that the ChordPro program knows, for the files that chordnet writes.

It knows fewer spellings than musicians use: no brackets, no slash before a number, and no C flat or E sharp.
"""

from __future__ import annotations

from collections.abc import Iterable

from chordnet.theory import chords
from chordnet.theory.symbols import read_symbol, to_symbol

# Where two of these mean one chord, the first is written.
_SUFFIXES = (
    *("", "5", "6", "69", "add9", "add11", "sus2", "sus4", "6sus2", "6sus4", "aug", "dim", "dim7"),
    *("7", "7b5", "7#5", "7b9", "7#9", "7#11", "7b13", "7add11", "7sus2", "7sus4", "7alt"),
    *("7b9b5", "7b9#5", "7b9#9", "7b9#11", "7b9b13", "7#9b5", "7#9#5", "7#9#11", "7b9sus", "7b13sus"),
    *("9", "9b5", "9#5", "9#11", "9add6", "9sus", "11", "13", "13b9", "13#9", "13#11", "13sus2", "13sus4"),
    *("maj7", "maj7#5", "maj7#11", "maj711", "maj7sus2", "maj7sus4", "maj9", "maj9#11", "maj911", "maj13"),
    *("m", "m#5", "m6", "mb6", "m69", "madd9", "m7", "m7b5", "m9", "h9", "m11", "m13", "mmaj7", "mmaj9"),
)
_UNKNOWN_NOTES = ("Cb", "Fb", "E#", "B#")


def _known_note(note: str) -> str:
    if note in _UNKNOWN_NOTES or len(note) > 2:
        return chords.NOTE_NAMES[chords.pitch_class(note)]
    return note


def _known_suffix(chord: chords.Chord) -> str | None:
    for suffix in _SUFFIXES:
        known = chords.parse(read_symbol(f"C{suffix}") or chords.UNKNOWN)
        if known and known.intervals == chord.intervals:
            return suffix
    return None


def chordpro_name(label: str) -> str:
    """Write a label as ChordPro knows it: ``Cb:7(b9)`` becomes ``B7b9``.

    A chord for which it has no suffix keeps its usual one, and needs a line from ``chordpro_definitions``.
    """
    chord = chords.parse(label)
    if chord is None:
        return to_symbol(label)

    written_root, rest = chords.split_root(label)
    quality, _, bass = rest.partition("/")
    root = _known_note(written_root)
    suffix = _known_suffix(chord)

    name = to_symbol(root + quality) if suffix is None else root + suffix
    if chord.bass:
        name += f"/{_known_note(chords.note_above(root, bass))}"
    return name


def chordpro_definitions(labels: Iterable[str]) -> list[str]:
    """Return a ``{define}`` line for each distinct chord that ChordPro has no name for, with its keys from the root."""
    lines = []
    for label in dict.fromkeys(labels):
        chord = chords.parse(label)
        if chord and _known_suffix(chord) is None:
            keys = " ".join(map(str, sorted(chord.intervals)))
            lines.append(f"{{define: {chordpro_name(label)} keys {keys}}}")
    return list(dict.fromkeys(lines))
