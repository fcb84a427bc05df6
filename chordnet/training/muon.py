"""Muon, in few operations and on any device."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

_ADAMW_RMS = 0.2  # the typical root mean square of AdamW's update, which Muon's is scaled to match
_FEW_ROWS = 64  # matrices with no more rows than this are cheap enough to be padded into one batch


def _orthogonalised(matrices: Tensor, coefficients: tuple[float, float, float], steps: int, eps: float) -> Tensor:
    """Bring the singular values of wide matrices (N, rows, columns) near 1, by ``steps`` of Newton-Schulz iteration."""
    linear, cubic, quintic = coefficients
    matrices = matrices / torch.linalg.matrix_norm(matrices, keepdim=True).clamp_min(eps)
    for _ in range(steps):
        gram = matrices @ matrices.mT
        polynomial = torch.baddbmm(gram, gram, gram, beta=cubic, alpha=quintic)
        matrices = torch.baddbmm(matrices, polynomial, matrices, beta=linear)
    return matrices


def _wide(matrix: Tensor) -> Tensor:
    """The matrix or its transpose, whichever has the smaller Gram matrix."""
    return matrix.T if len(matrix) > matrix.shape[1] else matrix


def _batches(matrices: Sequence[Tensor]) -> list[list[int]]:
    """Group the indices of wide matrices: those of one shape, and all the small ones."""
    groups = defaultdict(list)
    for index, matrix in enumerate(matrices):
        groups[None if len(matrix) <= _FEW_ROWS else matrix.shape].append(index)
    return list(groups.values())


def _corners(batch: Tensor, matrices: Sequence[Tensor]) -> list[Tensor]:
    """For each of ``matrices``, the view of its own size into its layer of ``batch`` (N, rows, columns)."""
    return [layer[: len(matrix), : matrix.shape[1]] for layer, matrix in zip(batch, matrices, strict=True)]


class FullPrecisionMuon(torch.optim.Muon):
    """Torch's Muon with Nesterov momentum and ``match_rms_adamw``, and the same state.

    Torch's takes one matrix at a time, and computes in bfloat16, which many CPUs only emulate. This one keeps the
    weights' own precision, and takes them in batches. Padding with zeros does not change a matrix's iteration.
    """

    @torch.no_grad()
    def step(self, closure: Any = None) -> Any:
        """Update every matrix from its gradient. ``closure`` is not called."""
        for group in self.param_groups:
            self._update(group)

    def _nesterov_gradients(self, weights: list[Tensor], momentum: float) -> list[Tensor]:
        for weight in weights:
            if not self.state[weight]:
                self.state[weight]["momentum_buffer"] = torch.zeros_like(weight)

        gradients: list[Any] = [weight.grad for weight in weights]
        mean_gradients = [self.state[weight]["momentum_buffer"] for weight in weights]
        torch._foreach_lerp_(mean_gradients, gradients, 1 - momentum)
        return list(torch._foreach_lerp(gradients, mean_gradients, momentum))

    def _update(self, group: dict[str, Any]) -> None:
        weights = group["params"]
        rate = group["lr"]
        updates = self._nesterov_gradients(weights, group["momentum"])

        wide_updates = [_wide(update) for update in updates]
        for indices in _batches(wide_updates):
            matrices = [wide_updates[index] for index in indices]
            rows = max(len(matrix) for matrix in matrices)
            columns = max(matrix.shape[1] for matrix in matrices)

            batch = matrices[0].new_zeros(len(matrices), rows, columns)
            torch._foreach_copy_(_corners(batch, matrices), matrices)
            batch = _orthogonalised(batch, group["ns_coefficients"], group["ns_steps"], group["eps"])
            torch._foreach_copy_(matrices, _corners(batch, matrices))

        torch._foreach_mul_(updates, [_ADAMW_RMS * rate * math.sqrt(max(weight.shape)) for weight in weights])
        torch._foreach_mul_(weights, 1 - rate * group["weight_decay"])
        torch._foreach_sub_(weights, updates)
