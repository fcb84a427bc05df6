"""Optimisers, schedules, clipping and mixed precision, as one object with flat state."""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import AbstractContextManager
from typing import Any

import torch
from torch import Tensor, nn

from chordnet.training.muon import FullPrecisionMuon
from chordnet.training.settings import TrainerSettings

_HALF_TYPES = {"fp32": None, "bf16": torch.bfloat16, "fp16": torch.float16}
_SGD_MOMENTUM = 0.9
_NORM_EPSILON = 1e-6  # as in torch's own clipping
_SCALER_STATE = ("scale", "_growth_tracker")  # what changes in a GradScaler during training

_ParameterGroup = dict[str, Any]


def _half_type(precision: str, device: torch.device) -> torch.dtype | None:
    """The 16-bit type that the network computes in, or None for full precision."""
    if precision != "auto":
        return _HALF_TYPES[precision]
    if device.type == "cuda":
        return torch.bfloat16 if torch.cuda.is_bf16_supported(including_emulation=False) else torch.float16

    # Without these instructions a CPU emulates bfloat16, slowly. The check is private, so torch may not have it.
    has_instructions = getattr(torch.cpu, "_is_avx512_bf16_supported", lambda: False)
    return torch.bfloat16 if device.type == "cpu" and has_instructions() else None


def _computes_in_float16(network: nn.Module, half: torch.dtype | None, device: torch.device) -> bool:
    """Under any autocast, even to bfloat16, cuDNN runs recurrent layers in float16."""
    if half is None:
        return False
    is_recurrent = any(isinstance(module, nn.RNNBase) for module in network.modules())
    return half == torch.float16 or (is_recurrent and device.type == "cuda")


def describe_precision(precision: str, device: torch.device) -> str:
    """Return what ``trainer.precision`` comes to on ``device``: ``fp32``, ``bf16`` or ``fp16``."""
    names = {half_type: name for name, half_type in _HALF_TYPES.items()}
    return names[_half_type(precision, device)]


def schedule(name: str, warmup: float, done: float) -> float:
    """Return the share of the peak learning rate that applies when ``done`` (0 to 1) of a stage has passed.

    It rises in a straight line for the first ``warmup`` (0 to 1) of the stage. Then it follows the curve ``name``,
    which is ``constant``, ``linear`` or ``cosine``.
    """
    if done < warmup:
        return done / warmup

    decay_done = (done - warmup) / (1 - warmup)
    curves = {
        "constant": 1.0,
        "linear": 1 - decay_done,
        "cosine": (1 + math.cos(math.pi * decay_done)) / 2,
    }
    return curves[name]


def _matrices_and_kernels(network: nn.Module) -> set[nn.Parameter]:
    """The parameters that decay. Biases and the gains of normalisation are left out, whatever their shape."""
    found = set()
    for module in network.modules():
        if isinstance(module, nn.LayerNorm | nn.RMSNorm):
            continue
        for name, parameter in module.named_parameters(recurse=False):
            if parameter.ndim >= 2 and "bias" not in name:
                found.add(parameter)
    return found


def _make_matrix_view(weight: nn.Parameter) -> Tensor:
    """Muon takes matrices, so a kernel is made contiguous and given to it as (outputs, all else), on its memory."""
    if weight.ndim == 2:
        return weight
    weight.data = weight.data.contiguous()
    return weight.detach().flatten(1)


