"""Which inputs a command has, where each result goes, and in what format."""

from __future__ import annotations

import argparse
import functools
import os
import sys
from collections import Counter
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from chordnet.cli.common import FORMATS, STDIN, add_overwrite
from chordnet.errors import UsageError, warn, within

if TYPE_CHECKING:
    from chordnet.inference.analysis import Analysis
    from chordnet.io.output.player import Candidates
    from chordnet.io.output.results import Result
    from chordnet.io.sound.recording import Recording


class Input(NamedTuple):
    """A file, or ``-``, and the ``stem`` of its result: the path below the output folder, without a suffix."""

    source: str | Path
    stem: str


def add_format_arguments(parser: argparse.ArgumentParser) -> None:
    """Add ``--format`` and the options that shape what is written."""
    parser.add_argument("--format", choices=FORMATS, default="lab", help="default: lab")
    parser.add_argument("--roman", action="store_true", help="write a chart in Roman numerals, or add them to a lab")
    parser.add_argument("--transpose", type=int, default=0, metavar="N", help="write the chords N semitones higher")
    parser.add_argument("--capo", type=int, default=0, metavar="N", help="write the shapes for a capo on fret N")
    parser.add_argument("--instrument", metavar="NAME", help="for MIDI: piano, guitar, organ, strings... or 1 to 128")
    add_overwrite(parser)


def expand(arguments: Sequence[str]) -> tuple[list[Input], list[str]]:
    """Find the inputs that files, folders and ``-`` stand for. A folder's tree is kept in the stems.

    Returns the inputs, each once and with a stem of its own, and the folders that hold no input.
    """
    from chordnet.io.songs import find_sources, song_name

    by_path: dict[str, Input] = {}
    empty_folders = []
    for argument in arguments:
        path = Path(argument)
        if argument == STDIN:
            by_path[STDIN] = Input(STDIN, "stdin")
        elif os.path.isdir(path):
            files = find_sources(path)
            if not files:
                empty_folders.append(argument)
            for file in files:
                by_path.setdefault(os.path.abspath(file), Input(file, song_name(file, path)))
        else:
            by_path.setdefault(os.path.abspath(path), Input(path, song_name(path, path.parent)))

    return _with_distinct_stems(list(by_path.values())), empty_folders


def _with_distinct_stems(inputs: list[Input]) -> list[Input]:
    """Stems that clash get their file's suffix, then their folder's name, and then a number."""
    inputs = _renamed(inputs, lambda item, _: item.stem + Path(item.source).suffix)
    inputs = _renamed(inputs, lambda item, _: f"{Path(item.source).absolute().parent.name}-{item.stem}")
    while _clashing(inputs):  # a numbered stem may itself be taken
        inputs = _renamed(inputs, lambda item, number: f"{item.stem}-{number}")
    return inputs


def _clashing(inputs: Sequence[Input]) -> set[str]:
    counts = Counter(item.stem.casefold() for item in inputs)  # many file systems ignore case
    return {stem for stem, count in counts.items() if count > 1}


def _renamed(inputs: Sequence[Input], new_stem: Callable[[Input, int], str]) -> list[Input]:
    """Give each input whose stem clashes a new one, made from the input and its number in the list."""
    clashing = _clashing(inputs)
    return [
        item._replace(stem=new_stem(item, number)) if item.stem.casefold() in clashing else item
        for number, item in enumerate(inputs, 1)
    ]


def recording_for(form: str, path: Path) -> Recording:
    """Open an input so that it keeps what the format ``form`` needs of its audio."""
    from chordnet.io.output.player import for_playback
    from chordnet.io.sound.recording import Recording

    return for_playback(path) if form == "html" else Recording(path)


def suffix_of(form: str) -> str:
    """The suffix, with its dot, of a file in the format ``form``."""
    from chordnet.io.output.results import SUFFIXES

    return SUFFIXES.get(form, f".{form}")


def is_printable(form: str) -> bool:
    """Whether a result in the format ``form`` may go to standard output. MIDI and a page would flood a terminal."""
    return form not in ("midi", "html") or not sys.stdout.isatty()


def check_format_arguments(options: argparse.Namespace) -> None:
    """Refuse a wrong use of the options of ``add_format_arguments``, before any work is done."""
    from chordnet.io.output.midi import program_of

    within("--transpose", options.transpose, -24, 24)
    within("--capo", options.capo, 0, 12)
    if options.instrument and options.format != "midi":
        raise UsageError("--instrument is for --format midi")
    if options.capo and options.format == "midi":
        raise UsageError(
            "a capo changes the shapes and not the sound, so it is not for MIDI; --transpose changes the sound"
        )
    if options.instrument:
        program_of(options.instrument)  # refuses an unknown name
    if options.roman and options.format not in ("lab", "chart", "json", "csv"):  # the last two always have numerals
        warn(f"--format {options.format} has no Roman numerals; --roman is for a lab or a chart")


def result_of(name: str, analysis: Analysis) -> Result:
    """What the writers need of an analysis. ``name`` is that of the song's file."""
    from chordnet.io.output.results import Result

    return Result(
        name=name,
        segments=analysis.segments,
        key=analysis.key,
        local_keys=analysis.local_keys,
        beats=analysis.beats,
        metre=analysis.metre,
        sections=analysis.sections,
        tuning=analysis.tuning,
    )


def candidates_of(analysis: Analysis) -> Candidates:
    """The model's likeliest chords at each moment, which the page offers as corrections."""
    from chordnet.io.output.player import candidates

    posterior = analysis.posterior.cpu().numpy()
    frames = analysis.frames
    return candidates(posterior, analysis.vocabulary.labels, frames.hop, frames.start, frames.duration)


def render(
    result: Result, options: argparse.Namespace, source: Recording | Path, analysis: Analysis | None = None
) -> str | bytes:
    """The contents of a result's file, as the options of ``add_format_arguments`` ask for it.

    Only a page uses ``source``, for its audio, and ``analysis``, for the corrections that it offers.
    """
    from chordnet.io.output import chart, midi, musicxml, player, results

    # A caller's own namespace may have no more than ``format`` and ``roman``.
    capo = getattr(options, "capo", 0)
    semitones = getattr(options, "transpose", 0) - capo
    instrument = getattr(options, "instrument", None) or "piano"

    if options.format == "html":
        # The page transposes what it shows, and saves what sounds.
        candidates = candidates_of(analysis) if analysis else None
        return player.as_html(result, source, candidates, transpose=semitones)

    result = result.transposed(semitones)._replace(capo=capo)
    if options.format == "midi":
        return midi.as_midi(result, midi.program_of(instrument))

    writers: dict[str, Callable[[Result], str]] = {
        "lab": results.as_roman_lab if options.roman else results.as_lab,
        "json": results.as_json,
        "csv": results.as_csv,
        "jams": results.as_jams,
        "chart": functools.partial(chart.as_chart, roman=options.roman),
        "chordpro": chart.as_chordpro,
        "musicxml": musicxml.as_musicxml,
    }
    return writers[options.format](result)
