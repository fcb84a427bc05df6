"""Find the times of a chord sheet's chords: the quick way to label your own songs.

chordnet align song.mp3 "C G Am F" --repeat
chordnet align song.mp3 sheet.txt --out my_songs
chordnet align song.mp3 song.cho --format html --out my_songs
chordnet align my_songs --out labels
"""

from __future__ import annotations

import argparse
import os
import re
import sys
from pathlib import Path
from typing import TYPE_CHECKING

import chordnet
from chordnet.cli import outputs, shell
from chordnet.cli.align_folder import align_folder
from chordnet.cli.common import (
    IN_BARS,
    STDIN,
    add_hints,
    add_model_arguments,
    as_file,
    complain,
    deliver,
    hints_of,
    require_free,
)
from chordnet.errors import InputError, UsageError
from chordnet.io.text import clock
from chordnet.theory.notation import NOTATIONS

if TYPE_CHECKING:
    from chordnet.inference.align.alignment import Alignment
    from chordnet.inference.analysis import Analysis
    from chordnet.inference.recognizer import Recognizer
    from chordnet.io.output.results import Result
    from chordnet.theory.sheet import Sheet

_WITH_BARS = (*IN_BARS, "html")  # formats
_MOST_NAMED = 12  # times in one message
# The end of a file's name, such as .txt, .Cho or .TXT. A chord after a dot, as in "C . G", is not one.
_FILE_SUFFIX = re.compile(r"[^\s.]\.[A-Za-z][a-z]{1,7}$|\.[A-Z]{3}$")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the arguments of ``chordnet align``."""
    parser.add_argument("input", metavar="INPUT", help="an audio or chroma file, - for standard input, or a folder")
    parser.add_argument(
        "chords", nargs="*", metavar="CHORDS", help="the chords in order, a sheet's file, or - to paste one"
    )
    parser.add_argument("--repeat", action="store_true", help="the sequence goes round until the song ends")
    parser.add_argument(
        "--strict", action="store_true", help="keep the sheet's key and order, though another may fit better"
    )
    parser.add_argument(
        "--notation", choices=NOTATIONS, help="of the notes (default: the one that the whole sheet shows)"
    )
    parser.add_argument("--out", type=Path, metavar="DIR", help="write DIR/<stem>.<ext> (default: print)")
    outputs.add_format_arguments(parser)
    add_model_arguments(parser)
    add_hints(parser)


def _read_sheet(options: argparse.Namespace) -> Sheet:
    """The sheet that the arguments give: as a file, on standard input, or as the chords themselves."""
    from chordnet.io.sheets import read_sheet
    from chordnet.io.songbook.text import parse_sheet

    text = " ".join(options.chords)
    if text == STDIN and options.input == STDIN:
        raise UsageError("standard input can hold the audio or the sheet, but not both")
    if text == STDIN and sys.stdin.isatty():
        complain(f"paste the sheet, then press {shell.end_of_input_keys()}")

    if text == STDIN or os.path.exists(text) or _FILE_SUFFIX.search(text):
        with as_file(text) as path:
            return read_sheet(path, options.notation)

    try:
        return parse_sheet(text, "chords", options.notation)
    except InputError as error:
        if len(text.split()) > 1:
            raise
        # One word that is no chord may well be a mistyped file name.
        raise InputError(f"{text}: no such file; and as {error}") from None


def _target(source: Path, options: argparse.Namespace) -> Path | None:
    """The file that gets the result, or None if it is printed."""
    from chordnet.io.songs import song_name

    if options.out is None and outputs.is_printable(options.format):
        return None

    folder = options.out or Path()
    target = folder / (song_name(source, source.parent) + outputs.suffix_of(options.format))
    require_free(target, options.overwrite)
    return target


def _result(name: str, alignment: Alignment, analysis: Analysis | None) -> Result:
    """The sheet's chords in their own key, with the beats and sections of the analysis if there is one."""
    from chordnet.io.output.results import Result
    from chordnet.theory.keys import key_of_chords

    key = key_of_chords(alignment.segments)
    if analysis is None:
        return Result(name, alignment.segments, key, local_keys=[])
    return outputs.result_of(name, analysis)._replace(segments=alignment.segments, key=key, local_keys=[])


def _listed(items: list[str]) -> str:
    named = ", ".join(items[:_MOST_NAMED])
    unnamed = len(items) - _MOST_NAMED
    return f"{named} and {unnamed} more" if unnamed > 0 else named


def _report(alignment: Alignment, sheet: Sheet, strict: bool, prefix: str = "") -> None:
    if sheet.capo:
        complain(f"{prefix}the sheet has a capo on fret {sheet.capo}, so its chords are written as they sound")
    if problem := alignment.problem(strict):
        complain(f"warning: {prefix}{problem}")
    if alignment.jumps:
        times = [clock(time) for time in alignment.jumps]
        complain(f"{prefix}the recording repeats or skips a passage of the sheet at {_listed(times)}")
    if alignment.doubtful and alignment.fits:
        passages = [f"{clock(start)} to {clock(end)}" for start, end in alignment.doubtful]
        complain(f"{prefix}doubtful, as the sheet's chords are not heard there: {_listed(passages)}")


def _align_one(
    recognizer: Recognizer, source: Path, sheet: Sheet, options: argparse.Namespace
) -> tuple[Alignment, str | bytes]:
    recording = outputs.recording_for(options.format, source)
    analysis = None
    if options.format in _WITH_BARS:
        analysis = recognizer.analyse(recording, sections=True, **hints_of(options))

    alignment = recognizer.align_sheet(analysis or recording, sheet, repeat=options.repeat, strict=options.strict)
    return alignment, outputs.render(_result(source.name, alignment, analysis), options, recording, analysis)


def _check_hints(options: argparse.Namespace) -> None:
    hints = hints_of(options)
    if hints and options.format not in _WITH_BARS:
        raise UsageError(f"--tempo, --metre and --downbeat are for a format with bars: {', '.join(_WITH_BARS)}")
    if hints.keys() & {"tempo", "downbeat"} and os.path.isdir(options.input):
        raise UsageError("--tempo and --downbeat belong to one song, so they take one input file")


def run(options: argparse.Namespace) -> int:
    """Align the sheet and write the result. The exit status is 1 if the sheet does not fit the recording."""
    outputs.check_format_arguments(options)
    _check_hints(options)
    if os.path.isdir(options.input):
        return align_folder(Path(options.input), options, _align_one, _report)
    if not options.chords:
        raise UsageError("give the chords, or a sheet's file, after the song")
    sheet = _read_sheet(options)

    with as_file(options.input) as source:
        target = _target(source, options)
        alignment, content = _align_one(chordnet.load(options.model, options.device), source, sheet, options)

    deliver(content, target)
    _report(alignment, sheet, options.strict)
    return 0 if alignment.fits else 1