class Optimiser:
    """The torch optimisers of one stage, with their schedule, gradient clipping and mixed precision.

    With ``trainer.optimizer=muon``, the network's matrices and kernels take Muon's steps, and all else AdamW's.

    Args:
        network: Those of its parameters that require a gradient are trained. Its matrices and kernels also decay.
            Its ``encoder_parameters``, if it has any, do not, and they have the settings' own learning rate.
        rate: The network's peak learning rate.
        others: More parameters, such as the HMM's. They do not decay.
        other_rate: Their peak learning rate.
        loop: The ``trainer`` section of the settings.

    Attributes:
        parameters: All that are trained, with the network's first.
        optimisers: Muon if it is used, then AdamW or SGD.
        rates: Each parameter group of those, with its peak learning rate.
        half: The 16-bit type that the network computes in, or None for full precision.
        scaler: It scales the loss under float16, and otherwise does nothing.
        gradient_norm: That of the latest step, before clipping, as a scalar on the device.
    """

    def __init__(
        self, network: nn.Module, rate: float, others: Sequence[nn.Parameter], other_rate: float, loop: TrainerSettings
    ) -> None:
        trained = [parameter for parameter in network.parameters() if parameter.requires_grad]
        self.parameters = [*trained, *others]
        self.device = self.parameters[0].device
        self.loop = loop
        self.gradient_norm = torch.zeros((), device=self.device)

        of_encoder = set(getattr(network, "encoder_parameters", tuple)())
        encoder = [parameter for parameter in trained if parameter in of_encoder]
        trained = [parameter for parameter in trained if parameter not in of_encoder]

        decays = _matrices_and_kernels(network)
        weights = [parameter for parameter in trained if parameter in decays]
        biases_and_gains = [parameter for parameter in trained if parameter not in decays]
        self._matrix_views: list[tuple[nn.Parameter, Tensor]] = []
        self.optimisers: list[torch.optim.Optimizer] = []
        self._add_optimisers(
            {"params": weights, "lr": rate, "weight_decay": loop.weight_decay},
            {"params": biases_and_gains, "lr": rate, "weight_decay": 0.0},
            {"params": list(others), "lr": other_rate, "weight_decay": 0.0},
            {"params": encoder, "lr": loop.encoder_learning_rate, "weight_decay": 0.0},
        )
        self.rates = [(group, group["lr"]) for group in self._groups()]

        self.half = _half_type(loop.precision, self.device)
        needs_scaling = _computes_in_float16(network, self.half, self.device)
        self.scaler = torch.amp.GradScaler(self.device.type if needs_scaling else "cpu", enabled=needs_scaling)

    def _add_optimisers(self, weight_group: _ParameterGroup, *other_groups: _ParameterGroup) -> None:
        groups = [group for group in (weight_group, *other_groups) if group["params"]]

        if self.loop.optimizer == "muon" and weight_group["params"]:
            self._matrix_views = [(weight, _make_matrix_view(weight)) for weight in weight_group["params"]]
            matrix_group = weight_group | {"params": [matrix for _, matrix in self._matrix_views]}
            self.optimisers.append(FullPrecisionMuon([matrix_group], adjust_lr_fn="match_rms_adamw"))
            groups = groups[1:]

        if not groups:
            return
        if self.loop.optimizer == "sgd":
            self.optimisers.append(torch.optim.SGD(groups, momentum=_SGD_MOMENTUM, foreach=True))
        else:
            self.optimisers.append(torch.optim.AdamW(groups, foreach=True))

    def _groups(self) -> list[_ParameterGroup]:
        return [group for optimiser in self.optimisers for group in optimiser.param_groups]

    def autocast(self) -> AbstractContextManager[Any]:
        """Return the context in which the network computes at the chosen precision."""
        return torch.autocast(self.device.type if self.half else "cpu", self.half, enabled=self.half is not None)

    def backward(self, loss: Tensor) -> None:
        """Add the gradients of a scalar loss to those that the next ``step`` uses."""
        self.scaler.scale(loss).backward()

    def step(self, done: float) -> None:
        """Clip the gradients, update the parameters and clear the gradients.

        ``done`` is the share of the stage that has passed, from 0 to 1, and sets the learning rates.
        """
        gradients = self._fill_in_gradients()
        for optimiser in self.optimisers:
            self.scaler.unscale_(optimiser)
        self.gradient_norm = torch.linalg.vector_norm(torch.stack(torch._foreach_norm(gradients)))
        if self.loop.clip:
            factor = self.loop.clip / (self.gradient_norm + _NORM_EPSILON)
            torch._foreach_mul_(gradients, factor.clamp_max(1))

        share = schedule(self.loop.schedule, self.loop.warmup, done)
        for group, peak_rate in self.rates:
            group["lr"] = peak_rate * share

        # Under float16 this is the step's one wait for the device. After an overflow, every optimiser skips the step.
        if not self.scaler.is_enabled() or self.gradient_norm.isfinite():
            for optimiser in self.optimisers:
                optimiser.step()
        self.scaler.update()

        for parameter in self.parameters:
            parameter.grad = None

    def _fill_in_gradients(self) -> list[Tensor]:
        """Give each parameter a contiguous gradient, zero if it has none, and share it with Muon's view."""
        gradients = []
        for parameter in self.parameters:
            gradient = torch.zeros_like(parameter) if parameter.grad is None else parameter.grad.contiguous()
            parameter.grad = gradient
            gradients.append(gradient)

        for weight, matrix in self._matrix_views:
            assert weight.grad is not None
            matrix.grad = weight.grad.flatten(1)
        return gradients

    def state(self) -> dict[str, Tensor]:
        """Return the state as flat tensors, with keys such as ``0.3.exp_avg`` and ``scaler.scale``.

        The numbers are those of the optimiser and of the parameter within it.
        """
        tensors = {}
        for number, optimiser in enumerate(self.optimisers):
            for index, parameter_state in optimiser.state_dict()["state"].items():
                for name, value in parameter_state.items():
                    tensors[f"{number}.{index}.{name}"] = value

        if scaler_state := self.scaler.state_dict():
            for name in _SCALER_STATE:
                tensors[f"scaler.{name}"] = torch.tensor(scaler_state[name])
        return tensors

    def restore(self, tensors: dict[str, Tensor]) -> None:
        """Load what ``state`` returned. The learning rates and other settings stay this object's own."""
        states: list[dict[int, dict[str, Tensor]]] = [{} for _ in self.optimisers]
        for key, value in tensors.items():
            owner, _, rest = key.partition(".")
            if owner != "scaler":
                index, _, name = rest.partition(".")
                parameter_state = states[int(owner)].setdefault(int(index), {})
                parameter_state[name] = value
            elif self.scaler.is_enabled():
                self.scaler.load_state_dict(self.scaler.state_dict() | {rest: value.item()})

        for optimiser, state in zip(self.optimisers, states, strict=True):
            optimiser.load_state_dict({"state": state, "param_groups": optimiser.state_dict()["param_groups"]})

        # Loading has replaced the parameter groups with new objects.
        peak_rates = [rate for _, rate in self.rates]
        self.rates = list(zip(self._groups(), peak_rates, strict=True))
