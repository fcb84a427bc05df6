"""Which inputs a command has, where each result goes, and in what format."""

from __future__ import annotations

import argparse
import os
from collections import Counter
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from chordnet.cli.common import FORMATS, STDIN, add_overwrite

if TYPE_CHECKING:
    from chordnet.io.recording import Recording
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
    from chordnet.io.songs import find_sources, song_name

    found: dict[str, Input] = {}
    empty = []
    for argument in arguments:
        path = Path(argument)
        if argument == STDIN:
            found[STDIN] = Input(STDIN, "stdin")
            continue
        files = find_sources(path) if os.path.isdir(path) else [path]
        if not files:
            empty.append(argument)
        for file in files:
            found.setdefault(os.path.abspath(file), Input(file, song_name(file, path.parent if file is path else path)))
    inputs = _renamed(list(found.values()), lambda item, _: item.stem + Path(item.source).suffix)
    inputs = _renamed(inputs, lambda item, _: f"{Path(item.source).absolute().parent.name}-{item.stem}")
    while _clashing(inputs):  # a numbered stem may itself be taken
        inputs = _renamed(inputs, lambda item, number: f"{item.stem}-{number}")
    return inputs, empty


def _clashing(inputs: Sequence[Input]) -> set[str]:
    counts = Counter(item.stem.casefold() for item in inputs)  # many file systems ignore case
    return {stem for stem, count in counts.items() if count > 1}


def _renamed(inputs: Sequence[Input], rename: Callable[[Input, int], str]) -> list[Input]:
    clashing = _clashing(inputs)
    return [
        item._replace(stem=rename(item, number)) if item.stem.casefold() in clashing else item
        for number, item in enumerate(inputs, 1)
    ]


def recording_for(form: str, path: Path) -> Recording:
    """The input, ready to keep what the format needs of its audio."""
    from chordnet.io.player import for_playback
    from chordnet.io.recording import Recording

    return for_playback(path) if form == "html" else Recording(path)


def suffix_of(form: str) -> str:
    from chordnet.io.results import SUFFIXES

    return SUFFIXES.get(form, f".{form}")


def render(result: Result, options: argparse.Namespace, source: Recording | Path) -> str | bytes:
    from chordnet.inference.bars import with_bars
    from chordnet.io import results
    from chordnet.io.player import as_html
    from chordnet.theory.beats import beats_of_chords

    if options.format == "html":
        return as_html(result, source)
    if options.format == "chart":
        result = result._replace(beats=with_bars(result.beats or beats_of_chords(result.segments), result.segments))
    form = "roman_lab" if options.format == "lab" and options.roman else options.format
    return getattr(results, f"as_{form}")(result)
