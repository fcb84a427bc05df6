"""Download a public corpus, and convert and split it for training. The same command resumes.

chordnet data billboard data/billboard
chordnet data pop909 data/pop909 --from ~/Downloads
chordnet data beatles data/beatles --from ~/mir_datasets/beatles
"""

from __future__ import annotations

import argparse
import os
import shlex
import sys
from pathlib import Path


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "name",
        metavar="NAME",
        help="billboard, pop909, groove, guitarset, pjs, or a corpus of mirdata's that has chords",
    )
    add("folder", type=Path, metavar="DIR", help="a new folder for it")
    add("--from", dest="own", type=Path, metavar="PATH", help="a folder of its archives, packed or unpacked")


def run(options: argparse.Namespace) -> int:
    from chordnet.data.corpora.build import build_corpus
    from chordnet.io.songs import check_corpus

    converted = build_corpus(options.name, options.folder, options.own, lambda text: print(text, file=sys.stderr))
    check_corpus(options.folder)
    program, root = os.environ.get("CHORDNET_COMMAND", "chordnet"), shlex.quote(f"data.root={options.folder}")
    print(f"Songs in {options.folder}: {converted.songs}. To train on them: {program} train {root}")
    return 0
