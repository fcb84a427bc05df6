"""What an annotation file holds, told from its content: chords, keys, beats or sections."""

from __future__ import annotations

import enum
import re
from pathlib import Path

import numpy as np

from chordnet.errors import InputError
from chordnet.io.pairing.files import ALWAYS_LABELS
from chordnet.io.salami import is_salami
from chordnet.io.tabular.beat_columns import marks_beats
from chordnet.io.tabular.chord_names import chord_column
from chordnet.io.tabular.json_rows import is_json
from chordnet.io.tabular.tables import Column, Table, read_table
from chordnet.io.text import read_text
from chordnet.theory.symbols import other_notation, read_symbol

_SAMPLED_LINES = 40  # from the top of a text file; reading all of them would double the time to load a corpus
_MIN_CHORD_SHARE = 0.5  # of the labels; a few sections are lettered, and a few chords are mistyped
_LONG_LABEL_SECONDS = 12.0  # on average; chords hardly ever last so long, and keys and sections usually do
_MOST_WORDS = 5  # in a row of labels with no header
_LONGEST_SONG = 3600  # seconds; later times are more likely in milliseconds or samples

_ISOPHONICS_KEY = re.compile(r"Key\b")  # "Key E", or "Key" in a column of its own
_KEY_OR_LETTER = re.compile(r"[A-G][b#]?'*[: ]?(maj(or)?|m(in(or)?)?)?|[NXZ]|[Ss]ilence")
_KEY_PATH = re.compile(r"(?<![a-z])key(s|lab)?(?![a-z])")
_SECTION_PATH = re.compile(r"(?<![a-z])(seg(s|lab|ments?)?|sections?|structure)(?![a-z])")


class Kind(enum.StrEnum):
    """What a file holds. Each value completes the sentence "it holds ..."."""

    CHORDS = "chords"
    KEYS = "keys"
    BEATS = "beats"
    SECTIONS = "sections"
    LONG_LABELS = "a few long labels, which may be chords, keys or sections"
    NO_LABELS = "no timed labels"
    BROKEN_LABELS = "labels that cannot be read"  # a .lab or .jams file, which can be meant for nothing else
    UNREADABLE = "nothing that can be read"  # any other file


def _sampled_table(path: Path, text: str) -> Table:
    """The first rows of a text file, or all of a file that cannot be cut or whose rows come later."""
    is_document = is_json(text) or text.lstrip().startswith("<")
    if not is_document:
        first_lines = text.split("\n", _SAMPLED_LINES)[:_SAMPLED_LINES]
        table = read_table(path, "\n".join(first_lines), "chord")
        if len(table.rows) > _SAMPLED_LINES / 2:
            return table
    return read_table(path, text, "chord")


def _is_chord(cell: str) -> bool:
    return bool(read_symbol(cell) or other_notation(cell))


def _has_long_labels(table: Table) -> bool:
    numbers = [column.numbers for column in table.columns if column.is_numeric]
    latest = max(float(np.nanmax(column)) for column in numbers)
    is_in_seconds = latest < _LONGEST_SONG
    return is_in_seconds and latest / len(table.rows) >= _LONG_LABEL_SECONDS


def _kind_of_long_labels(name: str) -> Kind:
    """``0 180 C:maj`` is a key as well as a chord, and ``A`` a section too, so here only the folders can tell."""
    folders = name.rpartition("/")[0].lower()
    if _KEY_PATH.search(folders):
        return Kind.KEYS
    if _SECTION_PATH.search(folders):
        return Kind.SECTIONS
    return Kind.LONG_LABELS


def _says_key(column: Column) -> bool:
    return any(_ISOPHONICS_KEY.match(cell) for cell in column.filled)


def _has_times(column: Column) -> bool:
    """Whether most rows have a number here. Prose has a few, such as the years in a licence."""
    return column.is_numeric and bool(np.isfinite(column.numbers).mean() > 0.5)


def _is_prose(table: Table) -> bool:
    """Whether the rows are sentences that were split at their spaces."""
    unnamed = [column for column in table.columns if not column.name and not column.is_numeric]
    words_in_most_rows = sum(len(column.filled) > len(column.cells) / 2 for column in unnamed)
    return words_in_most_rows > _MOST_WORDS


def _is_about_beats(column: Column) -> bool:
    """The words for beats and downbeats include b, d and db, which in capitals are chords."""
    return marks_beats(column) and not any(cell[0].isupper() and _is_chord(cell) for cell in column.filled)


def _kind_of_table(table: Table, name: str) -> Kind:
    if _is_prose(table) or not any(_has_times(column) for column in table.columns):
        return Kind.NO_LABELS

    text_columns = [column for column in table.columns if column.filled and not column.is_numeric]
    if all(_is_about_beats(column) for column in text_columns):
        return Kind.BEATS

    labels = chord_column(table)
    if any(_says_key(column) for column in text_columns if column.place <= labels.place):
        return Kind.KEYS
    if labels.share(_KEY_OR_LETTER.fullmatch) == 1 and _has_long_labels(table):
        return _kind_of_long_labels(name)
    if labels.share(_is_chord) >= _MIN_CHORD_SHARE:
        return Kind.CHORDS

    has_label_on_most_rows = len(labels.filled) > len(labels.cells) / 2
    return Kind.SECTIONS if has_label_on_most_rows else Kind.BEATS


def _has_beats(path: Path, text: str) -> bool:
    try:
        return bool(read_table(path, text, "beat").rows)
    except InputError:
        return False


def _kind_of_content(path: Path, name: str) -> Kind:
    try:
        text = read_text(path)
    except (InputError, OSError):
        return Kind.UNREADABLE
    if is_salami(text):
        return Kind.BEATS

    try:
        return _kind_of_table(_sampled_table(path, text), name)
    except InputError:
        return Kind.BEATS if _has_beats(path, text) else Kind.UNREADABLE


def kind_of(path: Path, name: str = "") -> Kind:
    """Tell what a file holds. This looks at its first rows, so a file of chords may yet have a mistake further down.

    Args:
        path: The file.
        name: Its path below the folder that was searched. A folder such as keys/ in it decides where content cannot.
    """
    kind = _kind_of_content(path, name)
    if kind in (Kind.NO_LABELS, Kind.UNREADABLE) and path.suffix.lower() in ALWAYS_LABELS:
        return Kind.BROKEN_LABELS
    return kind
