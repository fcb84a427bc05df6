"""Score estimates or models against reference labels, and compare several.

chordnet evaluate --reference my_songs --model bundled
chordnet evaluate --reference labels --estimate results --json
chordnet evaluate --reference my_songs --model bundled --model fmp_hmm
"""

from __future__ import annotations

import argparse
import json
from pathlib import Path
from typing import TYPE_CHECKING, Any

from chordnet.cli.common import complain, table
from chordnet.errors import InputError, UsageError, one_of

if TYPE_CHECKING:
    from chordnet.evaluation.comparison import Comparison

_COLUMNS = ("root", "majmin", "sevenths", "sevenths_inv", "tetrads", "mirex", "seg")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--reference", required=True, type=Path, metavar="DIR", help="labels; for --model, with audio")
    for name, text in (("estimate", "a folder of results"), ("model", "a model file, run folder or name")):
        parser.add_argument(f"--{name}", action="extend", nargs="+", default=[], help=f"{text}; may be repeated")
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


def _print_comparison(summaries: dict[str, dict[str, Any]], comparison: Comparison) -> None:
    print(table({name: summary["overall"] for name, summary in summaries.items()}, _COLUMNS, "percent"))
    print(f"\nDifferences in {comparison.metric} on {comparison.tracks} tracks, with 95% paired bootstrap intervals:")
    for first, second, mean, low, high in comparison.differences:
        print(f"{first} - {second}: {100 * mean:+.1f} [{100 * low:+.1f}, {100 * high:+.1f}]")
    print(f"Friedman test: chi-square {comparison.friedman_statistic:.2f}, p = {comparison.friedman_p:.3g}")


def run(options: argparse.Namespace) -> int:
    import chordnet
    from chordnet.evaluation import systems
    from chordnet.evaluation.metrics import METRICS

    if not options.estimate and not options.model:
        raise UsageError("give --estimate DIR or --model M")
    one_of("--metric", options.metric, METRICS)
    results = [systems.score_files(options.reference, Path(folder)) for folder in options.estimate]
    for name in options.model:
        results.append(systems.score_model(options.reference, chordnet.load(name, options.device), options.vocabulary))
    names = [*options.estimate, *options.model]
    named = {
        f"{n} ({i + 1})" if names.count(n) > 1 else n: r for i, (n, r) in enumerate(zip(names, results, strict=True))
    }
    for name, result in named.items():
        for failure in result.failures:
            complain(failure)
        if not result.tracks:
            raise InputError(f"{name}: no track could be scored")
    summaries = {name: result.summary() for name, result in named.items()}
    if len(named) == 1:
        print(json.dumps(summaries[names[0]], indent=2)) if options.json else _print_system(summaries[names[0]])
    else:
        from chordnet.evaluation.comparison import compare_systems

        comparison = compare_systems({name: result.tracks for name, result in named.items()}, options.metric)
        described = comparison._asdict() | {"differences": [d._asdict() for d in comparison.differences]}
        document = {"systems": summaries, "comparison": described}
        print(json.dumps(document, indent=2)) if options.json else _print_comparison(summaries, comparison)
    return int(any(result.failures for result in results))
