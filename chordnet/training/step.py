"""One gradient step, on one process or on several."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel

from chordnet.data.batches import Batch
from chordnet.errors import ChordnetError
from chordnet.training.optimiser import Optimiser
from chordnet.training.stages import BaseStage


class Objective(nn.Module):
    """A stage's loss as a module. It holds all that a step can change, so DistributedDataParallel can wrap it."""

    def __init__(self, stage: BaseStage, optimiser: Optimiser) -> None:
        super().__init__()
        self.stage = stage
        self.optimiser = optimiser
        self.parts = stage.trained_modules()

    def forward(self, batch: Batch) -> Tensor:
        """Return the loss, summed over the batch's frames. Only the network runs in mixed precision."""
        with self.optimiser.autocast():
            outputs = self.stage.outputs(batch)
        return self.stage.loss(batch, outputs)


class _DependingOn(torch.autograd.Function):
    """Passes a loss on as if it also depended on some parameters, to whose gradients it adds nothing."""

    @staticmethod
    def forward(ctx: Any, loss: Tensor, *parameters: Tensor) -> Tensor:
        ctx.count = len(parameters)
        return loss.clone()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        return gradient, *[None] * ctx.count


class _EveryParameterUsed(nn.Module):
    """DistributedDataParallel waits for every parameter, though a batch with no CQT leaves some out."""

    def __init__(self, objective: Objective) -> None:
        super().__init__()
        self.objective = objective

    def forward(self, batch: Batch) -> Tensor:
        return _DependingOn.apply(self.objective(batch), *self.objective.optimiser.parameters)


def _in_plain_layout(gradient: Tensor | None) -> Tensor | None:
    """DistributedDataParallel warns of any other strides, even along an axis of length 1."""
    return None if gradient is None else gradient.flatten().view(gradient.shape)


@contextlib.contextmanager
def _shared_with_ranks(objective: Objective) -> Iterator[nn.Module]:
    device = objective.stage.model.device
    with contextlib.ExitStack() as hooks:
        for parameter in objective.optimiser.parameters:
            if parameter.requires_grad:
                hooks.enter_context(parameter.register_hook(_in_plain_layout))
        yield DistributedDataParallel(_EveryParameterUsed(objective), [device] if device.type == "cuda" else None)


@contextlib.contextmanager
def _explaining_the_compiler() -> Iterator[None]:
    try:
        yield
    except (torch._dynamo.exc.BackendCompilerFailed, torch._dynamo.exc.ShortenTraceback) as error:
        cause = " ".join(str(error).split())[:300]
        raise ChordnetError(f"torch.compile failed ({cause}). Resume with trainer.compile=false") from None


@contextlib.contextmanager
def objective_of(stage: BaseStage, optimiser: Optimiser) -> Iterator[nn.Module]:
    """Yield the stage's objective, shared with the other ranks. Meanwhile, what the stage does not train is frozen."""
    objective = Objective(stage, optimiser)
    trained = set(optimiser.parameters)
    frozen = [parameter for parameter in objective.parameters() if parameter.requires_grad and parameter not in trained]

    with contextlib.ExitStack() as stack:
        for parameter in frozen:
            parameter.requires_grad_(False)
            stack.callback(parameter.requires_grad_, True)

        if stage.loop.compile:
            objective.compile(dynamic=True)  # so that one graph serves batches of every length
            stack.enter_context(_explaining_the_compiler())

        yield objective if stage.group.size == 1 else stack.enter_context(_shared_with_ranks(objective))


def seed_step(device: torch.device, position: Sequence[int]) -> None:
    """Seed torch's generators, which dropout draws from, with the numbers that identify a step.

    A resumed run then makes the same draws, though the resume state holds no random state.
    """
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
    """Accumulate the gradients of some micro-batches, and update the weights once.

    Args:
        stage: It defines the loss.
        optimiser: It makes the update.
        batches: This rank's micro-batches.
        frames: The number of frames in the whole batch, over all ranks.
        done: The share of the stage that has passed, from 0 to 1, for the learning rate's schedule.
        objective: What ``objective_of`` yields. A single process may leave it out.

    Returns:
        This rank's share of the mean loss of a frame, as a scalar. The shares of all ranks add up to that mean.
    """
    objective = objective or Objective(stage, optimiser)
    total = torch.zeros((), device=stage.model.device)

    for number, batch in enumerate(batches, 1):
        with contextlib.ExitStack() as context:
            # The ranks exchange their gradients once, after the last micro-batch.
            if isinstance(objective, DistributedDataParallel) and number < len(batches):
                context.enter_context(objective.no_sync())
            loss = objective(batch) / frames
            optimiser.backward(loss * stage.group.size)  # the ranks' gradients are averaged, and we want their sum
        total += loss.detach()

    optimiser.step(done)
    return total


@torch.no_grad()
def update_average(average: dict[str, Tensor], weights: Mapping[str, Tensor], share: float) -> None:
    """Move each floating-point tensor of ``average`` by ``share`` of the way to ``weights``, and copy the others."""
    averaged = [name for name, tensor in weights.items() if name in average and tensor.is_floating_point()]
    if averaged:
        torch._foreach_lerp_([average[name] for name in averaged], [weights[name] for name in averaged], share)

    for name, tensor in weights.items():
        if name not in averaged:
            average[name] = tensor.clone()
