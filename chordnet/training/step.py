"""One gradient step, on one process or on several."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel

from chordnet.data.batches import Batch
from chordnet.training.optimiser import Optimiser
from chordnet.training.stages import BaseStage


class Objective(nn.Module):
    """From a batch to its summed loss. It holds all that a step can change, so DistributedDataParallel can wrap it."""

    def __init__(self, stage: BaseStage, optimiser: Optimiser) -> None:
        super().__init__()
        self.stage, self.optimiser, self.parts = stage, optimiser, stage.trained_modules()

    def forward(self, batch: Batch) -> Tensor:
        with self.optimiser.autocast():
            outputs = self.stage.outputs(batch)
        return self.stage.loss(batch, outputs)


@contextlib.contextmanager
def objective_of(stage: BaseStage, optimiser: Optimiser) -> Iterator[nn.Module]:
    """The stage's objective, shared with the other ranks. Meanwhile, what the stage does not train is frozen."""
    objective, trained = Objective(stage, optimiser), set(optimiser.parameters)
    frozen = [parameter for parameter in objective.parameters() if parameter.requires_grad and parameter not in trained]
    for parameter in frozen:
        parameter.requires_grad_(False)
    try:
        if stage.group.size == 1:
            yield objective
        else:
            device = stage.model.device
            devices = [device] if device.type == "cuda" else None
            yield DistributedDataParallel(objective, devices, find_unused_parameters=True)
    finally:
        for parameter in frozen:
            parameter.requires_grad_(True)


def seed_step(device: torch.device, position: Sequence[int]) -> None:
    """Torch's random state, as for dropout, follows from a step's position. So the resume state implies it."""
    seed = int(np.random.SeedSequence(position).generate_state(1)[0])
    torch.default_generator.manual_seed(seed)
    if device.type != "cpu":
        torch.get_device_module(device).manual_seed(seed)


def gradient_step(
    stage: BaseStage,
    optimiser: Optimiser,
    batches: Sequence[Batch],
    frames: float,
    done: float,
    objective: nn.Module | None = None,
) -> Tensor:
    """One update from this rank's pieces of a global batch of ``frames``. Returns their share of its mean loss."""
    objective = objective or Objective(stage, optimiser)
    total = torch.zeros((), device=stage.model.device)
    for number, batch in enumerate(batches, 1):
        with contextlib.ExitStack() as context:
            if isinstance(objective, DistributedDataParallel) and number < len(batches):
                context.enter_context(objective.no_sync())
            loss = objective(batch) / frames
            optimiser.backward(loss * stage.group.size)  # the ranks' gradients are averaged, and we want their sum
        total += loss.detach()
    optimiser.step(done)
    return total


@torch.no_grad()
def update_average(average: dict[str, Tensor], weights: Mapping[str, Tensor], share: float) -> None:
    """Move each floating-point tensor of ``average`` by ``share`` of the way to ``weights``; copy the others."""
    for name, tensor in weights.items():
        if name in average and tensor.is_floating_point():
            average[name].lerp_(tensor, share)
        else:
            average[name] = tensor.clone()
