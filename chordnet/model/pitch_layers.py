"""Layers that are equivariant to transposition.

Activations are (B, T, 12, C). Every layer treats the 12 pitch classes alike, so what is learned about one
root holds for all. A layer's ``step`` takes one frame of a stream, (12, C), in few operations.
"""

from __future__ import annotations

import torch
from torch import Tensor, nn
from torch.nn import functional

from chordnet.features.nnls import LOWEST_NOTE, NOTES

_BELOW, _ABOVE = 28, 24  # semitones seen by the CQT stem: down to the note of which this is the fifth harmonic
CHROMA_MEAN, _CQT_MEAN = 0.5, 0.8  # about those of music; taking them away centres the inputs
_WIDE = 16  # channels from which a CPU mixes pitches faster by frequency
INITIAL_LOGIT = -1.5  # most pitch classes are off most of the time


def _weight(outputs: int, inputs: int, gain: float = 1.0) -> nn.Parameter:
    return nn.Parameter(torch.randn(outputs, inputs) * gain / inputs**0.5)


def moving_sum(values: Tensor, before: int, after: int, axis: int = -3) -> Tensor:
    """Over each frame and those ``before`` and ``after`` it, with zeros beyond the ends. ``axis`` is negative."""
    total = functional.pad(values, (0, 0) * (-axis - 1) + (before + 1, after)).cumsum(axis)
    count = values.shape[axis]
    return total.narrow(axis, before + after + 1, count) - total.narrow(axis, 0, count)


def _fourier_factors() -> Tensor:
    """(3, 17, 12) the transforms of the input, weights and output that do a circular convolution in 17 products.

    Frequencies 0 and 6 are real. Each of the other five is a complex product, which takes three real ones.
    """
    angle = torch.arange(1, 6, dtype=torch.float64)[:, None] * torch.arange(12) * torch.pi / 6
    cos, sin, real = angle.cos(), angle.sin(), torch.tensor([[1.0, 1.0], [1.0, -1.0]]).repeat(1, 6)
    inputs, weights = torch.cat([real, cos - sin, cos, sin]), torch.cat([real, cos, sin - cos, cos + sin])
    return torch.stack([inputs, weights, torch.cat([real / 2, cos - sin, -sin, cos]) / 6]).float()


