"""Optuna's samplers, which choose a trial's values, and its pruners, which stop a trial early, by their names."""

from __future__ import annotations

import warnings

import optuna
from optuna.pruners import BasePruner
from optuna.samplers import BaseSampler

from chordnet.errors import one_of

SAMPLERS = ("tpe", "random", "qmc", "gp", "nsga2")
PRUNERS = ("median", "hyperband", "halving", "none")

_RANDOM_TRIALS = 5  # before a sampler begins to model the results
_POPULATION = 8  # of NSGA-II. With Optuna's 50, a sweep of the usual length would never breed
_SEED_LIMIT = 2**32  # a sampler's seed must be below this

_TRIALS_BEFORE_MEDIAN = 3
_EPOCHS_BEFORE_MEDIAN = 2
_REDUCTION = 3  # successive halving keeps one trial in three, after epochs 1, 3, 9 and so on


def make_sampler(sampler: str | BaseSampler, seed: int) -> BaseSampler:
    """Return the sampler of this name. One that is already a sampler is returned as it is."""
    if isinstance(sampler, BaseSampler):
        return sampler
    one_of("sampler", sampler, SAMPLERS)
    seed %= _SEED_LIMIT

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", optuna.exceptions.ExperimentalWarning)
        if sampler == "tpe":
            # The constant liar keeps a worker away from the values that the others are trying.
            return optuna.samplers.TPESampler(n_startup_trials=_RANDOM_TRIALS, constant_liar=True, seed=seed)
        if sampler == "qmc":
            return optuna.samplers.QMCSampler(seed=seed, warn_independent_sampling=False)
        if sampler == "gp":
            return optuna.samplers.GPSampler(n_startup_trials=_RANDOM_TRIALS, seed=seed)
        if sampler == "nsga2":
            return optuna.samplers.NSGAIISampler(population_size=_POPULATION, seed=seed)
        return optuna.samplers.RandomSampler(seed=seed)


def make_pruner(pruner: str | BasePruner, epochs: int, first_step: int) -> BasePruner:
    """Return the pruner of this name. One that is already a pruner is returned as it is.

    Args:
        pruner: One of ``PRUNERS``.
        epochs: The most epochs that a trial may have.
        first_step: The step under which the study has epoch 0.
    """
    if isinstance(pruner, BasePruner):
        return pruner
    one_of("pruner", pruner, PRUNERS)

    if pruner == "median":
        warmup = first_step + _EPOCHS_BEFORE_MEDIAN
        return optuna.pruners.MedianPruner(n_startup_trials=_TRIALS_BEFORE_MEDIAN, n_warmup_steps=warmup)
    if pruner == "hyperband":
        return optuna.pruners.HyperbandPruner(min_resource=1, max_resource=max(epochs, 1), reduction_factor=_REDUCTION)
    if pruner == "halving":
        return optuna.pruners.SuccessiveHalvingPruner(min_resource=1, reduction_factor=_REDUCTION)
    return optuna.pruners.NopPruner()
