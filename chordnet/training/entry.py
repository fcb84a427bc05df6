"""Training from Python. The command calls this."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

from chordnet.errors import UsageError
from chordnet.inference.recognizer import Recognizer, load_recognizer
from chordnet.training.callbacks.base import Callback
from chordnet.training.config import compose_config
from chordnet.training.kinds import FORM, RHYTHM
from chordnet.training.loop import Listener
from chordnet.training.overrides import quote_paths, search_path
from chordnet.training.preparation import run_settings
from chordnet.training.rerun import rerun_overrides
from chordnet.training.run import train_in_folder
from chordnet.training.run_folder import as_resumed
from chordnet.training.settings import Upstream


@dataclass(frozen=True)
class Run:
    """A finished run.

    Attributes:
        path: Its folder.
        metrics: The content of its metrics.json: ``valid`` and ``test`` with each score from 0 to 1, ``stages``
            with the validation after each stage, and the ``objective`` that sweeps rank by.
        device: The run's ``device`` setting, which ``recognizer`` is loaded with.
        upstream: For a rhythm or form model, the models that it listens through.
    """

    path: Path
    metrics: dict[str, Any] = field(repr=False)
    device: str = field(default="auto", repr=False)
    upstream: Upstream = field(default_factory=Upstream, repr=False)

    @property
    def models(self) -> dict[str, Path | str]:
        """The file, folder or name of each model that ``recognizer`` loads, by its kind."""
        stages = self.metrics["stages"]
        if FORM.stage in stages:
            return {"chord": self.upstream.chord_model, "rhythm": self.upstream.rhythm_model, "form": self.path}
        if RHYTHM.stage in stages:
            return {"chord": self.upstream.chord_model, "rhythm": self.path}
        return {"chord": self.path}

    @cached_property
    def recognizer(self) -> Recognizer:
        """The trained model, ready to predict. A rhythm or form model comes with those that it listens through."""
        if "folds" in self.metrics:
            first_fold = self.path / f"fold{self.metrics['fold_numbers'][0]}"
            raise UsageError(f"cross-validation leaves a model for each fold; load one, such as {first_fold}")

        models = self.models
        return load_recognizer(models["chord"], self.device, rhythm=models.get("rhythm"), form=models.get("form"))


def train(
    *overrides: str,
    config_dir: str | os.PathLike[str] | None = None,
    listeners: Sequence[Listener] = (),
    callbacks: Sequence[Callback] = (),
    from_run: str | os.PathLike[str] | None = None,
) -> Run:
    """Train a model, or resume the run in ``run_dir``, as ``chordnet train`` does. Progress goes to standard error.

    Args:
        overrides: The command's, such as ``"data.root=my_songs"`` and ``"seed=1"``.
        config_dir: A folder of your own configs, laid out like chordnet's: ``experiment/NAME.yaml`` and so on.
        listeners: Each is called with the record of every validation: ``stage``, ``epoch``, ``train_loss``,
            ``valid`` and ``merit``.
        callbacks: Instances of ``Callback``. They are called after those that ``trainer.callbacks`` names.
        from_run: A run, a config file or a sweep, whose settings are taken before ``overrides``, as by ``--from``.

    Raises:
        UsageError: For a wrong setting, before any work.

    Examples:
        >>> import chordnet
        >>> run = chordnet.train("experiment=gaussian_hmm", "data.clips=12", "data.seconds=6", "run_dir=first")
        >>> run.path.name, sorted(run.metrics["stages"]), len(run.recognizer.model.vocabulary)
        ('first', ['hmm'], 25)
    """
    settings = quote_paths(overrides) if from_run is None else quote_paths(rerun_overrides(from_run, overrides))
    config = compose_config([*search_path(config_dir), *settings])
    config = as_resumed(config)  # which may listen through the models of an earlier release

    path, metrics = train_in_folder(config, listeners, callbacks=callbacks)
    return Run(path.absolute(), metrics, config["device"], run_settings(config).upstream)
