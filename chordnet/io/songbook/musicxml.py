"""The chord symbols of a MusicXML score, with its repeats and rehearsal marks."""

from __future__ import annotations

import re
import zipfile
import zlib
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from chordnet.errors import InputError
from chordnet.io import limits
from chordnet.io.output.musicxml import KINDS
from chordnet.theory import chords
from chordnet.theory.chords import NO_CHORD, SHORTHANDS, UNKNOWN
from chordnet.theory.sheet import Measure, Opens, Sheet, Written, unfolded
from chordnet.theory.symbols import label_of_degrees, read_symbol

_DEGREES = {kind: SHORTHANDS[quality] for quality, kind in KINDS.items()}
_DEGREES |= {"augmented-seventh": "1,3,#5,b7", "dominant-seventh": "1,3,5,b7", "half-diminished-seventh": "1,b3,b5,b7"}


def _signs(alter: str | None) -> str:
    steps = round(float(alter or 0))
    return "#" * steps + "b" * -steps


def _note(harmony: Element, tag: str) -> str:
    return harmony.findtext(f"{tag}/{tag}-step", "").strip() + _signs(harmony.findtext(f"{tag}/{tag}-alter"))


def _label(harmony: Element) -> str:
    kind, root = harmony.findtext("kind", "major").strip(), _note(harmony, "root")
    printed = next((element.get("text", "") for element in harmony.iter("kind")), "")
    if kind == "none":
        return UNKNOWN if printed == "?" else NO_CHORD
    if not root or kind not in _DEGREES:
        return read_symbol(root + printed) or UNKNOWN
    degrees = set(_DEGREES[kind].split(","))
    for degree in harmony.iter("degree"):
        number, how = degree.findtext("degree-value", "").strip(), degree.findtext("degree-type", "").strip()
        own = {name for name in degrees if name.lstrip("b#") == number}
        # An added degree is counted from the dominant chord, and an altered one from this chord.
        before = chords.semitones(min(own)) - chords.semitones(number) if own and how == "alter" else -(number == "7")
        changed = _signs(str(before + float(degree.findtext("degree-alter", "0")))) + number
        degrees = (degrees if how == "add" else degrees - own) | (set() if how == "subtract" else {changed})
    return label_of_degrees(root, degrees, _note(harmony, "bass")) or UNKNOWN


def _chords(measure: Element, before: str | None) -> list[Written]:
    """A bar's chords, each with its share of the bar. It begins with the chord ``before``, unless it names one."""
    now, length, changes = 0.0, 0.0, {0.0: before}
    for element in measure:
        if element.tag == "harmony":
            changes[now + float(element.findtext("offset", "0"))] = _label(element)
        elif element.tag in ("note", "forward", "backup") and element.find("chord") is None:
            now += float(element.findtext("duration", "0")) * (-1 if element.tag == "backup" else 1)
            length = max(length, now)
    starts = sorted(changes)
    spans = zip(starts, [*starts[1:], max(length, starts[-1] + 1e-3)], strict=True)
    return [Written(label, (b - a) / length if length else None) for a, b in spans if (label := changes[a])]


def _measures(part: Element) -> list[Measure]:
    measures, endings, label = list[Measure](), frozenset[int](), None
    for element in part.iter("measure"):
        marks = {ending.get("type"): ending.get("number", "") for ending in element.iter("ending")}
        repeats = {repeat.get("direction"): int(repeat.get("times", "2")) for repeat in element.iter("repeat")}
        endings = frozenset(map(int, re.findall(r"\d+", marks["start"]))) if "start" in marks else endings
        mark = (element.findtext(".//rehearsal") or "").strip()
        if written := _chords(element, label):
            opens = Opens.SECTION if mark else Opens.LINE if element.find("print") is not None else Opens.NOTHING
            written[0], label = written[0]._replace(opens=opens), written[-1].label
        measures.append(Measure(written, "forward" in repeats, repeats.get("backward", 0), endings))
        endings = frozenset() if {"stop", "discontinue"} & set(marks) else endings
    return measures


def _score(path: Path) -> Element:
    if not zipfile.is_zipfile(path):
        return ElementTree.fromstring(path.read_bytes().lstrip())
    with zipfile.ZipFile(path) as archive:
        inside = next(x for x in archive.infolist() if x.filename.endswith("xml") and "META-INF" not in x.filename)
        if inside.file_size > limits.MAX_LABEL_BYTES:
            raise ValueError(f"it unpacks to more than {limits.MAX_LABEL_BYTES >> 20} MB")
        return ElementTree.fromstring(archive.read(inside))


def read_musicxml(path: Path) -> Sheet:
    """The part that has the most chord symbols. The file may be compressed, as .mxl."""
    try:
        score = _score(path)
        part = max(score.findall("part"), key=lambda part: len(part.findall(".//harmony")))
        played = unfolded(_measures(part))
    except (ElementTree.ParseError, ValueError, OverflowError, StopIteration, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(f"{path}: not a readable MusicXML score ({error})") from None
    if not played:
        raise InputError(f"{path}: the score has no chord symbols")
    frets = (re.fullmatch(r"(?i)capo:? (\d\d?)", (words.text or "").strip()) for words in score.iter("words"))
    return Sheet(played).with_capo(next((int(fret[1]) for fret in frets if fret), 0))
