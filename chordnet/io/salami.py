"""McGill Billboard's salami_chords.txt: phrases with their times and bars, and the metre, tonic and sections."""

from __future__ import annotations

import itertools
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from chordnet.errors import InputError
from chordnet.io.text import read_text
from chordnet.theory.beats import Beats
from chordnet.theory.metre import Metre
from chordnet.theory.segments import Segment, merge_equal

NO_MUSIC = "silence"  # the label of all that has no section letter

_SETTING = re.compile(r"# *(?P<name>metre|tonic): *(?P<value>\S+)")  # "# metre: 6/8"
_PHRASE = re.compile(r"(?P<start>\d[\d.e-]*)\s*(?P<text>.*)")  # "7.35  A, intro, | A:min | C:maj | x2"
_SECTION_LETTER = re.compile(r"([A-Y])'*,")  # "A," or "A',"; Z is for what is not music
_BAR_METRE = re.compile(r"\((\d+/\d+)\)")  # "(2/4)", for one bar
_REPEATS = re.compile(r"\s*x(\d+)")  # "x4", after the last bar line


class Salami(NamedTuple):
    """The content of a salami file, timed in seconds.

    Attributes:
        beats: The beats and downbeats, spread evenly over each phrase.
        metre: The metre of the first phrase that has bars.
        tonics: Segments that are labelled with notes.
        sections: Segments that are labelled with letters, or with ``NO_MUSIC``.
    """

    beats: Beats
    metre: Metre
    tonics: list[Segment]
    sections: list[Segment]


class _Phrase(NamedTuple):
    """One timed line, with the metre and the tonic that are in force there. It lasts until the next one starts."""

    start: float
    text: str
    metre: Metre
    tonic: str


def is_salami(text: str) -> bool:
    """Whether the text has a salami file's comment for the tonic, and bar lines."""
    return bool(re.search(r"^# tonic:", text, re.MULTILINE)) and "|" in text


def _read_phrases(path: Path) -> list[_Phrase]:
    settings = {"metre": "4/4", "tonic": "C"}
    phrases = []
    for number, line in enumerate(read_text(path).split("\n"), 1):
        if setting := _SETTING.match(line):
            settings[setting["name"]] = setting["value"]
        elif row := _PHRASE.match(line):
            start = float(row["start"])
            phrases.append(_Phrase(start, row["text"], Metre.parse(settings["metre"]), settings["tonic"]))
        elif line.strip() and not line.startswith("#"):
            raise InputError(f"{path}, line {number}: it does not begin with a time")
    return phrases


def _bar_lengths(phrase: _Phrase) -> list[int]:
    """The beats in each bar of a phrase such as ``| C:maj | (2/4) G:maj | x4``, with its repeats written out."""
    pieces = phrase.text.split("|")
    lengths = []
    for bar in pieces[1:-1]:
        change = _BAR_METRE.search(bar)
        metre = Metre.parse(change[1]) if change else phrase.metre
        lengths.append(metre.beats)

    repeats = _REPEATS.match(pieces[-1])
    return lengths * int(repeats[1]) if repeats else lengths


def _beats(phrases: list[_Phrase]) -> Beats:
    times: list[float] = []
    downbeat: list[bool] = []
    for phrase, following in itertools.pairwise(phrases):
        lengths = _bar_lengths(phrase)
        times += np.linspace(phrase.start, following.start, sum(lengths), endpoint=False).tolist()
        for length in lengths:
            downbeat += [beat == 0 for beat in range(length)]
    return Beats(np.array(times), np.array(downbeat))


def _tonics(phrases: list[_Phrase]) -> list[Segment]:
    pairs = itertools.pairwise(phrases)
    return merge_equal([Segment(phrase.start, following.start, phrase.tonic) for phrase, following in pairs])


def _sections(phrases: list[_Phrase]) -> list[Segment]:
    """A letter begins a section, and a phrase without bars a silence. Other phrases go on with what came last."""
    sections: list[Segment] = []
    for phrase, following in itertools.pairwise(phrases):
        if letter := _SECTION_LETTER.match(phrase.text):
            sections.append(Segment(phrase.start, following.start, letter[1]))
        elif sections and (sections[-1].label == NO_MUSIC or _bar_lengths(phrase)):
            sections[-1] = sections[-1]._replace(end=following.start)
        else:
            sections.append(Segment(phrase.start, following.start, NO_MUSIC))
    return [section for section in sections if section.end > section.start]


def read_salami(path: Path) -> Salami:
    """Read the beats, metre, tonics and sections of a salami file. A variant such as A' gets its section's letter."""
    phrases = _read_phrases(path)
    beats = _beats(phrases)
    if len(beats.times) < 2:
        raise InputError(f"{path}: there are no bars in it")

    metre = next(phrase.metre for phrase in phrases if "|" in phrase.text)
    return Salami(beats, metre, _tonics(phrases), _sections(phrases))
