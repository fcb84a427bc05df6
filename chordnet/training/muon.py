"""Muon for devices without bfloat16."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor


def _orthogonalised(matrix: Tensor, coefficients: tuple[float, float, float], steps: int, eps: float) -> Tensor:
    """By Newton-Schulz iteration, which brings the singular values near 1."""
    if len(matrix) > matrix.shape[1]:
        return _orthogonalised(matrix.T, coefficients, steps, eps).T
    linear, cubic, quintic = coefficients
    matrix = matrix / matrix.norm().clamp_min(eps)
    for _ in range(steps):
        gram = matrix @ matrix.T
        matrix = linear * matrix + (cubic * gram + quintic * gram @ gram) @ matrix
    return matrix


class FullPrecisionMuon(torch.optim.Muon):
    """Torch's Muon with Nesterov momentum and ``match_rms_adamw``, and the same state.

    That one always computes in bfloat16. Emulated, it takes a quarter of a whole training step.
    """

    @torch.no_grad()
    def step(self, closure: Any = None) -> Any:
        for group in self.param_groups:
            rate, momentum = group["lr"], group["momentum"]
            for weight in group["params"]:
                if not self.state[weight]:
                    self.state[weight]["momentum_buffer"] = torch.zeros_like(weight)
                mean = self.state[weight]["momentum_buffer"]
                ahead = weight.grad.lerp(mean.lerp_(weight.grad, 1 - momentum), momentum)
                update = _orthogonalised(ahead, group["ns_coefficients"], group["ns_steps"], group["eps"])
                weight.mul_(1 - rate * group["weight_decay"])
                weight.sub_(update, alpha=0.2 * rate * math.sqrt(max(weight.shape)))
