"""Sweeping from Python. The command calls this."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

from chordnet.errors import UsageError, import_extra, within
from chordnet.ranks import job_rank
from chordnet.training.callbacks.base import Callback
from chordnet.training.callbacks.dispatch import require_callbacks
from chordnet.training.config import compose_config
from chordnet.training.entry import Run
from chordnet.training.overrides import key_of, quote_paths, search_path
from chordnet.training.run_folder import read_record
from chordnet.training.search.gain import Gain
from chordnet.training.search.results import Trial

if TYPE_CHECKING:
    from optuna.pruners import BasePruner
    from optuna.samplers import BaseSampler


@dataclass(frozen=True, kw_only=True)
class SweepResult(Run):
    """A sweep's best trial, as a ``Run`` whose ``path`` is the sweep's folder, and what else the sweep found.

    Attributes:
        best: The best trial, with its ``number``, its ``settings``, and the ``values`` of its objectives.
        trials: Every trial, in the order of their numbers.
        front: With several objectives, the trials on the Pareto front, from the highest score down.
        gains: The best trial's gains over the defaults, as shares with ``mean``, ``low`` and ``high``. ``search`` is
            on the songs and seeds that chose it, and so is likely too high. ``confirm`` adds ``fresh_seeds`` and
            ``test``. There are none if the defaults won.
    """

    best: Trial
    trials: Sequence[Trial] = field(repr=False)
    front: Sequence[Trial] = field(repr=False)
    gains: Mapping[str, Gain] = field(repr=False)


def _require_importable(callbacks: Sequence[Callback]) -> None:
    for kind in map(type, callbacks):
        if kind.__module__ == "__main__" or "<locals>" in kind.__qualname__:
            raise UsageError(f"other workers cannot import the callback {kind.__name__}; put it in a module of its own")


def sweep(
    *overrides: str,
    space: str | os.PathLike[str] | Mapping[str, Any] = "hybrid",
    trials: int = 20,
    workers: int = 1,
    storage: str | None = None,
    study: str = "chordnet",
    config_dir: str | os.PathLike[str] | None = None,
    seeds: int = 1,
    confirm: int = 0,
    objectives: str | Sequence[str] = "monitor",
    sampler: str | BaseSampler = "tpe",
    pruner: str | BasePruner | None = None,
    callbacks: Sequence[Callback] = (),
) -> SweepResult:
    """Search hyperparameters with Optuna, or resume a search, as ``chordnet sweep`` does.

    Args:
        overrides: As for ``train``. ``run_dir`` is the sweep's folder.
        space: For each config key, a list of choices, or a dict of ``low``, ``high`` and perhaps ``log``, or a dict
            with a further space under each choice. Or a YAML file of the same, or the name of a built-in one.
        trials: How many the whole study finishes or prunes.
        workers: Processes, which share the cores and GPUs. The added ones know only the parts of installed
            packages, and not those that the calling script registers.
        storage: ``sqlite`` or ``journal`` for a file in ``run_dir``, or an Optuna storage URL. A journal is safe on a
            shared file system. It is the default in a Slurm or torchrun job, and SQLite is elsewhere.
        study: The study's name in the storage.
        config_dir: As for ``train``.
        seeds: How many seeds each trial is trained from. It is ranked by their mean.
        confirm: How many fresh seeds the winner and the defaults are trained from at the end. Those runs score the
            test songs.
        objectives: What the trials are judged by, as a list or with commas between them: ``monitor`` for the mean of
            ``trainer.monitor``, any metric such as ``seg``, ``size`` or ``speed``. The first must be a score.
        sampler: ``tpe``, ``random``, ``qmc``, ``gp``, ``nsga2``, or one of Optuna's samplers.
        pruner: ``median``, ``hyperband``, ``halving``, ``none``, or one of Optuna's pruners, whose steps are epochs.
            The default is ``median`` for one objective and ``none`` for several.
        callbacks: As for ``train``. They serve each trial in turn. With several workers, their classes must be in
            modules that the other processes can import.

    Returns:
        The best trial. Its ``path`` is the sweep's folder, which has its model, ``ranking.txt`` and ``report.html``.
    """
    import_extra("optuna", "sweep")
    from chordnet.training.search.space import read_space
    from chordnet.training.search.sweep import Sweep
    from chordnet.training.search.workers import work_together

    within("trials", trials, 1, whole=True)
    within("workers", workers, 1, whole=True)
    within("seeds", seeds, 1, whole=True)
    within("confirm", confirm, 0, whole=True)
    require_callbacks(callbacks)
    if workers > 1:
        _require_importable(callbacks)
    if isinstance(objectives, str):
        objectives = [name.strip() for name in objectives.split(",")]

    quoted = [*search_path(config_dir), *quote_paths(overrides)]
    if job_rank().size > 1 and "run_dir" not in map(key_of, quoted):
        raise UsageError("the tasks of a job find their sweep by its folder; give run_dir=...")

    config = compose_config(quoted)
    search = Sweep(
        Path(config["run_dir"]),
        quoted,
        read_space(space),
        trials,
        storage,
        study,
        seeds=seeds,
        objectives=tuple(objectives),
        sampler=sampler,
        pruner=pruner,
        confirm=confirm,
        callbacks=callbacks,
    )

    search.begin()
    work_together(search, workers, config["device"])
    results = search.conclude()

    return SweepResult(
        search.folder.absolute(),
        read_record(search.folder / "metrics.json") or {},
        config["device"],
        best=results.best_first[0],
        trials=results.trials,
        front=[trial for trial in results.best_first if trial.number in results.front],
        gains=results.gains,
    )
