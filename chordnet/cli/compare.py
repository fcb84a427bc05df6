"""Set finished runs side by side: the settings that differ, the scores, and each one's gain over the first.

chordnet compare runs/before runs/after
chordnet compare runs/baseline runs/search --split test --metric sevenths
chordnet compare runs/grid/*/
"""

from __future__ import annotations

import argparse
import json

from chordnet.cli.common import add_device


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the arguments of ``chordnet compare``."""
    parser.add_argument(
        "runs",
        nargs="+",
        metavar="RUN",
        help="a run's folder, or a sweep's or grid's for its winner; runs that differ only in their seed are pooled",
    )
    parser.add_argument("--metric", help="the one that the gains are in (default: majmin, or beat_f or boundary_f)")
    parser.add_argument("--split", choices=("valid", "test"), default="valid", help="which songs (default: valid)")
    parser.add_argument("--json", action="store_true", help="print the same as JSON, with every metric")
    add_device(parser)


def run(options: argparse.Namespace) -> int:
    """Print the comparison. The exit status is 1 if some run's gain could not be measured."""
    from chordnet.training.search.comparison import compare

    comparison = compare(*options.runs, metric=options.metric, split=options.split, device=options.device)
    if options.json:
        print(json.dumps(comparison.as_json(), indent=2))
    else:
        print(comparison, end="")
    return 0 if all(entry.gain for entry in comparison.entries[1:]) else 1
