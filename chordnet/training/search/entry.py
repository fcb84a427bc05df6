"""Sweeping from Python. The command calls this."""

from __future__ import annotations

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from chordnet.errors import import_extra, within
from chordnet.training.config import compose_config
from chordnet.training.entry import Run
from chordnet.training.overrides import quote_paths, search_path
from chordnet.training.run_folder import read_record


def sweep(
    *overrides: str,
    space: str | os.PathLike[str] | Mapping[str, Any] = "hybrid",
    trials: int = 20,
    workers: int = 1,
    storage: str | None = None,
    study: str = "chordnet",
    config_dir: str | os.PathLike[str] | None = None,
) -> Run:
    """Search hyperparameters with Optuna, or resume a search, as ``chordnet sweep`` does.

    Args:
        overrides: As for ``train``. ``run_dir`` is the sweep's folder.
        space: For each config key, a list of choices or a dict of ``low``, ``high`` and perhaps ``log``. Or a YAML
            file of the same, or the name of a built-in one.
        trials: How many the whole study finishes or prunes.
        workers: Processes, which share the cores and GPUs. The added ones know only the parts of installed
            packages, and not those that the calling script registers.
        storage: An Optuna storage URL. By default, SQLite in ``run_dir``.
        study: The study's name in the storage.
        config_dir: As for ``train``.

    Returns:
        The best trial. Its ``path`` is the sweep's folder, which has its model, and the table ``ranking.txt``.
    """
    import_extra("optuna", "sweep")
    from chordnet.training.search.space import read_space
    from chordnet.training.search.sweep import Sweep
    from chordnet.training.search.workers import work_together

    within("trials", trials, 1, whole=True)
    within("workers", workers, 1, whole=True)

    quoted = [*search_path(config_dir), *quote_paths(overrides)]
    config = compose_config(quoted)
    search = Sweep(Path(config["run_dir"]), quoted, read_space(space), trials, storage, study)

    search.begin()
    work_together(search, workers, config["device"])
    search.finish()

    best_metrics = read_record(search.folder / "metrics.json") or {}
    return Run(search.folder.absolute(), best_metrics, config["device"])
