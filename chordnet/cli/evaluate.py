"""Score estimates or models against reference labels, and compare several.

chordnet evaluate --reference my_songs --model bundled
chordnet evaluate --reference labels --estimate results --json
chordnet evaluate --reference my_songs --model bundled --model fmp_hmm
"""

from __future__ import annotations

import argparse
import json
from pathlib import Path
from typing import Any

import chordnet
from chordnet.cli.common import complain, table
from chordnet.errors import UsageError

_COLUMNS = ("root", "majmin", "sevenths", "sevenths_inv", "tetrads", "mirex", "seg")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--reference", required=True, type=Path, metavar="DIR", help="labels; for --model, with audio")
    for name, text in (("estimate", "a folder of results"), ("model", "a model file, run folder or name")):
        parser.add_argument(f"--{name}", action="extend", nargs="+", default=[], help=f"{text}; may be repeated")
    parser.add_argument("--annotations", metavar="DIR", help="beats, keys or sections (default: beside the labels)")
    parser.add_argument("--vocabulary", metavar="V", help="for --model: decode in a smaller vocabulary")
    parser.add_argument("--metric", default="majmin", help="the one on which systems are compared (default: majmin)")
    parser.add_argument("--json", action="store_true", help="print every metric, overall and by track, as JSON")
    parser.add_argument("--device", default="auto", help="auto, cpu, cuda or mps (default: auto)")


def _print_system(summary: dict[str, Any]) -> None:
    print(table(summary["tracks"] | {"overall": summary["overall"]}, _COLUMNS, "percent"), end="\n\n")
    for name, value in summary["overall"].items():
        seconds = summary["seconds_scored"].get(name)
        print(
            f"{name:<17}{100 * value:6.1f}" + (f"  on {seconds:.0f} of {summary['seconds']:.0f} s" if seconds else "")
        )
    print("\nRoot and quality right, by the reference's quality:")
    for name, row in summary["by_quality"].items():
        print(f"{name:<17}{100 * row['recall']:6.1f}  on {row['seconds']:.0f} s")
    _print_form({"overall": summary})


def _print_form(summaries: dict[str, dict[str, Any]]) -> None:
    rows = {name: summary["form"]["overall"] for name, summary in summaries.items()}
    if columns := list(dict.fromkeys(metric for row in rows.values() for metric in row)):
        print(f"\nBeats, keys and sections:\n{table(rows, columns, 'percent')}")


def _print_comparison(summaries: dict[str, dict[str, Any]], comparison: dict[str, Any]) -> None:
    print(table({name: summary["overall"] for name, summary in summaries.items()}, _COLUMNS, "percent"))
    metric, tracks = comparison["metric"], comparison["tracks"]
    print(f"\nDifferences in {metric} on {tracks} tracks, with 95% paired bootstrap intervals:")
    for gap in comparison["differences"]:
        mean, low, high = (f"{100 * gap[name]:+.1f}" for name in ("mean", "low", "high"))
        print(f"{gap['first']} - {gap['second']}: {mean} [{low}, {high}]")
    print(f"Friedman test: chi-square {comparison['friedman_statistic']:.2f}, p = {comparison['friedman_p']:.3g}")
    _print_form(summaries)


def run(options: argparse.Namespace) -> int:
    if not options.estimate and not options.model:
        raise UsageError("give --estimate DIR or --model M")
    settings = {name: getattr(options, name) for name in ("model", "vocabulary", "metric", "device", "annotations")}
    result = chordnet.evaluate(options.reference, options.estimate, **settings)
    summaries = result["systems"].values() if "systems" in result else [result]
    failures = [failure for summary in summaries for failure in summary["failures"]]
    for failure in failures:
        complain(failure)
    if options.json:
        print(json.dumps(result, indent=2))
    elif "systems" in result:
        _print_comparison(result["systems"], result["comparison"])
    else:
        _print_system(result)
    return int(bool(failures))
