"""Layers that are equivariant to transposition.

Activations are (B, T, 12, C). Every layer treats the 12 pitch classes alike, so what is learned about one
root holds for all. A layer's ``step`` takes one frame of a stream, (12, C), in few operations.
"""

from __future__ import annotations

import torch
from torch import Tensor, nn
from torch.nn import functional

from chordnet.features.nnls import LOWEST_NOTE, NOTES
from chordnet.model.time_convolution import convolve_in_time

CHROMA_MEAN = 0.5  # about that of music; taking it away centres the input
INITIAL_LOGIT = -1.5  # most pitch classes are off most of the time
OUTPUT_GAIN = 0.3  # of the first weights of a head or of a residual branch's last layer, so that it starts small

_RELU_GAIN = 1.4  # of the first weights before a ReLU, which halves their outputs' power
_CQT_MEAN = 0.8  # as CHROMA_MEAN, for the log CQT
_BINS_PER_NOTE = 3
_NOTES_BELOW = 28  # semitones that the CQT stem sees: down to the note of which this one is the fifth harmonic
_NOTES_ABOVE = 24
_FOURIER_CHANNELS = 16  # from this many channels, a CPU mixes pitch classes faster by frequency
_SUMMARY_CHANNELS = 8  # of a long mean


def _random_weight(outputs: int, inputs: int, gain: float = 1.0) -> nn.Parameter:
    return nn.Parameter(torch.randn(outputs, inputs) * gain / inputs**0.5)


def moving_sum(values: Tensor, before: int, after: int, axis: int = -3) -> Tensor:
    """Sum each frame with those ``before`` and ``after`` it, with zeros beyond the ends. The shape stays the same.

    ``axis`` is that of time, and must be negative.
    """
    later_axes = -axis - 1
    padding = (0, 0) * later_axes + (before + 1, after)
    cumulative = functional.pad(values, padding).cumsum(axis)

    frames = values.shape[axis]
    return cumulative.narrow(axis, before + after + 1, frames) - cumulative.narrow(axis, 0, frames)


def _fourier_factors() -> Tensor:
    """Return the transforms (3, 17, 12) of the input, weights and output that do a circular convolution in 17 products.

    Frequencies 0 and 6 are real. Each of the other five is a complex product, which takes three real ones.
    """
    angle = torch.arange(1, 6, dtype=torch.float64)[:, None] * torch.arange(12) * torch.pi / 6
    cos = angle.cos()
    sin = angle.sin()
    real = torch.tensor([[1.0, 1.0], [1.0, -1.0]]).repeat(1, 6)

    of_inputs = torch.cat([real, cos - sin, cos, sin])
    of_weights = torch.cat([real, cos, sin - cos, cos + sin])
    of_outputs = torch.cat([real / 2, cos - sin, -sin, cos]) / 6
    return torch.stack([of_inputs, of_weights, of_outputs]).float()


class PitchMix(nn.Module):
    """A circular convolution over all 12 pitch classes, from ``inputs`` channels to ``outputs``.

    As one block-circulant matrix it takes 144 products of channels, which suits a GPU and few channels. With many
    channels on a CPU, it goes through the Fourier transform and takes 17. ``gain`` scales the first weights.

    Attributes:
        factors: (3, 17, 12) the Fourier transforms of the input, the weights and the output.
        above: (144,) for each pitch class in turn, the 12 pitch classes from it upwards.
        intervals: (144,) for each pitch class in turn, the semitones from it up to each pitch class.
        always_by_frequency: Whether it goes through the Fourier transform whatever its width. An ONNX export sets this.
    """

    factors: Tensor
    above: Tensor
    intervals: Tensor
    always_by_frequency = False

    def __init__(self, inputs: int, outputs: int, gain: float = 1.0) -> None:
        super().__init__()
        self.weight = _random_weight(outputs, 12 * inputs, gain)
        self.bias = nn.Parameter(torch.zeros(outputs))

        above = (torch.arange(12)[:, None] + torch.arange(12)).flatten() % 12
        intervals = (torch.arange(12) - torch.arange(12)[:, None]).flatten() % 12
        self.register_buffer("factors", _fourier_factors(), persistent=False)
        self.register_buffer("above", above, persistent=False)
        self.register_buffer("intervals", intervals, persistent=False)

    def step(self, values: Tensor) -> Tensor:
        """Map one frame (12, inputs) to (12, outputs)."""
        rotations = values.index_select(0, self.above).view(12, -1)
        return functional.linear(rotations, self.weight, self.bias)

    def _by_frequency(self, values: Tensor) -> Tensor:
        of_inputs, of_weights, of_outputs = self.factors
        batch, frames, _, channels = values.shape

        weights = torch.einsum("kd,odi->kio", of_weights, self.weight.view(-1, 12, channels))
        by_pitch_class = values.permute(2, 0, 1, 3).flatten(1)
        spectrum = (of_inputs @ by_pitch_class).view(len(weights), -1, channels)

        # The bias is the same for all pitch classes, so it belongs to frequency 0.
        bias = functional.pad(12 * self.bias[None, None], (0, 0, 0, 0, 0, len(weights) - 1))
        mixed = of_outputs.T @ torch.baddbmm(bias, spectrum, weights.contiguous()).flatten(1)
        return mixed.view(12, batch, frames, -1).permute(1, 2, 0, 3)

    def _by_circulant_matrix(self, values: Tensor) -> Tensor:
        # Each pitch class's rows are the weights, rolled by that many pitch classes.
        by_interval = self.weight.unflatten(1, (12, -1))
        rolled = by_interval.index_select(1, self.intervals).unflatten(1, (12, 12))
        matrix = rolled.transpose(0, 1).flatten(2).flatten(0, 1)

        mixed = functional.linear(values.flatten(2), matrix, self.bias.repeat(12))
        return mixed.unflatten(2, (12, -1))

    def forward(self, values: Tensor) -> Tensor:
        """Map (B, T, 12, inputs) to (B, T, 12, outputs)."""
        is_wide = min(len(self.weight), values.shape[3]) >= _FOURIER_CHANNELS
        is_faster = is_wide and values.device.type == "cpu" and not torch.compiler.is_exporting()
        if is_faster or self.always_by_frequency:
            return self._by_frequency(values)
        return self._by_circulant_matrix(values)


