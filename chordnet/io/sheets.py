"""Chords in order, from a file of any kind: a sheet, a score, or labels with times."""

from __future__ import annotations

import re
import zipfile
from pathlib import Path

from chordnet.io.files import require_file
from chordnet.io.labels import read_labels
from chordnet.io.songbook.text import parse_sheet
from chordnet.io.tabular.dialects import as_delimited
from chordnet.io.tabular.json_rows import is_json
from chordnet.io.text import read_rows, read_text, seconds
from chordnet.theory.segments import Segment
from chordnet.theory.sheet import Sheet
from chordnet.theory.symbols import read_symbol

SHEET_SUFFIXES = (".cho", ".chopro", ".chordpro", ".crd", ".pro", ".musicxml", ".mxl")


def _is_score(path: Path) -> bool:
    require_file(path)
    return zipfile.is_zipfile(path) or bool(re.search(r"<score-(part|time)wise", read_text(path)[:2000]))


def _is_timed(cells: list[str]) -> bool:
    """ "Capo 2" is not, nor is a numbered line such as "1. C G"."""
    is_time = [seconds(cell) is not None and cell[-1] != "." for cell in cells]
    return is_time[0] or (any(is_time) and any(map(read_symbol, cells)))


def _has_times(text: str) -> bool:
    if is_json(text) or text.lstrip().startswith("<?xml"):
        return True
    rows = read_rows(as_delimited(text))
    timed = [row for row in rows if _is_timed(row.cells)]
    is_chart = "Free time: no steady pulse" in text or re.search(r"\|:|:\||^\s*(\d+\s*)?\|.*\|", text, re.M)
    return 2 * len(timed) >= max(1, len(rows)) and not is_chart


def read_sheet(path: Path, notation: str | None = None) -> Sheet:
    """``notation`` is ``english``, ``german`` or ``solfege``; by default, the one that the whole sheet shows."""
    if _is_score(path):
        from chordnet.io.songbook.musicxml import read_musicxml

        return read_musicxml(path)
    if _has_times(text := read_text(path)):
        return Sheet.of_labels([segment.label for segment in read_labels(path)])
    return parse_sheet(text, str(path), notation)


def read_labels_or_sheet(path: Path) -> list[Segment]:
    """A sheet gets times at 120 beats a minute."""
    return read_labels(path) if not _is_score(path) and _has_times(read_text(path)) else read_sheet(path).timed()


def read_progression(text: str, source: str) -> list[str]:
    return parse_sheet(text, source).labels


def read_chord_sequence(path: Path) -> list[str]:
    return read_sheet(path).labels
