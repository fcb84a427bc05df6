"""A lead sheet in MusicXML 4.0: one staff of slashes, with the chords above it."""

from __future__ import annotations

import itertools
from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement

from chordnet import __version__
from chordnet.io.output.bars import Bar, Held, in_bars, in_lines, metre_of, opening_key
from chordnet.io.output.results import Result
from chordnet.theory import chords
from chordnet.theory.keys import Key
from chordnet.theory.metre import Metre, tempo
from chordnet.theory.symbols import to_symbol

# MusicXML's name for each of Harte's shorthands.
KINDS = {
    "maj": "major",
    "min": "minor",
    "dim": "diminished",
    "aug": "augmented",
    "sus2": "suspended-second",
    "sus4": "suspended-fourth",
    "7": "dominant",
    "maj7": "major-seventh",
    "min7": "minor-seventh",
    "minmaj7": "major-minor",
    "maj6": "major-sixth",
    "min6": "minor-sixth",
    "dim7": "diminished-seventh",
    "hdim7": "half-diminished",
    "9": "dominant-ninth",
    "maj9": "major-ninth",
    "min9": "minor-ninth",
    "11": "dominant-11th",
    "min11": "minor-11th",
    "13": "dominant-13th",
    "maj13": "major-13th",
    "min13": "minor-13th",
    "1": "pedal",
    "5": "power",
}
_DIVISIONS = 2  # of a quarter note, so that durations count eighths
_NOTE_TYPES = {1: "eighth", 2: "quarter", 3: "quarter", 8: "whole"}  # by eighths; three is a dotted quarter
_FREE_BARS_A_LINE = 6


def _add(parent: Element, path: str, content: object = None, **attributes: str) -> Element:
    """Add a chain of new elements, such as ``clef/sign``, and return the last.

    That one gets the content and the attributes, in whose names an underscore stands for a hyphen.
    """
    element = parent
    for tag in path.split("/"):
        element = SubElement(element, tag)

    for name, value in attributes.items():
        element.set(name.replace("_", "-"), value)
    if content is not None:
        element.text = str(content)
    return element


def _add_note_name(harmony: Element, tag: str, note: str) -> None:
    """Add a chord's ``root`` or ``bass``."""
    element = _add(harmony, tag)
    _add(element, f"{tag}-step", note[0])
    if len(note) > 1:
        _add(element, f"{tag}-alter", chords.alteration(note))


def _add_degree(harmony: Element, change: str) -> None:
    """Add one of the degrees in a label's brackets, such as ``b9`` or ``*5``."""
    is_removed = change.startswith("*")
    number = change.lstrip("*b#")
    alteration = chords.alteration(change)
    if number == "7" and not is_removed:
        alteration += 1  # MusicXML counts an added degree from the dominant chord, whose seventh is flat

    degree = _add(harmony, "degree")
    _add(degree, "degree-value", number)
    _add(degree, "degree-alter", alteration)
    _add(degree, "degree-type", "subtract" if is_removed else "add")


def _add_harmony(measure: Element, label: str) -> None:
    harmony = _add(measure, "harmony")
    root, rest = chords.split_root(label)
    if not root:
        # The schema asks for a root even where there is no chord, so one is given and hidden.
        _add(harmony, "root/root-step", "C", text="")
        _add(harmony, "kind", "none", text=to_symbol(label))
        return

    body, _, bass = rest.lstrip(":").partition("/")
    quality, _, changes = body.rstrip(")").partition("(")
    if not quality:
        quality = "1" if changes else "maj"

    _add_note_name(harmony, "root", root)
    _add(harmony, "kind", KINDS[quality])
    if bass not in ("", "1"):
        _add_note_name(harmony, "bass", chords.note_above(root, bass))
    if changes:
        for change in changes.split(","):
            _add_degree(harmony, change)


def _add_slash(measure: Element, eighths: int) -> None:
    note = _add(measure, "note")
    place = _add(note, "unpitched")
    _add(place, "display-step", "B")  # the middle line
    _add(place, "display-octave", 4)

    _add(note, "duration", eighths)
    _add(note, "type", _NOTE_TYPES[eighths])
    if eighths == 3:
        _add(note, "dot")
    _add(note, "stem", "down" if eighths == 1 else "none")
    _add(note, "notehead", "slash")


def _add_attributes(measure: Element, key: Key | None, metre: Metre | None, *, opening: bool) -> None:
    """Add the signatures that are given. The ``opening`` bar also gets the unit of durations and the clef."""
    if not (opening or key or metre):
        return

    attributes = _add(measure, "attributes")
    if opening:
        _add(attributes, "divisions", _DIVISIONS)
    if key:
        signature = _add(attributes, "key")
        _add(signature, "fifths", key.fifths)
        _add(signature, "mode", "minor" if key.minor else "major")
    if metre:
        count, unit = metre.signature
        time = _add(attributes, "time")
        _add(time, "beats", count)
        _add(time, "beat-type", unit)
    if opening:
        clef = _add(attributes, "clef")
        _add(clef, "sign", "G")
        _add(clef, "line", 2)


