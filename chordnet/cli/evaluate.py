"""Score estimates or models against reference labels, and compare several.

chordnet evaluate --reference my_songs --model bundled
chordnet evaluate --reference labels --estimate results --json
chordnet evaluate --reference my_songs --model bundled --model fmp_hmm
chordnet evaluate --model runs/mine --model bundled --split test
"""

from __future__ import annotations

import argparse
import json
from pathlib import Path
from typing import Any

import chordnet
from chordnet.cli.common import add_device, complain, table
from chordnet.errors import UsageError

_COLUMNS = ("root", "majmin", "sevenths", "sevenths_inv", "tetrads", "mirex", "seg")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the arguments of ``chordnet evaluate``."""
    parser.add_argument("--reference", type=Path, metavar="DIR", help="labels; for --model, with audio")
    parser.add_argument(
        "--estimate", action="extend", nargs="+", default=[], help="a folder of results; may be repeated"
    )
    parser.add_argument(
        "--model", action="extend", nargs="+", default=[], help="a model file, run folder or name; may be repeated"
    )
    parser.add_argument("--split", choices=("train", "valid", "test"), help="the songs that a run recorded as this set")
    parser.add_argument("--labels", metavar="DIR", help="the reference labels, if they are not beside the audio")
    parser.add_argument("--annotations", metavar="DIR", help="beats, keys or sections (default: beside the labels)")
    parser.add_argument("--vocabulary", metavar="V", help="for --model: decode in a smaller vocabulary")
    parser.add_argument("--metric", default="majmin", help="the one on which systems are compared (default: majmin)")
    parser.add_argument("--json", action="store_true", help="print every metric, overall and by track, as JSON")
    add_device(parser)


def _print_system(summary: dict[str, Any]) -> None:
    """Print one system's scores: by track, by metric, and by the quality of the chord."""
    rows = summary["tracks"] | {"overall": summary["overall"]}
    print(table(rows, _COLUMNS, "percent"))
    print()

    for metric, score in summary["overall"].items():
        seconds = summary["seconds_scored"].get(metric)
        coverage = f"  on {seconds:.0f} of {summary['seconds']:.0f} s" if seconds else ""
        print(f"{metric:<17}{100 * score:6.1f}{coverage}")

    print("\nRoot and quality right, by the reference's quality:")
    for quality, row in summary["by_quality"].items():
        print(f"{quality:<17}{100 * row['recall']:6.1f}  on {row['seconds']:.0f} s")

    _print_form({"overall": summary})


def _print_form(summaries: dict[str, dict[str, Any]]) -> None:
    """Print the scores of beats, keys and sections, if any system has them."""
    rows = {name: summary["form"]["overall"] for name, summary in summaries.items()}
    columns = list(dict.fromkeys(metric for row in rows.values() for metric in row))
    if columns:
        print("\nBeats, keys and sections:")
        print(table(rows, columns, "percent"))


def _print_differences(comparison: dict[str, Any]) -> None:
    """Print the difference between each two systems, and how far it can be trusted."""
    metric = comparison["metric"]
    if comparison["tracks"] == 1:
        print(f"\nDifferences in {metric} on one track, which is too few for an interval or a test:")
        for gap in comparison["differences"]:
            print(f"{gap['first']} - {gap['second']}: {100 * gap['mean']:+.1f}")
        return

    print(f"\nDifferences in {metric} on {comparison['tracks']} tracks, with 95% paired bootstrap intervals:")
    for gap in comparison["differences"]:
        interval = f"[{100 * gap['low']:+.1f}, {100 * gap['high']:+.1f}]"
        print(f"{gap['first']} - {gap['second']}: {100 * gap['mean']:+.1f} {interval}")
    print(f"Friedman test: chi-square {comparison['friedman_statistic']:.2f}, p = {comparison['friedman_p']:.3g}")


def _print_comparison(summaries: dict[str, dict[str, Any]], comparison: dict[str, Any]) -> None:
    """Print a row for each system, and the difference between each two."""
    rows = {name: summary["overall"] for name, summary in summaries.items()}
    print(table(rows, _COLUMNS, "percent"))

    _print_differences(comparison)
    _print_form(summaries)


def run(options: argparse.Namespace) -> int:
    """Score the systems and print the result. The exit status is 1 if some song could not be scored."""
    if not options.estimate and not options.model:
        raise UsageError("give --estimate DIR or --model M")
    if not options.reference and not options.split:
        raise UsageError("give --reference DIR, or --split test for the test songs of a run")

    result = chordnet.evaluate(
        options.reference,
        options.estimate,
        model=options.model,
        vocabulary=options.vocabulary,
        metric=options.metric,
        device=options.device,
        annotations=options.annotations,
        labels=options.labels,
        split=options.split,
    )
    is_comparison = "systems" in result
    summaries = result["systems"].values() if is_comparison else [result]
    failures = [failure for summary in summaries for failure in summary["failures"]]
    for failure in failures:
        complain(failure)

    if options.json:
        print(json.dumps(result, indent=2))
    elif is_comparison:
        _print_comparison(result["systems"], result["comparison"])
    else:
        _print_system(result)
    return 1 if failures else 0
