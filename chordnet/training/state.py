"""The state that a run resumes from."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from torch import Tensor

from chordnet.io.tensors import read_tensors, under_prefix, with_prefix, write_tensors
from chordnet.model.checkpoints import STATE_KIND, STATE_VERSION

# The fields of State that hold tensors.
_TENSOR_GROUPS = ("weights", "best", "optimiser", "average", "criterion", "latest", "earlier")


@dataclass
class Progress:
    """How far a run has come. It is stored as JSON in the resume state.

    Attributes:
        stage: The name of the stage that is running, or an empty string between stages.
        epoch: The number of epochs that this stage has finished.
        step: The number of gradient steps taken in the current epoch.
        loss_sum: The sum of those steps' losses.
        best: The stage's highest merit so far, or None before its first validation.
        stale: The number of validations in a row that have gained no more than ``trainer.min_delta``.
        notes: What the stage itself wants to remember.
        history: The record of every validation in the run, as in metrics.jsonl.
        stages: The summary of each finished stage, by name.
        total_steps: The number of gradient steps in all the stages. States before version 3 did not count them.
        stage_is_ended: Whether a callback has asked to end the stage.
        run_is_stopped: Whether a callback has asked to take no more gradient steps in any stage.
        earlier_scores: In a stage that was given more epochs after it had finished, the summary that it had then.
    """

    stage: str = ""
    epoch: int = 0
    step: int = 0
    loss_sum: float = 0.0
    best: float | None = None
    stale: int = 0
    notes: dict[str, Any] = field(default_factory=dict)
    history: list[dict[str, Any]] = field(default_factory=list)
    stages: dict[str, dict[str, float]] = field(default_factory=dict)
    total_steps: int = 0
    stage_is_ended: bool = False
    run_is_stopped: bool = False
    earlier_scores: dict[str, float] | None = None

    @property
    def has_trained(self) -> bool:
        """Whether any step or epoch has been taken."""
        return bool(self.step or self.epoch or self.stages)

    def begin_stage(self, name: str) -> None:
        """Reset all that belongs to one stage."""
        self.stage = name
        self.epoch = 0
        self.step = 0
        self.loss_sum = 0.0
        self.best = None
        self.stale = 0
        self.notes = {}
        self.stage_is_ended = False


class State(NamedTuple):
    """All that a run resumes from. The best weights are in one file with the latest, so one rename commits both.

    Attributes:
        progress: How far the run has come.
        weights: The model's latest state dict.
        best: Its state dict at the current stage's best validation.
        optimiser: What ``Optimiser.state`` returns.
        average: The running average of the weights, if the stage keeps one.
        criterion: The criterion's state dict.
        callbacks: What each callback's ``state_dict`` returned, by the callback's name.
        latest: Once a stage has finished, the weights of its last epoch, from which more epochs would go on.
        earlier: The weights that ``progress.earlier_scores`` belong to.
        model: What a model's file would say of the model, with its ``kind``. It lets the state be opened as a model.
    """

    progress: Progress
    weights: dict[str, Tensor]
    best: dict[str, Tensor]
    optimiser: dict[str, Tensor]
    average: Mapping[str, Tensor] = {}
    criterion: Mapping[str, Tensor] = {}
    callbacks: Mapping[str, Mapping[str, Any]] = {}
    latest: Mapping[str, Tensor] = {}
    earlier: Mapping[str, Tensor] = {}
    model: Mapping[str, Any] | None = None


def save_state(path: Path, state: State) -> None:
    """Write a resume state as one safetensors file."""
    tensors: dict[str, Tensor] = {}
    for name in _TENSOR_GROUPS:
        tensors |= with_prefix(name, getattr(state, name))

    callback_values = {}
    for name, values in state.callbacks.items():
        own_tensors = {key: value for key, value in values.items() if isinstance(value, Tensor)}
        tensors |= with_prefix(f"callbacks.{name}", own_tensors)
        callback_values[name] = {key: value for key, value in values.items() if key not in own_tensors}

    header = {"progress": dataclasses.asdict(state.progress), "callbacks": callback_values, "model": state.model}
    write_tensors(path, STATE_KIND, STATE_VERSION, header, tensors)


def load_state(path: Path) -> State:
    """Read what ``save_state`` wrote, in this release or an earlier one."""
    header, tensors = read_tensors(path, STATE_KIND, STATE_VERSION)
    groups = {name: under_prefix(name, tensors) for name in _TENSOR_GROUPS}

    callbacks = {}
    for name, values in header.get("callbacks", {}).items():
        callbacks[name] = values | under_prefix(f"callbacks.{name}", tensors)
    return State(Progress(**header["progress"]), callbacks=callbacks, model=header.get("model"), **groups)
