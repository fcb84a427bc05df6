"""Which columns of a table name the chord, and the label in Harte's syntax that they give together.

A table may have the whole chord in one column, or its root, quality, extension and bass in several.
"""

from __future__ import annotations

import re

from chordnet.errors import InputError
from chordnet.io.tabular.tables import Column, Table
from chordnet.theory.chords import NO_CHORD, UNKNOWN
from chordnet.theory.symbols import read_symbol, to_harte

END = "end"  # the label of a last row that only closes the chord before it, as in Sonic Visualiser's layers
_END_WORDS = ("end", "ende", "fin", "fine", "stop")

_NOTE = re.compile(r"[A-G][b#♭♯]*")
_WORD_BREAK = re.compile(r"[\s_-]+(?=[^\W\d]|7)")  # before a letter or a 7, as in "minor-major 7"
_NUMBERED_QUALITIES = ("5", "6", "7", "9", "11", "13", "69")
_QUALITY_WORDS = {"major": "maj", "minor": "min", "diminished": "dim", "augmented": "aug", "dominant": "7", "M": "maj"}
_BLANK = ("", "-", "none", "nan", "null", "n/a")

# The share of its cells that a column must have in order to be taken for chords, or for qualities.
_MIN_CHORD_SHARE = 0.5
_MIN_QUALITY_SHARE = 0.5
_MIN_NUMERIC_QUALITY_SHARE = 0.9  # higher, since a number such as 7 may be anything


def _join_quality(root: str, quality: str) -> str | None:
    """The label for a root and a quality such as ``m7`` or ``minor 7``. None if they make no chord."""
    words = _WORD_BREAK.split(quality.lstrip(":"))
    short_words = [_QUALITY_WORDS.get(word) or _QUALITY_WORDS.get(word.lower(), word) for word in words]
    shorthand = "".join(short_words).replace("77", "7")  # "dominant 7" gives the 7 twice

    if label := read_symbol(f"{root}:{shorthand}"):
        return label
    if not shorthand or shorthand[0] in "b#":  # with no colon, an accidental would change the root
        return None
    return read_symbol(root + shorthand)


def _is_quality(cell: str) -> bool:
    is_number = cell[0].isdigit() and cell.replace(".", "").replace(",", "").isdigit()
    if is_number:
        return cell in _NUMBERED_QUALITIES
    if cell.lower() in _BLANK:
        return True
    return not _NOTE.fullmatch(cell) and _join_quality("C", cell) is not None


def _is_root(cell: str) -> bool:
    return bool(_NOTE.fullmatch(cell)) or read_symbol(cell) == NO_CHORD


def _is_bass(cell: str) -> bool:
    return bool(_NOTE.fullmatch(cell.lstrip("/")))


def _holds_chords(column: Column) -> bool:
    return column.share(lambda cell: read_symbol(cell) not in (None, UNKNOWN)) >= _MIN_CHORD_SHARE


def _holds_qualities(column: Column) -> bool:
    needed = _MIN_NUMERIC_QUALITY_SHARE if column.is_numeric else _MIN_QUALITY_SHARE
    return column.share(_is_quality) >= needed


def chord_column(table: Table) -> Column:
    """Find the column with the chords or their roots, by its heading or else by its cells."""
    named = table.named("chord")
    for column in named:
        if _holds_chords(column):
            return column
    if by_heading := table.named("root") or named:
        return by_heading[0]

    text_columns = [column for column in table.columns if column.filled and not column.is_numeric]
    if not text_columns:
        raise InputError(f"{table.path}: it has times but no chords")

    def merit(column: Column) -> tuple[bool, bool, int]:
        is_mostly_filled = len(column.filled) > len(column.cells) / 2
        return _holds_chords(column), is_mostly_filled, -column.place

    return max(text_columns, key=merit)


def part_columns(table: Table, chord: Column) -> dict[str, Column]:
    """Find the columns that complete the chords, by their roles: ``quality``, ``extension`` and ``bass``."""
    parts = {}
    for role in ("quality", "extension", "bass"):
        if named := table.named(role):
            parts[role] = named[0]

    has_only_roots = chord.share(_is_root) == 1
    if not has_only_roots:
        parts.pop("quality", None)

    for column in table.columns:
        if column is chord or column.name or not column.filled:
            continue
        # A column with no heading must follow the chord directly, unless it is text beside bare roots.
        follows_chord = column.place == chord.place + 1
        if not follows_chord and (column.is_numeric or not has_only_roots):
            continue

        if "quality" not in parts:
            if _holds_qualities(column):
                parts["quality"] = column
        elif "bass" not in parts and column.share(_is_bass) == 1:
            parts["bass"] = column
    return parts


def _with_quality(chord: str, quality: str) -> str:
    joined = _join_quality(chord, quality) if _NOTE.fullmatch(chord) else None
    return joined or f"{chord} {quality}"


def _with_extension(chord: str, extension: str) -> str:
    suffix = extension if extension in ("6", "7") else f"({extension.strip('()')})"
    return chord.replace(":", "") + suffix


def _label(chord: str, parts: dict[str, str], notation: str | None) -> str:
    """One row's label, from its chord's cell and its parts' cells by role."""
    if not chord:
        return UNKNOWN
    symbol = read_symbol(chord)
    if symbol == UNKNOWN:
        return UNKNOWN
    if symbol == NO_CHORD:
        return NO_CHORD

    given = {role: cell for role, cell in parts.items() if cell.lower() not in _BLANK}
    if parts.get("quality") == "-":  # jazz's sign for minor, though a blank in any other column
        given["quality"] = "min"

    if "quality" in given:
        chord = _with_quality(chord, given["quality"])
    if "extension" in given:
        chord = _with_extension(chord, given["extension"])
    label = to_harte(chord, notation)

    if "bass" in given and "/" not in label:
        return to_harte(f"{label}/{given['bass'].lstrip('/')}")
    return label


def harte_labels(table: Table, chord: Column, parts: dict[str, Column]) -> list[str]:
    """Give each row's label in Harte's syntax. A last row that says "end" gets ``END``.

    Raises:
        InputError: A cell is no chord. The message has its line.
    """
    # "Do" is a diminished chord in English and C in solfège, and N is the same in both, so neither tells which it is.
    is_english = any(read_symbol(cell) and cell[:2] not in ("Do", "N") for cell in chord.filled)
    notation = "english" if is_english else None

    labels = []
    for row, cell in enumerate(chord.cells):
        if row == len(chord.cells) - 1 and cell.lower().strip(".()[]<>") in _END_WORDS:
            labels.append(END)
            continue

        part_cells = {role: column.cells[row] for role, column in parts.items()}
        try:
            labels.append(_label(cell, part_cells, notation))
        except InputError as error:
            raise InputError(f"{table.where(row)}: {error}") from None
    return labels
