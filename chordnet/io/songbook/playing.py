"""From a sheet's lines to its chords in playing order: bars, repeats, sections and transpositions."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from chordnet.io.songbook.headings import Heading, kind_of_section
from chordnet.io.songbook.outline import Entry
from chordnet.io.songbook.reading import Doubt, Role, Topic, quoted
from chordnet.io.songbook.words import Kind, Word, chords_among
from chordnet.theory import chords
from chordnet.theory.sheet import Measure, Opens, Written, check_length, transposed, unfolded
from chordnet.theory.symbols import over_bass

_BEATS_A_BAR = 4  # where slashes count beats and no bar lines are drawn
_SEMITONES = re.compile(r"([-+]?\d{1,3})[sfk]?")  # the letter chooses sharps or flats


@dataclass
class _Section:
    """``transposition`` is the semitones in force at its start. Its measures are at the pitch that sounds."""

    heading: Heading
    line: int
    transposition: int
    measures: list[Measure] = field(default_factory=list)
    tablature_lines: int = 0
    lyric_lines: int = 0

    @property
    def name(self) -> str:
        return (self.heading.name or "").lower()


class _Passage(NamedTuple):
    """The chords of a section in playing order, and the transposition under which they were written."""

    chords: list[Written]
    transposition: int


def _with_lengths(cells: list[str | None], is_bar: bool) -> list[Written]:
    """A cell of None holds the chord before. Outside bars, C/// is four beats and a bare C has no known length."""
    starts = [place for place, cell in enumerate(cells) if cell]
    written = []
    for start, end in zip(starts, [*starts[1:], len(cells)], strict=True):
        beats = end - start
        bars = None
        if is_bar:
            bars = beats / len(cells)
        elif beats > 1:
            bars = beats / _BEATS_A_BAR
        written.append(Written(cells[start] or chords.UNKNOWN, bars))
    return written


class _Builder:
    """Takes a sheet's entries in order, and builds its sections."""

    def __init__(self) -> None:
        self.sections = [_Section(Heading(None), 1, 0)]
        self.doubts: list[Doubt] = []
        self._transpositions = [0]  # each {transpose} adds one, and an empty one takes the last off
        self._opens = Opens.SECTION  # what the next chord is the first of
        self._endings: frozenset[int] = frozenset()
        self._starts_repeat = False
        self._has_repeat = False  # in this section
        self._line_start = 0  # the first measure of the last line of chords
        self._last_label: str | None = None
        self._cells: list[str | None] = []  # of the measure that is being read
        self._count = 0  # of the chords that counts and % have added

    @property
    def _measures(self) -> list[Measure]:
        return self.sections[-1].measures

    def take(self, entry: Entry) -> None:
        if entry.directive and entry.directive.name == "transpose":
            self._transpose(entry.number, entry.directive.value)
        if entry.heading:
            self._begin(entry.heading, entry.number)

        if entry.role == Role.BLANK:
            self._opens = Opens.SECTION
        elif entry.role == Role.TABLATURE:
            self.sections[-1].tablature_lines += 1
        elif entry.role == Role.LYRICS:
            self.sections[-1].lyric_lines += 1

        if entry.music:
            self._line(entry.music)

    def _transpose(self, line: int, value: str) -> None:
        if semitones := _SEMITONES.fullmatch(value):
            self._transpositions.append(self._transpositions[-1] + int(semitones[1]))
        elif value:
            message = f"the transposition {value[:40]!r} is not applied; write it in semitones, as in {{transpose: 2}}"
            self.doubts.append(Doubt(line, Topic.PITCH, message))
        elif len(self._transpositions) > 1:
            self._transpositions.pop()

    def _begin(self, heading: Heading, line: int) -> None:
        self.sections.append(_Section(heading, line, self._transpositions[-1]))
        self._opens = Opens.SECTION
        self._line_start = 0
        self._endings = frozenset()
        self._has_repeat = False

    def _append(self, written: list[Written]) -> None:
        self._measures.append(Measure(written, self._starts_repeat, endings=self._endings))
        self._starts_repeat = False

    def _add_cell(self, word: Word) -> None:
        semitones = self._transpositions[-1] % 12
        sounding = chords.transpose(word.value, semitones) if semitones else word.value
        if word.kind == Kind.CHORD:
            self._last_label = sounding
        elif word.kind == Kind.BASS:
            self._last_label = over_bass(self._last_label or chords.UNKNOWN, sounding)
        elif self._cells or not self._measures:
            self._cells.append(None)
            return
        self._cells.append(self._last_label)  # a hold that opens a bar names the last chord again

    def _end_measure(self, is_bar: bool) -> None:
        if any(self._cells):
            written = _with_lengths(self._cells, is_bar)
            written[0] = written[0]._replace(opens=self._opens)
            self._append(written)
            self._opens = Opens.NOTHING
        self._cells = []

    def _same_again(self, bar_count: int, is_bar: bool) -> None:
        for earlier in self._measures[-bar_count:]:
            again = earlier.chords if is_bar else earlier.chords[-1:]
            self._count += len(again)
            check_length(self._count)
            self._append([chord._replace(opens=Opens.NOTHING) for chord in again])

    def _repeat(self, first: int, times: int) -> None:
        """After a closing sign, a count is that repeat's. Otherwise it repeats the measures from ``first`` on."""
        measures = self._measures
        if measures and measures[-1].times:
            measures[-1].times = times
        elif measures[first:] and times > 1:
            played = unfolded(measures[first:])
            self._count += len(played) * (times - 1)
            check_length(self._count)
            measures.append(Measure(played * (times - 1), endings=measures[-1].endings))

    def _line(self, words: list[Word]) -> None:
        kinds = {word.kind for word in words}
        is_in_bars = Kind.BAR in kinds
        may_have_endings = is_in_bars or self._has_repeat or Kind.CLOSE in kinds
        if chords_among(words) or Kind.SAME in kinds:
            self._line_start = len(self._measures)
            self._opens = max(self._opens, Opens.LINE)

        uncounted = self._line_start  # the first measure that no count has repeated
        for word in words:
            if word.kind in (Kind.CHORD, Kind.BASS, Kind.HOLD):
                self._add_cell(word)
                continue

            self._end_measure(is_in_bars)
            if word.kind == Kind.SAME:
                self._same_again(2 if word.text == "%%" else 1, is_in_bars)
            elif word.kind == Kind.OPEN:
                self._starts_repeat = True
                self._endings = frozenset()
            elif word.kind == Kind.CLOSE and self._measures:
                self._measures[-1].times = 2
                self._endings = frozenset()
                self._has_repeat = True
            elif word.kind == Kind.ENDING and may_have_endings:
                self._endings = frozenset(map(int, re.findall(r"\d", word.text)))
            elif word.kind == Kind.TIMES:
                self._repeat(uncounted, int(word.value))
                uncounted = len(self._measures)

        self._end_measure(is_in_bars)
        if self._endings and min(self._endings) > 1:  # the last ending has no closing sign
            self._endings = frozenset()


