"""Hyperparameter search with Optuna. Trials see validation data alone."""

from __future__ import annotations

import contextlib
import sys
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import filelock
import optuna
import sqlalchemy
from optuna.trial import TrialState

from chordnet.device import choose_device
from chordnet.errors import ChordnetError, UsageError
from chordnet.io.files import write_file
from chordnet.training.config import Config, compose_config
from chordnet.training.datasets import read_corpus
from chordnet.training.distributed import ProcessGroup
from chordnet.training.overrides import key_of, quote_paths
from chordnet.training.preparation import prepare
from chordnet.training.run import train_in_folder
from chordnet.training.run_folder import FORMAT_VERSION, as_begun, differences
from chordnet.training.search.ranking import Ranked, ranking
from chordnet.training.search.space import Space, extremes, values_in

_STAGE_STEPS = {
    "hmm": 0,
    "joint": 1000,
    "rhythm": 1000,
}  # where each stage's epochs begin, in the steps that the pruner compares
_FAILURES_IN_A_ROW = 5  # after so many, the cause is hardly the sampled values


def _as_overrides(values: Mapping[str, Any]) -> list[str]:
    return [f"{key}={value}" for key, value in values.items()]


@dataclass(frozen=True)
class Sweep:
    """``overrides`` have their paths quoted. Any number of processes may ``work`` on one sweep.

    A worker holds a file lock for its trial. A trial that is running with its lock free has lost its worker,
    and the next one resumes it from its checkpoint.
    """

    folder: Path
    overrides: list[str]
    space: Space
    trials: int
    storage: str | None = None
    name: str = "chordnet"

    def _config(self, values: Mapping[str, Any], folder: Path) -> Config:
        fixed = [*quote_paths([f"run_dir={folder}"]), "trainer.test=false", "trainer.report=false"]
        searched = [x for x in self.overrides if key_of(x) not in values]
        return compose_config([*searched, *_as_overrides(values), *fixed])

    def _study(self, seed: int | None = None) -> optuna.Study:
        optuna.logging.set_verbosity(optuna.logging.WARNING)
        default = sqlalchemy.URL.create("sqlite", database=str(self.folder.resolve() / "study.db")).render_as_string()
        try:
            return optuna.create_study(
                storage=self.storage or default,
                study_name=self.name,
                direction="maximize",
                load_if_exists=True,
                sampler=optuna.samplers.TPESampler(n_startup_trials=5, constant_liar=True, seed=seed),
                pruner=optuna.pruners.MedianPruner(n_startup_trials=3, n_warmup_steps=_STAGE_STEPS["joint"] + 2),
            )
        except (sqlalchemy.exc.SQLAlchemyError, ImportError) as error:
            raise UsageError(f"cannot open the study's storage: {str(error).splitlines()[0]}") from None

    def begin(self) -> None:
        """Check the device, the space and the study, and compute the features that the trials share."""
        settings = prepare(self._config({}, self.folder))[0]
        choose_device(settings.device)
        for key, entry in self.space.items():
            for value in extremes(entry):
                prepare(self._config({key: value}, self.folder))
        self.folder.mkdir(parents=True, exist_ok=True)
        with filelock.FileLock(self.folder / ".lock"):
            study = self._study()
            settings, model, config = prepare(self._config_in(study, {}, self.folder))
            described = config | {"space": {key: repr(entry) for key, entry in self.space.items()}}
            known = study.user_attrs.get("config")
            if known is None:
                study.set_user_attr("format_version", FORMAT_VERSION)
                study.set_user_attr("config", described)
                # The defaults go first, so that the table shows what the search gained.
                study.enqueue_trial(values_in(self.space, config))
            elif changed := differences(known, described) or ", ".join(self.space.keys() - known["space"].keys()):
                raise UsageError(
                    f"this study was begun with other settings: {changed}. Choose another run_dir or --study"
                )
        read_corpus(settings.data, model, ProcessGroup())

    def _config_in(self, study: optuna.Study, values: Mapping[str, Any], folder: Path) -> Config:
        config, known = self._config(values, folder), study.user_attrs.get("config")
        return as_begun(config, known) if known else config

    def _trial_folder(self, number: int) -> Path:
        return self.folder / "trials" / str(number)

    def _lock(self, number: int) -> filelock.BaseFileLock:
        return filelock.FileLock(self.folder / "trials" / f".{number}.lock")

    def _orphan(self, study: optuna.Study, held: contextlib.ExitStack) -> optuna.Trial | None:
        """A running trial that has lost its worker. Its lock goes into ``held``."""
        for trial in study.get_trials(states=[TrialState.RUNNING]):
            # Without its folder, the trial belongs to a worker on a machine with another disk.
            if not self._trial_folder(trial.number).exists():
                continue
            with contextlib.suppress(filelock.Timeout), contextlib.ExitStack() as attempt:
                attempt.enter_context(self._lock(trial.number).acquire(blocking=False))
                # The lock is also free if its worker has finished it since the listing.
                if study.trials[trial.number].state == TrialState.RUNNING:
                    held.enter_context(attempt.pop_all())
                    return optuna.Trial(study, trial._trial_id)
        return None

    @contextlib.contextmanager
    def _claim(self, seed: int) -> Iterator[optuna.Trial | None]:
        with contextlib.ExitStack() as held:
            with filelock.FileLock(self.folder / ".lock"):
                begun = [t.state for t in self._study().trials if t.state != TrialState.WAITING]
                study = self._study((seed + len(begun)) % 2**32)
                trial = self._orphan(study, held)
                if trial is None and len(begun) - begun.count(TrialState.FAIL) < self.trials:
                    trial = study.ask(self.space)
                    self._trial_folder(trial.number).mkdir(parents=True, exist_ok=True)
                    held.enter_context(self._lock(trial.number))
            yield trial

    def _run(self, trial: optuna.Trial) -> bool:
        """False if the trial failed."""

        def report(record: dict[str, Any]) -> None:
            if record["stage"] in _STAGE_STEPS and not config["data"]["folds"]:
                trial.report(record["merit"], _STAGE_STEPS[record["stage"]] + record["epoch"])
                if trial.should_prune():
                    raise optuna.TrialPruned

        print(f"trial {trial.number}: {' '.join(_as_overrides(trial.params))}", file=sys.stderr)
        try:
            config = self._config_in(trial.study, trial.params, self._trial_folder(trial.number))
            _, metrics = train_in_folder(config, [report], resume_dir=self.folder, alone=True)
        except optuna.TrialPruned:
            trial.study.tell(trial, state=TrialState.PRUNED)
        except Exception as error:  # such as a GPU out of memory; the study goes on
            print(f"chordnet: trial {trial.number} failed: {error}", file=sys.stderr)
            trial.study.tell(trial, state=TrialState.FAIL)
            return False
        else:
            trial.study.tell(trial, metrics["objective"])
        return True

    def work(self) -> None:
        """Run trials until as many as were asked for are finished, pruned or running. Failed ones do not count."""
        seed, failures = self._config({}, self.folder)["seed"], 0
        while failures < _FAILURES_IN_A_ROW:
            with self._claim(seed) as trial:
                if trial is None:
                    return
                failures = 0 if self._run(trial) else failures + 1
        with contextlib.suppress(ChordnetError):
            self.finish()
        raise ChordnetError(f"{failures} trials in a row failed. Mend the cause, and the same command goes on")

    def _ranked(self, trial: optuna.trial.FrozenTrial) -> Ranked:
        folder, settings = str(self._trial_folder(trial.number)), " ".join(_as_overrides(trial.params))
        if trial.state == TrialState.COMPLETE:
            return Ranked(trial.value, folder, settings)
        return Ranked(None, folder, f"{settings} ({trial.state.name.lower()})")

    def finish(self) -> Sequence[Ranked]:
        """Leave the ranking, and the best trial's config and model, in the sweep's folder."""
        runs = [self._ranked(trial) for trial in self._study().trials if trial.state != TrialState.WAITING]
        write_file(self.folder / "ranking.txt", ranking(runs))
        finished = [run for run in runs if run.score is not None]
        if not finished:
            raise ChordnetError("no trial finished; their errors are above")
        best = max(finished, key=lambda run: run.score or 0)
        write_file(self.folder / "best.txt", best.settings + "\n")
        for name in ("config.yaml", "model.safetensors", "metrics.json"):
            if (source := Path(best.folder) / name).exists():
                write_file(self.folder / name, source.read_bytes())
        return runs
