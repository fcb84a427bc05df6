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


def _half_type(precision: str, device: torch.device) -> torch.dtype | None:
    if precision != "auto":
        return {"fp32": None, "bf16": torch.bfloat16, "fp16": torch.float16}[precision]
    if device.type == "cuda":
        return torch.bfloat16 if torch.cuda.is_bf16_supported(including_emulation=False) else torch.float16
    # Without these instructions a CPU emulates bfloat16, slowly.
    native = device.type == "cpu" and getattr(torch.cpu, "_is_avx512_bf16_supported", bool)()
    return torch.bfloat16 if native else None


def schedule(name: str, warmup: float, done: float) -> float:
    """The share of the full learning rate when ``done`` (0 to 1) of a stage has passed."""
    if done < warmup:
        return done / warmup
    rest = (done - warmup) / (1 - warmup)
    return {"constant": 1.0, "linear": 1 - rest, "cosine": (1 + math.cos(math.pi * rest)) / 2}[name]


def describe_precision(precision: str, device: torch.device) -> str:
    return {None: "fp32", torch.bfloat16: "bf16", torch.float16: "fp16"}[_half_type(precision, device)]


def _weights(network: nn.Module) -> set[nn.Parameter]:
    """The matrices and convolution kernels. Biases and the gains of normalisation are none, whatever their shape."""
    return {
        parameter
        for module in network.modules()
        if not isinstance(module, nn.LayerNorm | nn.RMSNorm)
        for name, parameter in module.named_parameters(recurse=False)
        if parameter.ndim >= 2 and "bias" not in name
    }


def _as_matrix(weight: nn.Parameter) -> Tensor:
    """Muon takes matrices, so a kernel is given to it as (outputs, all else), on the same memory."""
    if weight.ndim == 2:
        return weight
    weight.data = weight.data.contiguous()
    return weight.detach().flatten(1)


class Optimiser:
    """Trains ``network`` at ``rate``, with decay on its weights, and ``others`` at ``other_rate``.

    With ``muon``, the network's weights take Muon's steps and all else AdamW's.
    """

    def __init__(
        self, network: nn.Module, rate: float, others: Sequence[nn.Parameter], other_rate: float, loop: TrainerSettings
    ) -> None:
        trained, is_weight = [p for p in network.parameters() if p.requires_grad], _weights(network).__contains__
        weights = [p for p in trained if is_weight(p)]
        self.parameters = [*trained, *others]
        self.loop, self.device = loop, self.parameters[0].device
        groups: list[dict[str, Any]] = [
            {"params": weights, "lr": rate, "weight_decay": loop.weight_decay},
            {"params": [p for p in trained if not is_weight(p)], "lr": rate, "weight_decay": 0.0},
            {"params": list(others), "lr": other_rate, "weight_decay": 0.0},
        ]
        self.optimisers: list[torch.optim.Optimizer] = []
        self._matrices: list[tuple[nn.Parameter, Tensor]] = []
        if loop.optimizer == "muon" and weights:
            self._matrices = [(weight, _as_matrix(weight)) for weight in weights]
            group = groups.pop(0) | {"params": [matrix for _, matrix in self._matrices]}
            muon = torch.optim.Muon if _half_type("auto", self.device) == torch.bfloat16 else FullPrecisionMuon
            self.optimisers.append(muon([group], adjust_lr_fn="match_rms_adamw"))
        if groups := [group for group in groups if group["params"]]:
            self.optimisers.append(
                torch.optim.SGD(groups, momentum=0.9) if loop.optimizer == "sgd" else torch.optim.AdamW(groups)
            )
        self.rates = [(group, group["lr"]) for optimiser in self.optimisers for group in optimiser.param_groups]
        self.half = _half_type(loop.precision, self.device)
        scaled = self.half == torch.float16
        self.scaler = torch.amp.GradScaler(self.device.type if scaled else "cpu", enabled=scaled)

    def autocast(self) -> AbstractContextManager[Any]:
        return torch.autocast(self.device.type if self.half else "cpu", self.half, enabled=self.half is not None)

    def backward(self, loss: Tensor) -> None:
        self.scaler.scale(loss).backward()

    def step(self, done: float) -> None:
        """Clip the gradients and update, when ``done`` (0 to 1) of the stage has passed."""
        gradients = [torch.zeros_like(p) if p.grad is None else p.grad.contiguous() for p in self.parameters]
        for parameter, gradient in zip(self.parameters, gradients, strict=True):
            parameter.grad = gradient
        for weight, matrix in self._matrices:
            assert weight.grad is not None
            matrix.grad = weight.grad.flatten(1)
        for optimiser in self.optimisers:
            self.scaler.unscale_(optimiser)
        if self.loop.clip:
            nn.utils.clip_grad_norm_(self.parameters, self.loop.clip)
        for group, rate in self.rates:
            group["lr"] = rate * schedule(self.loop.schedule, self.loop.warmup, done)
        if self.scaler.is_enabled() and not all(gradient.isfinite().all() for gradient in gradients):
            self.scaler.update(self.scaler.get_scale() / 2)  # float16 overflowed: every optimiser skips the step
        else:
            for optimiser in self.optimisers:
                self.scaler.step(optimiser)
            self.scaler.update()
        for parameter in self.parameters:
            parameter.grad = None

    def state(self) -> dict[str, Tensor]:
        tensors = {
            f"{number}.{index}.{name}": value
            for number, optimiser in enumerate(self.optimisers)
            for index, values in optimiser.state_dict()["state"].items()
            for name, value in values.items()
        }
        scaler = self.scaler.state_dict()
        return tensors | {
            f"scaler.{name}": torch.tensor(scaler[name]) for name in ("scale", "_growth_tracker") if scaler
        }

    def restore(self, tensors: dict[str, Tensor]) -> None:
        states: list[dict[int, dict[str, Tensor]]] = [{} for _ in self.optimisers]
        for key, value in tensors.items():
            owner, *place = key.split(".")
            if owner != "scaler":
                states[int(owner)].setdefault(int(place[0]), {})[place[1]] = value
            elif self.scaler.is_enabled():
                self.scaler.load_state_dict(self.scaler.state_dict() | {place[0]: value.item()})
        rates = [rate for _, rate in self.rates]
        for optimiser, state in zip(self.optimisers, states, strict=True):
            optimiser.load_state_dict({"state": state, "param_groups": optimiser.state_dict()["param_groups"]})
        self.rates = list(zip((g for o in self.optimisers for g in o.param_groups), rates, strict=True))
