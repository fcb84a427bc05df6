"""Train a model, or resume a run. Settings are Hydra overrides.

chordnet train
chordnet train data=folder data.root=my_songs run_dir=runs/mine
chordnet train data=folder data.root=my_songs init_from=bundled
chordnet train --from runs/mine seed=1 run_dir=runs/again
chordnet train -m joint.learning_rate=0.003,0.01 seed=0,1
"""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import Any

import chordnet
from chordnet.cli import shell
from chordnet.cli.common import add_config_dir, keep_freed_memory, table
from chordnet.ranks import job_rank

# A run shows those that it has.
_CHORD_COLUMNS = ("root", "majmin", "sevenths", "mirex", "sheet_fit")
_COLUMNS = (*_CHORD_COLUMNS, "beat_f", "downbeat_f", "local_tonic", "boundary_f", "pairwise_f")
_MODEL_FLAGS = {"chord": "--model", "rhythm": "--rhythm-model", "form": "--form-model"}
_WHY_SCORES_DIFFER = """\
A stage keeps its best epoch, and may then tune the emission scale on the validation songs.
So its row can differ from that epoch's line. Only the test songs played no part in any choice."""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the arguments of ``chordnet train``."""
    parser.add_argument("overrides", nargs="*", metavar="KEY=VALUE", help="such as experiment=hybrid or seed=1")
    parser.add_argument(
        "--from",
        dest="source",
        metavar="RUN",
        help="take the settings of a run, a config file or a sweep's winner",
    )
    parser.add_argument("-m", "--multirun", action="store_true", help="train every combination of a,b,c values")
    parser.add_argument("--show", action="store_true", help="print the whole config and stop")
    add_config_dir(parser)


def _show_config(overrides: list[str]) -> None:
    import yaml

    from chordnet.training.config import compose_config
    from chordnet.training.overrides import quote_paths
    from chordnet.training.preparation import prepare

    _settings, _model, full_config = prepare(compose_config(quote_paths(overrides)))
    print(yaml.safe_dump(full_config, sort_keys=False, allow_unicode=True), end="")


def _score_rows(metrics: dict[str, Any]) -> dict[str, dict[str, float]]:
    """The rows of a run's summary. Only a run that began from a trained model has scores from before."""
    before = metrics.get("before")
    rows = {}
    if before:
        rows["valid, before"] = before["valid"]
    for stage, scores in metrics["stages"].items():
        if stage != "pretrain":
            rows[f"valid, after {stage}"] = scores
    for number, fold in zip(metrics.get("fold_numbers", []), metrics.get("folds", []), strict=True):
        rows[f"test, fold {number}"] = fold["test"]
    if not rows:
        rows["valid"] = metrics["valid"]

    if metrics["test"] and before:
        rows["test, before"] = before["test"]
        rows["test, after"] = metrics["test"]
    elif metrics["test"]:
        rows["test"] = metrics["test"]
    return rows


def _chart_flags(run: chordnet.Run, folder: Path) -> list[str]:
    """The flags that make a chart with the rhythm or form model in ``folder``, and with those it listens through."""
    from chordnet.model.named import companions_of, find_model

    companions = companions_of(find_model(run.models["chord"]))
    defaults = {"chord": "bundled", "rhythm": companions, "form": companions}

    flags = ["--format", "chart"]
    for kind, model in run.models.items():
        if model != defaults[kind]:
            flags += [_MODEL_FLAGS[kind], str(folder if model == run.path else model)]
    return flags


def _summarise(run: chordnet.Run) -> None:
    """Print a finished run's scores, and say what to do with it."""
    metrics = run.metrics
    is_chord_model = list(run.models) == ["chord"]
    rows = _score_rows(metrics)
    columns = [column for column in _COLUMNS if any(column in scores for scores in rows.values())]
    print(table(rows, columns, "percent"))
    if is_chord_model and metrics["stages"].keys() - {"pretrain"}:
        print(f"\n{_WHY_SCORES_DIFFER}")

    folder = run.path
    if folder.is_relative_to(Path.cwd()):
        folder = folder.relative_to(Path.cwd())
    if (folder / "report.html").exists():
        print(f"\nReport: {folder / 'report.html'}")
    if (folder / "model.safetensors").exists():
        flags = ["--model", str(folder)] if is_chord_model else _chart_flags(run, folder)
        print(f"Run the model on a song: {shell.command_line('predict', 'song.mp3', *flags)}")


def _train_grid(overrides: list[str]) -> int:
    """Train every combination, and print their ranking. The exit status is 1 if one of them failed."""
    from chordnet.training.search.grid import run_grid
    from chordnet.training.search.ranking import ranking

    runs = run_grid(overrides)
    if job_rank().rank != 0:
        return 0

    print(ranking(runs), end="")
    return 1 if any(run.score is None for run in runs) else 0


def run(options: argparse.Namespace) -> int:
    """Train one model or a grid of them, or only show the config. Of several processes, rank 0 prints."""
    from chordnet.training.overrides import search_path
    from chordnet.training.rerun import rerun_overrides

    given = options.overrides if options.source is None else rerun_overrides(options.source, options.overrides)
    overrides = [*search_path(options.config_dir), *given]
    if options.show:
        _show_config(overrides)
        return 0

    keep_freed_memory()
    if options.multirun:
        return _train_grid(overrides)

    finished = chordnet.train(*overrides)
    if job_rank().rank == 0:
        _summarise(finished)
    return 0
