"""The convolutional front end, which is the default. It convolves over time and over pitch class."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn import functional

from chordnet.errors import UsageError, within
from chordnet.features.nnls import CQT_SIZE
from chordnet.features.onsets import ONSET_SIZE
from chordnet.model.frontends import LOG_ENTRY, PITCH_HEADS, FrontEnd, Outputs
from chordnet.model.pitch_layers import (
    CHROMA_MEAN,
    INITIAL_LOGIT,
    OUTPUT_GAIN,
    Block,
    PitchMix,
    SpectrumStem,
    Surroundings,
    normalised,
)
from chordnet.registry import register

_ONSET_MEAN = 0.6  # about that of music; taking it away centres the input


def check_network(inputs: int, channels: int, dilations: Sequence[int], filters: int, extra: int) -> None:
    """Raise ``UsageError`` for a wrong value of a setting that the convolutional and causal front ends share."""
    within("channels", channels, 1, 256, whole=True)
    within("filters", filters, 0, 128, whole=True)
    within("extra", extra, 0, 32, whole=True)
    if inputs % 12:
        raise UsageError(f"it needs features in groups of 12 pitch classes, not {inputs} values")

    if not 1 <= len(dilations) <= 64:
        raise UsageError(f"dilations must list 1 to 64 numbers, not {len(dilations)}")
    for dilation in dilations:
        within("each of dilations", dilation, 1, 512, whole=True)


@register("frontend", "conv")
class Convolutional(FrontEnd):
    """The convolutional front end. It treats all pitch classes alike, so transposing its input transposes its output.

    It predicts logits of ``extra`` free channels and of the root, bass and treble chroma, in that order, with 12 values
    each. The HMM reads them through a sigmoid.

    Args:
        inputs: The number of chroma values in a frame, a multiple of 12.
        channels: The number of channels for each pitch class.
        dilations: For each residual block, the distance in steps between the three steps that it reads.
        context: The radius in steps of the long mean; 0 leaves that layer out.
        filters: The number of filters of the CQT stem; 0 leaves the stem out.
        extra: The number of free output channels.
        chroma_share: Recognition runs the network with and without the CQT, and averages the two, with this weight on
            the second. They err differently, as different data teaches them. It needs ``augment.drop_cqt`` in training.
        stride: How many frames the layers take as one step: 1, 2 or 4. Neighbouring frames share most of their window,
            so a longer stride pays for a wider network.
        dropout: The probability that a block drops a channel in training.
        entry: Whether it also tells the HMM how likely a change of chord is in each frame.
        onsets: Whether it reads the onsets of ``features=nnls_onsets`` too.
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
        dropout: float = 0.0,
        entry: bool = False,
        onsets: bool = False,
    ) -> None:
        super().__init__()
        check_network(inputs, channels, dilations, filters, extra)
        within("context", context, 0, 2048, whole=True)
        within("dropout", dropout, 0, 0.9)
        within("chroma_share", chroma_share, 0, 1)
        if stride not in (1, 2, 4):
            raise UsageError(f"stride must be 1, 2 or 4, not {stride!r}")

        output_channels = len(PITCH_HEADS) + extra
        self.chroma_share = chroma_share
        self.predicts_entry = entry
        self.reads_onsets = onsets
        self.stride = stride
        self.inputs = inputs
        self.size = 12 * output_channels
        self.radius = stride * (sum(dilations) + context)

        self.chroma_stem = PitchMix(stride * inputs // 12, channels)
        self.spectrum_stem = SpectrumStem(filters, channels) if filters else None

        layers: list[nn.Module] = [Block(channels, dilation, dropout=dropout) for dilation in dilations]
        if context:
            layers.insert(len(layers) // 2, Surroundings(channels, context))
        self.layers = nn.ModuleList(layers)

        self.head = PitchMix(channels, stride * output_channels, OUTPUT_GAIN)
        self.entry_head = nn.Linear(channels, stride) if entry else None
        self.onset_stem = nn.Linear(stride * ONSET_SIZE, channels, bias=False) if onsets else None

    def _steps(self, features: Tensor) -> Tensor:
        """Group frames (B, T, D) into steps (B, steps, stride, D), with zeros after the last frame."""
        if self.stride == 1:
            return features[:, :, None]
        padded = functional.pad(features, (0, 0, 0, self.stride - 1))
        return padded.unfold(1, self.stride, self.stride).transpose(2, 3)

    def _with_audio(self, values: Tensor, steps: Tensor) -> Tensor:
        """Add to ``values`` (B, steps, 12, channels) what precomputed chroma lacks: the CQT, and any onsets."""
        onset_stem = self.onset_stem if steps.shape[3] > CQT_SIZE else None  # ``nnls_cqt`` has no onsets
        cqt = (steps if onset_stem is None else steps[..., :-ONSET_SIZE]).mean(2)
        if self.spectrum_stem is not None:
            values = values + self.spectrum_stem(cqt)
        if onset_stem is None:
            return values

        has_audio = cqt.amax(2, keepdim=True) > 0
        onsets = (steps[..., -ONSET_SIZE:].flatten(2) - _ONSET_MEAN) * has_audio
        return values + onset_stem(onsets)[:, :, None]

    def _hidden(self, features: Tensor, lengths: Tensor | None) -> Tensor:
        """Map features (B, T, D) to what the heads read, (B, steps, 12, channels)."""
        steps = self._steps(features)
        chroma = steps[..., : self.inputs].flatten(2).unflatten(2, (-1, 12)).transpose(2, 3)
        values = self.chroma_stem(chroma - CHROMA_MEAN)
        if features.shape[2] > self.inputs:
            values = self._with_audio(values, steps[..., self.inputs :])

        mask = None
        if lengths is not None:
            first_frames = self.stride * torch.arange(steps.shape[1], device=features.device)
            is_inside = first_frames < lengths[:, None]
            mask = is_inside[..., None, None].to(values.dtype)

        for layer in self.layers:
            values = layer(values, mask)
        return normalised(values, None)

    def forward(self, features: Tensor, lengths: Tensor | None = None) -> Tensor | Outputs:
        """Map features (B, T, D), with or without the CQT, to logits (B, T, size). ``lengths`` (B,) is in frames.

        With ``entry``, the logits come by name, beside ``log_entry`` (B, T, 1).
        """
        batch, frames, _ = features.shape
        hidden = self._hidden(features, lengths)

        by_step = self.head(hidden).float().transpose(2, 3) + INITIAL_LOGIT
        logits = by_step.reshape(batch, -1, self.size)[:, :frames]
        if self.entry_head is None:
            return logits

        # A change is a change in any key, so all the pitch classes have the same say.
        log_entry = self.entry_head(hidden.mean(2)).float().reshape(batch, -1, 1)
        return self.named(logits) | {LOG_ENTRY: log_entry[:, :frames]}

    def infer(self, features: Tensor, lengths: Tensor | None = None) -> Tensor | Outputs:
        """Return the outputs with and without the CQT, mixed by ``chroma_share``."""
        outputs = self(features, lengths)
        if not self.chroma_share or self.spectrum_stem is None or features.shape[2] <= self.inputs:
            return outputs

        without_cqt = self(features[..., : self.inputs], lengths)
        if isinstance(outputs, Tensor):
            return self._mixed(outputs, without_cqt)
        return {name: self._mixed(values, without_cqt[name]) for name, values in outputs.items()}

    def _mixed(self, with_cqt: Tensor, without_cqt: Tensor) -> Tensor:
        return with_cqt + self.chroma_share * (without_cqt - with_cqt)
