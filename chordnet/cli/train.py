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

from chordnet.cli.common import table


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("overrides", nargs="*", metavar="KEY=VALUE", help="such as experiment=hybrid or seed=1")
    parser.add_argument("-m", "--multirun", action="store_true", help="train every combination of a,b,c values")
    parser.add_argument("--show", action="store_true", help="print the whole config and stop")


def run(options: argparse.Namespace) -> int:
    import yaml

    from chordnet.training.config import compose_config, prepare, quote_paths
    from chordnet.training.run import train

    if options.multirun and not options.show:
        from chordnet.training.grid import ranking, run_grid

        runs = run_grid(options.overrides)
        print(ranking(runs), end="")
        return int(any(run.score is None for run in runs))
    config = compose_config(quote_paths(options.overrides))
    if options.show:
        print(yaml.safe_dump(prepare(config)[2], sort_keys=False, allow_unicode=True), end="")
        return 0
    metrics = train(config)
    if int(os.environ.get("RANK", 0)):
        return 0
    rows = {f"valid, after {name}": scores for name, scores in metrics["stages"].items() if name != "pretrain"}
    rows |= {f"test, fold {number}": fold["test"] for number, fold in enumerate(metrics.get("folds", []))}
    rows = (rows or {"valid": metrics["valid"]}) | ({"test": metrics["test"]} if metrics["test"] else {})
    print(table(rows, ("root", "majmin", "sevenths", "mirex"), "percent"))
    folder = Path(config["run_dir"])
    if (folder / "report.html").exists():
        print(f"\nReport: {folder / 'report.html'}")
    if (folder / "model.safetensors").exists():
        program = os.environ.get("CHORDNET_COMMAND", "chordnet")
        print(f"Run the model on a song: {program} predict song.mp3 --model {shlex.quote(str(folder))}")
    return 0
