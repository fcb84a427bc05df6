"""Showing a trial's validations to the study's pruner."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import optuna
from optuna.trial import FrozenTrial, TrialState

from chordnet.training.kinds import KINDS
from chordnet.training.search.objectives import MONITOR, SIZE, Objective

# Pretraining validates a loss, and the HMM stage is too short to save anything.
_PRUNED_STAGES = tuple(kind.stage for kind in KINDS)


@dataclass(frozen=True)
class PruningListener:
    """A listener that reports each epoch to the pruner, and ends the run if the trial is to be pruned.

    Attributes:
        trial: The trial that the run belongs to.
        objectives: The study's. The pruner sees the first if validation computes it, and otherwise the monitored mean.
        first_step: The step under which the study has epoch 0.
        last_epoch: The epoch after which stopping would save nothing, or None if more seeds are to come.
    """

    trial: optuna.Trial
    objectives: list[Objective]
    first_step: int
    last_epoch: int | None

    def __call__(self, record: dict[str, Any]) -> None:
        """Take the record of a validation, and raise ``optuna.TrialPruned`` to stop the run."""
        if record["stage"] not in _PRUNED_STAGES:
            return

        step = self.first_step + record["epoch"]
        scores = record["valid"] | {MONITOR: record["merit"]}
        score = scores.get(self.objectives[0].name, record["merit"])
        if len(self.objectives) == 1:
            self.trial.report(score, step)
            is_behind = self.trial.should_prune()
        else:
            is_behind = self._is_behind_its_rivals(score, step)

        # The first trial is what the others are measured against, so it always runs to its end.
        if is_behind and self.trial.number > 0 and record["epoch"] != self.last_epoch:
            self.trial.set_user_attr("last_score", scores.get(self.objectives[0].name))
            raise optuna.TrialPruned

    def _is_behind_its_rivals(self, score: float, step: int) -> bool:
        """Ask the pruner in a study of one objective, since Optuna prunes in no other.

        That study is made anew in memory. The real one keeps each trial's curve, and the pruner's notes on it.
        """
        trial = self.trial
        trial.set_user_attr("curve", [*trial.user_attrs.get("curve", []), [step, score]])

        rivals = optuna.create_study(study_name=trial.study.study_name, direction="maximize")
        rivals.add_trials(self._as_rival(other) for other in trial.study.trials)
        is_behind = trial.study.pruner.prune(rivals, rivals.trials[trial.number])

        trial.set_user_attr("pruner_notes", rivals.trials[trial.number].system_attrs)
        return is_behind

    def _as_rival(self, other: FrozenTrial) -> FrozenTrial:
        """``other`` with its first objective alone. One that is no rival keeps its number, and has nothing to show.

        Where size or speed counts, a small model that scores less than a large one may still be on the Pareto front.
        """
        cost_counts = any(not objective.metrics for objective in self.objectives)
        is_larger = other.user_attrs.get(SIZE, 0) > self.trial.user_attrs[SIZE]
        if other.state == TrialState.WAITING or (cost_counts and is_larger):
            return optuna.trial.create_trial(state=TrialState.FAIL)

        return optuna.trial.create_trial(
            state=other.state,
            value=other.values[0] if other.state == TrialState.COMPLETE else None,
            intermediate_values=dict(other.user_attrs.get("curve", [])),
            system_attrs=other.user_attrs.get("pruner_notes", {}),
        )
