"""Search hyperparameters with Optuna. The same command resumes a sweep, or joins it as one more worker.

chordnet sweep data=folder data.root=my_songs run_dir=runs/search --trials 30 --workers 2
chordnet sweep data.root=my_songs run_dir=runs/sure --seeds 3 --pruner hyperband --confirm 3
chordnet sweep data.root=my_songs run_dir=runs/small --space frontends --objectives majmin,size
chordnet sweep experiment=gaussian_hmm data.root=my_songs --space gaussian_hmm
"""

from __future__ import annotations

import argparse
from pathlib import Path

import chordnet
from chordnet.cli.common import add_config_dir, keep_freed_memory, positive


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the arguments of ``chordnet sweep``."""
    parser.add_argument("overrides", nargs="*", metavar="KEY=VALUE", help="as for train; run_dir is the sweep's folder")
    add_config_dir(parser)

    search = parser.add_argument_group("what to search")
    search.add_argument("--space", default="hybrid", help="a YAML file, or a name in configs/search (default: hybrid)")
    search.add_argument("--trials", type=positive, default=20, help="trials in the whole study (default: 20)")
    search.add_argument("--sampler", default="tpe", help="tpe, random, qmc, gp or nsga2 (default: tpe)")
    search.add_argument(
        "--pruner", help="median, hyperband, halving or none (default: median, or none with several objectives)"
    )

    judging = parser.add_argument_group("how to judge a trial")
    judging.add_argument(
        "--objectives",
        default="monitor",
        metavar="A,B",
        help="a metric such as seg, then perhaps more metrics, size or speed (default: monitor, for trainer.monitor)",
    )
    judging.add_argument("--seeds", type=positive, default=1, metavar="N", help="rank by the mean of N seeds")
    judging.add_argument(
        "--confirm",
        type=int,
        default=0,
        metavar="N",
        help="at the end, train the winner and the defaults from N fresh seeds, and score the test songs",
    )

    sharing = parser.add_argument_group("several workers")
    sharing.add_argument("--workers", type=positive, default=1, help="processes; they share the cores and GPUs")
    sharing.add_argument(
        "--storage",
        help="sqlite or journal for a file in run_dir, or a database's URL (default: journal under Slurm, else sqlite)",
    )
    sharing.add_argument("--study", default="chordnet", help="the study's name in the storage")


def run(options: argparse.Namespace) -> int:
    """Run the trials that are still to do, and print the ranking and what the winner gained."""
    keep_freed_memory()
    best = chordnet.sweep(
        *options.overrides,
        space=options.space,
        trials=options.trials,
        workers=options.workers,
        storage=options.storage,
        study=options.study,
        config_dir=options.config_dir,
        seeds=options.seeds,
        confirm=options.confirm,
        objectives=options.objectives,
        sampler=options.sampler,
        pruner=options.pruner,
    )

    folder = best.path
    if folder.is_relative_to(Path.cwd()):
        folder = folder.relative_to(Path.cwd())

    print((folder / "ranking.txt").read_text(encoding="utf-8"))
    print((folder / "summary.txt").read_text(encoding="utf-8"))
    print(f"Report: {folder / 'report.html'}")
    print(f"The best trial's config and model are in {folder}")
    return 0
