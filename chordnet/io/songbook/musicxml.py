"""The chord symbols of a MusicXML score, with its repeats, rehearsal marks, transposition and capo."""

from __future__ import annotations

import contextlib
import dataclasses
import itertools
import math
import re
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from chordnet.errors import InputError
from chordnet.io import limits
from chordnet.io.songbook.capo import choose_capo, mention_in
from chordnet.io.songbook.decoding import read_sheet_text
from chordnet.io.songbook.harmony import label_of_harmony, printed_name
from chordnet.io.songbook.reading import Doubt, Line, Reading, Role, Topic, quoted
from chordnet.io.songbook.words import Spelling, chord_like, prose_among, words_of
from chordnet.theory import chords
from chordnet.theory.sheet import Measure, Opens, Sheet, Written, unfolded
from chordnet.theory.symbols import to_symbol

_ENGLISH = Spelling(("english",))
_BROKEN = (
    *(ElementTree.ParseError, ValueError, ArithmeticError, LookupError),
    *(zipfile.BadZipFile, zlib.error, EOFError, RuntimeError),  # the last is for a password or an unknown method
)


class _Symbol(NamedTuple):
    """A chord symbol, ``time`` divisions into its bar, with its label as it is written and as it sounds."""

    time: float
    written: str
    sounding: str


class _Bar(NamedTuple):
    """One part's bar. ``edges`` are the times at which its notes begin and end, in order, from 0 to its length."""

    element: Element
    symbols: list[_Symbol]
    edges: list[float]
    doubts: list[Doubt]


class WrittenBar(NamedTuple):
    """A bar as it stands in the score, with its chords and its ``length`` in divisions."""

    element: Element
    chords: list[Written]
    length: float


def _unzipped(path: Path) -> bytes:
    with zipfile.ZipFile(path) as archive:
        files = [file for file in archive.infolist() if not re.search(r"META-INF|__MACOSX", file.filename)]
        scores = [file for file in files if file.filename.lower().endswith("xml")]
        if not scores:
            raise ValueError("it is a zip archive with no score in it")
        if scores[0].file_size > limits.MAX_LABEL_BYTES:
            raise ValueError(f"it unpacks to more than {limits.MAX_LABEL_BYTES >> 20} MB")
        return archive.read(scores[0])


def _score(path: Path) -> Element:
    """A file that was saved again may no longer be in the encoding that it declares, so its bytes decide."""
    content = _unzipped(path) if zipfile.is_zipfile(path) else read_sheet_text(path)
    score = ElementTree.fromstring(content.lstrip())
    for element in score.iter():
        element.tag = element.tag.rpartition("}")[2]
    return score


def _parts(score: Element) -> list[list[Element]]:
    """The bars of each part. A score may hold parts of bars, or bars of parts."""
    if score.tag != "score-timewise":
        return [part.findall("measure") for part in score.findall("part")]

    parts: dict[str | None, list[Element]] = {}
    for part in score.findall("measure/part"):
        parts.setdefault(part.get("id"), []).append(part)
    return list(parts.values())


def number_in(element: Element, tag: str) -> float:
    """The number in the child ``tag`` of ``element``, or 0 if there is none."""
    value = float(element.findtext(tag) or 0)
    if not math.isfinite(value):
        raise ValueError(f"a {tag} is {value}")
    return value


def _labels_in_harmony(harmony: Element, number: int) -> tuple[list[str], list[Doubt]]:
    label = label_of_harmony(harmony)
    if label is None:
        message = (
            f"{printed_name(harmony)[:40]!r} cannot be read, and becomes X; enter it as a chord symbol with a root"
        )
        return [chords.UNKNOWN], [Doubt(number, Topic.SYMBOL, message)]
    if len(harmony.findall("root")) > 1:
        message = f"only the first chord of the polychord {printed_name(harmony)[:40]!r} is used; write it as one chord"
        return [label], [Doubt(number, Topic.UNUSED, message)]
    return [label], []


def _text(words: Element) -> str:
    return " ".join((words.text or "").split())


def _labels_in_text(direction: Element, number: int) -> tuple[list[str], list[Doubt]]:
    """Some programs write a chord that they do not know as plain text. A lone letter is more often a rehearsal mark."""
    labels = []
    doubts = []
    for text in map(_text, direction.iter("words")):
        words = words_of(text, _ENGLISH)
        symbols = chord_like(words)
        if not symbols or prose_among(words) or len(text) == 1:
            continue

        if len(words) == 1 and words[0].is_firm and len(words[0].text) > 1 and not text.startswith("("):
            labels.append(words[0].value)
            message = f"the plain text {quoted(symbols)} is played as a chord; enter it as a chord symbol, or delete it"
            doubts.append(Doubt(number, Topic.ROLE, message))
        else:
            message = f"not played, being plain text: {quoted(symbols)}. To have a chord played, enter it as a symbol"
            doubts.append(Doubt(number, Topic.UNUSED, message))
    return labels, doubts


