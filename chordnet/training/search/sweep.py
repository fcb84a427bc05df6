"""Hyperparameter search with Optuna. Trials see validation data alone."""

from __future__ import annotations

import contextlib
import sys
import time
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import optuna
from optuna.pruners import BasePruner
from optuna.samplers import BaseSampler
from optuna.trial import TrialState

from chordnet.device import choose_device
from chordnet.errors import ChordnetError, UsageError, warn
from chordnet.io.files import write_file
from chordnet.training.callbacks.base import Callback
from chordnet.training.config import Config
from chordnet.training.datasets import folds_to_train, read_corpus
from chordnet.training.distributed import ProcessGroup
from chordnet.training.kinds import kind_of
from chordnet.training.loop import Listener
from chordnet.training.preparation import prepare
from chordnet.training.readers import reader_for
from chordnet.training.run import train_in_folder
from chordnet.training.run_folder import as_begun
from chordnet.training.search import study as studies
from chordnet.training.search.follow_up import FollowUp, PlannedRun, runs_in, trial_with_defaults
from chordnet.training.search.lease import Lease
from chordnet.training.search.objectives import (
    MONITOR,
    SIZE,
    SPEED,
    Objective,
    count_weights,
    measure_speed,
    read_objectives,
    score_of,
)
from chordnet.training.search.outputs import write_outputs
from chordnet.training.search.pruning import PruningListener
from chordnet.training.search.ranking import Ranked, ranked_trials, trial_ranking
from chordnet.training.search.results import Results
from chordnet.training.search.saved_runs import SavedRun, is_finished
from chordnet.training.search.space import Space, draw
from chordnet.training.search.storage import StudyStore
from chordnet.training.search.strategies import make_pruner, make_sampler
from chordnet.training.search.trial_configs import TrialConfigs
from chordnet.training.search.winner import require_no_run_in
from chordnet.training.settings import DataSettings, parse

_FAILURES_IN_A_ROW = 5  # after so many, the cause is hardly the sampled values
_REFRESH_SECONDS = 300  # the least time between two reports while the trials go on
_EXHAUSTED = "exhausted"  # the study's note that its sampler has nothing left to try
_POLL_SECONDS = 1.0  # while a worker waits for another


def _describe(settings: Mapping[str, Any]) -> str:
    return " ".join(f"{key}={value}" for key, value in settings.items())


def _describe_error(error: Exception) -> str:
    return str(error) if isinstance(error, ChordnetError) else f"{type(error).__name__}: {error}"


