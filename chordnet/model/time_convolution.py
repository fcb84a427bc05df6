"""The convolution over three frames that each residual block begins with."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

_TAPS = 3


def _convolved(values: Tensor, weight: Tensor, bias: Tensor | None, dilation: int, padding: int) -> Tensor:
    """The result as an image (B, outputs, frames, 12), which lies in memory as (B, frames, 12, outputs)."""
    kernel = weight.view(len(weight), _TAPS, 1, -1).permute(0, 3, 1, 2)
    image = values.permute(0, 3, 1, 2)
    return functional.conv2d(image, kernel, bias, padding=(padding, 0), dilation=(dilation, 1))


def _weight_gradient(values: Tensor, gradient: Tensor, dilation: int) -> Tensor:
    """(outputs, 3 * C) for a centred convolution, from its input and its result's gradient, both (B, T, 12, ...)."""
    earlier = slice(0, -dilation)
    later = slice(dilation, None)
    whole = slice(None)

    by_tap = []
    for read, written in ((earlier, later), (whole, whole), (later, earlier)):
        by_crop = gradient[:, written].flatten(1, 2).mT @ values[:, read].flatten(1, 2)
        by_tap.append(by_crop.sum(0))
    return torch.cat(by_tap, 1)


class _CentredOnCpu(torch.autograd.Function):
    """A centred convolution whose weights get their gradient from matrix products.

    With so few channels, the CPU's own kernel for that gradient takes over twice as long.
    """

    generate_vmap_rule = True

    @staticmethod
    def forward(values: Tensor, weight: Tensor, bias: Tensor, dilation: int) -> Tensor:
        return _convolved(values, weight, bias, dilation, padding=dilation)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        values, weight, _, ctx.dilation = inputs
        ctx.save_for_backward(values, weight)

    @staticmethod
    def backward(ctx: Any, image_gradient: Tensor) -> tuple[Tensor | None, ...]:
        values, weight = ctx.saved_tensors
        gradient = image_gradient.permute(0, 2, 3, 1).contiguous()

        # The input's gradient is the same convolution, backwards in time and from the outputs to the inputs.
        backwards = weight.view(len(weight), _TAPS, -1).flip(1).transpose(0, 2).flatten(1)
        of_values = _convolved(gradient, backwards, None, ctx.dilation, padding=ctx.dilation).permute(0, 2, 3, 1)

        return of_values, _weight_gradient(values, gradient, ctx.dilation), gradient.sum((0, 1, 2)), None


def convolve_in_time(values: Tensor, weight: Tensor, bias: Tensor, dilation: int, *, causal: bool) -> Tensor:
    """Convolve (B, T, 12, C) with ``weight`` (outputs, 3 * C), whose taps lie ``dilation`` frames apart.

    Returns:
        An image (B, outputs, T, 12). If ``causal``, each frame reads no later one, and 2 * ``dilation`` more frames
        follow at the end.
    """
    if causal:
        return _convolved(values, weight, bias, dilation, padding=2 * dilation)

    trains_on_cpu = values.device.type == "cpu" and torch.is_grad_enabled() and not torch.is_autocast_enabled("cpu")
    if trains_on_cpu and not torch.compiler.is_compiling():
        return _CentredOnCpu.apply(values, weight, bias, dilation)
    return _convolved(values, weight, bias, dilation, padding=dilation)
