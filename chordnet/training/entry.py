"""Training and sweeping from Python. The commands call these."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

from chordnet.errors import UsageError, import_extra, within
from chordnet.inference.recognizer import Recognizer, load_recognizer
from chordnet.training.config import compose_config
from chordnet.training.loop import Listener
from chordnet.training.overrides import quote_paths, search_path
from chordnet.training.run import train_in_folder
from chordnet.training.run_folder import read_record


@dataclass(frozen=True)
class Run:
    """A finished run.

    Attributes:
        path: Its folder.
        metrics: The content of its metrics.json: ``valid`` and ``test`` with each score from 0 to 1, ``stages``
            with the validation after each stage, and the ``objective`` that sweeps rank by.
        device: The run's ``device`` setting, which ``recognizer`` is loaded with.
    """

    path: Path
    metrics: dict[str, Any] = field(repr=False)
    device: str = field(default="auto", repr=False)

    @cached_property
    def recognizer(self) -> Recognizer:
        """The trained model, ready to predict. A rhythm model comes with the bundled chord model."""
        if "folds" in self.metrics:
            raise UsageError(f"cross-validation leaves a model for each fold; load one, such as {self.path / 'fold0'}")
        if "rhythm" in self.metrics["stages"]:
            return load_recognizer(None, self.device, rhythm=self.path)
        return load_recognizer(self.path, self.device)


def train(*overrides: str, config_dir: str | os.PathLike[str] | None = None, listeners: Sequence[Listener] = ()) -> Run:
    """Train a model, or resume the run in ``run_dir``, as ``chordnet train`` does. Progress goes to standard error.

    Args:
        overrides: The command's, such as ``"data.root=my_songs"`` and ``"seed=1"``.
        config_dir: A folder of your own configs, laid out like chordnet's: ``experiment/NAME.yaml`` and so on.
        listeners: Each is called with the record of every validation: ``stage``, ``epoch``, ``train_loss``,
            ``valid`` and ``merit``.

    Raises:
        UsageError: For a wrong setting, before any work.

    Examples:
        >>> import chordnet
        >>> run = chordnet.train("experiment=gaussian_hmm", "data.clips=12", "data.seconds=6", "run_dir=first")
        >>> run.path.name, sorted(run.metrics["stages"]), len(run.recognizer.model.vocabulary)
        ('first', ['hmm'], 25)
    """
    config = compose_config([*search_path(config_dir), *quote_paths(overrides)])
    path, metrics = train_in_folder(config, listeners)
    return Run(path.absolute(), metrics, config["device"])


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
