"""Show how each line of a chord sheet is read, and the chords that result.

chordnet sheet song.cho
chordnet sheet lied.txt --notation german
chordnet sheet score.mxl --json
"""

from __future__ import annotations

import argparse
import json
import sys
import textwrap
from typing import TYPE_CHECKING

from chordnet.cli import shell
from chordnet.cli.common import STDIN, as_file, complain
from chordnet.theory.notation import NOTATION_NAMES, NOTATIONS

if TYPE_CHECKING:
    from chordnet.io.songbook.reading import Reading
    from chordnet.theory.sheet import Sheet

_FORMAT_VERSION = 1
_WIDTH = 100  # columns


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the arguments of ``chordnet sheet``."""
    add = parser.add_argument
    add("file", metavar="FILE", help="a sheet or a MusicXML score, or - to paste one")
    add("--notation", choices=NOTATIONS, help="of the chords (default: the one that the whole sheet shows)")
    add("--json", action="store_true", help="print the reading as JSON")


def _account_of_lines(reading: Reading) -> list[str]:
    """A row for each line with its role, and under it the chords that were taken from it."""
    from chordnet.theory.symbols import to_symbol

    doubted = {doubt.line for doubt in reading.doubts}
    number_width = max(len(reading.unit), len(str(reading.lines[-1].number)))
    role_width = max(len(line.role) for line in reading.lines)

    rows = [f"{reading.unit:>{number_width}}   role"]
    for line in reading.lines:
        flag = "!" if line.number in doubted else " "
        margin = f"{line.number:>{number_width}} {flag} {line.role:<{role_width}}  "
        texts = [line.text.expandtabs()] if line.text.strip() else []
        if line.labels:
            texts.append("-> " + " ".join(map(to_symbol, line.labels)))

        first, *others = texts or [""]
        printable = "".join(character if character.isprintable() else " " for character in first)
        rows.append((margin + printable).rstrip())
        rows += [" " * len(margin) + text for text in others]
    return rows


def _chords_in_order(sheet: Sheet) -> list[str]:
    """A row for each line of the sheet, as often as it is played."""
    from chordnet.theory.symbols import to_symbol

    lines: list[list[str]] = []
    for chord in sheet.chords:
        if chord.opens or not lines:
            lines.append([])
        lines[-1].append(to_symbol(chord.label))

    wrapper = textwrap.TextWrapper(_WIDTH, initial_indent="  ", subsequent_indent="  ", break_on_hyphens=False)
    return [wrapper.fill(" ".join(symbols)) for symbols in lines]


def _as_text(reading: Reading) -> str:
    capo = f"capo on fret {reading.sheet.capo}" if reading.sheet.capo else "no capo"
    rows = [
        f"{reading.source}: {reading.format}, {NOTATION_NAMES[reading.notation]} notation, {capo}",
        "",
        *_account_of_lines(reading),
        "",
        f"The chords in playing order and as they sound ({len(reading.sheet.chords)}):",
        *_chords_in_order(reading.sheet),
    ]
    return "\n".join(rows)


def _as_json(reading: Reading) -> str:
    content = {
        "version": _FORMAT_VERSION,
        "source": reading.source,
        "format": reading.format,
        "notation": reading.notation,
        "capo": reading.sheet.capo,
        "unit": reading.unit,
        "lines": [line._asdict() for line in reading.lines],
        "warnings": [doubt._asdict() for doubt in reading.doubts],
        "chords": reading.sheet.labels,
    }
    return json.dumps(content, indent=2)


def run(options: argparse.Namespace) -> int:
    """Print the reading, and then all its warnings to standard error."""
    from chordnet.io.sheets import examine_sheet

    if options.file == STDIN and sys.stdin.isatty():
        complain(f"paste the sheet, then press {shell.end_of_input_keys()}")
    with as_file(options.file) as path:
        reading = examine_sheet(path, options.notation)
    if options.file == STDIN:
        reading = reading._replace(source="standard input")

    print(_as_json(reading) if options.json else _as_text(reading), flush=True)
    for message in reading.warnings:
        complain(f"warning: {message}")
    return 0
