"""Hyperparameter search with Optuna. Trials see validation data alone."""

from __future__ import annotations

import contextlib
import json
import sys
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from importlib import resources
from pathlib import Path
from typing import Any

import filelock
import optuna
import yaml
from optuna.distributions import BaseDistribution, CategoricalDistribution, FloatDistribution, IntDistribution
from optuna.trial import TrialState

from chordnet.errors import ChordnetError, UsageError, suggest
from chordnet.io.files import write_file
from chordnet.io.text import read_text
from chordnet.training.config import Config, compose_config, flatten, prepare, quote_paths
from chordnet.training.datasets import load_corpus
from chordnet.training.distributed import Team
from chordnet.training.grid import Ranked, ranking
from chordnet.training.loop import Interrupted
from chordnet.training.run import train
from chordnet.training.run_folder import FORMAT_VERSION, differences

_STAGE_STEPS = {"hmm": 0, "joint": 1000}


def _distribution(key: str, entry: Any) -> BaseDistribution:
    try:
        if isinstance(entry, list):
            return CategoricalDistribution([x if isinstance(x, str) else json.dumps(x) for x in entry])
        whole = all(type(entry[end]) is int for end in ("low", "high"))
        bounds = entry if whole else entry | {end: float(entry[end]) for end in ("low", "high")}
        return (IntDistribution if whole else FloatDistribution)(**bounds)
    except (KeyError, TypeError, ValueError) as error:
        raise UsageError(
            f"the search space of {key} must be a list, or have low, high and perhaps log ({error})"
        ) from None