@dataclass(frozen=True)
class Sweep:
    """One search. Call ``begin``, then ``work`` and ``follow_up`` in any number of processes, then ``finish``.

    A worker holds a ``Lease`` on its trial. A trial that is running with its lease free has lost its worker,
    and the next one resumes it from its checkpoint.

    Attributes:
        folder: The sweep's ``run_dir``. Trial N is in ``trials/N`` below it.
        overrides: Those that all trials share, with their paths quoted. A searched value replaces one of its key.
        space: The distribution of each searched config key.
        trials: How many trials the whole study finishes or prunes.
        storage: As for ``StudyStore``.
        name: The study's name in the storage.
        seeds: How many seeds each trial is trained from. They count up from the config's.
        objectives: The names of what the trials are judged by.
        sampler: A name from ``SAMPLERS``, or one of Optuna's.
        pruner: A name from ``PRUNERS``, or one of Optuna's. None means ``median`` for one objective, else ``none``.
        confirm: How many fresh seeds the winner and the defaults are trained from at the end.
        callbacks: They serve each run in turn. Every further worker has copies of its own.
        device: The device of this worker, or None for the config's.
    """

    folder: Path
    overrides: list[str]
    space: Space
    trials: int
    storage: str | None = None
    name: str = "chordnet"
    _: KW_ONLY
    seeds: int = 1
    objectives: Sequence[str] = (MONITOR,)
    sampler: str | BaseSampler = "tpe"
    pruner: str | BasePruner | None = None
    confirm: int = 0
    callbacks: Sequence[Callback] = ()
    device: str | None = None

    def begin(self) -> None:
        """Check the settings and the space, create or check the study, and compute the features that trials share."""
        plan = self._checked_plan()
        require_no_run_in(self.folder)
        for remark in self._configs.remarks:
            print(remark, file=sys.stderr)

        self.folder.mkdir(parents=True, exist_ok=True)
        with self._store.locked():
            study = self._store.create([objective.direction for objective in self._objectives])
            config = self._shared_config
            if not studies.is_new(study):
                config = as_begun(config, studies.recorded_config(study))
            settings, model, full_config = prepare(config)

            if studies.is_new(study):
                self._start_study(study, full_config, plan)
            else:
                self._check_study(study, full_config, plan)

        folds = folds_to_train(settings.data)
        data = replace(settings.data, fold=folds[0]) if folds else settings.data
        group = ProcessGroup()
        read_corpus(data, model, group, reader_for(model, settings.upstream, data.cache_folder, group))

    def work(self) -> None:
        """Run trials until as many as were asked for are finished, pruned or running. Failed ones do not count."""
        failures = 0
        reported_at = time.monotonic()
        while failures < _FAILURES_IN_A_ROW:
            with self._claim() as trial:
                if trial is not None:
                    failures = 0 if self._run_trial(trial) else failures + 1

            if trial is None and not self._wait_for_more_work():
                return
            if trial is not None and time.monotonic() - reported_at > _REFRESH_SECONDS:
                self._write_results()
                reported_at = time.monotonic()

        self._write_results()  # for the ranking of what there is so far
        raise ChordnetError(f"{failures} trials in a row failed. Mend the cause, and the same command goes on")

    def runs_to_follow(self) -> list[PlannedRun]:
        """Return the runs that the winner's gains still need. While a trial is running there is no winner, and none."""
        study = self._store.load()
        results = self._results(study)
        if results.winner is None or self._running_here(study):
            return []
        return self._follow_up_of(results).unfinished()

    def follow_up(self) -> None:
        """Train those of ``runs_to_follow`` that no other worker has. One that fails does not stop the others."""
        for run in self.runs_to_follow():
            lease = Lease(run.folder)
            if not lease.holder_is_gone():
                continue

            with contextlib.ExitStack() as held:
                with self._store.locked():
                    if not self._take(lease, held):
                        continue
                print(f"for the gain over the defaults: {run.folder}", file=sys.stderr)
                try:
                    self._train(run)
                except Exception as error:  # the search is still worth its report, which says what is missing
                    print(f"chordnet: {run.folder} failed: {_describe_error(error)}", file=sys.stderr)

    def conclude(self) -> Results:
        """Leave the ranking, the report and the best trial's files in the sweep's folder, and return the results.

        Raises:
            ChordnetError: If no trial has finished.
        """
        results = self._write_results()
        if results.winner is None:
            raise ChordnetError("no trial finished; their errors are above")
        return results

    def finish(self) -> Sequence[Ranked]:
        """As ``conclude``, but return each trial's row of the ranking, in the order of their numbers."""
        return ranked_trials(self.conclude())

    # Settings

    @cached_property
    def _configs(self) -> TrialConfigs:
        return TrialConfigs(self.overrides, self.space)

    @cached_property
    def _store(self) -> StudyStore:
        return StudyStore(self.folder, self.storage, self.name)

    @cached_property
    def _shared_config(self) -> Config:
        return self._configs.config({}) | {"run_dir": str(self.folder)}

    @cached_property
    def _objectives(self) -> list[Objective]:
        return read_objectives(self.objectives, self._shared_config)

    @property
    def _device(self) -> str:
        return self.device or self._shared_config["device"]

    @property
    def _seeds(self) -> range:
        first = self._shared_config["seed"]
        return range(first, first + self.seeds)

    @property
    def _pruner(self) -> str | BasePruner:
        return self.pruner or ("median" if len(self.objectives) == 1 else "none")

    def _checked_plan(self) -> studies.Plan:
        """Check all that can be checked without the study, so that a mistake uses up no trial."""
        settings, _, _ = prepare(self._shared_config)
        choose_device(settings.device)
        names = [objective.name for objective in self._objectives]
        make_sampler(self.sampler, settings.seed)
        make_pruner(self._pruner, epochs=1, first_step=0)

        searched = {parameter.key for parameter in self._configs.parameters}
        if "run_dir" in searched:
            raise UsageError("run_dir cannot be searched, since each trial has its own")
        if "seed" in searched and (self.seeds > 1 or self.confirm):
            raise UsageError("--seeds and --confirm choose the seeds, so take seed out of the search space")

        checked = (settings, *self._configs.check())
        epochs = max(trial.rhythm.epochs or trial.form.epochs or trial.joint.epochs for trial in checked)
        folds = folds_to_train(settings.data)
        if self.pruner not in (None, "none") and (folds or not epochs):
            reason = "they are cross-validated" if folds else "they have no joint, rhythm or form epochs"
            warn(f"the pruner cannot stop these trials, because {reason}")
        return studies.Plan(self.seeds, names, epochs, first_step=0)

    def _start_study(self, study: optuna.Study, config: Config, plan: studies.Plan) -> None:
        if any(self.folder.glob("trials/[0-9]*")):
            raise UsageError(
                f"{self.folder} has the trials of another study. Give its --storage and --study, or another run_dir"
            )

        # The defaults go first, so that the table shows what the search gained.
        study.enqueue_trial(self._configs.defaults(config), skip_if_exists=True)
        studies.record(study, config, self._configs.parameters, plan)

    def _check_study(self, study: optuna.Study, config: Config, plan: studies.Plan) -> None:
        studies.require_same(study, config, self._configs.parameters, plan)
        if studies.recorded_plan(study).first_step and self._pruner not in ("median", "none"):
            raise UsageError("an earlier release began this study, so its pruner must be median or none")

    # Sharing the work

    def _trial_folder(self, number: int) -> Path:
        return self.folder / "trials" / str(number)

    def _running_here(self, study: optuna.Study) -> list[optuna.trial.FrozenTrial]:
        """The running trials, but for those of workers that share a database with this one and have their own disks."""
        running = study.get_trials(states=[TrialState.RUNNING])
        return [trial for trial in running if self._store.is_in_folder or self._trial_folder(trial.number).exists()]

    @staticmethod
    def _take(lease: Lease, held: contextlib.ExitStack) -> bool:
        """Acquire ``lease`` if it is free, and leave it to ``held`` to release it."""
        if not lease.acquire():
            return False
        held.callback(lease.release)
        return True

    @contextlib.contextmanager
    def _claim(self) -> Iterator[optuna.Trial | None]:
        """Yield an orphaned trial or else a new one, and hold its lease meanwhile. Yield None if there are enough."""
        with contextlib.ExitStack() as held:
            with self._store.locked():
                study = self._study_for_next_trial()
                trial = self._adopt_orphan(study, held)

                counted = [other for other in studies.begun_trials(study) if other.state != TrialState.FAIL]
                if trial is None and len(counted) < self.trials and _EXHAUSTED not in study.user_attrs:
                    trial = study.ask()
                    self._take(Lease(self._trial_folder(trial.number)), held)

                if trial is not None:
                    self._trial_folder(trial.number).mkdir(parents=True, exist_ok=True)
                    draw(trial, self._configs.parameters)  # an orphan may have lost its worker in the middle of this
            yield trial

    def _study_for_next_trial(self) -> optuna.Study:
        """The sampler is made anew for each trial. With one seed for all, it would repeat its draws."""
        study = self._store.load()
        plan = studies.recorded_plan(study)
        study.sampler = make_sampler(self.sampler, self._seeds[0] + len(studies.begun_trials(study)))
        study.pruner = make_pruner(self._pruner, plan.epochs, plan.first_step)

        # A sampler that has tried every combination calls this, which Optuna allows only within its own loop.
        study.stop = lambda: study.set_user_attr(_EXHAUSTED, True)  # type: ignore[method-assign]
        return study

    def _adopt_orphan(self, study: optuna.Study, held: contextlib.ExitStack) -> optuna.Trial | None:
        """Return a running trial that has lost its worker, if there is one, and put its lease into ``held``."""
        for trial in self._running_here(study):
            with contextlib.ExitStack() as attempt:
                is_free = self._take(Lease(self._trial_folder(trial.number)), attempt)
                # The lease is also free if its worker has finished the trial since the listing.
                if is_free and study.trials[trial.number].state == TrialState.RUNNING:
                    held.enter_context(attempt.pop_all())
                    return optuna.Trial(study, trial._trial_id)
        return None

    def _wait_for_more_work(self) -> bool:
        """With no trial to claim, tell whether there may yet be one, or whether this worker is done."""
        study = self._store.load()
        running = self._running_here(study)
        if any(Lease(self._trial_folder(trial.number)).holder_is_gone() for trial in running):
            return True

        # With more workers than trials, this one would end before there is a result to return.
        if running and not study.get_trials(states=[TrialState.COMPLETE]):
            time.sleep(_POLL_SECONDS)
            return True
        return False

    # Training

    def _config(self, run: PlannedRun) -> Config:
        """A run's config, with the defaults of the release that began the study."""
        config = self._configs.config(run.settings, is_trial=run.is_trial) | {"run_dir": str(run.folder)}
        if run.seed is not None:
            config["seed"] = run.seed
        if self.device:
            config["device"] = self.device
        return as_begun(config, studies.recorded_config(self._store.load()))

    def _train(self, run: PlannedRun, listeners: Sequence[Listener] = ()) -> SavedRun:
        if not is_finished(run.folder):
            train_in_folder(self._config(run), listeners, resume_dir=self.folder, alone=True, callbacks=self.callbacks)
        return SavedRun.read(run.folder)

    def _run_trial(self, trial: optuna.Trial) -> bool:
        """Train a trial and tell the study how it ended. Return False if it failed, which a pruned one did not."""
        settings = self._configs.settings(trial.params)
        print(f"trial {trial.number}: {_describe(settings)}", file=sys.stderr)
        try:
            values = self._train_and_judge(trial, runs_in(self._trial_folder(trial.number), settings, self._seeds))
        except optuna.TrialPruned:
            print(f"trial {trial.number} is pruned", file=sys.stderr)
            trial.study.tell(trial, state=TrialState.PRUNED, skip_if_finished=True)
            return True
        except Exception as error:  # such as a GPU out of memory; the study goes on
            print(f"chordnet: trial {trial.number} failed: {_describe_error(error)}", file=sys.stderr)
            trial.set_user_attr("error", _describe_error(error))
            trial.study.tell(trial, state=TrialState.FAIL, skip_if_finished=True)
            return False

        pairs = zip(self._objectives, values, strict=True)
        shown = ", ".join(f"{objective.label} {objective.text(value)}" for objective, value in pairs)
        print(f"trial {trial.number} is complete: {shown}", file=sys.stderr)
        trial.study.tell(trial, values, skip_if_finished=True)
        return True

    def _train_and_judge(self, trial: optuna.Trial, planned: Sequence[PlannedRun]) -> list[float]:
        """Train each seed, and return the value of each objective. Only the first seed can be pruned."""
        first, *others = planned
        config = self._config(first)
        trial.set_user_attr(SIZE, count_weights(config))

        runs = [self._train(first, self._pruning_listeners(trial, config))]
        runs += [self._train(run) for run in others]
        trial.set_user_attr("seed_scores", [score_of(run, self._objectives[0]) for run in runs])

        values = []
        for objective in self._objectives:
            if objective.name == SIZE:
                values.append(trial.user_attrs[SIZE])
            elif objective.name == SPEED:
                values.append(measure_speed(runs[0], self._device))
            else:
                values.append(float(np.mean([score_of(run, objective) for run in runs])))
        return values

    def _pruning_listeners(self, trial: optuna.Trial, config: Config) -> list[Listener]:
        if folds_to_train(parse(DataSettings, config["data"])):  # every fold would report the same steps
            return []

        epochs = config[kind_of(config).stage]["epochs"]
        first_step = studies.recorded_plan(trial.study).first_step
        return [PruningListener(trial, self._objectives, first_step, last_epoch=epochs if self.seeds == 1 else None)]

    # Results

    def _results(self, study: optuna.Study) -> Results:
        """The study as it stands, without the winner's gains."""
        parameters = self._configs.parameters
        trials = []
        for trial in studies.begun_trials(study):
            folder = self._trial_folder(trial.number)
            runs = [run.folder for run in runs_in(folder, {}, self._seeds)]
            trials.append(studies.trial_result(trial, folder, runs, parameters, self._objectives))

        front = [trial.number for trial in study.best_trials] if len(self._objectives) > 1 else []
        baseline = trial_with_defaults(trials, studies.recorded_config(study))
        axes = [studies.axis_of(parameter) for parameter in parameters]
        return Results("sweep", self.folder, self._objectives, axes, trials, front, baseline)

    def _follow_up_of(self, results: Results) -> FollowUp:
        fresh_seeds = range(self._seeds.stop, self._seeds.stop + self.confirm)
        return FollowUp(results, self._seeds, fresh_seeds)

    def _write_results(self) -> Results:
        """Workers take turns at this, so that the files that are left are all from the latest look at the study."""
        with contextlib.ExitStack() as held:
            while True:
                with self._store.locked():
                    if self._take(Lease(self.folder / "results"), held):
                        break
                time.sleep(_POLL_SECONDS)

            results = self._results(self._store.load())
            winner_overrides = []
            if results.winner:
                results = self._follow_up_of(results).with_gains(self._device)
                winner_overrides = self._configs.overrides(results.best_first[0].settings)

            write_file(self.folder / "ranking.txt", trial_ranking(results))
            write_outputs(results, winner_overrides)
            return results
