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
from chordnet.training.loop import Listener
from chordnet.training.overrides import key_of, quote_paths
from chordnet.training.preparation import prepare
from chordnet.training.run import train_in_folder
from chordnet.training.run_folder import FORMAT_VERSION, as_begun, differences
from chordnet.training.search.ranking import Ranked, ranking
from chordnet.training.search.space import Space, extremes, values_in

# The pruner compares trials at numbered steps. A validation's step is its epoch plus its stage's number here.
# Pretraining is not reported: its merit is a loss, and not a score.
_STAGE_STEPS = {"hmm": 0, "joint": 1000, "rhythm": 1000}
_FIRST_PRUNED_STEP = _STAGE_STEPS["joint"] + 2  # a trial gets two epochs of joint or rhythm training
_TRIALS_BEFORE_PRUNING = 3
_RANDOM_TRIALS = 5  # before the sampler begins to model the results
_SEED_LIMIT = 2**32  # the sampler's seed must be below this
_FAILURES_IN_A_ROW = 5  # after so many, the cause is hardly the sampled values
_BEST_FILES = ("config.yaml", "model.safetensors", "metrics.json")  # copied from the best trial to the sweep's folder


def _as_overrides(values: Mapping[str, Any]) -> list[str]:
    return [f"{key}={value}" for key, value in values.items()]


def _describe(values: Mapping[str, Any]) -> str:
    return " ".join(_as_overrides(values))


def _begun_trials(study: optuna.Study) -> list[optuna.trial.FrozenTrial]:
    """Every trial but those that are only queued."""
    return [trial for trial in study.trials if trial.state != TrialState.WAITING]


def _pruning_listener(trial: optuna.Trial) -> Listener:
    """A listener that reports each validation to the pruner, and ends the run if the trial is to be pruned."""

    def report(record: dict[str, Any]) -> None:
        if record["stage"] not in _STAGE_STEPS:
            return
        trial.report(record["merit"], _STAGE_STEPS[record["stage"]] + record["epoch"])
        if trial.should_prune():
            raise optuna.TrialPruned

    return report


