"""Which inputs a command has, where each result goes, and in what format."""

from __future__ import annotations

import argparse
import os
from collections import Counter
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from chordnet.cli.common import FORMATS, STDIN, add_overwrite
from chordnet.errors import UsageError, within

if TYPE_CHECKING:
    from chordnet.inference.analysis import Analysis
    from chordnet.io.output.player import Candidates
    from chordnet.io.output.results import Result
    from chordnet.io.sound.recording import Recording


class Input(NamedTuple):
    """``stem`` is its result's path below the output folder, without a suffix."""

    source: str | Path
    stem: str


def add_format_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--format", choices=FORMATS, default="lab", help="default: lab")
    parser.add_argument("--roman", action="store_true", help="add Roman numerals and the key to a lab")
    parser.add_argument("--transpose", type=int, default=0, metavar="N", help="write the chords N semitones higher")
    parser.add_argument("--capo", type=int, default=0, metavar="N", help="write the shapes for a capo on fret N")
    parser.add_argument("--instrument", metavar="NAME", help="for MIDI: piano, guitar, organ, strings... or 1 to 128")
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
    from chordnet.io.output.player import for_playback
    from chordnet.io.sound.recording import Recording

    return for_playback(path) if form == "html" else Recording(path)


def suffix_of(form: str) -> str:
    from chordnet.io.output.results import SUFFIXES

    return SUFFIXES.get(form, f".{form}")


def check_format_arguments(options: argparse.Namespace) -> None:
    from chordnet.io.output.midi import program_of

    within("--transpose", options.transpose, -24, 24)
    within("--capo", options.capo, 0, 12)
    if options.instrument and options.format != "midi":
        raise UsageError("--instrument is for --format midi")
    if options.capo and options.format == "midi":
        raise UsageError(
            "a capo changes the shapes and not the sound, so it is not for MIDI; --transpose changes the sound"
        )
    program_of(options.instrument or "piano")


def result_of(name: str, analysis: Analysis) -> Result:
    from chordnet.io.output.results import Result

    found = analysis.segments, analysis.key, analysis.local_keys, analysis.beats, analysis.metre, analysis.sections
    return Result(name, *found, analysis.tuning)


def candidates_of(analysis: Analysis) -> Candidates:
    from chordnet.io.output.player import candidates

    frames = analysis.frames
    return candidates(
        analysis.posterior.cpu().numpy(), analysis.vocabulary.labels, frames.hop, frames.start, frames.duration
    )


def render(
    result: Result, options: argparse.Namespace, source: Recording | Path, analysis: Analysis | None = None
) -> str | bytes:
    from chordnet.io.output import chart, musicxml, player, results
    from chordnet.io.output import midi as midi_result

    steps, capo = getattr(options, "transpose", 0), getattr(options, "capo", 0)
    if options.format == "html":  # the page transposes what it shows, and saves what sounds
        return player.as_html(result, source, analysis and candidates_of(analysis), transpose=steps - capo)
    result = result.transposed(steps - capo)._replace(capo=capo)
    if options.format == "midi":
        return midi_result.as_midi(result, midi_result.program_of(getattr(options, "instrument", None) or "piano"))
    writers = {
        "lab": results.as_roman_lab if options.roman else results.as_lab,
        "json": results.as_json,
        "csv": results.as_csv,
        "jams": results.as_jams,
        "chart": chart.as_chart,
        "chordpro": chart.as_chordpro,
        "musicxml": musicxml.as_musicxml,
    }
    return writers[options.format](result)
