"""Find the chords of audio files, chroma files or folders.

chordnet predict song.mp3
chordnet predict song.mp3 --format chart
chordnet predict album/ --out chords --format html
chordnet predict song.wav --model fmp_hmm --out chords --plot
"""

from __future__ import annotations

import argparse
import importlib.util
import os
import sys
from pathlib import Path
from typing import TYPE_CHECKING

import chordnet
from chordnet.cli import outputs
from chordnet.cli.common import STDIN, add_model_arguments, as_file, complain, emit, require_free
from chordnet.errors import ChordnetError, UsageError, import_extra

if TYPE_CHECKING:
    from chordnet.model.recognizer import Recognizer

_BEAT_SUFFIXES = (".txt", ".beats", ".csv", ".tsv", ".lab")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("inputs", nargs="*", metavar="INPUT", help="a file, a folder, or - for standard input")
    parser.add_argument("--out", type=Path, metavar="DIR", help="default: print one file's result; several go to .")
    outputs.add_format_arguments(parser)
    parser.add_argument("--vocabulary", metavar="V", help="decode in a smaller vocabulary: majmin or sevenths")
    beats = "put every change on a beat: tracked, or from a text file that may also give the bars"
    parser.add_argument("--beats", nargs="?", const=True, default=False, metavar="FILE", help=beats)
    parser.add_argument("--plot", action="store_true", help="also draw each result, as <stem>.png")
    parser.add_argument("--reference", type=Path, metavar="FILE", help="labels for --plot to mark hits and misses by")
    add_model_arguments(parser)


def _predict(recognizer: Recognizer, item: outputs.Input, folder: Path | None, options: argparse.Namespace) -> None:
    from chordnet.io.chroma import is_chroma_file
    from chordnet.io.files import write_file
    from chordnet.io.labels import read_labels
    from chordnet.io.results import Result

    target = folder and folder / (item.stem + outputs.suffix_of(options.format))
    picture = (folder or Path()) / f"{item.stem}.png"
    for path in filter(None, (target, options.plot and picture)):
        require_free(path, options.overwrite)
    with as_file(item.source) as source:
        # A chart is drawn from the chords' own lengths where beats cannot be tracked.
        for_chart = options.format == "chart" and not is_chroma_file(source) and importlib.util.find_spec("librosa")
        beats = options.beats or bool(for_chart)
        analysis = recognizer.analyse(source, vocabulary=options.vocabulary, beats=beats)
        result = Result(source.name, analysis.segments, analysis.key, analysis.local_keys, analysis.beats)
        content = outputs.render(result, options, source)
    write_file(target, content) if target else emit(content)
    if options.plot:
        from chordnet.evaluation import plots

        reference = options.reference and read_labels(options.reference, analysis.frames.duration)
        write_file(picture, plots.png(plots.analysis_figure(recognizer.model, analysis, source.name, reference)))


def run(options: argparse.Namespace) -> int:
    if isinstance(options.beats, str) and not options.beats.lower().endswith(_BEAT_SUFFIXES):
        options.inputs, options.beats = [options.beats, *options.inputs], True  # as in --beats song.mp3
    if not options.inputs:
        raise UsageError("give at least one audio file or folder, as in: chordnet predict song.mp3")
    inputs, empty = outputs.expand(options.inputs)
    alone = len(options.inputs) == 1 and (options.inputs[0] == STDIN or not os.path.isdir(options.inputs[0]))
    if not alone and (isinstance(options.beats, str) or options.reference):
        raise UsageError("a beat file and --reference belong to one song, so they take one input file")
    if options.reference and not options.plot:
        raise UsageError("--reference is for --plot; to score chords, use chordnet evaluate")
    if options.out and options.out.exists() and not options.out.is_dir():
        raise UsageError(f"--out must be a folder, and {options.out} is a file")
    if options.beats is True:
        import_extra("librosa", "beats")
    printable = options.format not in ("midi", "html") or not sys.stdout.isatty()
    folder = options.out or (None if alone and printable else Path())
    for name in empty:
        complain(f"{name}: there are no audio or chroma files in it")
    recognizer, failed = chordnet.load(options.model, options.device), 0
    from tqdm import tqdm

    for item in tqdm(inputs, unit="file", leave=False, disable=True if alone else None):
        try:
            _predict(recognizer, item, folder, options)
        except (UsageError, BrokenPipeError):
            raise
        except (ChordnetError, OSError, MemoryError) as error:
            complain(str(error) or f"{item.source}: out of memory")
            failed += 1
    if folder and len(inputs) > failed:
        complain(f"wrote {len(inputs) - failed} of {len(inputs)} results to {folder.absolute()}")
    return int(bool(failed or empty))
