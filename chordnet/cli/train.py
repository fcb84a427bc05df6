"""Train a model, or resume a run. Settings are Hydra overrides.

chordnet train
chordnet train data=folder data.root=my_songs run_dir=runs/mine
chordnet train data=folder data.root=my_songs init_from=bundled
chordnet train -m joint.learning_rate=0.003,0.01 seed=0,1
"""

from __future__ import annotations

import argparse
import os
import shlex
from pathlib import Path

import chordnet
from chordnet.cli.common import add_config_dir, keep_freed_memory, table
from chordnet.ranks import job_rank


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("overrides", nargs="*", metavar="KEY=VALUE", help="such as experiment=hybrid or seed=1")
    parser.add_argument("-m", "--multirun", action="store_true", help="train every combination of a,b,c values")
    parser.add_argument("--show", action="store_true", help="print the whole config and stop")
    add_config_dir(parser)


def _show(overrides: list[str]) -> None:
    import yaml

    from chordnet.training.config import compose_config
    from chordnet.training.overrides import quote_paths
    from chordnet.training.preparation import prepare

    print(
        yaml.safe_dump(prepare(compose_config(quote_paths(overrides)))[2], sort_keys=False, allow_unicode=True), end=""
    )


def _summarise(run: chordnet.Run) -> None:
    metrics = run.metrics
    before = metrics.get("before", {})
    rows = {"valid, before": before["valid"]} if before else {}
    rows |= {f"valid, after {name}": scores for name, scores in metrics["stages"].items() if name != "pretrain"}
    rows |= {f"test, fold {number}": fold["test"] for number, fold in enumerate(metrics.get("folds", []))}
    rows = rows or {"valid": metrics["valid"]}
    if metrics["test"]:
        rows |= (
            {"test, before": before["test"], "test, after": metrics["test"]} if before else {"test": metrics["test"]}
        )
    is_rhythm = "beat_f" in metrics["valid"]
    print(table(rows, ("beat_f", "downbeat_f") if is_rhythm else ("root", "majmin", "sevenths", "mirex"), "percent"))
    folder = run.path.relative_to(Path.cwd()) if run.path.is_relative_to(Path.cwd()) else run.path
    if (folder / "report.html").exists():
        print(f"\nReport: {folder / 'report.html'}")
    if (folder / "model.safetensors").exists():
        program = os.environ.get("CHORDNET_COMMAND", "chordnet")
        option = "--format chart --rhythm-model" if is_rhythm else "--model"
        print(f"Run the model on a song: {program} predict song.mp3 {option} {shlex.quote(str(folder))}")


def run(options: argparse.Namespace) -> int:
    from chordnet.training.overrides import search_path

    overrides, prints = [*search_path(options.config_dir), *options.overrides], job_rank().rank == 0
    if options.show:
        _show(overrides)
        return 0
    keep_freed_memory()
    if options.multirun:
        from chordnet.training.search.grid import run_grid
        from chordnet.training.search.ranking import ranking

        runs = run_grid(overrides)
        if prints:
            print(ranking(runs), end="")
        return int(prints and any(run.score is None for run in runs))
    finished = chordnet.train(*overrides)
    if prints:
        _summarise(finished)
    return 0