def normalised(values: Tensor, mask: Tensor | None) -> Tensor:
    """Layer-normalise each frame of (B, T, 12, C). ``mask`` (B, T, 1, 1) then sets the padding to zero."""
    shape = values.shape[2:]
    if values.device.type == "cpu" and torch.is_grad_enabled() and not torch.compiler.is_compiling():
        # The CPU's kernel is vectorised only when it has a weight and a bias. These leave its result as it is.
        values = functional.layer_norm(values, shape, values.new_ones(shape), values.new_zeros(shape))
    else:
        values = functional.layer_norm(values, shape)
    return values if mask is None else values * mask


class Block(nn.Module):
    """A residual block: a convolution over three frames ``dilation`` apart, and then one over all pitch classes.

    If ``causal``, the three frames end at the present one; otherwise they are centred on it. ``dropout`` is the
    probability of dropping a channel in training.
    """

    def __init__(self, channels: int, dilation: int, *, causal: bool = False, dropout: float = 0.0) -> None:
        super().__init__()
        self.dilation = dilation
        self.causal = causal
        self.dropout = dropout

        self.weight = _random_weight(channels, 3 * channels, _RELU_GAIN)
        self.bias = nn.Parameter(torch.zeros(channels))
        self.mix = PitchMix(channels, channels, OUTPUT_GAIN)

    def forward(self, values: Tensor, mask: Tensor | None) -> Tensor:
        """Map (B, T, 12, C) to the same shape. ``mask`` (B, T, 1, 1) is 0 on padding."""
        context = convolve_in_time(normalised(values, mask), self.weight, self.bias, self.dilation, causal=self.causal)
        if self.dropout and self.training:  # whole channels of a crop, which keeps the equivariance
            context = functional.dropout2d(context, self.dropout)

        mixed = self.mix(context.relu_().permute(0, 2, 3, 1))
        if self.causal:  # both ends were padded, and only the start should have been
            mixed = mixed[:, : values.shape[1]]
        return values + mixed

    def start(self) -> Tensor:
        """Return the past frames (12, 2 * dilation, C) before a stream begins, which are zero."""
        return self.bias.new_zeros(12, 2 * self.dilation, len(self.bias))

    def step(self, values: Tensor, past: Tensor) -> tuple[Tensor, Tensor]:
        """Map one frame (12, C) of a causal block to its output (12, C) and the next ``past``."""
        present = functional.layer_norm(values, values.shape)
        frames = torch.cat([past, present[:, None]], 1)
        taps = frames[:, :: self.dilation].flatten(1)
        context = functional.linear(taps, self.weight, self.bias)
        return values + self.mix.step(context.relu()), frames[:, 1:]


class Surroundings(nn.Module):
    """Adds the mean over ``radius`` frames to each side, which tells the key and the song's usual chords."""

    def __init__(self, channels: int, radius: int) -> None:
        super().__init__()
        self.radius = radius
        self.summary = nn.Linear(channels, _SUMMARY_CHANNELS)
        self.mix = PitchMix(_SUMMARY_CHANNELS, channels, OUTPUT_GAIN)

    def _sums(self, values: Tensor) -> Tensor:
        return moving_sum(values.float(), self.radius, self.radius)

    def forward(self, values: Tensor, mask: Tensor | None) -> Tensor:
        """Map (B, T, 12, C) to the same shape. Frames where ``mask`` (B, T, 1, 1) is 0 are left out of the mean."""
        summary = self.summary(normalised(values, None)).relu()
        if mask is None:
            mask = torch.ones_like(summary[:, :, :1, :1])

        mean = self._sums(summary * mask) / self._sums(mask).clamp_min(1)
        return values + self.mix(mean)


