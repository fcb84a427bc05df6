"""Which inputs a command has, where each result goes, and in what format."""

from __future__ import annotations

import argparse
import os
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from chordnet.cli.common import FORMATS, STDIN, add_overwrite

if TYPE_CHECKING:
    from chordnet.io.results import Result


class Input(NamedTuple):
    """``stem`` is its result's path below the output folder, without a suffix."""

    source: str | Path
    stem: str


def add_format_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--format", choices=FORMATS, default="lab", help="default: lab")
    parser.add_argument("--roman", action="store_true", help="add Roman numerals and the key to a lab")
    add_overwrite(parser)


def expand(arguments: Sequence[str]) -> tuple[list[Input], list[str]]:
    """The inputs, each once and with a stem of its own; and the folders that hold none.

    A folder's tree is kept. Stems that clash get their suffix, then their folder's name, then a number.
    """
    from chordnet.io.corpus import find_sources, song_name

    found: dict[str, Input] = {}
    empty = []
    for argument in arguments:
        path = Path(argument)
        if argument == STDIN:
            found[STDIN] = Input(STDIN, "stdin")
            continue
        files = find_sources(path) if os.path.isdir(path) else [path]
        empty += [argument] * (not files)
        for file in files:
            found.setdefault(os.path.abspath(file), Input(file, song_name(file, path.parent if file is path else path)))
    inputs = list(found.values())
    renamings = (
        lambda item, _: item.stem + Path(item.source).suffix,
        lambda item, _: f"{Path(item.source).absolute().parent.name}-{item.stem}",
        lambda item, number: f"{item.stem}-{number}",
    )
    for rename in (*renamings, *renamings[2:] * 8):
        counts = Counter(item.stem.casefold() for item in inputs)  # many file systems ignore case
        inputs = [
            x._replace(stem=rename(x, n)) if counts[x.stem.casefold()] > 1 else x for n, x in enumerate(inputs, 1)
        ]
    return inputs, empty


def suffix_of(form: str) -> str:
    from chordnet.io.results import SUFFIXES

    return SUFFIXES.get(form, f".{form}")


def render(result: Result, options: argparse.Namespace, source: Path) -> str | bytes:
    from chordnet.io import results
    from chordnet.io.chroma import is_chroma_file
    from chordnet.io.player import as_html
    from chordnet.model.beat_decoding import with_bars
    from chordnet.theory.beats import beats_of_chords

    if options.format == "html":
        return as_html(result, None if is_chroma_file(source) else source)
    if options.format == "chart":
        result = result._replace(beats=with_bars(result.beats or beats_of_chords(result.segments), result.segments))
    form = "roman_lab" if options.format == "lab" and options.roman else options.format
    return getattr(results, f"as_{form}")(result)
