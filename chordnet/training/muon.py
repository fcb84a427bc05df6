"""Muon for devices without bfloat16."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor

_ADAMW_RMS = 0.2  # the typical root mean square of AdamW's update, which Muon's is scaled to match


def _orthogonalised(matrix: Tensor, coefficients: tuple[float, float, float], steps: int, eps: float) -> Tensor:
    """Bring a matrix's singular values near 1, by ``steps`` of Newton-Schulz iteration."""
    if len(matrix) > matrix.shape[1]:
        return _orthogonalised(matrix.T, coefficients, steps, eps).T  # for the smaller Gram matrix

    linear, cubic, quintic = coefficients
    matrix = matrix / matrix.norm().clamp_min(eps)
    for _ in range(steps):
        gram = matrix @ matrix.T
        matrix = linear * matrix + (cubic * gram + quintic * gram @ gram) @ matrix
    return matrix


class FullPrecisionMuon(torch.optim.Muon):
    """Torch's Muon with Nesterov momentum and ``match_rms_adamw``, and the same state.

    Torch's always computes in bfloat16. Where that is emulated, it takes a quarter of a whole training step.
    """

    @torch.no_grad()
    def step(self, closure: Any = None) -> Any:
        """Update every matrix from its gradient. ``closure`` is not called."""
        for group in self.param_groups:
            for weight in group["params"]:
                self._update(weight, group)

    def _update(self, weight: Tensor, group: dict[str, Any]) -> None:
        assert weight.grad is not None
        rate = group["lr"]
        momentum = group["momentum"]

        state = self.state[weight]
        if not state:
            state["momentum_buffer"] = torch.zeros_like(weight)
        mean_gradient = state["momentum_buffer"]
        mean_gradient.lerp_(weight.grad, 1 - momentum)

        nesterov = weight.grad.lerp(mean_gradient, momentum)
        update = _orthogonalised(nesterov, group["ns_coefficients"], group["ns_steps"], group["eps"])

        weight.mul_(1 - rate * group["weight_decay"])
        weight.sub_(update, alpha=_ADAMW_RMS * rate * math.sqrt(max(weight.shape)))
