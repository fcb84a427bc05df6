"""Beat files: a time on each row, and optionally the beat's position in its bar."""

from __future__ import annotations

import re
from pathlib import Path

import numpy as np

from chordnet.errors import InputError
from chordnet.io import limits
from chordnet.io.salami import is_salami, read_salami
from chordnet.io.tabular.beat_columns import beat_rows
from chordnet.io.tabular.tables import Table, read_table
from chordnet.io.text import read_text
from chordnet.theory.beats import Beats
from chordnet.theory.metre import Metre, positions, usual_bar

_NO_BEATS = "# no beats"  # the whole file, for music without a pulse
_METRE_COMMENT = re.compile(r"^# *metre: *(\S+)", re.MULTILINE)
_EARLIEST = -0.1  # seconds; a time between this and 0 is taken for rounding
BEAT_SUFFIXES = (".beats.txt", ".beats", ".beat", ".beats.csv")  # in order of preference


def _check_range(table: Table, times: np.ndarray) -> None:
    in_range = (times >= _EARLIEST) & (times <= limits.MAX_SECONDS)
    if not in_range.all():
        row = int(np.flatnonzero(~in_range)[0])
        raise InputError(f"{table.where(row)}: {times[row]:g} is not a time from 0 to {limits.MAX_SECONDS} seconds")


def read_beats(path: Path) -> Beats:
    """Read a table of beats in any form, or the bars of a Billboard salami file.

    The times are in seconds, sorted and distinct. There are downbeats only if the file marks some beats but not all.
    """
    text = read_text(path)
    if is_salami(text):
        return read_salami(path).beats
    if text.strip() == _NO_BEATS:
        return Beats(np.zeros(0))

    table = read_table(path, text, "beat")
    if len(table.rows) < 2:
        raise InputError(f"{path}: a beat file needs at least two rows, each with a time in seconds")
    times, downbeat = beat_rows(table)
    _check_range(table, times)

    times, kept_rows = np.unique(times.clip(0), return_index=True)
    if downbeat is None or downbeat.all() or not downbeat.any():
        return Beats(times, None)
    return Beats(times, downbeat[kept_rows])


def read_metre(path: Path, beats: Beats) -> Metre | None:
    """Read the metre from a beat file's comment, as in ``# metre: 6/8``.

    Without that comment it is the usual length of a bar in ``beats``, or None if these have no downbeats.
    """
    if stated := _METRE_COMMENT.search(read_text(path)):
        return Metre.parse(stated[1])
    if beats.downbeat is None:
        return None
    return Metre(usual_bar(beats.downbeat))


def format_beats(beats: Beats, metre: Metre | None) -> str:
    """Give the text of a beat file: each time in seconds and, if there are bars, its position and the metre."""
    if len(beats.times) < 2:
        return _NO_BEATS + "\n"
    if beats.downbeat is None or not beats.downbeat.any():
        return "".join(f"{time:.3f}\n" for time in beats.times)

    lines = [f"# metre: {metre}\n"] if metre else []
    for time, position in zip(beats.times, positions(beats.downbeat), strict=True):
        lines.append(f"{time:.3f}\t{position}\n")
    return "".join(lines)


def beats_beside(song: Path) -> Path | None:
    """Find the beat file for a song's audio or labels: song.beats.txt and the like, or Billboard's ../bars/song.txt."""
    candidates = [song.with_suffix(suffix) for suffix in BEAT_SUFFIXES]
    candidates.append(song.parent / f"../bars/{song.stem}.txt")
    return next((path for path in candidates if path.is_file()), None)
