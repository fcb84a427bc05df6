"""Chords in order, from a file of any kind: a sheet, a score, or labels with times."""

from __future__ import annotations

import itertools
import re
import zipfile
from pathlib import Path

from chordnet.errors import InputError
from chordnet.io.files import require_file
from chordnet.io.labels import read_labels
from chordnet.io.songbook.decoding import read_sheet_text
from chordnet.io.songbook.formats import refuse_foreign_file, refuse_foreign_text, xml_format
from chordnet.io.songbook.musicxml import examine_musicxml
from chordnet.io.songbook.reading import Line, Reading, Role
from chordnet.io.songbook.text import examine_text, parse_sheet
from chordnet.io.tabular.dialects import as_delimited
from chordnet.io.tabular.json_rows import is_json
from chordnet.io.text import read_rows, seconds
from chordnet.theory.segments import Segment
from chordnet.theory.sheet import Sheet
from chordnet.theory.symbols import read_symbol

SHEET_SUFFIXES = (".cho", ".chopro", ".chordpro", ".crd", ".pro", ".onsong", ".musicxml", ".mxl")

# Whether a text has times is judged from this many of its lines, and this much of each.
_SAMPLE_LINES = 400
_SAMPLE_WIDTH = 300

_IS_CHART = re.compile(r"Free time: no steady pulse|\|:|:\||^ *(?:\d+ *)?\|.*\|", re.MULTILINE)
_ONLY_IN_SHEETS = re.compile(
    r" *\{"  # a directive
    r"|.*\[[A-H][^\[\] ]*\][^\W\d]"  # a chord among lyrics
    r"|(?i:.*capo)"
    r"|.*--\d+-"  # tablature
    r"| *[A-H]\S* *[-:=]? +(?:[x\d]{6}|[0-5]{4}|[x\d](?: [x\d]){3,5}) *$"  # a fingering
)


def _is_timed(cells: list[str]) -> bool:
    """Whether a row is a label's. "C G x 2" is not, nor is a numbered line such as "1. C G" or "1 Out we go"."""
    is_time = [seconds(cell) is not None and not cell.endswith(".") for cell in cells]
    times = list(itertools.compress(cells, is_time))
    chord_count = sum(read_symbol(cell) is not None for cell in cells)
    if len(times) == 1 and times[0].isdigit():  # one whole number may be a count, or the number of a verse
        return chord_count == 1 or (is_time[0] and len(cells) <= 2)
    return is_time[0] or bool(times and chord_count)


def _has_times(text: str) -> bool:
    lines = [line[:_SAMPLE_WIDTH] for line in text.split("\n") if line.strip()][:_SAMPLE_LINES]
    sample = "\n".join(lines)
    if is_json(sample):
        return True
    if _IS_CHART.search(sample):
        return False

    possible = [line for line in lines if not _ONLY_IN_SHEETS.match(line)]
    rows = read_rows(as_delimited("\n".join(possible)))
    timed_count = sum(_is_timed(row.cells) for row in rows)
    row_count = len(rows) + len(lines) - len(possible)
    return 2 * timed_count >= max(1, row_count)


def _kind_of(path: Path) -> str:
    """It is ``score``, ``labels`` or ``text``. A format that is not read is refused by its name."""
    require_file(path)
    try:
        refuse_foreign_file(path)
        if zipfile.is_zipfile(path):
            return "score"
        text = read_sheet_text(path)
        refuse_foreign_text(text)
        xml = xml_format(text)
    except InputError as error:
        raise InputError(f"{path}: {str(error).removeprefix(f'{path}: ')}") from None

    if xml == "MusicXML":
        return "score"
    if xml == "Sonic Visualiser" or (xml is None and _has_times(text)):
        return "labels"
    return "text"


def is_score(path: Path) -> bool:
    """Whether a file holds MusicXML, whatever its suffix."""
    return _kind_of(path) == "score"


def _examine_labels(path: Path) -> Reading:
    segments = read_labels(path)
    lines = [
        Line(number, f"{segment.start:.2f} to {segment.end:.2f} s", Role.CHORDS, (segment.label,))
        for number, segment in enumerate(segments, 1)
    ]
    sheet = Sheet.of_labels([segment.label for segment in segments])
    return Reading(sheet, str(path), "labels with times", "english", lines, [], unit="label")


def examine_sheet(path: Path, notation: str | None = None) -> Reading:
    """Read a sheet's file, and return its chords with an account of how each line was read.

    What is doubtful in a sheet or a score is in the result's ``doubts``, and no warning is issued for it.

    Args:
        path: A text, a MusicXML score, or labels with times, of which only the order is kept.
        notation: Of a text: ``english``, ``german``, ``solfege`` or ``brazilian``. By default it is the one that the
            sheet names, or that its chords show.
    """
    kind = _kind_of(path)
    if kind == "score":
        return examine_musicxml(path)
    if kind == "labels":
        return _examine_labels(path)
    return examine_text(read_sheet_text(path), str(path), notation)


def read_sheet(path: Path, notation: str | None = None) -> Sheet:
    """Read a sheet's file as ``examine_sheet`` does, and issue a ``ChordnetWarning`` for each doubt."""
    reading = examine_sheet(path, notation)
    reading.warn()
    return reading.sheet


def read_labels_or_sheet(path: Path) -> list[Segment]:
    """Read chords with their times in seconds. A sheet gets times at 120 beats a minute."""
    if _kind_of(path) == "labels":
        return read_labels(path)
    return read_sheet(path).timed()


def read_progression(text: str, source: str) -> list[str]:
    """Return the labels of a sheet's text in playing order. ``source`` names the text in messages."""
    return parse_sheet(text, source).labels


def read_chord_sequence(path: Path) -> list[str]:
    """Return the labels of a sheet, a score or a label file in playing order."""
    return read_sheet(path).labels
