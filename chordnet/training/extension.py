"""Giving a run more epochs than it was begun with."""

from __future__ import annotations

import copy

from chordnet.errors import UsageError
from chordnet.training.config import Config, with_setting
from chordnet.training.kinds import kind_of
from chordnet.training.state import State

STAGES = ("pretrain", "hmm", "joint", "rhythm", "form", "self_training")  # in the order in which they run


def longer_stages(recorded: Config, config: Config) -> list[str]:
    """The stages to which ``config`` gives more epochs. A run cannot come to train another kind of model so."""
    if kind_of(recorded) is not kind_of(config):
        return []
    known = [stage for stage in STAGES if stage in recorded]
    return [stage for stage in known if config[stage]["epochs"] > recorded[stage]["epochs"]]


def with_limits_of(recorded: Config, config: Config, stages: list[str]) -> Config:
    """Return ``recorded`` with the epochs and the patience that ``config`` gives to ``stages``."""
    for stage in stages:
        for key in ("epochs", "patience"):
            recorded = with_setting(recorded, stage, key, config[stage][key])
    return recorded


def reopened(state: State, stage: str) -> State:
    """Return the state from which ``stage`` goes on. It is ``state`` itself unless that stage has finished.

    Raises:
        UsageError: A later stage has begun, and was trained on what this one left.
    """
    begun = [name for name in (*state.progress.stages, state.progress.stage) if name]
    if begun and STAGES.index(begun[-1]) > STAGES.index(stage):
        raise UsageError(
            f"{stage}.epochs cannot be raised, since the run has gone on to the stage {begun[-1]}. "
            f"Raise {begun[-1]}.epochs, or choose another run_dir"
        )
    if stage not in state.progress.stages:
        return state

    progress = copy.deepcopy(state.progress)
    progress.stage = stage
    progress.earlier_scores = progress.stages.pop(stage)
    progress.stale = 0
    progress.stage_is_ended = False
    progress.run_is_stopped = False

    # A state before version 3 keeps neither the last epoch's weights nor the optimiser, so it goes on from the best.
    return state._replace(progress=progress, weights=dict(state.latest or state.best), latest={}, earlier=state.weights)
