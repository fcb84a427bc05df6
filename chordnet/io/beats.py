"""Beat files: a time on each row, and optionally the beat's place in its bar."""

from __future__ import annotations

import re
from pathlib import Path

import numpy as np

from chordnet.errors import InputError
from chordnet.io.salami import is_salami, read_salami
from chordnet.io.text import read_text, seconds
from chordnet.theory.beats import Beats
from chordnet.theory.metre import Metre, positions, usual_bar

_NO_BEATS = "# no beats"


def read_beats(path: Path) -> Beats:
    """Read ``time [... position]`` rows. A last column that reads 1 marks a downbeat."""
    if is_salami(text := read_text(path)):
        return read_salami(path).beats
    if text.strip() == _NO_BEATS:
        return Beats(np.zeros(0))
    lines = [(n, line) for n, line in enumerate(text.split("\n"), 1) if line.strip() and line[0] != "#"]
    # A comma is a decimal comma unless the file also has decimal points.
    separators = ';",' if any("." in line for _, line in lines) else ';"'
    beats: dict[float, float | None] = {}
    for number, line in lines:
        cells = line.translate(str.maketrans(separators, " " * len(separators))).split() or [""]
        time = seconds(cells[0])
        if time is None and not beats and not line.strip()[0].isdigit():
            continue
        if time is None or not 0 <= time < np.inf:
            raise InputError(f"{path}, line {number}: {cells[0][:40]!r} is not a time in seconds")
        beats[time] = seconds(cells[-1]) if len(cells) > 1 else None
    if len(beats) < 2:
        raise InputError(f"{path}: a beat file needs at least two rows, each beginning with a time in seconds")
    times = sorted(beats)
    downbeat = np.array([beats[time] == 1 for time in times])
    counted = all(position in (None, *range(33)) for position in beats.values())
    return Beats(np.array(times), downbeat if counted and downbeat.any() and not downbeat.all() else None)


def read_metre(path: Path, beats: Beats) -> Metre | None:
    """That of a beat file's comment, as in ``# metre: 6/8``, or else of its bars."""
    if stated := re.search(r"^# *metre: *(\S+)", read_text(path), re.M):
        return Metre.parse(stated[1])
    return None if beats.downbeat is None else Metre(usual_bar(beats.downbeat))


def format_beats(beats: Beats, metre: Metre | None) -> str:
    if len(beats.times) < 2:
        return _NO_BEATS + "\n"
    if beats.downbeat is None or not beats.downbeat.any():
        return "".join(f"{time:.3f}\n" for time in beats.times)
    rows = (f"{time:.3f}\t{place}\n" for time, place in zip(beats.times, positions(beats.downbeat), strict=True))
    return (f"# metre: {metre}\n" if metre else "") + "".join(rows)


def beats_beside(song: Path) -> Path | None:
    """The beat file of a song or its labels: song.beats.txt, song.beats, or Billboard's ../bars/song.txt."""
    candidates = song.with_suffix(".beats.txt"), song.with_suffix(".beats"), song.parent / f"../bars/{song.stem}.txt"
    return next((path for path in candidates if path.is_file()), None)
