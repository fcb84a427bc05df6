"""Download a public corpus, and convert and split it for training. The same command resumes.

chordnet data billboard data/billboard
chordnet data pop909 data/pop909 --from ~/Downloads
chordnet data beatles data/beatles --from ~/mir_datasets/beatles
"""

from __future__ import annotations

import argparse
import sys
from pathlib import Path

from chordnet.cli import shell


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the arguments of ``chordnet data``."""
    parser.add_argument(
        "name",
        metavar="NAME",
        help="billboard, rwc, pop909, groove, guitarset, pjs, openewld, soundtracks, or one of mirdata's corpora",
    )
    parser.add_argument("folder", type=Path, metavar="DIR", help="a new folder for it")
    parser.add_argument(
        "--from", dest="own", type=Path, metavar="PATH", help="a folder of its archives, packed or unpacked"
    )


def _print_progress(text: str) -> None:
    print(text, file=sys.stderr)


def run(options: argparse.Namespace) -> int:
    """Build the corpus, and say how to train on it."""
    from chordnet.data.corpora.build import CORPORA, build_corpus
    from chordnet.data.corpora.corpus import Corpus
    from chordnet.io.songs import check_corpus

    converted = build_corpus(options.name, options.folder, options.own, _print_progress)
    check_corpus(options.folder)

    arguments = CORPORA.get(options.name, Corpus).next_command(options.folder)
    purpose = "train on" if arguments[0] == "train" else "render clips with"
    print(f"Songs in {options.folder}: {converted.songs}. To {purpose} them: {shell.command_line(*arguments)}")
    return 0
