"""A lead sheet in MusicXML 4.0: one staff of slashes, with the chords above it."""

from __future__ import annotations

from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement

from chordnet import __version__
from chordnet.io.output.bars import Bar, Held, in_bars, in_lines, metre_of
from chordnet.io.output.results import Result
from chordnet.theory import chords
from chordnet.theory.keys import Key
from chordnet.theory.metre import Metre, tempo
from chordnet.theory.symbols import to_symbol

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
_DIVISIONS = 2  # of a quarter note
_FREE_BARS_A_LINE = 6


def _add(parent: Element, path: str, text: object = None, **attributes: str) -> Element:
    """A chain of new elements, such as ``clef/sign``. The last gets the text and the attributes."""
    for tag in path.split("/"):
        parent = SubElement(parent, tag)
    parent.attrib.update({name.replace("_", "-"): value for name, value in attributes.items()})
    parent.text = None if text is None else str(text)
    return parent


def _note_name(parent: Element, tag: str, note: str) -> None:
    element = _add(parent, tag)
    _add(element, f"{tag}-step", note[0])
    if len(note) > 1:
        _add(element, f"{tag}-alter", note.count("#") - note.count("b"))


def _harmony(measure: Element, label: str) -> None:
    harmony, (root, rest) = _add(measure, "harmony"), chords.split_root(label)
    if not root:
        _add(harmony, "root/root-step", "C").set("text", "")
        _add(harmony, "kind", "none").set("text", to_symbol(label))
        return
    body, _, bass = rest.lstrip(":").partition("/")
    quality, _, extra = body.rstrip(")").partition("(")
    _note_name(harmony, "root", root)
    _add(harmony, "kind", KINDS[quality or ("1" if extra else "maj")])
    if bass not in ("", "1"):
        _note_name(harmony, "bass", chords.note_above(root, bass))
    for name in filter(None, extra.split(",")):
        degree, number = _add(harmony, "degree"), name.lstrip("*b#")
        _add(degree, "degree-value", number)
        # MusicXML counts an added degree from the dominant chord, whose seventh is flat.
        _add(degree, "degree-alter", name.count("#") - name.count("b") + (number == "7" and name[0] != "*"))
        _add(degree, "degree-type", "subtract" if name[0] == "*" else "add")


def _slash(measure: Element, eighths: int) -> None:
    note = _add(measure, "note")
    place = _add(note, "unpitched")
    _add(place, "display-step", "B")
    _add(place, "display-octave", 4)
    _add(note, "duration", eighths)
    _add(note, "type", {1: "eighth", 2: "quarter", 3: "quarter", 8: "whole"}[eighths])
    if eighths == 3:
        _add(note, "dot")
    _add(note, "stem", "down" if eighths == 1 else "none")
    _add(note, "notehead", "slash")


def _attributes(measure: Element, key: Key | None, metre: Metre | None, *, opening: bool) -> None:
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
        time = _add(attributes, "time")
        _add(time, "beats", metre.signature[0])
        _add(time, "beat-type", metre.signature[1])
    if opening:
        clef = _add(attributes, "clef")
        _add(clef, "sign", "G")
        _add(clef, "line", 2)


def _directions(measure: Element, result: Result) -> None:
    """The tempo and the capo, over the first bar."""
    if result.beats:
        direction, compound = _add(measure, "direction", placement="above"), metre_of(result).compound
        metronome = _add(direction, "direction-type/metronome")
        _add(metronome, "beat-unit", "quarter")
        if compound:
            _add(metronome, "beat-unit-dot")
        _add(metronome, "per-minute", round(tempo(result.beats)))
        _add(direction, "sound", tempo=f"{tempo(result.beats) * (1.5 if compound else 1):.1f}")
    for words in filter(None, (not result.beats and "Free time", result.capo and f"Capo {result.capo}")):
        _add(_add(measure, "direction", placement="below"), "direction-type/words", words)


def _fill(measure: Element, bar: Bar, following: Held | None, eighths: int, *, names_first: bool) -> None:
    """A pushed chord stands on the last eighth before its beat."""
    for number, (chord, after) in enumerate(zip(bar.chords, [*bar.chords[1:], following], strict=True)):
        if not chord.pushed or (number == 0 and names_first):
            _harmony(measure, chord.label)
        for _ in range(chord.beats - 1):
            _slash(measure, eighths)
        if after and after.pushed:
            _slash(measure, eighths - 1)
            _harmony(measure, after.label)
            _slash(measure, 1)
        else:
            _slash(measure, eighths)


def _free_bars(result: Result) -> list[list[Bar]]:
    """A bar for each chord."""
    bars = [Bar(s.start, s.end, [Held(s.label, 1, False)]) for s in result.segments]
    return [bars[first : first + _FREE_BARS_A_LINE] for first in range(0, len(bars), _FREE_BARS_A_LINE)]


def as_musicxml(result: Result) -> str:
    score = Element("score-partwise", version="4.0")
    _add(score, "work/work-title", "".join(filter(str.isprintable, result.title)))
    _add(score, "identification/encoding/software", f"chordnet {__version__}")
    _add(_add(score, "part-list/score-part", id="P1"), "part-name", "Chords", print_object="no")
    part, lines = _add(score, "part", id="P1"), in_lines(in_bars(result)) if result.beats else _free_bars(result)
    bars, metre = [bar for line in lines for bar in line], metre_of(result) if result.beats else Metre()
    key = next((bar.key for bar in bars if bar.key), result.key)
    eighths = 8 if not result.beats else 3 if metre.compound else 2
    line_starts = {id(line[0]) for before, line in zip(lines, lines[1:], strict=False) if not before[0].is_pick_up}
    for number, bar in enumerate(bars):
        measure = _add(part, "measure", number=str(number + (not bars[0].is_pick_up)))
        if bar.is_pick_up:
            measure.set("implicit", "yes")
        if id(bar) in line_starts:
            _add(measure, "print", new_system="yes")
        if number == 0:
            _attributes(measure, key, bar.metre or metre, opening=True)
            _directions(measure, result)
        else:
            _attributes(measure, bar.key if bar.key != key else None, bar.metre, opening=False)
        key = bar.key or key
        if bar.section:
            _add(_add(measure, "direction", placement="above"), "direction-type/rehearsal", bar.section)
        following = bars[number + 1] if number + 1 < len(bars) else None
        _fill(measure, bar, following.chords[0] if following else None, eighths, names_first=number == 0)
        if following is None or (following.section and not bar.is_pick_up):
            _add(_add(measure, "barline", location="right"), "bar-style", "light-light" if following else "light-heavy")
    ElementTree.indent(score)
    return '<?xml version="1.0" encoding="UTF-8"?>\n' + ElementTree.tostring(score, "unicode") + "\n"