def _bars(part: Sequence[Element]) -> list[_Bar]:
    bars = []
    transposition = 0  # the semitones from written to sounding pitch
    has_begun = False
    for number, element in enumerate(part, 1):
        now = 0.0
        symbols = []
        edges = {0.0}
        doubts = []
        for child in element:
            if child.tag == "attributes" and child.find("transpose") is not None:
                transposition = round(number_in(child, "transpose/chromatic")) % 12
            elif child.tag == "backup":
                now = max(0.0, now - number_in(child, "duration"))
            elif child.tag in ("note", "forward") and child.find("chord") is None:
                now += max(0.0, number_in(child, "duration"))
                edges.add(now)
            elif child.tag in ("harmony", "direction"):
                reader = _labels_in_harmony if child.tag == "harmony" else _labels_in_text
                labels, more_doubts = reader(child, number)
                if child.tag == "direction" and labels == [chords.NO_CHORD] and not has_begun:
                    continue  # before the first chord, there is none anyway

                time = now + number_in(child, "offset")
                symbols += [_Symbol(time, label, _sounding(label, transposition)) for label in labels]
                doubts += more_doubts
                has_begun = has_begun or bool(labels)
        bars.append(_Bar(element, sorted(symbols, key=lambda symbol: symbol.time), sorted(edges), doubts))
    return bars


def _sounding(label: str, transposition: int) -> str:
    return chords.transpose(label, transposition) if transposition else label


def _starts(bar: _Bar) -> list[float]:
    """When each symbol begins. Several on one note share that note, and one after the last note shares the last."""
    length = bar.edges[-1]
    times = [max(0.0, symbol.time) for symbol in bar.symbols]
    last_inside = max([bar.edges[-2], *(time for time in times if time < length)])
    times = [time if time < length else last_inside for time in times]

    boundaries = sorted({*bar.edges, *times})
    next_boundary = dict(itertools.pairwise(boundaries))
    starts = []
    for time, group in itertools.groupby(times):
        count = len(list(group))
        share = (next_boundary[time] - time) / count
        starts += [time + place * share for place in range(count)]
    return starts


def _written(bar: _Bar, held: str | None) -> list[Written]:
    """A bar's chords, each with its share of the bar. It begins with the chord that is ``held``, or names one."""
    length = bar.edges[-1]
    labels = [symbol.sounding for symbol in bar.symbols]
    if not length:
        return [Written(label) for label in labels or filter(None, [held])]

    starts = _starts(bar)
    if held and (not starts or starts[0] > 0):
        starts.insert(0, 0.0)
        labels.insert(0, held)
    spans = itertools.pairwise([*starts, length])
    return [Written(label, (end - start) / length) for label, (start, end) in zip(labels, spans, strict=True)]


def _opens(element: Element) -> Opens:
    if (element.findtext(".//rehearsal") or "").strip():
        return Opens.SECTION
    return Opens.LINE if element.find("print") is not None else Opens.NOTHING


def _measures(bars: Sequence[_Bar], signs: Sequence[Element]) -> list[Measure]:
    """``signs`` are the same bars in the part whose repeats and marks are followed."""
    measures = []
    endings: frozenset[int] = frozenset()
    held = None
    held_before_endings = None
    for bar, element in zip(bars, signs, strict=True):
        ending_marks = {ending.get("type"): ending.get("number", "") for ending in element.iter("ending")}
        if "start" in ending_marks:
            endings = frozenset(map(int, re.findall(r"\d{1,3}", ending_marks["start"])))
            if 1 in endings:
                held_before_endings = held
            else:  # a later ending follows the bar before the first
                held = held_before_endings or held

        written = _written(bar, held)
        if written:
            written[0] = written[0]._replace(opens=_opens(element))
            held = written[-1].label

        repeats = {repeat.get("direction"): int(repeat.get("times") or 2) for repeat in element.iter("repeat")}
        measures.append(Measure(written, "forward" in repeats, repeats.get("backward", 0), endings))
        if "stop" in ending_marks or "discontinue" in ending_marks:
            endings = frozenset()
    return measures


def _with_whole_endings(measures: Sequence[Measure]) -> list[Measure]:
    """An ending's bracket is often drawn over its first bar alone, though it lasts up to the repeat sign."""
    result = list(measures)
    last_ending = None  # its place, until a repeat sign follows
    for place, (measure, following) in enumerate(itertools.pairwise(measures)):
        if measure.starts_repeat:
            last_ending = None
        if measure.endings:
            last_ending = place

        if measure.times and following.endings and last_ending is not None:
            for between in range(last_ending + 1, place + 1):
                result[between] = dataclasses.replace(measures[between], endings=measures[last_ending].endings)
        if measure.times:
            last_ending = None
    return result


