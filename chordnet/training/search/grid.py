"""Grids (``train -m``): a run for every combination of the listed values, through Hydra's launchers.

The launching process checks the points and ranks them. In between, the launcher calls ``_train_point`` for each,
in this process or in a job of its own.
"""

from __future__ import annotations

import itertools
import os
import sys
import traceback
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import hydra
import torch
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException
from omegaconf import DictConfig

from chordnet.device import choose_device
from chordnet.errors import ChordnetError, UsageError
from chordnet.io.files import write_file
from chordnet.ranks import job_rank
from chordnet.training.config import Config, compose_config, for_fine_tuning, own_hydra, plain
from chordnet.training.overrides import for_hydra, key_of, quote_paths
from chordnet.training.preparation import prepare
from chordnet.training.run import train_in_folder
from chordnet.training.run_folder import as_begun, differences, read_record
from chordnet.training.search.grid_results import grid_results
from chordnet.training.search.outputs import write_outputs
from chordnet.training.search.ranking import Ranked, ranking
from chordnet.training.search.winner import require_no_run_in

_GPUS_VARIABLE = "CHORDNET_GRID_GPUS"  # hands the launching process's GPUs on to local jobs
_ERROR_CHARACTERS = 500  # of a launcher's error that are shown


class _Point(NamedTuple):
    """One combination of a grid's values."""

    overrides: list[str]
    varied: list[str]  # those of the overrides that differ between points


# In the launching process


def run_grid(overrides: Sequence[str]) -> list[Ranked]:
    """Check every point of a grid, train each in ``run_dir/N``, and write the results to ``run_dir``.

    Those are ranking.txt, summary.txt, report.html, results.json, and the files of the best point, as for a sweep.
    Finished points are not trained again, and one that fails does not stop the others.

    Args:
        overrides: As the user typed them. One such as ``seed=0,1,2`` is an axis of the grid.

    Returns:
        Each point's result, in the order of their numbers.
    """
    overrides = quote_paths(overrides, multirun=True)
    points = _points(overrides)
    configs = [compose_config(point.overrides) for point in points]

    # With a launcher the points may run on other machines, whose devices cannot be checked from here.
    has_launcher = any(key_of(override) == "hydra/launcher" for override in overrides)
    for config in configs:
        prepare(config)
        if not has_launcher:
            choose_device(config["device"])

    root = Path(configs[0]["run_dir"])
    require_no_run_in(root)

    failure = None
    try:
        _launch([*overrides, *quote_paths([f"run_dir={root}"])])
    except Exception as error:  # a launcher is a plug-in, and can fail in any way
        failure = ChordnetError(f"the launcher failed: {type(error).__name__}: {str(error)[:_ERROR_CHARACTERS]}")

    runs = []
    for number, (point, config) in enumerate(zip(points, configs, strict=True)):
        folder = root / str(number)
        runs.append(Ranked(_finished_objective(folder, config), str(folder), " ".join(point.varied)))

    if failure:
        if all(run.score is None for run in runs):
            raise failure
        print(f"chordnet: {failure}", file=sys.stderr)
    if job_rank().rank == 0:
        write_file(root / "ranking.txt", ranking(runs))
        _write_results(root, points, configs, runs)
    return runs


def _write_results(root: Path, points: Sequence[_Point], configs: Sequence[Config], runs: Sequence[Ranked]) -> None:
    """Write what a sweep would beside its ranking, and say on standard error what the grid found."""
    results = grid_results(root, [point.varied for point in points], configs, runs)
    winner = results.winner
    write_outputs(results, points[winner.number].overrides if winner else [])

    print((root / "summary.txt").read_text(encoding="utf-8"), file=sys.stderr)
    print(f"Report: {root / 'report.html'}\n", file=sys.stderr)


def _points(overrides: Sequence[str]) -> list[_Point]:
    """Every combination of the overrides' values, in the order in which Hydra numbers its jobs."""
    try:
        parsed = OverridesParser.create().parse_overrides(list(overrides))
    except HydraException as error:
        raise UsageError(f"cannot read the overrides: {str(error).splitlines()[0]}") from None

    axes = []
    for text, override in zip(overrides, parsed, strict=True):
        if not override.is_sweep_override():
            axes.append([text])
        elif override.is_discrete_sweep():
            key = override.get_key_element()
            axes.append([f"{key}={value}" for value in override.sweep_string_iterator()])
        else:
            raise UsageError(f"{text}: a grid needs listed values; for intervals use chordnet sweep")

    is_swept = [override.is_sweep_override() for override in parsed]
    points = []
    for combination in itertools.product(*axes):
        varied = itertools.compress(combination, is_swept)
        points.append(_Point(list(combination), list(varied)))
    return points


def _visible_gpus() -> str:
    every_gpu = ",".join(str(number) for number in range(torch.cuda.device_count()))
    return os.environ.get("CUDA_VISIBLE_DEVICES", every_gpu)


def _launch(overrides: Sequence[str]) -> None:
    """Run the grid. Hydra's launchers are reached only through its command line, so this stands in for one."""
    with (
        own_hydra(),
        mock.patch.object(sys, "argv", ["chordnet", "-m", *for_hydra(overrides)]),
        mock.patch.dict(os.environ, {"HYDRA_FULL_ERROR": "1", _GPUS_VARIABLE: _visible_gpus()}),
    ):
        as_hydra_app = hydra.main(config_path="pkg://chordnet.configs", config_name="config", version_base="1.3")
        as_hydra_app(_train_point)()


def _finished_objective(folder: Path, config: Config) -> float | None:
    """The objective of the run in ``folder``, or None unless that run is finished and has this very config."""
    record = read_record(folder / "run.json")
    metrics = read_record(folder / "metrics.json")
    if not record or not metrics:
        return None

    _, _, full_config = prepare(as_begun(config, record["config"]))
    if differences(record["config"], full_config):
        return None
    return metrics["objective"]


# In each job


def take_own_gpus(number: int, count: int) -> None:
    """Show local job ``number`` its own ``count`` GPUs, through CUDA_VISIBLE_DEVICES. Call it before CUDA starts.

    submitit's local executor shows every job the first GPUs. This deals them out in turn, and does nothing under
    any other launcher.
    """
    gpus = [gpu for gpu in os.environ.get(_GPUS_VARIABLE, "").split(",") if gpu]
    if "SUBMITIT_LOCAL_JOB_ID" not in os.environ or not gpus or not count:
        return

    first = number * count
    own = [gpus[index % len(gpus)] for index in range(first, first + count)]
    os.environ["CUDA_VISIBLE_DEVICES"] = ",".join(dict.fromkeys(own))  # each GPU once


def _train_point(composed: DictConfig) -> None:
    """Train the point that Hydra has composed, and print its error if it fails."""
    hydra_config = HydraConfig.get()
    root = Path(composed.run_dir)
    folder = root / str(hydra_config.job.num)
    take_own_gpus(hydra_config.job.num, hydra_config.launcher.get("gpus_per_node") or 0)

    try:
        config = for_fine_tuning(plain(composed), hydra_config.overrides.task)
        train_in_folder(config | {"run_dir": str(folder)}, resume_dir=root)
    except Exception as error:
        if isinstance(error, ChordnetError):
            print(f"chordnet: {folder}: {error}", file=sys.stderr)
        else:
            traceback.print_exc()

        # A single process goes on to the next point. One rank of several must exit, or the others would wait for it.
        if job_rank().size > 1:
            raise SystemExit(1) from None
