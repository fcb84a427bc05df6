"""What a sweep keeps in its Optuna study beside the trials, and the results that are read from it."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import optuna
from optuna.distributions import CategoricalDistribution
from optuna.trial import FrozenTrial, TrialState

from chordnet.errors import UsageError
from chordnet.training.config import Config
from chordnet.training.run_folder import FORMAT_VERSION, differences
from chordnet.training.search import results
from chordnet.training.search.objectives import MONITOR, SIZE, Objective
from chordnet.training.search.space import Parameter, extremes

_STATES = {
    TrialState.COMPLETE: results.COMPLETE,
    TrialState.PRUNED: results.PRUNED,
    TrialState.FAIL: results.FAILED,
    TrialState.RUNNING: results.RUNNING,
}


class Plan(NamedTuple):
    """What makes a study's trials comparable, beside their config. The defaults are those of releases 0.1 and 0.2.

    Attributes:
        seeds: The number of seeds of each trial.
        objectives: Their names.
        epochs: The most epochs that a trial may have, from which Hyperband lays out its brackets.
        first_step: The step under which the pruner is told of epoch 0.
    """

    seeds: int = 1
    objectives: Sequence[str] = (MONITOR,)
    epochs: int = 0
    first_step: int = 1000


def is_new(study: optuna.Study) -> bool:
    """Tell whether no sweep has been recorded in ``study`` yet."""
    return "config" not in study.user_attrs


def recorded_plan(study: optuna.Study) -> Plan:
    """Return the plan that ``study`` was begun with."""
    return Plan(**study.user_attrs.get("plan", {}))


def recorded_config(study: optuna.Study) -> Config:
    """Return the full config of the defaults, as it was when ``study`` began."""
    return {key: value for key, value in study.user_attrs["config"].items() if key != "space"}


def _with_space(config: Config, parameters: Sequence[Parameter]) -> Config:
    return config | {"space": {parameter.name: repr(parameter.distribution) for parameter in parameters}}


def record(study: optuna.Study, config: Config, parameters: Sequence[Parameter], plan: Plan) -> None:
    """Store the defaults' full config, the space and the plan in a new study."""
    study.set_user_attr("format_version", FORMAT_VERSION)
    study.set_user_attr("plan", plan._asdict())
    study.set_user_attr("config", _with_space(config, parameters))  # this goes last, since it ends ``is_new``


def require_same(study: optuna.Study, config: Config, parameters: Sequence[Parameter], plan: Plan) -> None:
    """Refuse to go on with a study whose trials could not be compared with those that are to come."""
    before = study.user_attrs["config"]
    now = _with_space(config, parameters)
    began = recorded_plan(study)

    changes = [differences(before, now)]
    changes += [f"{name} is newly searched" for name in now["space"] if name not in before["space"]]
    if began.seeds != plan.seeds:
        changes.append(f"--seeds was {began.seeds} and is now {plan.seeds}")
    if list(began.objectives) != list(plan.objectives):
        changes.append(f"--objectives was {','.join(began.objectives)} and is now {','.join(plan.objectives)}")

    if changed := "; ".join(filter(None, changes)):
        raise UsageError(
            f"this study was begun with other settings: {changed}. "
            "Choose another run_dir, and in a shared storage another --study too"
        )


def begun_trials(study: optuna.Study) -> list[FrozenTrial]:
    """Return every trial but those that are only queued."""
    return [trial for trial in study.trials if trial.state != TrialState.WAITING]


def axis_of(parameter: Parameter) -> results.Axis:
    """Describe a parameter for the report."""
    if isinstance(parameter.distribution, CategoricalDistribution):
        return results.Axis(parameter.name, choices=tuple(extremes(parameter.distribution)))
    return results.Axis(parameter.name, log=getattr(parameter.distribution, "log", False))


def trial_result(
    trial: FrozenTrial,
    folder: Path,
    runs: Sequence[Path],
    parameters: Sequence[Parameter],
    objectives: Sequence[Objective],
) -> results.Trial:
    """Describe one of Optuna's trials, whose ``runs`` are in ``folder``."""
    values = {}
    if trial.state == TrialState.COMPLETE:
        values = {objective.name: value for objective, value in zip(objectives, trial.values, strict=True)}
        if SIZE in trial.user_attrs:
            values[SIZE] = trial.user_attrs[SIZE]

    drawn = [parameter for parameter in parameters if parameter.name in trial.params]
    return results.Trial(
        number=trial.number,
        state=_STATES[trial.state],
        folder=folder,
        runs=runs,
        settings={parameter.key: trial.params[parameter.name] for parameter in drawn},
        params=trial.params,
        values=values,
        seed_scores=trial.user_attrs.get("seed_scores", trial.values[:1]) if values else [],
        last_score=trial.user_attrs.get("last_score"),
        error=trial.user_attrs.get("error", ""),
    )
