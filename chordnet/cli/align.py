"""Find the times of a known chord sequence: the quick way to label your own songs.

chordnet align song.mp3 "C G Am F"
chordnet align song.mp3 "C G Am F" --repeat
chordnet align song.mp3 chords.txt --out my_songs
"""

from __future__ import annotations

import argparse
import os
from pathlib import Path

import chordnet
from chordnet.cli import outputs
from chordnet.cli.common import IN_BARS, add_model_arguments, as_file, deliver, require_free
from chordnet.errors import InputError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("input", metavar="INPUT", help="an audio or chroma file, or - for standard input")
    parser.add_argument("chords", nargs="+", metavar="CHORDS", help="the chords in order, or a file of them")
    parser.add_argument("--repeat", action="store_true", help="the sequence goes round until the song ends")
    parser.add_argument("--out", type=Path, metavar="DIR", help="write DIR/<stem>.<ext> (default: print)")
    outputs.add_format_arguments(parser)
    add_model_arguments(parser)


def run(options: argparse.Namespace) -> int:
    from chordnet.io.labels import LABEL_SUFFIXES, read_chord_sequence, read_progression
    from chordnet.io.results import Result
    from chordnet.io.songs import song_name
    from chordnet.theory.keys import key_of_chords

    outputs.check_format_arguments(options)
    text = " ".join(options.chords)
    is_file = os.path.isfile(text) or text.lower().endswith(LABEL_SUFFIXES)
    labels = read_chord_sequence(Path(text)) if is_file else read_progression(text, "chords")
    with as_file(options.input) as source:
        if source.is_dir():
            raise InputError(f"{source}: align takes one song, not a folder")
        target = options.out and options.out / (song_name(source, source.parent) + outputs.suffix_of(options.format))
        if target:
            require_free(target, options.overwrite)
        recording = outputs.recording_for(options.format, source)
        recognizer = chordnet.load(options.model, options.device)
        segments = recognizer.align(recording, labels, repeat=options.repeat)
        result = Result(source.name, segments, key_of_chords(segments), [])
        if options.format in IN_BARS:
            found = recognizer.analyse(recording, sections=True)
            result = result._replace(beats=found.beats, metre=found.metre, sections=found.sections)
        content = outputs.render(result, options, recording)
    deliver(content, target)
    return 0