class PitchMix(nn.Module):
    """A circular convolution over all 12 pitch classes.

    As one block-circulant matrix it takes 144 products of channels, which suits a GPU and few channels.
    """

    factors: Tensor
    above: Tensor

    def __init__(self, inputs: int, outputs: int, gain: float = 1.0) -> None:
        super().__init__()
        self.weight, self.bias = _weight(outputs, 12 * inputs, gain), nn.Parameter(torch.zeros(outputs))
        self.register_buffer("factors", _fourier_factors(), persistent=False)
        self.register_buffer("above", (torch.arange(12)[:, None] + torch.arange(12)).flatten() % 12, persistent=False)

    def step(self, values: Tensor) -> Tensor:
        return functional.linear(values.index_select(0, self.above).view(12, -1), self.weight, self.bias)

    def _by_frequency(self, values: Tensor) -> Tensor:
        of_inputs, of_weights, of_outputs = self.factors
        batch, frames, _, channels = values.shape
        weights = torch.einsum("kd,odi->kio", of_weights, self.weight.view(-1, 12, channels))
        spectrum = (of_inputs @ values.permute(2, 0, 1, 3).flatten(1)).view(len(weights), -1, channels)
        mixed = of_outputs.T @ torch.bmm(spectrum, weights).flatten(1)
        return mixed.view(12, batch, frames, -1).permute(1, 2, 0, 3) + self.bias.to(mixed.dtype)

    def forward(self, values: Tensor) -> Tensor:
        is_wide = min(len(self.weight), values.shape[3]) >= _WIDE
        if is_wide and values.device.type == "cpu" and not torch.compiler.is_exporting():
            return self._by_frequency(values)
        width = self.weight.shape[1]
        twice = self.weight.repeat(1, 2)
        matrix = torch.cat([twice[:, (12 - pitch) * width // 12 :][:, :width] for pitch in range(12)])
        return functional.linear(values.flatten(2), matrix, self.bias.repeat(12)).unflatten(2, (12, -1))


def normalised(values: Tensor, mask: Tensor | None) -> Tensor:
    values = functional.layer_norm(values, values.shape[2:])
    return values if mask is None else values * mask


class Block(nn.Module):
    """A residual step: three frames ``dilation`` apart, then all pitch classes. If ``causal``, none is a later one."""

    def __init__(self, channels: int, dilation: int, *, causal: bool = False, dropout: float = 0.0) -> None:
        super().__init__()
        self.dilation, self.causal, self.dropout = dilation, causal, dropout
        self.weight, self.bias = _weight(channels, 3 * channels, 1.4), nn.Parameter(torch.zeros(channels))
        self.mix = PitchMix(channels, channels, 0.3)

    def forward(self, values: Tensor, mask: Tensor | None) -> Tensor:
        kernel = self.weight.view(len(self.weight), 3, 1, -1).permute(0, 3, 1, 2)
        image, padding = normalised(values, mask).permute(0, 3, 1, 2), self.dilation * (2 if self.causal else 1)
        context = functional.conv2d(image, kernel, self.bias, padding=(padding, 0), dilation=(self.dilation, 1))
        if self.dropout and self.training:  # whole channels of a crop, which keeps the equivariance
            context = functional.dropout2d(context, self.dropout)
        mixed = self.mix(context.relu_().permute(0, 2, 3, 1))
        return values + (mixed[:, : values.shape[1]] if self.causal else mixed)

    def start(self) -> Tensor:
        return self.bias.new_zeros(12, 2 * self.dilation, len(self.bias))

    def step(self, values: Tensor, past: Tensor) -> tuple[Tensor, Tensor]:
        frames = torch.cat([past, functional.layer_norm(values, values.shape)[:, None]], 1)
        context = functional.linear(frames[:, :: self.dilation].flatten(1), self.weight, self.bias)
        return values + self.mix.step(context.relu()), frames[:, 1:]


class Surroundings(nn.Module):
    """Adds the mean over ``radius`` frames to each side, which tells the key and the song's usual chords."""

    def __init__(self, channels: int, radius: int) -> None:
        super().__init__()
        self.radius = radius
        self.summary, self.mix = nn.Linear(channels, 8), PitchMix(8, channels, 0.3)

    def _sums(self, values: Tensor) -> Tensor:
        return moving_sum(values.float(), self.radius, self.radius)

    def forward(self, values: Tensor, mask: Tensor | None) -> Tensor:
        summary = self.summary(normalised(values, None)).relu()
        mask = torch.ones_like(summary[:, :, :1, :1]) if mask is None else mask
        return values + self.mix(self._sums(summary * mask) / self._sums(mask).clamp_min(1))


class Memory(nn.Module):
    """As ``Surroundings``, for the mean over the latest ``frames``."""

    def __init__(self, channels: int, frames: int) -> None:
        super().__init__()
        self.frames = frames
        self.summary, self.mix = nn.Linear(channels, 8), PitchMix(8, channels, 0.3)

    def forward(self, values: Tensor, mask: Tensor | None) -> Tensor:
        summary = self.summary(normalised(values, None)).relu()
        count = torch.arange(1, values.shape[1] + 1, device=values.device).clamp_max(self.frames)
        return values + self.mix(moving_sum(summary.float(), self.frames - 1, 0) / count[:, None, None])

    def start(self) -> Tensor:
        """The summaries, each with a last channel that counts it."""
        return self.summary.bias.new_zeros(self.frames, 12, len(self.summary.bias) + 1)

    def step(self, values: Tensor, past: Tensor) -> tuple[Tensor, Tensor]:
        summary = self.summary(functional.layer_norm(values, values.shape)).relu()
        past = torch.cat([past[1:], functional.pad(summary, (0, 1), value=1.0)[None]])
        total = past.sum(0)
        return values + self.mix.step(total[:, :-1] / total[:, -1:]), past


class SpectrumStem(nn.Module):
    """Finds notes with one filter bank slid along the CQT, then weighs each pitch class's octaves.

    An all-zero frame means that there is no CQT, and adds nothing. The output weights start at zero, so a
    model trained on chroma alone ignores the CQT of the audio that it is given later.
    """

    def __init__(self, filters: int, channels: int) -> None:
        super().__init__()
        self.weight = _weight(filters, 3 * (_BELOW + _ABOVE + 1), 1.4)
        self.bias = nn.Parameter(torch.zeros(filters))
        self.octaves = _weight(channels, NOTES // 12 * filters, 0.0)

    def forward(self, cqt: Tensor) -> Tensor:
        # The convolution as a banded matrix, with its rows in the order (pitch class, octave, filter).
        padded = functional.pad(self.weight, (3 * (NOTES - 1 - _BELOW), 3 * (NOTES - 1 - _ABOVE)))
        bank = padded.unfold(1, 3 * NOTES, 3).flip(1).unflatten(1, (-1, 12)).permute(2, 1, 0, 3)
        bank = bank.roll(LOWEST_NOTE % 12, 0).flatten(0, 2)
        present = cqt.amax(-1, keepdim=True) > 0
        notes = functional.linear(cqt - _CQT_MEAN, bank, self.bias.repeat(NOTES)).relu().unflatten(2, (12, -1))
        return functional.linear(notes, self.octaves) * present[..., None]

    def step(self, cqt: Tensor) -> Tensor:
        # As a batch of one, since ONNX Runtime 1.22 fuses the plain product wrongly.
        around = functional.pad(cqt[None] - _CQT_MEAN, (3 * _BELOW, 3 * _ABOVE)).unfold(1, self.weight.shape[1], 3)
        notes = functional.linear(around, self.weight, self.bias).relu()[0]
        by_pitch_class = notes.unflatten(0, (-1, 12)).transpose(0, 1).roll(LOWEST_NOTE % 12, 0).flatten(1)
        return functional.linear(by_pitch_class, self.octaves)
