"""Find the chords of audio files, chroma files or folders.

chordnet predict song.mp3
chordnet predict song.mp3 --format chart
chordnet predict song.mp3 --format chart --tempo 70 --downbeat 1.2
chordnet predict album/ --out chords --format html
chordnet predict song.wav --model fmp_hmm --out chords --plot
"""

from __future__ import annotations

import argparse
import contextlib
import os
from collections import deque
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import chordnet
from chordnet.cli import outputs
from chordnet.cli.common import (
    IN_BARS,
    STDIN,
    add_hints,
    add_model_arguments,
    as_file,
    complain,
    deliver,
    hints_of,
    positive,
    require_free,
)
from chordnet.errors import ChordnetError, InputError, UsageError
from chordnet.ranks import torchrun_rank

if TYPE_CHECKING:
    from chordnet.inference.analysis import Analysis
    from chordnet.inference.recognizer import Recognizer
    from chordnet.io.sound.recording import Recording

_WITH_SECTIONS = ("chart", "chordpro", "musicxml", "html")  # formats that always show the sections


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the arguments of ``chordnet predict``."""
    parser.add_argument("inputs", nargs="*", metavar="INPUT", help="a file, a folder, or - for standard input")
    parser.add_argument("--out", type=Path, metavar="DIR", help="default: print one file's result; several go to .")
    outputs.add_format_arguments(parser)
    parser.add_argument("--vocabulary", metavar="V", help="decode in a smaller vocabulary: majmin or sevenths")
    parser.add_argument(
        "--detail",
        choices=("plain", "normal", "rich"),
        help="plain: triads unless sure; rich: every quality that is heard (default: normal, or an export's own)",
    )
    parser.add_argument(
        "--beats",
        nargs="?",
        const=True,
        default=False,
        metavar="FILE",
        help="put changes on beats: tracked, or from a text file that may also give the bars",
    )
    parser.add_argument(
        "--sections", action="store_true", help="add the sections, as A, B, A...; a chart always has them"
    )
    parser.add_argument("--tuning", type=float, metavar="HZ", help="of the A above middle C (default: estimated)")
    parser.add_argument("--plot", action="store_true", help="also draw each result, as <stem>.png")
    parser.add_argument("--reference", type=Path, metavar="FILE", help="labels for --plot to mark hits and misses by")
    add_model_arguments(parser)
    parser.add_argument("--rhythm-model", metavar="M", help="a file or run folder, to track beats with")
    parser.add_argument("--form-model", metavar="M", help="a file or run folder, to find keys and sections with")
    parser.add_argument("--workers", type=positive, metavar="N", help="songs decoded at once (default: one a core)")
    parser.add_argument("--memory", type=positive, metavar="MB", help="for a batch on a GPU (default: 1/4 of the free)")
    add_hints(parser)


class _Task(NamedTuple):
    """One input, and where its result and its picture go. A result with no ``target`` is printed."""

    recording: Recording
    target: Path | None
    picture: Path


def _is_input(word: str) -> bool:
    from chordnet.io.songs import is_source

    return word == STDIN or os.path.isdir(word) or is_source(Path(word))


def _with_song_after_beats(options: argparse.Namespace) -> argparse.Namespace:
    """In ``--beats song.mp3``, the parser took the song for a beat file. Return options in which it is an input."""
    if not isinstance(options.beats, str) or not _is_input(options.beats):
        return options

    corrected = {"inputs": [options.beats, *options.inputs], "beats": True}
    return argparse.Namespace(**(vars(options) | corrected))


def _is_one_song(arguments: list[str]) -> bool:
    return len(arguments) == 1 and (arguments[0] == STDIN or not os.path.isdir(arguments[0]))


def _check_arguments(options: argparse.Namespace) -> None:
    if not options.inputs:
        raise UsageError("give at least one audio file or folder, as in: chordnet predict song.mp3")

    has_beat_file = isinstance(options.beats, str)
    if (has_beat_file or options.reference) and not _is_one_song(options.inputs):
        raise UsageError("a beat file and --reference belong to one song, so they take one input file")
    if (options.tempo is not None or options.downbeat is not None) and not _is_one_song(options.inputs):
        raise UsageError("--tempo and --downbeat belong to one song, so they take one input file")
    if options.reference and not options.plot:
        raise UsageError("--reference is for --plot; to score chords, use chordnet evaluate")
    if options.out and options.out.exists() and not options.out.is_dir():
        raise UsageError(f"--out must be a folder, and {options.out} is a file")
    if options.sections and options.format in ("csv", "midi"):
        raise UsageError(f"a {options.format} file has no place for sections; use --format lab, json, jams or chart")
    outputs.check_format_arguments(options)


def _output_folder(options: argparse.Namespace) -> Path | None:
    """The folder that gets the results, or None if the one result is printed."""
    if options.out:
        return options.out
    if _is_one_song(options.inputs) and outputs.is_printable(options.format):
        return None
    return Path()


def _task(stem: str, source: Path, folder: Path | None, options: argparse.Namespace) -> _Task:
    """Plan one input's work, and refuse it if that would replace a file."""
    target = None
    if folder:
        target = folder / (stem + outputs.suffix_of(options.format))
        require_free(target, options.overwrite)

    picture = (folder or Path()) / f"{stem}.png"
    if options.plot:
        require_free(picture, options.overwrite)

    return _Task(outputs.recording_for(options.format, source), target, picture)


