"""A script's own command line, and the ``chordnet`` commands that it runs."""

from __future__ import annotations

import argparse
from pathlib import Path

from chordnet.cli import main


def parser_for(description: str | None) -> argparse.ArgumentParser:
    """Return a parser with the two arguments that most scripts take: the data folder and ``--work``."""
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path, help="the data folder that docs/results/index.md describes")
    parser.add_argument("--work", type=Path, default=Path("work"), help="for what is made on the way (default: work)")
    return parser


def run_chordnet(*arguments: object) -> None:
    """Run a ``chordnet`` command in this process. If it fails, the script ends with its status."""
    status = main([str(argument) for argument in arguments])
    if status:
        raise SystemExit(status)