def _add_tempo(measure: Element, beats_a_minute: float, metre: Metre) -> None:
    direction = _add(measure, "direction", placement="above")
    metronome = _add(direction, "direction-type/metronome")
    _add(metronome, "beat-unit", "quarter")
    if metre.compound:
        _add(metronome, "beat-unit-dot")
    _add(metronome, "per-minute", round(beats_a_minute))

    quarters_a_minute = beats_a_minute * (1.5 if metre.compound else 1)
    _add(direction, "sound", tempo=f"{quarters_a_minute:.1f}")


def _add_words(measure: Element, words: str) -> None:
    direction = _add(measure, "direction", placement="below")
    _add(direction, "direction-type/words", words)


def _add_directions(measure: Element, result: Result) -> None:
    """Add the tempo and the capo to the first bar."""
    if result.beats:
        _add_tempo(measure, tempo(result.beats), metre_of(result))
    else:
        _add_words(measure, "Free time")
    if result.capo:
        _add_words(measure, f"Capo {result.capo}")


def _add_rehearsal_mark(measure: Element, letter: str) -> None:
    direction = _add(measure, "direction", placement="above")
    _add(direction, "direction-type/rehearsal", letter)


def _add_double_bar_line(measure: Element, style: str) -> None:
    bar_line = _add(measure, "barline", location="right")
    _add(bar_line, "bar-style", style)


def _add_chords(measure: Element, bar: Bar, next_bar: Bar | None, beat_eighths: int, *, opening: bool) -> None:
    """Add a slash for each beat, with the chords above them.

    A pushed chord stands on the last eighth before its beat, which may be in the bar before. The song's first chord
    has no such eighth, and so stands on its beat.
    """
    followers = [*bar.chords[1:], next_bar.chords[0] if next_bar else None]
    for number, (chord, following) in enumerate(zip(bar.chords, followers, strict=True)):
        if not chord.pushed or (opening and number == 0):
            _add_harmony(measure, chord.label)
        for _ in range(chord.beats - 1):
            _add_slash(measure, beat_eighths)

        if following and following.pushed:
            _add_slash(measure, beat_eighths - 1)
            _add_harmony(measure, following.label)
            _add_slash(measure, 1)
        else:
            _add_slash(measure, beat_eighths)


def _free_lines(result: Result) -> list[list[Bar]]:
    """In free time, each chord is a bar with one long beat."""
    bars = [Bar(segment.start, segment.end, [Held(segment.label, 1, pushed=False)]) for segment in result.segments]
    return [bars[first : first + _FREE_BARS_A_LINE] for first in range(0, len(bars), _FREE_BARS_A_LINE)]


def _line_breaks(lines: list[list[Bar]]) -> set[int]:
    """The indices of the bars that begin a new system. A pick-up shares its system with the line after it."""
    ends = itertools.accumulate(len(line) for line in lines)
    return {end for line, end in zip(lines, ends, strict=True) if not line[0].is_pick_up}


def _add_measures(part: Element, result: Result) -> None:
    if result.beats:
        lines = in_lines(in_bars(result))
        metre = metre_of(result)
        beat_eighths = 3 if metre.compound else 2
    else:
        lines = _free_lines(result)
        metre = Metre()
        beat_eighths = 8

    bars = [bar for line in lines for bar in line]
    line_breaks = _line_breaks(lines)
    first_number = 0 if bars[0].is_pick_up else 1
    key = opening_key(result, bars)

    for index, (bar, next_bar) in enumerate(itertools.zip_longest(bars, bars[1:])):
        measure = _add(part, "measure", number=str(first_number + index))
        if bar.is_pick_up:
            measure.set("implicit", "yes")
        if index in line_breaks:
            _add(measure, "print", new_system="yes")

        if index == 0:
            _add_attributes(measure, key, bar.metre or metre, opening=True)
            _add_directions(measure, result)
        else:
            new_key = bar.key if bar.key != key else None
            _add_attributes(measure, new_key, bar.metre, opening=False)
        key = bar.key or key

        if bar.section:
            _add_rehearsal_mark(measure, bar.section)
        _add_chords(measure, bar, next_bar, beat_eighths, opening=index == 0)

        if next_bar is None:
            _add_double_bar_line(measure, "light-heavy")
        elif next_bar.section and not bar.is_pick_up:
            _add_double_bar_line(measure, "light-light")


def as_musicxml(result: Result) -> str:
    """A MusicXML file with the chords, keys, metres and sections. In free time, each chord has a bar of its own."""
    score = Element("score-partwise", version="4.0")
    _add(score, "work/work-title", "".join(filter(str.isprintable, result.title)))
    _add(score, "identification/encoding/software", f"chordnet {__version__}")
    listed_part = _add(score, "part-list/score-part", id="P1")
    _add(listed_part, "part-name", "Chords", print_object="no")
    _add_measures(_add(score, "part", id="P1"), result)

    ElementTree.indent(score)
    return '<?xml version="1.0" encoding="UTF-8"?>\n' + ElementTree.tostring(score, "unicode") + "\n"