def _write(recognizer: Recognizer, task: _Task, analysis: Analysis, options: argparse.Namespace) -> None:
    from chordnet.io.labels import read_labels

    name = task.recording.name
    result = outputs.result_of(name, analysis)
    deliver(outputs.render(result, options, task.recording, analysis), task.target)

    if options.plot:
        from chordnet.evaluation import plots

        reference = read_labels(options.reference, analysis.frames.duration) if options.reference else None
        figure = plots.analysis_figure(recognizer.model, analysis, name, reference)
        deliver(plots.png(figure), task.picture)


def _report_failure(recording: Recording, error: Exception) -> None:
    message = str(error) or f"{recording}: out of memory"  # a MemoryError has no text
    if recording.name == "stdin":
        message = message.replace(str(recording), "standard input")
    complain(message)


def _drain(recordings: deque[Recording]) -> Iterator[Recording]:
    while recordings:
        yield recordings.popleft()


def _drain_tasks(recognizer: Recognizer, tasks: deque[_Task], options: argparse.Namespace) -> Iterator[bool]:
    """Do each task, and yield whether it succeeded. Tasks leave the queue as they are done, since they hold audio."""
    analyses = recognizer.analyse_many(
        _drain(deque(task.recording for task in tasks)),
        vocabulary=options.vocabulary,
        detail=options.detail or recognizer.detail,
        tuning=options.tuning,
        beats=options.beats or options.format in IN_BARS,
        sections=options.sections or options.format in _WITH_SECTIONS,
        workers=options.workers,
        memory=options.memory,
        **hints_of(options),
    )
    for analysis in analyses:
        task = tasks.popleft()
        try:
            if isinstance(analysis, ChordnetError):
                raise analysis
            _write(recognizer, task, analysis, options)
        except (UsageError, BrokenPipeError):
            raise  # every other task would fail in the same way
        except (ChordnetError, OSError, MemoryError) as error:
            _report_failure(task.recording, error)
            yield False
        else:
            yield True


def _load(options: argparse.Namespace) -> Recognizer:
    from chordnet.inference.exported import is_export, refuse_for_export

    if is_export(options.model):
        if options.plot:
            refuse_for_export("what --plot draws")
        if options.format in (*IN_BARS, *_WITH_SECTIONS):
            refuse_for_export(f"the bars that --format {options.format} needs")
        return chordnet.load(options.model, options.device, rhythm=options.rhythm_model, form=options.form_model)

    from chordnet.device import device_of_rank

    device = device_of_rank(options.device, torchrun_rank().local_rank)
    return chordnet.load(options.model, device, rhythm=options.rhythm_model, form=options.form_model)


def _predict_all(inputs: list[outputs.Input], folder: Path | None, options: argparse.Namespace) -> int:
    """Write a result for each input that can be read, and return how many were written."""
    from tqdm import tqdm

    recognizer = _load(options)

    with contextlib.ExitStack() as temporary_files:
        tasks: deque[_Task] = deque()
        for item in inputs:
            try:
                source = temporary_files.enter_context(as_file(item.source))
                tasks.append(_task(item.stem, source, folder, options))
            except (InputError, OSError) as error:
                complain(str(error))

        hide_bar = True if len(inputs) == 1 else None  # None leaves it to tqdm, which draws only on a terminal
        successes = _drain_tasks(recognizer, tasks, options)
        return sum(tqdm(successes, total=len(inputs), unit="file", leave=False, disable=hide_bar))


def run(options: argparse.Namespace) -> int:
    """Recognise every input. The exit status is 1 if one of them failed, and the others are still done."""
    options = _with_song_after_beats(options)
    _check_arguments(options)

    inputs, empty_folders = outputs.expand(options.inputs)
    for name in empty_folders:
        complain(f"{name}: there are no audio or chroma files in it")

    # Under torchrun, the inputs are shared out after their stems are settled, so that the ranks agree on those.
    process = torchrun_rank()
    own_inputs = inputs[process.rank :: process.size]
    folder = _output_folder(options)
    written = _predict_all(own_inputs, folder, options)
    if folder and written:
        complain(f"wrote {written} of {len(own_inputs)} results to {folder.absolute()}")

    has_failed = written < len(own_inputs) or bool(empty_folders)
    return 1 if has_failed else 0
