"""Write a page on which to check and correct a song's chords by ear. It works offline, and saves a .lab.

chordnet edit song.mp3
chordnet edit song.mp3 labels.csv --out pages
"""

from __future__ import annotations

import argparse
from pathlib import Path

from chordnet.cli import outputs
from chordnet.cli.common import add_hints, add_model_arguments, add_overwrite, complain, deliver, hints_of, require_free


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the arguments of ``chordnet edit``."""
    parser.add_argument("input", type=Path, metavar="INPUT", help="an audio file")
    parser.add_argument(
        "labels", type=Path, nargs="?", metavar="LABELS", help="default: those of the same name, or else a prediction"
    )
    parser.add_argument("--out", type=Path, default=Path(), metavar="DIR", help="write DIR/<stem>.html (default: .)")
    add_model_arguments(parser)
    add_overwrite(parser)
    add_hints(parser)


def _labels_beside(audio: Path) -> Path | None:
    for suffix in (".lab", ".jams", ".svl"):
        if audio.with_suffix(suffix).is_file():
            return audio.with_suffix(suffix)
    return None


def run(options: argparse.Namespace) -> int:
    """Write the page, with the user's labels if there are any, and otherwise with predicted chords."""
    from chordnet.inference.align.matching import confidences
    from chordnet.inference.recognizer import load_recognizer
    from chordnet.io.labels import read_labels
    from chordnet.io.output.player import as_html, for_playback

    target = options.out / f"{options.input.stem}.html"
    require_free(target, options.overwrite)
    recording = for_playback(options.input)
    label_file = options.labels or _labels_beside(options.input)

    recognizer = load_recognizer(options.model, options.device)
    analysis = recognizer.analyse(recording, sections=True, **hints_of(options))
    result = outputs.result_of(options.input.name, analysis)
    if label_file:
        given = read_labels(label_file, analysis.frames.duration)
        rated = confidences(analysis.posterior, analysis.vocabulary, analysis.frames, given)
        result = result._replace(segments=rated)

    deliver(as_html(result, recording, outputs.candidates_of(analysis)), target)
    shown = f"the chords of {label_file}" if label_file else "predicted chords"
    complain(f"wrote {target}, with {shown}; open it in a browser")
    return 0