@dataclass(frozen=True)
class Sweep:
    """One search. Call ``begin``, then ``work`` in any number of processes, then ``finish``.

    A worker holds a file lock for its trial. A trial that is running with its lock free has lost its worker,
    and the next one resumes it from its checkpoint.

    Attributes:
        folder: The sweep's ``run_dir``. Trial N is a run in ``trials/N`` below it.
        overrides: Those that all trials share, with their paths quoted. A searched value replaces one of its key.
        space: The distribution of each searched config key.
        trials: How many trials the whole study finishes or prunes.
        storage: An Optuna storage URL, or None for SQLite in ``folder``.
        name: The study's name in the storage.
    """

    folder: Path
    overrides: list[str]
    space: Space
    trials: int
    storage: str | None = None
    name: str = "chordnet"

    def begin(self) -> None:
        """Check the device and the space, create or check the study, and compute the features that trials share."""
        self._check_settings()

        self.folder.mkdir(parents=True, exist_ok=True)
        with self._study_lock():
            study = self._open_study()
            settings, model, full_config = prepare(self._config_in_study(study, {}, self.folder))
            self._record_or_check_config(study, full_config)

        read_corpus(settings.data, model, ProcessGroup())

    def work(self) -> None:
        """Run trials until as many as were asked for are finished, pruned or running. Failed ones do not count."""
        seed = self._config({}, self.folder)["seed"]
        failures = 0
        while failures < _FAILURES_IN_A_ROW:
            with self._claim(seed) as trial:
                if trial is None:
                    return
                succeeded = self._run_trial(trial)
            failures = 0 if succeeded else failures + 1

        with contextlib.suppress(ChordnetError):
            self.finish()  # for the ranking of what there is so far
        raise ChordnetError(f"{failures} trials in a row failed. Mend the cause, and the same command goes on")

    def finish(self) -> Sequence[Ranked]:
        """Leave the ranking, and the best trial's settings, config, model and metrics, in the sweep's folder.

        Returns:
            Each trial's result, in the order of their numbers.

        Raises:
            ChordnetError: If no trial has finished.
        """
        runs = [self._ranked(trial) for trial in _begun_trials(self._open_study())]
        write_file(self.folder / "ranking.txt", ranking(runs))

        finished = [run for run in runs if run.score is not None]
        if not finished:
            raise ChordnetError("no trial finished; their errors are above")

        best = max(finished, key=lambda run: run.score or 0)
        write_file(self.folder / "best.txt", best.settings + "\n")
        for name in _BEST_FILES:
            source = Path(best.folder) / name
            if source.exists():
                write_file(self.folder / name, source.read_bytes())
        return runs

    # Configs

    def _config(self, values: Mapping[str, Any], folder: Path) -> Config:
        """The config of a run in ``folder`` with these values of the searched keys."""
        shared = [override for override in self.overrides if key_of(override) not in values]
        forced = [*quote_paths([f"run_dir={folder}"]), "trainer.test=false", "trainer.report=false"]
        return compose_config([*shared, *_as_overrides(values), *forced])

    def _config_in_study(self, study: optuna.Study, values: Mapping[str, Any], folder: Path) -> Config:
        """As ``_config``, with the defaults of the release that began the study."""
        config = self._config(values, folder)
        recorded = study.user_attrs.get("config")
        return as_begun(config, recorded) if recorded else config

    def _check_settings(self) -> None:
        """Check the shared settings and the extremes of each searched key, so that a mistake uses up no trial."""
        settings, _, _ = prepare(self._config({}, self.folder))
        choose_device(settings.device)

        for key, distribution in self.space.items():
            for value in extremes(distribution):
                prepare(self._config({key: value}, self.folder))

    # The study

    def _open_study(self, seed: int | None = None) -> optuna.Study:
        """Load the study, or create it. ``seed`` is the sampler's."""
        optuna.logging.set_verbosity(optuna.logging.WARNING)
        database = self.folder.resolve() / "study.db"
        default_storage = sqlalchemy.URL.create("sqlite", database=str(database)).render_as_string()

        try:
            return optuna.create_study(
                storage=self.storage or default_storage,
                study_name=self.name,
                direction="maximize",
                load_if_exists=True,
                # The constant liar keeps a worker away from the values that the others are trying.
                sampler=optuna.samplers.TPESampler(n_startup_trials=_RANDOM_TRIALS, constant_liar=True, seed=seed),
                pruner=optuna.pruners.MedianPruner(
                    n_startup_trials=_TRIALS_BEFORE_PRUNING, n_warmup_steps=_FIRST_PRUNED_STEP
                ),
            )
        except (sqlalchemy.exc.SQLAlchemyError, ImportError) as error:
            raise UsageError(f"cannot open the study's storage: {str(error).splitlines()[0]}") from None

    def _record_or_check_config(self, study: optuna.Study, config: Config) -> None:
        """Store the config and the space in a new study. One that has begun must have the same ones."""
        space = {key: repr(distribution) for key, distribution in self.space.items()}
        current = config | {"space": space}
        recorded = study.user_attrs.get("config")

        if recorded is None:
            study.set_user_attr("format_version", FORMAT_VERSION)
            study.set_user_attr("config", current)
            # The defaults go first, so that the table shows what the search gained.
            study.enqueue_trial(values_in(self.space, config))
            return

        changed = differences(recorded, current)
        if not changed:
            newly_searched = self.space.keys() - recorded["space"].keys()
            changed = ", ".join(newly_searched)
        if changed:
            raise UsageError(f"this study was begun with other settings: {changed}. Choose another run_dir or --study")

    def _study_lock(self) -> filelock.BaseFileLock:
        """The lock under which one worker at a time sets up the study or claims a trial."""
        return filelock.FileLock(self.folder / ".lock")

    # Trials

    def _trial_folder(self, number: int) -> Path:
        return self.folder / "trials" / str(number)

    def _trial_lock(self, number: int) -> filelock.BaseFileLock:
        return filelock.FileLock(self.folder / "trials" / f".{number}.lock")

    @contextlib.contextmanager
    def _claim(self, seed: int) -> Iterator[optuna.Trial | None]:
        """Yield an orphaned trial or else a new one, and hold its lock meanwhile. Yield None if there are enough."""
        with contextlib.ExitStack() as held:
            with self._study_lock():
                begun = _begun_trials(self._open_study())
                counted = [trial for trial in begun if trial.state != TrialState.FAIL]
                # The sampler is made anew for each trial. With one seed for all, it would repeat its draws.
                study = self._open_study((seed + len(begun)) % _SEED_LIMIT)

                trial = self._adopt_orphan(study, held)
                if trial is None and len(counted) < self.trials:
                    trial = study.ask(self.space)
                    self._trial_folder(trial.number).mkdir(parents=True, exist_ok=True)
                    held.enter_context(self._trial_lock(trial.number))
            yield trial

    def _adopt_orphan(self, study: optuna.Study, held: contextlib.ExitStack) -> optuna.Trial | None:
        """Return a running trial that has lost its worker, if there is one, and put its lock into ``held``."""
        for trial in study.get_trials(states=[TrialState.RUNNING]):
            # Without its folder, the trial belongs to a worker on a machine with another disk.
            if not self._trial_folder(trial.number).exists():
                continue

            with contextlib.suppress(filelock.Timeout), contextlib.ExitStack() as attempt:
                attempt.enter_context(self._trial_lock(trial.number).acquire(blocking=False))
                # The lock is also free if its worker has finished it since the listing.
                if study.trials[trial.number].state == TrialState.RUNNING:
                    held.enter_context(attempt.pop_all())
                    return optuna.Trial(study, trial._trial_id)
        return None

    def _run_trial(self, trial: optuna.Trial) -> bool:
        """Train a trial and tell the study how it ended. Return False if it failed, which a pruned one did not."""
        print(f"trial {trial.number}: {_describe(trial.params)}", file=sys.stderr)
        try:
            config = self._config_in_study(trial.study, trial.params, self._trial_folder(trial.number))
            # Under cross-validation every fold would report the same steps, so such a trial is not pruned.
            listeners = [] if config["data"]["folds"] else [_pruning_listener(trial)]
            _, metrics = train_in_folder(config, listeners, resume_dir=self.folder, alone=True)
        except optuna.TrialPruned:
            trial.study.tell(trial, state=TrialState.PRUNED)
            return True
        except Exception as error:  # such as a GPU out of memory; the study goes on
            print(f"chordnet: trial {trial.number} failed: {error}", file=sys.stderr)
            trial.study.tell(trial, state=TrialState.FAIL)
            return False

        trial.study.tell(trial, metrics["objective"])
        return True

    def _ranked(self, trial: optuna.trial.FrozenTrial) -> Ranked:
        folder = str(self._trial_folder(trial.number))
        settings = _describe(trial.params)
        if trial.state == TrialState.COMPLETE:
            return Ranked(trial.value, folder, settings)
        return Ranked(None, folder, f"{settings} ({trial.state.name.lower()})")
