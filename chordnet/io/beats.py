"""Beat files: a time on each row, and optionally the beat's place in its bar."""

from __future__ import annotations

import re
from pathlib import Path

import numpy as np

from chordnet.errors import InputError
from chordnet.io import limits
from chordnet.io.salami import is_salami, read_salami
from chordnet.io.tabular.beat_columns import beat_rows
from chordnet.io.tabular.tables import read_table
from chordnet.io.text import read_text
from chordnet.theory.beats import Beats
from chordnet.theory.metre import Metre, positions, usual_bar

_NO_BEATS = "# no beats"
_EARLIEST = 0.1  # seconds before 0, which are taken for rounding


def read_beats(path: Path) -> Beats:
    """Read a table of beats in any form, or Billboard's bars."""
    if is_salami(text := read_text(path)):
        return read_salami(path).beats
    if text.strip() == _NO_BEATS:
        return Beats(np.zeros(0))
    table = read_table(path, text, "beat")
    if len(table.rows) < 2:
        raise InputError(f"{path}: a beat file needs at least two rows, each with a time in seconds")
    times, downbeat = beat_rows(table)
    for row in np.flatnonzero(~((times >= -_EARLIEST) & (times <= limits.MAX_SECONDS))).tolist():
        raise InputError(f"{table.where(row)}: {times[row]:g} is not a time from 0 to {limits.MAX_SECONDS} seconds")
    times, first = np.unique(times.clip(0), return_index=True)
    has_bars = downbeat is not None and downbeat.any() and not downbeat.all()
    return Beats(times, downbeat[first] if downbeat is not None and has_bars else None)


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
    suffixes = (".beats.txt", ".beats", ".beat", ".beats.csv")
    candidates = *map(song.with_suffix, suffixes), song.parent / f"../bars/{song.stem}.txt"
    return next((path for path in candidates if path.is_file()), None)