def read_space(name: str) -> dict[str, BaseDistribution]:
    """A YAML file, or the name of one in configs/search."""
    shipped = {f.name.removesuffix(".yaml"): f for f in (resources.files("chordnet.configs") / "search").iterdir()}
    if not Path(name).is_file() and name not in shipped:
        raise UsageError(
            f"{name!r} is no file, nor one of the search spaces {', '.join(shipped)}.{suggest(name, shipped)}"
        )
    try:
        entries = yaml.safe_load(read_text(Path(name)) if Path(name).is_file() else shipped[name].read_text())
    except yaml.YAMLError as error:
        raise UsageError(f"{name}: not valid YAML: {' '.join(str(error).split())}") from None
    if not isinstance(entries, dict) or not entries:
        raise UsageError(f"{name}: a search space maps config keys to lists or ranges")
    return {key: _distribution(key, entry) for key, entry in entries.items()}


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
    space: dict[str, BaseDistribution]
    trials: int
    storage: str | None = None
    name: str = "chordnet"

    def _config(self, values: Mapping[str, Any], folder: Path) -> Config:
        fixed = [*quote_paths([f"run_dir={folder}"]), "trainer.test=false", "trainer.report=false"]
        searched = [x for x in self.overrides if x.partition("=")[0] not in values]
        return compose_config([*searched, *_as_overrides(values), *fixed])

    def _study(self, seed: int | None = None) -> optuna.Study:
        import sqlalchemy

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
        """Check the space and the study, and compute the features that the trials share."""
        settings, model, config = prepare(self._config({}, self.folder))
        for key, entry in self.space.items():
            for value in getattr(entry, "choices", None) or [getattr(entry, end) for end in ("low", "high")]:
                prepare(self._config({key: value}, self.folder))
        self.folder.mkdir(parents=True, exist_ok=True)
        with filelock.FileLock(self.folder / ".lock"):
            study = self._study()
            described = config | {"space": {key: repr(entry) for key, entry in self.space.items()}}
            known = study.user_attrs.get("config")
            if known is None:
                study.set_user_attr("format_version", FORMAT_VERSION)
                study.set_user_attr("config", described)
                # The defaults go first, so that the table shows what the search gained.
                flat = {k: x if isinstance(x, str) else json.dumps(x) for k, x in flatten(config)}
                first = {k: flat[k] for k, e in self.space.items() if flat.get(k) in getattr(e, "choices", ())}
                ranges = {k: e for k, e in self.space.items() if isinstance(e, FloatDistribution | IntDistribution)}
                first |= {k: x for k, e in ranges.items() if e.low <= (x := json.loads(flat[k])) <= e.high}
                study.enqueue_trial(first)
            elif changed := differences(known, described) or ", ".join(self.space.keys() - known["space"].keys()):
                raise UsageError(
                    f"this study was begun with other settings: {changed}. Choose another run_dir or --study"
                )
        load_corpus(settings.data, model, Team())

    def _trial_folder(self, number: int) -> Path:
        return self.folder / "trials" / str(number)

    @contextlib.contextmanager
    def _claim(self, seed: int) -> Iterator[optuna.Trial | None]:
        def lock_of(number: int) -> filelock.BaseFileLock:
            return filelock.FileLock(self.folder / "trials" / f".{number}.lock")

        with contextlib.ExitStack() as held:
            trial = None
            with filelock.FileLock(self.folder / ".lock"):
                begun = [t for t in self._study().trials if t.state != TrialState.WAITING]
                study = self._study((seed + len(begun)) % 2**32)
                for running in (t for t in begun if t.state == TrialState.RUNNING):
                    # Without its folder, the trial belongs to a worker on a machine with another disk.
                    if trial is None and self._trial_folder(running.number).exists():
                        with contextlib.suppress(filelock.Timeout):
                            held.enter_context(lock_of(running.number).acquire(blocking=False))
                            trial = optuna.Trial(study, running._trial_id)
                if trial is None and len(begun) < self.trials:
                    trial = study.ask(self.space)
                    self._trial_folder(trial.number).mkdir(parents=True, exist_ok=True)
                    held.enter_context(lock_of(trial.number))
            yield trial

    def _run(self, trial: optuna.Trial, folds: bool) -> None:
        def report(record: dict[str, Any]) -> None:
            if record["stage"] in _STAGE_STEPS and not folds:
                trial.report(record["merit"], _STAGE_STEPS[record["stage"]] + record["epoch"])
                if trial.should_prune():
                    raise optuna.TrialPruned

        print(f"trial {trial.number}: {' '.join(_as_overrides(trial.params))}", file=sys.stderr)
        try:
            score = train(self._config(trial.params, self._trial_folder(trial.number)), [report])["objective"]
        except Interrupted:
            raise
        except optuna.TrialPruned:
            trial.study.tell(trial, state=TrialState.PRUNED)
        except Exception as error:  # such as a GPU out of memory; the study goes on
            print(f"chordnet: trial {trial.number} failed: {error}", file=sys.stderr)
            trial.study.tell(trial, state=TrialState.FAIL)
        else:
            trial.study.tell(trial, score)

    def work(self) -> None:
        """Run trials until the study has as many as were asked for."""
        config = self._config({}, self.folder)
        while True:
            with self._claim(config["seed"]) as trial:
                if trial is None:
                    return
                self._run(trial, folds=bool(config["data"]["folds"]))

    def finish(self) -> Sequence[Ranked]:
        """Leave the ranking, and the best trial's config and model, in the sweep's folder."""
        trials = [t for t in self._study().trials if t.state != TrialState.WAITING]
        runs = [
            Ranked(
                t.value if t.state == TrialState.COMPLETE else None,
                str(self._trial_folder(t.number)),
                " ".join(_as_overrides(t.params)) + f" ({t.state.name.lower()})" * (t.state != TrialState.COMPLETE),
            )
            for t in trials
        ]
        write_file(self.folder / "ranking.txt", ranking(runs))
        if all(run.score is None for run in runs):
            raise ChordnetError("no trial finished; their errors are above")
        best = max(runs, key=lambda run: run.score or 0)
        write_file(self.folder / "best.txt", best.settings + "\n")
        for name in ("config.yaml", "model.safetensors", "metrics.json"):
            if (source := Path(best.folder) / name).exists():
                write_file(self.folder / name, source.read_bytes())
        return runs
