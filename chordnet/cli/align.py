"""Find the times of a chord sheet's chords: the quick way to label your own songs.

chordnet align song.mp3 "C G Am F" --repeat
chordnet align song.mp3 sheet.txt --out my_songs
chordnet align song.mp3 song.cho --format html --out my_songs
"""

from __future__ import annotations

import argparse
import os
import re
import sys
from pathlib import Path
from typing import TYPE_CHECKING

import chordnet
from chordnet.cli import outputs
from chordnet.cli.common import IN_BARS, STDIN, add_model_arguments, as_file, complain, deliver, require_free
from chordnet.errors import InputError, UsageError
from chordnet.io.text import clock
from chordnet.theory.notation import NOTATIONS

if TYPE_CHECKING:
    from chordnet.inference.align.alignment import Alignment
    from chordnet.theory.sheet import Sheet

_MOST_NAMED = 12  # times in one message


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("input", metavar="INPUT", help="an audio or chroma file, or - for standard input")
    add("chords", nargs="+", metavar="CHORDS", help="the chords in order, a sheet's file, or - to paste one")
    add("--repeat", action="store_true", help="the sequence goes round until the song ends")
    add("--strict", action="store_true", help="keep the sheet's key and order, though another may fit better")
    add("--notation", choices=NOTATIONS, help="of the notes (default: the one that the whole sheet shows)")
    add("--out", type=Path, metavar="DIR", help="write DIR/<stem>.<ext> (default: print)")
    outputs.add_format_arguments(parser)
    add_model_arguments(parser)


def _sheet(options: argparse.Namespace) -> Sheet:
    from chordnet.io.sheets import read_sheet
    from chordnet.io.songbook.text import parse_sheet

    text = " ".join(options.chords)
    if text == STDIN == options.input:
        raise UsageError("standard input can hold the audio or the sheet, but not both")
    if text == STDIN and sys.stdin.isatty():
        complain("paste the sheet, then press Ctrl-D")
    if text == STDIN or os.path.exists(text) or re.search(r"[^\s.]\.[A-Za-z][a-z]{1,7}$|\.[A-Z]{3}$", text):
        with as_file(text) as path:
            return read_sheet(path, options.notation)
    try:
        return parse_sheet(text, "chords", options.notation)
    except InputError as error:
        if len(text.split()) > 1:
            raise
        raise InputError(f"{text}: no such file; and as {error}") from None


def _listed(items: list[str]) -> str:
    return ", ".join(items[:_MOST_NAMED]) + (f" and {len(items) - _MOST_NAMED} more" if items[_MOST_NAMED:] else "")


def _report(found: Alignment, sheet: Sheet, strict: bool) -> None:
    if sheet.capo:
        complain(f"the sheet has a capo on fret {sheet.capo}, so its chords are written as they sound")
    if problem := found.problem(strict):
        complain(f"warning: {problem}")
    if found.jumps:
        complain(f"the recording repeats or skips a passage of the sheet at {_listed(list(map(clock, found.jumps)))}")
    if found.doubtful and found.fits:
        passages = [f"{clock(start)} to {clock(end)}" for start, end in found.doubtful]
        complain(f"doubtful, as the sheet's chords are not heard there: {_listed(passages)}")


def run(options: argparse.Namespace) -> int:
    from chordnet.io.output.results import Result
    from chordnet.io.songs import song_name
    from chordnet.theory.keys import key_of_chords

    outputs.check_format_arguments(options)
    sheet = _sheet(options)
    with as_file(options.input) as source:
        if source.is_dir():
            raise InputError(f"{source}: align takes one song, not a folder")
        folder = options.out or (Path() if options.format in ("midi", "html") and sys.stdout.isatty() else None)
        target = folder and folder / (song_name(source, source.parent) + outputs.suffix_of(options.format))
        if target:
            require_free(target, options.overwrite)
        recording = outputs.recording_for(options.format, source)
        recognizer = chordnet.load(options.model, options.device)
        analysis = recognizer.analyse(recording, sections=True) if options.format in (*IN_BARS, "html") else None
        found = recognizer.align_sheet(analysis or recording, sheet, repeat=options.repeat, strict=options.strict)
        result = outputs.result_of(source.name, analysis) if analysis else Result(source.name, [], None, [])
        result = result._replace(segments=found.segments, key=key_of_chords(found.segments), local_keys=[])
        content = outputs.render(result, options, recording, analysis)
    deliver(content, target)
    _report(found, sheet, options.strict)
    return int(not found.fits)
