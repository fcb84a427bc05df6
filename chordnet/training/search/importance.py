"""How much each setting matters, by Optuna's PED-ANOVA.

That method asks how the values of the best trials differ from those of all trials. It needs only their order.
"""

from __future__ import annotations

import warnings

import numpy as np
import optuna
from optuna.distributions import BaseDistribution, CategoricalDistribution, FloatDistribution

from chordnet.training.search.objectives import Objective
from chordnet.training.search.results import COMPLETE, PRUNED, Results, Trial

FEWEST_TRIALS = 4
_BEST_TRIALS = 5  # Optuna advises at least so many among the best
_SMALLEST_BEST_SHARE = 0.1
_LARGEST_BEST_SHARE = 0.5


def _distributions(results: Results, trials: list[Trial]) -> dict[str, BaseDistribution]:
    """The choices or the range of each setting that differs between the trials that have it."""
    distributions: dict[str, BaseDistribution] = {}
    for axis in results.axes:
        values = {trial.params[axis.name] for trial in trials if axis.name in trial.params}
        if len(values) < 2:
            continue

        if axis.choices:
            distributions[axis.name] = CategoricalDistribution(axis.choices)
        else:
            distributions[axis.name] = FloatDistribution(min(values), max(values), log=axis.log)
    return distributions


def importances(results: Results, objective: Objective) -> dict[str, float]:
    """Return each setting's share of the importance for ``objective``, by the name of its axis.

    In the first objective a pruned trial counts as worse than any complete one. Without those trials, the setting that
    gets trials pruned would seem not to matter. The result is empty if the trials are too few or all alike.
    """
    complete = [trial for trial in results.trials if trial.state == COMPLETE]
    pruned = [trial for trial in results.trials if trial.state == PRUNED and objective == results.objectives[0]]
    trials = [*complete, *pruned]

    values = [trial.values[objective.name] for trial in complete]
    values += [min(values, default=0.0) - 1] * len(pruned)
    distributions = _distributions(results, trials)
    if len(trials) < FEWEST_TRIALS or len(set(values)) < 2 or not distributions:
        return {}

    optuna.logging.set_verbosity(optuna.logging.WARNING)
    study = optuna.create_study(direction=objective.direction)
    for trial, value in zip(trials, values, strict=True):
        params = {name: trial.params[name] for name in distributions if name in trial.params}
        own = {name: distributions[name] for name in params}
        study.add_trial(optuna.trial.create_trial(params=params, distributions=own, value=value))

    best_share = float(np.clip(_BEST_TRIALS / len(trials), _SMALLEST_BEST_SHARE, _LARGEST_BEST_SHARE))
    best_share = min(best_share, (len(complete) - 0.5) / len(trials))  # so that no pruned trial is among the best
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Optuna warns of few trials, which the report does too
        evaluator = optuna.importance.PedAnovaImportanceEvaluator(target_quantile=best_share)
        raw = optuna.importance.get_param_importances(study, evaluator=evaluator, normalize=False)

    total = sum(raw.values())
    return {name: float(value / total) for name, value in raw.items()} if total > 1e-9 else {}
