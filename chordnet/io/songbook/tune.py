"""The tune of a MusicXML lead sheet, with its chords and bars. Times are in beats, and repeats are not taken."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple
from xml.etree.ElementTree import Element

from chordnet.io.midi import Note
from chordnet.io.songbook.musicxml import WrittenBar, explaining_errors, number_in, written_bars
from chordnet.theory import chords
from chordnet.theory.metre import Metre
from chordnet.theory.segments import Segment, merge_equal

_SEMITONES_ABOVE_C = {"C": 0, "D": 2, "E": 4, "F": 5, "G": 7, "A": 9, "B": 11}
_VELOCITY = 90
_TOLERANCE = 1e-3  # beats


class LeadSheet(NamedTuple):
    """A tune over its chords, at the pitch that sounds.

    Attributes:
        tune: The notes of the first voice, and the top note where it has several at once.
        labels: The chords. A pick-up before the first of them is N.
        metres: That of each bar. A bar that is written too short is filled with a rest.
    """

    tune: list[Note]
    labels: list[Segment]
    metres: list[Metre]


class _Attributes(NamedTuple):
    """What holds from one bar to the next. A bar's own times are in ``divisions`` of a quarter note."""

    divisions: float = 1.0
    metre: Metre = Metre()
    transposition: int = 0

    @property
    def divisions_of_beat(self) -> float:
        return self.divisions * (1.5 if self.metre.compound else 1)


def _metre_of(time: Element) -> Metre:
    """Beats are quarters or dotted quarters, so 2/2 has four."""
    count = sum(map(int, time.findtext("beats", "4").split("+")))
    unit = int(time.findtext("beat-type", "4"))
    if unit == 8 and count > 3 and count % 3 == 0:
        return Metre(count // 3, compound=True)
    return Metre(max(1, -(-4 * count // unit)))


def _updated(attributes: _Attributes, bar: Element) -> _Attributes:
    if divisions := number_in(bar, "attributes/divisions"):
        attributes = attributes._replace(divisions=divisions)
    if (time := bar.find("attributes/time")) is not None:
        attributes = attributes._replace(metre=_metre_of(time))
    if (transpose := bar.find("attributes/transpose")) is not None:
        attributes = attributes._replace(transposition=round(number_in(transpose, "chromatic")))
    return attributes


def _midi_pitch(pitch: Element) -> int:
    octave = round(number_in(pitch, "octave"))
    return 12 * (octave + 1) + _SEMITONES_ABOVE_C[pitch.findtext("step", "C")] + round(number_in(pitch, "alter"))


def _first_voice(bar: Element, attributes: _Attributes, start: float) -> Iterator[tuple[Note, bool]]:
    """Yield each note of a bar that begins at beat ``start``, and whether it is tied to the note before."""
    onset = start
    end = start
    for child in bar:
        if child.tag == "backup":  # another voice follows
            return
        if child.tag not in ("note", "forward") or child.find("grace") is not None:
            continue

        if child.find("chord") is None:
            onset = end
            end += number_in(child, "duration") / attributes.divisions_of_beat
        if (pitch := child.find("pitch")) is not None:
            note = Note(onset, end, _midi_pitch(pitch) + attributes.transposition, _VELOCITY)
            yield note, child.find("tie[@type='stop']") is not None


def _add_note(tune: list[Note], note: Note, is_tied: bool) -> None:
    last = tune[-1] if tune else None
    if last and note.start < last.end - _TOLERANCE:  # they sound together
        tune[-1] = last._replace(pitch=max(last.pitch, note.pitch))
    elif last and is_tied and last.pitch == note.pitch:
        tune[-1] = last._replace(end=note.end)
    else:
        tune.append(note)


def _changes_in(bar: WrittenBar, start: float, beats: float) -> Iterator[tuple[float, str]]:
    """Yield the time and the label of each chord in a bar whose notes last so many ``beats`` from ``start``."""
    for chord in bar.chords:
        yield start, chord.label
        start += beats * (chord.bars or 0)


def _lead_sheet(bars: Sequence[WrittenBar]) -> LeadSheet:
    attributes = _Attributes()
    tune: list[Note] = []
    changes = [(0.0, chords.NO_CHORD)]
    metres: list[Metre] = []

    bar_end = 0
    for bar in bars:
        attributes = _updated(attributes, bar.element)
        written_beats = bar.length / attributes.divisions_of_beat
        is_pick_up = not metres and written_beats < attributes.metre.beats
        start = attributes.metre.beats - written_beats if is_pick_up else bar_end

        metres.append(attributes.metre)
        bar_end += attributes.metre.beats
        changes += [change for change in _changes_in(bar, start, written_beats) if change[0] < bar_end]
        for note, is_tied in _first_voice(bar.element, attributes, start):
            if note.start < min(note.end, bar_end) - _TOLERANCE:
                _add_note(tune, note._replace(end=min(note.end, bar_end)), is_tied)

    ends = [*(time for time, _ in changes[1:]), bar_end]
    labels = [Segment(time, end, label) for (time, label), end in zip(changes, ends, strict=True) if end > time]
    return LeadSheet(tune, merge_equal(labels), metres)


def read_lead_sheet(path: Path) -> LeadSheet:
    """Read the part of a score that has its chord symbols. The tune is empty if that part has only rests."""
    with explaining_errors(path):
        return _lead_sheet(written_bars(path))
