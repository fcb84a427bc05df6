"""A rank's part in each gradient step, and reading the results of many steps with one wait for the device."""

from __future__ import annotations

import math
from collections.abc import Collection
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from chordnet.data.plans import LENGTH_COLUMN
from chordnet.training.callbacks.base import Step
from chordnet.training.distributed import ProcessGroup
from chordnet.training.signals import STOP_SIGNALS
from chordnet.training.state import Progress


class PlannedStep(NamedTuple):
    """This rank's part in one gradient step."""

    number: int  # within the epoch, from 0
    micro_batches: list[np.ndarray]  # the crops of each forward pass
    frames: float  # of the batch over all ranks, which the summed loss is divided by


class TakenStep(NamedTuple):
    """A gradient step whose results have not been read from the device yet."""

    loss: Tensor  # this rank's share
    gradient_norm: Tensor
    learning_rate: float
    frames: float


class Readings(NamedTuple):
    """What all the ranks have to say about their latest steps."""

    losses: list[float]
    gradient_norms: list[float]
    weights_are_finite: bool
    save_is_due: bool
    signals: list[int]


def plan_step(number: int, batch: np.ndarray, group: ProcessGroup, accumulate: int) -> PlannedStep:
    """Pick this rank's crops of a batch, and split them into ``accumulate`` micro-batches."""
    own_crops = batch[group.rank :: group.size]
    if not len(own_crops):
        # Every rank must take part in every step. This one borrows a crop, and its loss is divided down to 0.
        return PlannedStep(number, [batch[:1]], frames=math.inf)

    micro_batches = [crops for crops in np.array_split(own_crops, accumulate) if len(crops)]
    return PlannedStep(number, micro_batches, frames=int(batch[:, LENGTH_COLUMN].sum()))


def weights_are_finite(model: nn.Module) -> Tensor:
    """Whether they all are. The answer is a scalar on the device, so that asking makes nothing wait."""
    tensors = model.state_dict().values()
    weights = [tensor for tensor in tensors if tensor.is_floating_point() and tensor.numel()]
    return torch.stack(torch._foreach_norm(weights, math.inf)).isfinite().all()


def read_from_device(
    taken: list[TakenStep], model: nn.Module, group: ProcessGroup, signals: Collection[int], save_is_due: bool
) -> Readings:
    """One sum over the ranks and one transfer carry everything, so that the ranks and the device wait once."""
    losses = torch.stack([step.loss for step in taken])
    norms = torch.stack([step.gradient_norm for step in taken]).to(losses.dtype)
    has_bad_weights = weights_are_finite(model).logical_not().to(losses.dtype)
    flags = losses.new_tensor([save_is_due, *(number in signals for number in STOP_SIGNALS)])

    totals = group.sum(torch.cat([losses, norms, has_bad_weights[None], flags])).tolist()
    count = len(taken)
    ranks_with_bad_weights, ranks_due_to_save, *signal_counts = totals[2 * count :]
    return Readings(
        losses=totals[:count],
        gradient_norms=[total / group.size for total in totals[count : 2 * count]],  # all ranks have the same
        weights_are_finite=not ranks_with_bad_weights,
        save_is_due=bool(ranks_due_to_save),
        signals=[number for number, ranks in zip(STOP_SIGNALS, signal_counts, strict=True) if ranks],
    )


def as_steps(taken: list[TakenStep], readings: Readings, progress: Progress, throughput: float) -> list[Step]:
    """Describe the latest steps for the callbacks. ``throughput`` is their mean, in seconds of music a second."""
    first_number = progress.total_steps - len(taken) + 1
    return [
        Step(
            stage=progress.stage,
            epoch=progress.epoch + 1,
            number=first_number + index,
            loss=readings.losses[index],
            learning_rate=step.learning_rate,
            gradient_norm=readings.gradient_norms[index],
            throughput=throughput,
        )
        for index, step in enumerate(taken)
    ]