class Memory(nn.Module):
    """The causal form of ``Surroundings``: it adds the mean over the latest ``frames``."""

    def __init__(self, channels: int, frames: int) -> None:
        super().__init__()
        self.frames = frames
        self.summary = nn.Linear(channels, _SUMMARY_CHANNELS)
        self.mix = PitchMix(_SUMMARY_CHANNELS, channels, OUTPUT_GAIN)

    def forward(self, values: Tensor, mask: Tensor | None) -> Tensor:
        """Map (B, T, 12, C) to the same shape. ``mask`` is not needed, since padding comes after every real frame."""
        summary = self.summary(normalised(values, None)).relu()
        count = torch.arange(1, values.shape[1] + 1, device=values.device).clamp_max(self.frames)
        mean = moving_sum(summary.float(), self.frames - 1, 0) / count[:, None, None]
        return values + self.mix(mean)

    def start(self) -> Tensor:
        """Return the past summaries (frames, 12, 9) before a stream begins. The last channel is 1 for a real frame."""
        return self.summary.bias.new_zeros(self.frames, 12, len(self.summary.bias) + 1)

    def step(self, values: Tensor, past: Tensor) -> tuple[Tensor, Tensor]:
        """Map one frame (12, C) to its output (12, C) and the next ``past``."""
        summary = self.summary(functional.layer_norm(values, values.shape)).relu()
        with_count = functional.pad(summary, (0, 1), value=1.0)
        past = torch.cat([past[1:], with_count[None]])

        total = past.sum(0)
        mean = total[:, :-1] / total[:, -1:]
        return values + self.mix.step(mean), past


class SpectrumStem(nn.Module):
    """Finds notes with one bank of ``filters`` slid along the CQT, then weighs each pitch class's octaves.

    An all-zero frame means that there is no CQT, and adds nothing. The output weights start at zero, so a
    model trained on chroma alone ignores the CQT of the audio that it is given later.
    """

    def __init__(self, filters: int, channels: int) -> None:
        super().__init__()
        filter_bins = _BINS_PER_NOTE * (_NOTES_BELOW + _NOTES_ABOVE + 1)
        self.weight = _random_weight(filters, filter_bins, _RELU_GAIN)
        self.bias = nn.Parameter(torch.zeros(filters))
        self.octaves = _random_weight(channels, NOTES // 12 * filters, gain=0.0)

    def _banded_matrix(self) -> Tensor:
        """Return the convolution as a matrix over the CQT's bins, with rows by pitch class, octave and filter."""
        below = _BINS_PER_NOTE * (NOTES - 1 - _NOTES_BELOW)
        above = _BINS_PER_NOTE * (NOTES - 1 - _NOTES_ABOVE)
        padded = functional.pad(self.weight, (below, above))

        by_note = padded.unfold(1, _BINS_PER_NOTE * NOTES, _BINS_PER_NOTE).flip(1)  # (filters, notes, bins)
        by_pitch_class = by_note.unflatten(1, (-1, 12)).permute(2, 1, 0, 3)
        from_c = by_pitch_class.roll(LOWEST_NOTE % 12, 0)
        return from_c.flatten(0, 2)

    def forward(self, cqt: Tensor) -> Tensor:
        """Map the log CQT (B, T, 252) to (B, T, 12, channels)."""
        bank = self._banded_matrix()
        has_cqt = cqt.amax(-1, keepdim=True) > 0
        notes = functional.linear(cqt - _CQT_MEAN, bank, self.bias.repeat(NOTES)).relu()
        by_pitch_class = notes.unflatten(2, (12, -1))
        return functional.linear(by_pitch_class, self.octaves) * has_cqt[..., None]

    def step(self, cqt: Tensor) -> Tensor:
        """Map one frame of the log CQT (252,) to (12, channels)."""
        # As a batch of one, since ONNX Runtime 1.22 fuses the plain product wrongly.
        centred = cqt[None] - _CQT_MEAN
        padded = functional.pad(centred, (_BINS_PER_NOTE * _NOTES_BELOW, _BINS_PER_NOTE * _NOTES_ABOVE))
        around_notes = padded.unfold(1, self.weight.shape[1], _BINS_PER_NOTE)
        notes = functional.linear(around_notes, self.weight, self.bias).relu()[0]

        by_pitch_class = notes.unflatten(0, (-1, 12)).transpose(0, 1)
        from_c = by_pitch_class.roll(LOWEST_NOTE % 12, 0)
        return functional.linear(from_c.flatten(1), self.octaves)
