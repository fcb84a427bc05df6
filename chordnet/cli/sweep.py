"""Search hyperparameters with Optuna. The same command resumes a sweep, or joins it as one more worker.

chordnet sweep data=folder data.root=my_songs run_dir=runs/search --trials 30 --workers 2
chordnet sweep experiment=gaussian_hmm data.root=my_songs --space gaussian_hmm
"""

from __future__ import annotations

import argparse

import chordnet
from chordnet.cli.common import add_config_dir, keep_freed_memory, positive


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the arguments of ``chordnet sweep``."""
    parser.add_argument("overrides", nargs="*", metavar="KEY=VALUE", help="as for train; run_dir is the sweep's folder")
    parser.add_argument("--space", default="hybrid", help="a YAML file, or a name in configs/search (default: hybrid)")
    parser.add_argument("--trials", type=positive, default=20, help="trials in the whole study (default: 20)")
    parser.add_argument("--workers", type=positive, default=1, help="processes; they share the cores and GPUs")
    parser.add_argument("--storage", metavar="URL", help="an Optuna storage (default: SQLite in run_dir)")
    parser.add_argument("--study", default="chordnet", help="the study's name in the storage")
    add_config_dir(parser)


def run(options: argparse.Namespace) -> int:
    """Run the trials that are still to do, and print the ranking."""
    keep_freed_memory()
    best = chordnet.sweep(
        *options.overrides,
        space=options.space,
        trials=options.trials,
        workers=options.workers,
        storage=options.storage,
        study=options.study,
        config_dir=options.config_dir,
    )

    print((best.path / "ranking.txt").read_text(encoding="utf-8"))
    print(f"The best trial's config and model are in {best.path}")
    return 0
