"""A convolutional front end that is equivariant to transposition.

Activations are (B, T, 12, C). Every layer treats the 12 pitch classes alike, so what is learned about one
root holds for all.
"""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn import functional

from chordnet.errors import UsageError, within
from chordnet.features.nnls import LOWEST_NOTE, NOTES
from chordnet.model.frontends import FrontEnd
from chordnet.registry import register

_BELOW, _ABOVE = 28, 24  # semitones seen by the CQT stem: down to the note of which this is the fifth harmonic
_CHROMA_MEAN, _CQT_MEAN = 0.5, 0.8  # about those of music; taking them away centres the inputs
_WIDE = 16  # channels from which a CPU mixes pitches faster by frequency
_INITIAL_LOGIT = -1.5  # most pitch classes are off most of the time


def _weight(outputs: int, inputs: int, gain: float = 1.0) -> nn.Parameter:
    return nn.Parameter(torch.randn(outputs, inputs) * gain / inputs**0.5)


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

    def __init__(self, inputs: int, outputs: int, gain: float = 1.0) -> None:
        super().__init__()
        self.weight, self.bias = _weight(outputs, 12 * inputs, gain), nn.Parameter(torch.zeros(outputs))
        self.register_buffer("factors", _fourier_factors(), persistent=False)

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


def _normalised(values: Tensor, mask: Tensor | None) -> Tensor:
    values = functional.layer_norm(values, values.shape[2:])
    return values if mask is None else values * mask


class Block(nn.Module):
    """A residual step: three frames ``dilation`` apart, then all pitch classes."""

    def __init__(self, channels: int, dilation: int) -> None:
        super().__init__()
        self.dilation = dilation
        self.weight, self.bias = _weight(channels, 3 * channels, 1.4), nn.Parameter(torch.zeros(channels))
        self.mix = PitchMix(channels, channels, 0.3)

    def forward(self, values: Tensor, mask: Tensor | None) -> Tensor:
        kernel = self.weight.view(len(self.weight), 3, 1, -1).permute(0, 3, 1, 2)
        image = _normalised(values, mask).permute(0, 3, 1, 2)
        context = functional.conv2d(image, kernel, self.bias, padding=(self.dilation, 0), dilation=(self.dilation, 1))
        return values + self.mix(context.relu_().permute(0, 2, 3, 1))


class Surroundings(nn.Module):
    """Adds the mean over ``radius`` frames to each side, which tells the key and the song's usual chords."""

    def __init__(self, channels: int, radius: int) -> None:
        super().__init__()
        self.radius = radius
        self.summary, self.mix = nn.Linear(channels, 8), PitchMix(8, channels, 0.3)

    def _sums(self, values: Tensor) -> Tensor:
        total = functional.pad(values.float(), (0, 0, 0, 0, self.radius + 1, self.radius)).cumsum(1)
        return total[:, 2 * self.radius + 1 :] - total[:, : -2 * self.radius - 1]

    def forward(self, values: Tensor, mask: Tensor | None) -> Tensor:
        summary = self.summary(_normalised(values, None)).relu()
        mask = torch.ones_like(summary[:, :, :1, :1]) if mask is None else mask
        return values + self.mix(self._sums(summary * mask) / self._sums(mask).clamp_min(1))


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


@register("frontend", "conv")
class Convolutional(FrontEnd):
    """Predicts logits of ``extra`` free channels and of the root, bass and treble chroma, in that order.

    ``context`` is the radius in frames of the long mean, and ``filters`` the width of the CQT stem; 0 turns
    either off. The HMM reads the logits through a sigmoid.

    With a ``stride`` of 2 or 4, the layers take that many frames as one step, and ``dilations`` and ``context`` count
    steps. Neighbouring frames share most of their window, so a wider network then costs no more.

    Recognition runs the network with and without the CQT, and averages the two, with the weight ``chroma_share``
    on the second. They err differently, as different data teaches them. It needs ``augment.drop_cqt`` in training.
    """

    masks_padding = True
    reads_cqt = True

    def __init__(
        self,
        inputs: int,
        *,
        channels: int = 32,
        dilations: Sequence[int] = (1, 2, 4, 8, 16, 1),
        context: int = 128,
        filters: int = 12,
        extra: int = 0,
        chroma_share: float = 0.5,
        stride: int = 1,
    ) -> None:
        super().__init__()
        within("channels", channels, 1, 256, whole=True)
        within("context", context, 0, 2048, whole=True)
        within("filters", filters, 0, 128, whole=True)
        within("extra", extra, 0, 32, whole=True)
        within("chroma_share", chroma_share, 0, 1)
        if stride not in (1, 2, 4):
            raise UsageError(f"stride must be 1, 2 or 4, not {stride!r}")
        self.chroma_share, self.stride = chroma_share, stride
        if inputs % 12:
            raise UsageError(f"it needs features in groups of 12 pitch classes, not {inputs} values")
        if not 1 <= len(dilations) <= 64:
            raise UsageError(f"dilations must list 1 to 64 numbers, not {len(dilations)}")
        for dilation in dilations:
            within("each of dilations", dilation, 1, 512, whole=True)
        self.inputs, self.size = inputs, 12 * (3 + extra)
        self.radius = stride * (sum(dilations) + context)
        self.chroma_stem = PitchMix(stride * inputs // 12, channels)
        self.spectrum_stem = SpectrumStem(filters, channels) if filters else None
        layers: list[nn.Module] = [Block(channels, dilation) for dilation in dilations]
        if context:
            layers.insert(len(layers) // 2, Surroundings(channels, context))
        self.layers, self.head = nn.ModuleList(layers), PitchMix(channels, stride * (3 + extra), 0.3)

    def _steps(self, features: Tensor) -> Tensor:
        """From (B, T, D) to (B, steps, stride, D), with zeros after the last frame."""
        if self.stride == 1:
            return features[:, :, None]
        padded = functional.pad(features, (0, 0, 0, self.stride - 1))
        return padded.unfold(1, self.stride, self.stride).transpose(2, 3)

    def forward(self, features: Tensor, lengths: Tensor | None = None) -> Tensor:
        steps = self._steps(features)
        chroma = steps[..., : self.inputs].flatten(2).unflatten(2, (-1, 12)).transpose(2, 3)
        values = self.chroma_stem(chroma - _CHROMA_MEAN)
        if self.spectrum_stem is not None and features.shape[2] > self.inputs:
            values = values + self.spectrum_stem(steps[..., self.inputs :].mean(2))
        mask = None
        if lengths is not None:
            inside = self.stride * torch.arange(steps.shape[1], device=features.device) < lengths[:, None]
            mask = inside[..., None, None].to(values.dtype)
        for layer in self.layers:
            values = layer(values, mask)
        logits = self.head(_normalised(values, None)).float().transpose(2, 3) + _INITIAL_LOGIT
        return logits.reshape(len(features), -1, self.size)[:, : features.shape[1]]

    def infer(self, features: Tensor, lengths: Tensor | None = None) -> Tensor:
        outputs = self(features, lengths)
        if self.chroma_share and self.spectrum_stem is not None and features.shape[2] > self.inputs:
            return outputs + self.chroma_share * (self(features[..., : self.inputs], lengths) - outputs)
        return outputs
