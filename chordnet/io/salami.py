"""McGill Billboard's salami_chords.txt: phrases with their times and bars, and the metre, tonic and sections."""

from __future__ import annotations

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


class Salami(NamedTuple):
    """Beats are spread evenly over each phrase. ``tonics`` are labelled with notes, and ``sections`` with letters."""

    beats: Beats
    metre: Metre
    tonics: list[Segment]
    sections: list[Segment]


def is_salami(text: str) -> bool:
    return bool(re.search(r"^# tonic:", text, re.M)) and "|" in text


def _bar_lengths(phrase: str, metre: Metre) -> list[int]:
    """As in ``| C:maj | (2/4) G:maj | x4``."""
    changes = [re.search(r"\((\d+/\d+)\)", bar) for bar in phrase.split("|")[1:-1]]
    repeats = re.match(r"\s*x(\d+)", phrase.rpartition("|")[2])
    return [(Metre.parse(x[1]) if x else metre).beats for x in changes] * (int(repeats[1]) if repeats else 1)


def read_salami(path: Path) -> Salami:
    """Variants of a section, such as A', get its letter."""
    settings = {"metre": "4/4", "tonic": "C"}
    phrases = []
    for number, line in enumerate(read_text(path).split("\n"), 1):
        if setting := re.match(r"# *(metre|tonic): *(\S+)", line):
            settings[setting[1]] = setting[2]
        elif row := re.match(r"(\d[\d.e-]*)\s*(.*)", line):
            phrases.append((float(row[1]), row[2], Metre.parse(settings["metre"]), settings["tonic"]))
        elif line.strip() and not line.startswith("#"):
            raise InputError(f"{path}, line {number}: it does not begin with a time")
    times, downbeat, tonics = [], [], []
    sections: list[Segment] = []
    for (start, text, metre, tonic), (end, *_) in zip(phrases, phrases[1:], strict=False):
        lengths, letter = _bar_lengths(text, metre), re.match(r"([A-Y])'*,", text)
        times += np.linspace(start, end, sum(lengths), endpoint=False).tolist()
        downbeat += [beat == 0 for length in lengths for beat in range(length)]
        tonics.append(Segment(start, end, tonic))
        if letter or not sections or (not lengths and sections[-1].label != NO_MUSIC):
            sections.append(Segment(start, end, letter[1] if letter else NO_MUSIC))
        else:
            sections[-1] = sections[-1]._replace(end=end)
    if len(times) < 2:
        raise InputError(f"{path}: there are no bars in it")
    usual = next(metre for _, text, metre, _ in phrases if "|" in text)
    lasting = [section for section in sections if section.end > section.start]
    return Salami(Beats(np.array(times), np.array(downbeat)), usual, merge_equal(tonics), lasting)
