"""Check that labels fit their songs, and mend those that were made for another edition.

chordnet check my_songs
chordnet check my_songs --labels annotations --out mended --report check.html
chordnet check my_songs --split folds.csv --json
"""

from __future__ import annotations

import argparse
import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import chordnet
from chordnet.cli import shell
from chordnet.cli.common import add_device, add_overwrite
from chordnet.evaluation.check_summary import SONG_HEADINGS, describe_duplicate, quality_rows, song_row, verdict_counts


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the arguments of ``chordnet check``."""
    parser.add_argument("folder", type=Path, metavar="DIR", help="the songs, as audio or chroma files")
    parser.add_argument("--labels", type=Path, metavar="DIR", help="the labels, if they are not beside the songs")
    parser.add_argument("--split", type=Path, metavar="FILE", help="a published split, to find duplicates across it")
    parser.add_argument("--out", type=Path, metavar="DIR", help="write NAME.lab for each song that is ok or moved")
    parser.add_argument("--report", type=Path, metavar="FILE", help="write an HTML page that shows each doubtful song")
    parser.add_argument("--model", metavar="M", help="the model that listens (default: bundled; untrained: nnls_hmm)")
    parser.add_argument("--json", action="store_true", help="print all that was found as JSON")
    add_device(parser)
    add_overwrite(parser)


def _print_rows(headings: Sequence[str], rows: Sequence[Sequence[str]]) -> None:
    widths = [max(map(len, column)) for column in zip(headings, *rows, strict=True)]
    for row in (headings, *rows):
        cells = [cell.ljust(width) for cell, width in zip(row, widths, strict=True)]
        print("  ".join(cells).rstrip())


def _print_findings(result: dict[str, Any]) -> None:
    _print_rows(SONG_HEADINGS, [song_row(name, song) for name, song in result["songs"].items()])

    if result["hours"]:
        print()
        _print_rows(["quality", "hours", "percent"], quality_rows(result))
    if result["unpaired_labels"]:
        print("\nLabel files without a song:", *result["unpaired_labels"], sep="\n")
    if result["duplicates"]:
        print("\nDuplicates:", *map(describe_duplicate, result["duplicates"]), sep="\n")

    print(f"\n{verdict_counts(result)}")


def _print_next_step(options: argparse.Namespace, verdicts: set[str]) -> None:
    if options.report:
        print(f"Report: {options.report}")

    if options.out and verdicts & {"ok", "moved"}:
        settings = ["data=folder", f"data.root={options.folder}", f"data.labels={options.out}"]
        if options.split:
            settings.append(f"data.split={options.split}")
        print(f"Train on the labels that fit: {shell.command_line('train', *settings)}")
    elif "moved" in verdicts:
        print("Add --out DIR to write mended copies of the labels.")


def run(options: argparse.Namespace) -> int:
    """Check the folder and print what was found. The exit status is 1 if some file could not be read."""
    result = chordnet.check(
        options.folder,
        options.labels,
        split=options.split,
        out=options.out,
        report=options.report,
        model=options.model,
        device=options.device,
        overwrite=options.overwrite,
        progress=True,
    )
    verdicts = {song["verdict"] for song in result["songs"].values()}

    if options.json:
        print(json.dumps(result, indent=2))
    else:
        _print_findings(result)
        _print_next_step(options, verdicts)
    return 1 if "unreadable" in verdicts else 0
