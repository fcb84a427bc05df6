"""Write a page on which to check and correct a song's chords by ear. It works offline, and saves a .lab.

chordnet edit song.mp3
chordnet edit song.mp3 labels.csv --out pages
"""

from __future__ import annotations

import argparse
from pathlib import Path

import chordnet
from chordnet.cli import outputs
from chordnet.cli.common import add_model_arguments, add_overwrite, complain, deliver, require_free


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("input", type=Path, metavar="INPUT", help="an audio file")
    add("labels", type=Path, nargs="?", metavar="LABELS", help="default: those of the same name, or else a prediction")
    add("--out", type=Path, default=Path(), metavar="DIR", help="write DIR/<stem>.html (default: .)")
    add_model_arguments(parser)
    add_overwrite(parser)


def run(options: argparse.Namespace) -> int:
    from chordnet.inference.align.matching import confidences
    from chordnet.io.labels import read_labels
    from chordnet.io.output.player import as_html, for_playback

    target = options.out / f"{options.input.stem}.html"
    require_free(target, options.overwrite)
    recording = for_playback(options.input)
    beside = (options.input.with_suffix(suffix) for suffix in (".lab", ".jams", ".svl"))
    labels = options.labels or next((path for path in beside if path.is_file()), None)
    analysis = chordnet.load(options.model, options.device).analyse(recording, sections=True)
    result = outputs.result_of(options.input.name, analysis)
    if labels:
        given = read_labels(labels, analysis.frames.duration)
        result = result._replace(segments=confidences(analysis.posterior, analysis.vocabulary, analysis.frames, given))
    deliver(as_html(result, recording, outputs.candidates_of(analysis)), target)
    complain(
        f"wrote {target}, with {f'the chords of {labels}' if labels else 'predicted chords'}; open it in a browser"
    )
    return 0