def _roots(bar: _Bar) -> set[int]:
    parsed = (chords.parse(symbol.sounding) for symbol in bar.symbols)
    return {chord.root for chord in parsed if chord}


def _merged(parts: Sequence[list[_Bar]]) -> list[_Bar]:
    """Each bar from the first of ``parts`` that has chords there. Other chords in other parts are doubts."""
    merged = list(parts[0])
    for part in parts[1:]:
        for place, bar in enumerate(part[: len(merged)]):
            chosen = bar if bar.symbols and not merged[place].symbols else merged[place]
            doubts = merged[place].doubts + [doubt for doubt in bar.doubts if doubt not in merged[place].doubts]
            if _roots(bar) - _roots(chosen):
                others = quoted(to_symbol(symbol.sounding) for symbol in bar.symbols)
                message = f"not played, being in another part: {others}. Export one part alone to choose it"
                doubts.append(Doubt(place + 1, Topic.UNUSED, message))
            merged[place] = chosen._replace(doubts=doubts)
    return merged


def _texts(score: Element, parts: Sequence[list[Element]]) -> list[tuple[int, str]]:
    """The words above the staves and on the title page, each with the number of its bar."""
    texts = [(1, _text(words)) for words in score.iter("credit-words")]
    for part in parts:
        for number, element in enumerate(part, 1):
            texts += [(number, _text(words)) for words in element.iter("words")]
    return texts


def _line(number: int, bar: _Bar) -> Line:
    labels = tuple(symbol.written for symbol in bar.symbols)
    mark = (bar.element.findtext(".//rehearsal") or "").strip()
    return Line(number, mark, Role.CHORDS if labels else Role.BLANK, labels)


def _most_chords_first(elements: Sequence[list[Element]]) -> list[list[_Bar]]:
    return sorted(map(_bars, elements), key=lambda part: -sum(len(bar.symbols) for bar in part))


def _examine(path: Path) -> Reading:
    score = _score(path)
    elements = _parts(score)
    parts = _most_chords_first(elements)
    if not parts or not any(bar.symbols for bar in parts[0]):
        unused = [doubt for part in parts for bar in part for doubt in bar.doubts]
        hint = f". Bar {unused[0].line}: {unused[0].message}" if unused else ""
        raise InputError(f"the score has no chord symbols{hint}")

    bars = _merged(parts)
    measures = _measures(bars, [bar.element for bar in parts[0]])
    played = unfolded(_with_whole_endings(measures))

    first_chords = next(number for number, bar in enumerate(bars, 1) if bar.symbols)
    mentions = [mention_in(number, text) for number, text in _texts(score, elements)]
    fret, capo_doubts = choose_capo([mention for mention in mentions if mention], first_chords)

    doubts = [doubt for bar in bars for doubt in bar.doubts] + capo_doubts
    return Reading(
        sheet=Sheet(played).with_capo(fret),
        source=str(path),
        format="MusicXML",
        notation="english",
        lines=[_line(number, bar) for number, bar in enumerate(bars, 1)],
        doubts=sorted(doubts, key=lambda doubt: doubt.line),
        unit="bar",
    )


@contextlib.contextmanager
def explaining_errors(path: Path) -> Iterator[None]:
    """Turn whatever a malformed score raises in the block into an ``InputError`` that names it."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{path}: {str(error).removeprefix(f'{path}: ')}") from None
    except _BROKEN as error:
        raise InputError(f"{path}: not a readable MusicXML score ({error})") from None


def examine_musicxml(path: Path) -> Reading:
    """Read a score, which may be compressed as ``.mxl``, and return its chords with an account of each bar.

    Bars are counted from 1 in the file's order. The part with the most chord symbols is read, and the others fill
    the bars in which it has none. This issues no warning.
    """
    with explaining_errors(path):
        return _examine(path)


def written_bars(path: Path) -> list[WrittenBar]:
    """The bars of the part with the most chord symbols, in the file's order. Each begins with the chord it holds."""
    [part, *_] = _most_chords_first(_parts(_score(path)))

    bars = []
    held = chords.NO_CHORD
    for bar in part:
        written = _written(bar, held)
        held = written[-1].label
        bars.append(WrittenBar(bar.element, written, bar.edges[-1]))
    return bars


def read_musicxml(path: Path) -> Sheet:
    """Read a score as ``examine_musicxml`` does, and issue a ``ChordnetWarning`` for each doubt."""
    reading = examine_musicxml(path)
    reading.warn()
    return reading.sheet
