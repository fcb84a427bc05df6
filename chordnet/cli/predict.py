"""Find the chords of audio files, chroma files or folders.

chordnet predict song.mp3
chordnet predict song.mp3 --format chart
chordnet predict album/ --out chords --format html
chordnet predict song.wav --model fmp_hmm --out chords --plot
"""

from __future__ import annotations

import argparse
import contextlib
import os
import sys
from collections import deque
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import chordnet
from chordnet.cli import outputs
from chordnet.cli.common import IN_BARS, STDIN, add_model_arguments, as_file, complain, deliver, positive, require_free
from chordnet.errors import ChordnetError, InputError, UsageError
from chordnet.ranks import torchrun_rank

if TYPE_CHECKING:
    from chordnet.inference.analysis import Analysis
    from chordnet.inference.recognizer import Recognizer
    from chordnet.io.sound.recording import Recording


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("inputs", nargs="*", metavar="INPUT", help="a file, a folder, or - for standard input")
    parser.add_argument("--out", type=Path, metavar="DIR", help="default: print one file's result; several go to .")
    outputs.add_format_arguments(parser)
    parser.add_argument("--vocabulary", metavar="V", help="decode in a smaller vocabulary: majmin or sevenths")
    detail = "plain: triads unless sure; rich: every quality that is heard (default: normal)"
    parser.add_argument("--detail", choices=("plain", "normal", "rich"), default="normal", help=detail)
    beats = "put changes on beats: tracked, or from a text file that may also give the bars"
    parser.add_argument("--beats", nargs="?", const=True, default=False, metavar="FILE", help=beats)
    parser.add_argument(
        "--sections", action="store_true", help="add the sections, as A, B, A...; a chart always has them"
    )
    parser.add_argument("--tuning", type=float, metavar="HZ", help="of the A above middle C (default: estimated)")
    parser.add_argument("--plot", action="store_true", help="also draw each result, as <stem>.png")
    parser.add_argument("--reference", type=Path, metavar="FILE", help="labels for --plot to mark hits and misses by")
    add_model_arguments(parser)
    parser.add_argument("--rhythm-model", metavar="M", help="a file or run folder, to track beats with")
    parser.add_argument("--workers", type=positive, metavar="N", help="songs decoded at once (default: one a core)")
    parser.add_argument("--memory", type=positive, metavar="MB", help="for a batch on a GPU (default: 1/4 of the free)")


class _Task(NamedTuple):
    """One input, and where its result and its picture go."""

    recording: Recording
    target: Path | None
    picture: Path


def _task(item: outputs.Input, source: Path, folder: Path | None, options: argparse.Namespace) -> _Task:
    target = folder and folder / (item.stem + outputs.suffix_of(options.format))
    picture = (folder or Path()) / f"{item.stem}.png"
    for path in filter(None, (target, options.plot and picture)):
        require_free(path, options.overwrite)
    return _Task(outputs.recording_for(options.format, source), target, picture)


def _write(recognizer: Recognizer, task: _Task, analysis: Analysis, options: argparse.Namespace) -> None:
    from chordnet.io.labels import read_labels

    name = task.recording.name
    deliver(outputs.render(outputs.result_of(name, analysis), options, task.recording, analysis), task.target)
    if options.plot:
        from chordnet.evaluation import plots

        reference = options.reference and read_labels(options.reference, analysis.frames.duration)
        deliver(plots.png(plots.analysis_figure(recognizer.model, analysis, name, reference)), task.picture)


def _predict(recognizer: Recognizer, tasks: deque[_Task], options: argparse.Namespace) -> Iterator[bool]:
    """Yields whether each task was done. Tasks are let go as they are, since they may hold audio."""
    waiting = deque(task.recording for task in tasks)
    recordings = (waiting.popleft() for _ in range(len(waiting)))
    settings = {name: getattr(options, name) for name in ("vocabulary", "detail", "tuning", "workers", "memory")}
    settings["beats"] = options.beats or options.format in IN_BARS
    settings["sections"] = options.sections or options.format in ("chart", "chordpro", "musicxml", "html")
    for analysis in recognizer.analyse_many(recordings, **settings):
        task = tasks.popleft()
        try:
            if isinstance(analysis, ChordnetError):
                raise analysis
            _write(recognizer, task, analysis, options)
        except (UsageError, BrokenPipeError):
            raise
        except (ChordnetError, OSError, MemoryError) as error:
            message = str(error) or f"{task.recording}: out of memory"
            complain(
                message.replace(str(task.recording), "standard input") if task.recording.name == "stdin" else message
            )
            yield False
        else:
            yield True


def _predict_all(inputs: list[outputs.Input], folder: Path | None, options: argparse.Namespace) -> int:
    """Returns how many results were written."""
    from tqdm import tqdm

    from chordnet.device import device_of_rank

    device = device_of_rank(options.device, torchrun_rank().local_rank)
    recognizer, tasks = chordnet.load(options.model, device, rhythm=options.rhythm_model), deque[_Task]()
    with contextlib.ExitStack() as files:
        for item in inputs:
            try:
                tasks.append(_task(item, files.enter_context(as_file(item.source)), folder, options))
            except (InputError, OSError) as error:
                complain(str(error))
        outcomes = _predict(recognizer, tasks, options)
        return sum(tqdm(outcomes, total=len(inputs), unit="file", leave=False, disable=len(inputs) == 1 or None))


def _is_input(word: str) -> bool:
    from chordnet.io.songs import is_source

    return word == STDIN or os.path.isdir(word) or is_source(Path(word))


def run(options: argparse.Namespace) -> int:
    if isinstance(options.beats, str) and _is_input(options.beats):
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
    if options.sections and options.format in ("csv", "midi"):
        raise UsageError(f"a {options.format} file has no place for sections; use --format lab, json, jams or chart")
    outputs.check_format_arguments(options)
    printable = options.format not in ("midi", "html") or not sys.stdout.isatty()
    folder = options.out or (None if alone and printable else Path())
    for name in empty:
        complain(f"{name}: there are no audio or chroma files in it")
    size, rank, _ = torchrun_rank()
    mine = inputs[rank::size]  # after the names are settled, so that the ranks agree on them
    done = _predict_all(mine, folder, options)
    if folder and done:
        complain(f"wrote {done} of {len(mine)} results to {folder.absolute()}")
    return int(done < len(mine) or bool(empty))
