"""Grids (``train -m``) through Hydra's launchers, and the table that ranks runs."""

from __future__ import annotations

import json
import os
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException
from omegaconf import DictConfig

from chordnet.errors import ChordnetError, UsageError
from chordnet.io.files import write_file
from chordnet.training.config import compose_config, for_fine_tuning, plain, prepare, quote_paths
from chordnet.training.loop import Interrupted
from chordnet.training.run import train
from chordnet.training.run_folder import differences, read_record


class Ranked(NamedTuple):
    """``score`` is on validation data; None for a run that did not finish."""

    score: float | None
    folder: str
    settings: str


def ranking(runs: Sequence[Ranked]) -> str:
    ordered = sorted(runs, key=lambda run: -1 if run.score is None else run.score, reverse=True)
    rows = [
        f"{rank:>4}  {'-' if run.score is None else f'{run.score:.4f}':>6}  {run.folder}  {run.settings}"
        for rank, run in enumerate(ordered, 1)
    ]
    return "\n".join(["rank   valid  run and settings", *rows, ""])


def _job(config: DictConfig) -> None:
    folder = Path(config.run_dir) / str(HydraConfig.get().job.num)
    try:
        train(for_fine_tuning(plain(config), HydraConfig.get().overrides.task) | {"run_dir": str(folder)})
    except Interrupted:
        raise
    except ChordnetError as error:  # the other runs go on
        print(f"chordnet: {folder}: {error}", file=sys.stderr)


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
        mock.patch.object(sys, "argv", ["chordnet", "-m", *overrides]),
        mock.patch.dict(os.environ, HYDRA_FULL_ERROR="1"),
    ):
        try:
            hydra.main("pkg://chordnet.configs", "config", "1.3")(_job)()
        except ChordnetError:
            raise
        except Exception as error:  # a launcher is a plug-in, and can fail in any way
            raise ChordnetError(f"the launcher failed: {type(error).__name__}: {str(error)[:500]}") from error


def run_grid(overrides: Sequence[str]) -> list[Ranked]:
    """Check every point, then train each in ``run_dir/N``. Finished ones are not trained again."""
    overrides = quote_paths(overrides, multirun=True)
    points, varied = _points(overrides)
    configs = [prepare(compose_config(point))[2] for point in points]
    root = Path(configs[0]["run_dir"])
    _launch([*overrides, *quote_paths([f"run_dir={root}"])])
    runs = []
    for number, (point, config) in enumerate(zip(points, configs, strict=True)):
        folder = root / str(number)
        record = read_record(folder / "run.json")
        finished = record and not differences(record["config"], config) and (folder / "metrics.json").exists()
        score = json.loads((folder / "metrics.json").read_text())["objective"] if finished else None
        runs.append(Ranked(score, str(folder), " ".join(point[index] for index in varied)))
    write_file(root / "ranking.txt", ranking(runs))
    return runs
