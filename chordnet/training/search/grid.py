"""Grids (``train -m``), through Hydra's launchers."""

from __future__ import annotations

import os
import sys
import traceback
from collections.abc import Sequence
from pathlib import Path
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
from chordnet.training.search.ranking import Ranked, ranking

_GPUS = "CHORDNET_GRID_GPUS"  # hands the launching process's GPUs on to local jobs


def _visible_gpus() -> str:
    return os.environ.get("CUDA_VISIBLE_DEVICES", ",".join(map(str, range(torch.cuda.device_count()))))


def take_own_gpus(number: int, count: int) -> None:
    """submitit's local executor shows every job the first GPUs. This deals them out, before CUDA starts."""
    gpus = [gpu for gpu in os.environ.get(_GPUS, "").split(",") if gpu]
    if "SUBMITIT_LOCAL_JOB_ID" in os.environ and gpus and count:
        own = dict.fromkeys(gpus[(number * count + index) % len(gpus)] for index in range(count))
        os.environ["CUDA_VISIBLE_DEVICES"] = ",".join(own)


def _job(config: DictConfig) -> None:
    launch = HydraConfig.get()
    root = Path(config.run_dir)
    folder = root / str(launch.job.num)
    take_own_gpus(launch.job.num, launch.launcher.get("gpus_per_node") or 0)
    try:
        train_in_folder(
            for_fine_tuning(plain(config), launch.overrides.task) | {"run_dir": str(folder)}, resume_dir=root
        )
    except Exception as error:
        if isinstance(error, ChordnetError):
            print(f"chordnet: {folder}: {error}", file=sys.stderr)
        else:
            traceback.print_exc()
        # Alone, the other points go on. Hydra would have a rank go on too, while the others wait for it.
        if job_rank().size > 1:
            raise SystemExit(1) from None


def _points(overrides: Sequence[str]) -> tuple[list[list[str]], list[int]]:
    """Every combination in Hydra's order, and the positions of the overrides that vary."""
    try:
        parsed = OverridesParser.create().parse_overrides(list(overrides))
    except HydraException as error:
        raise UsageError(f"cannot read the overrides: {str(error).splitlines()[0]}") from None
    points: list[list[str]] = [[]]
    for text, override in zip(overrides, parsed, strict=True):
        options = [text]
        if override.is_sweep_override():
            if not override.is_discrete_sweep():
                raise UsageError(f"{text}: a grid needs listed values; for intervals use chordnet sweep")
            options = [f"{override.get_key_element()}={value}" for value in override.sweep_string_iterator()]
        points = [[*point, option] for point in points for option in options]
    return points, [index for index, override in enumerate(parsed) if override.is_sweep_override()]


def _launch(overrides: Sequence[str]) -> None:
    """Hydra's launchers are reached only through its command line."""
    with (
        own_hydra(),
        mock.patch.object(sys, "argv", ["chordnet", "-m", *for_hydra(overrides)]),
        mock.patch.dict(os.environ, {"HYDRA_FULL_ERROR": "1", _GPUS: _visible_gpus()}),
    ):
        hydra.main("pkg://chordnet.configs", "config", "1.3")(_job)()


def _objective(folder: Path, config: Config) -> float | None:
    """None unless the folder holds this very point, finished."""
    record, metrics = read_record(folder / "run.json"), read_record(folder / "metrics.json")
    if not record or not metrics or differences(record["config"], prepare(as_begun(config, record["config"]))[2]):
        return None
    return metrics["objective"]


def run_grid(overrides: Sequence[str]) -> list[Ranked]:
    """Check every point, then train each in ``run_dir/N``. Finished ones are not trained again."""
    overrides = quote_paths(overrides, multirun=True)
    points, varied = _points(overrides)
    configs = [compose_config(point) for point in points]
    for config in configs:
        prepare(config)
        if not any(key_of(override) == "hydra/launcher" for override in overrides):  # else it runs elsewhere
            choose_device(config["device"])
    root, failure = Path(configs[0]["run_dir"]), None
    try:
        _launch([*overrides, *quote_paths([f"run_dir={root}"])])
    except Exception as error:  # a launcher is a plug-in, and can fail in any way
        failure = ChordnetError(f"the launcher failed: {type(error).__name__}: {str(error)[:500]}")
    runs = [
        Ranked(_objective(root / str(number), config), str(root / str(number)), " ".join(point[i] for i in varied))
        for number, (point, config) in enumerate(zip(points, configs, strict=True))
    ]
    if failure and all(run.score is None for run in runs):
        raise failure
    if failure:
        print(f"chordnet: {failure}", file=sys.stderr)
    if job_rank().rank == 0:
        write_file(root / "ranking.txt", ranking(runs))
    return runs
