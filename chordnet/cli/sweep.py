"""Search hyperparameters with Optuna. The same command resumes a sweep, or joins it as one more worker.

chordnet sweep data=folder data.root=my_songs run_dir=runs/search --trials 30 --workers 2
chordnet sweep experiment=gaussian_hmm data.root=my_songs --space gaussian_hmm
"""

from __future__ import annotations

import argparse
import os
import subprocess
import sys
from pathlib import Path

from chordnet.cli.common import positive
from chordnet.errors import import_extra


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("overrides", nargs="*", metavar="KEY=VALUE", help="as for train; run_dir is the sweep's folder")
    parser.add_argument("--space", default="hybrid", help="a YAML file, or a name in configs/search (default: hybrid)")
    parser.add_argument("--trials", type=positive, default=20, help="trials in the whole study (default: 20)")
    parser.add_argument("--workers", type=positive, default=1, help="processes; they share the cores and GPUs")
    parser.add_argument("--storage", metavar="URL", help="an Optuna storage (default: SQLite in run_dir)")
    parser.add_argument("--study", default="chordnet", help="the study's name in the storage")


def _start_helper(options: argparse.Namespace, folder: Path, number: int, threads: int, gpus: int) -> subprocess.Popen:
    command = [sys.executable, "-m", "chordnet", "sweep", *options.overrides, f"run_dir={folder}"]
    command += [f"--{name}={x}" for name in ("space", "trials", "storage", "study") if (x := getattr(options, name))]
    environment = os.environ | {"OMP_NUM_THREADS": str(threads)}
    if gpus > 1:
        visible = os.environ.get("CUDA_VISIBLE_DEVICES", ",".join(map(str, range(gpus)))).split(",")
        environment["CUDA_VISIBLE_DEVICES"] = visible[number % gpus]
    return subprocess.Popen(command, env=environment, stdout=subprocess.DEVNULL)


def run(options: argparse.Namespace) -> int:
    import_extra("optuna", "sweep")
    import torch

    from chordnet.training.config import compose_config, quote_paths
    from chordnet.training.grid import ranking
    from chordnet.training.sweep import Sweep, read_space

    overrides = quote_paths(options.overrides)
    folder = Path(compose_config(overrides)["run_dir"])
    sweep = Sweep(folder, overrides, read_space(options.space), options.trials, options.storage, options.study)
    sweep.begin()
    threads = max(1, torch.get_num_threads() // options.workers)
    torch.set_num_threads(threads)
    helpers = [_start_helper(options, folder, n, threads, torch.cuda.device_count()) for n in range(1, options.workers)]
    try:
        sweep.work()
        for helper in helpers:
            helper.wait()
    finally:
        for helper in helpers:
            helper.terminate()
            helper.wait()
    sweep.work()  # any trial whose helper died
    print(ranking(sweep.finish()))
    print(f"The best trial's config and model are in {folder}")
    return 0