def _in_written_order(sections: Sequence[_Section]) -> tuple[list[list[Written]], list[Doubt]]:
    """The chords of each section. One with a name and no chords has those of the last of that name, or of its kind."""
    known: dict[str, _Passage] = {}
    passages = []
    doubts = []
    count = 0
    for section in sections:
        own = unfolded(section.measures)
        kind = kind_of_section(section.name)
        is_tablature = section.tablature_lines > section.lyric_lines
        recalls = bool(section.name) and (section.heading.is_recall or not (own or is_tablature))
        earlier = (known.get(section.name) or known.get(kind)) if recalls else None
        if section.heading.is_recall and not (earlier or own):
            message = f"{section.heading.name!r} is to be played again, but no chords have that heading; give them one"
            doubts.append(Doubt(section.line, Topic.ORDER, message))

        if own and section.name and not section.heading.is_recall:
            known[section.name] = _Passage(own, section.transposition)
            known[kind] = known[section.name]

        repeated = own
        after: list[Written] = []
        if earlier:
            repeated = transposed(earlier.chords, section.transposition - earlier.transposition)
            after = own
        count += len(repeated) * section.heading.times + len(after)
        check_length(count)
        passages.append(repeated * section.heading.times + after)
    return passages, doubts


def _in_listed_order(
    sections: Sequence[_Section], passages: Sequence[list[Written]], order: Sequence[str]
) -> tuple[list[Written], list[Doubt]]:
    """Chords before the first heading come first. ``V2`` stands for ``V``, if there is no ``V2``."""
    places: dict[str, int] = {}
    for place, section in enumerate(sections):
        if passages[place] or section.name not in places:
            places[section.name] = place

    played = list(passages[0])
    used = {0}
    missing = []
    for name in order:
        found = places.get(name.lower(), places.get(kind_of_section(name) or name))
        if found is None:
            missing.append(name)
            continue
        used.add(found)
        played += passages[found]
        check_length(len(played))

    doubts = []
    if missing:
        doubts.append(Doubt(1, Topic.ORDER, f"the song's order lists {quoted(missing)}, but no section has that name"))
    for place, section in enumerate(sections):
        if section.measures and place not in used:
            message = f"the section {section.heading.name!r} is not played; add it to the song's order if it should be"
            doubts.append(Doubt(section.line, Topic.UNUSED, message))
    return played, doubts


def play(entries: Sequence[Entry], order: Sequence[str] = ()) -> tuple[list[Written], list[Doubt]]:
    """Return the chords in playing order, transposed as the sheet says but with no capo, and the doubts.

    ``order`` names the sections in the order in which they are played. By default they are played as they are written.
    """
    builder = _Builder()
    for entry in entries:
        builder.take(entry)

    passages, recall_doubts = _in_written_order(builder.sections)
    doubts = builder.doubts + recall_doubts
    if not order:
        return [chord for passage in passages for chord in passage], doubts

    played, order_doubts = _in_listed_order(builder.sections, passages, order)
    return played, doubts + order_doubts
