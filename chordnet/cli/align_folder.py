"""``chordnet align`` for a folder, in which each song has its sheet beside it."""

from __future__ import annotations

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

from chordnet.cli import outputs
from chordnet.cli.common import complain, deliver, require_free
from chordnet.errors import ChordnetError, InputError, UsageError

if TYPE_CHECKING:
    from chordnet.inference.align.alignment import Alignment
    from chordnet.inference.recognizer import Recognizer
    from chordnet.theory.sheet import Sheet

    # It aligns one song's sheet, and gives the alignment with the content of its file.
    AlignOne = Callable[[Recognizer, Path, Sheet, argparse.Namespace], tuple[Alignment, str | bytes]]


def align_folder(folder: Path, options: argparse.Namespace, align_one: AlignOne, report: Callable[..., None]) -> int:
    """Write a file for each song whose sheet fits. The exit status is 1 if some sheet does not, or cannot be read."""
    from chordnet.inference.recognizer import load_recognizer
    from chordnet.io.pairing.files import is_sheet
    from chordnet.io.sheets import read_sheet
    from chordnet.io.songs import find_songs

    if options.chords or options.out is None:
        raise UsageError("for a folder, give --out DIR and no chords. Each song's sheet must lie beside it")

    found = find_songs(folder, or_sheets=True, most_must_pair=False)
    songs = [song for song in found if is_sheet(song.labels)]
    if len(songs) < len(found):
        complain(f"{len(found) - len(songs)} songs already have timed labels, and are left as they are")

    targets = [options.out / (song.name + outputs.suffix_of(options.format)) for song in songs]
    for target in targets:
        require_free(target, options.overwrite)

    recognizer = load_recognizer(options.model, options.device)
    written = 0
    for song, target in zip(songs, targets, strict=True):
        try:
            sheet = read_sheet(song.labels, options.notation)
            alignment, content = align_one(recognizer, song.source, sheet, options)
            if not alignment.fits:
                raise InputError(f"{alignment.problem(options.strict)} Nothing is written for it")
        except ChordnetError as error:
            complain(f"{song.name}: {error}")
            continue

        deliver(content, target)
        report(alignment, sheet, options.strict, f"{song.name}: ")
        written += 1

    complain(f"aligned {written} of {len(songs)} sheets")
    return 0 if written == len(songs) else 1
