"""The default front end: convolutions over time and pitch class, equivariant to transposition."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn import functional

from chordnet.errors import UsageError, within
from chordnet.model.frontends import FrontEnd
from chordnet.model.pitch_layers import (
    CHROMA_MEAN,
    INITIAL_LOGIT,
    Block,
    PitchMix,
    SpectrumStem,
    Surroundings,
    normalised,
)
from chordnet.registry import register


def check_network(inputs: int, channels: int, dilations: Sequence[int], filters: int, extra: int) -> None:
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
        dropout: float = 0.0,
    ) -> None:
        super().__init__()
        check_network(inputs, channels, dilations, filters, extra)
        within("context", context, 0, 2048, whole=True)
        within("dropout", dropout, 0, 0.9)
        within("chroma_share", chroma_share, 0, 1)
        if stride not in (1, 2, 4):
            raise UsageError(f"stride must be 1, 2 or 4, not {stride!r}")
        self.chroma_share, self.stride = chroma_share, stride
        self.inputs, self.size = inputs, 12 * (3 + extra)
        self.radius = stride * (sum(dilations) + context)
        self.chroma_stem = PitchMix(stride * inputs // 12, channels)
        self.spectrum_stem = SpectrumStem(filters, channels) if filters else None
        layers: list[nn.Module] = [Block(channels, dilation, dropout=dropout) for dilation in dilations]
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
        values = self.chroma_stem(chroma - CHROMA_MEAN)
        if self.spectrum_stem is not None and features.shape[2] > self.inputs:
            values = values + self.spectrum_stem(steps[..., self.inputs :].mean(2))
        mask = None
        if lengths is not None:
            inside = self.stride * torch.arange(steps.shape[1], device=features.device) < lengths[:, None]
            mask = inside[..., None, None].to(values.dtype)
        for layer in self.layers:
            values = layer(values, mask)
        logits = self.head(normalised(values, None)).float().transpose(2, 3) + INITIAL_LOGIT
        return logits.reshape(len(features), -1, self.size)[:, : features.shape[1]]

    def infer(self, features: Tensor, lengths: Tensor | None = None) -> Tensor:
        outputs = self(features, lengths)
        if self.chroma_share and self.spectrum_stem is not None and features.shape[2] > self.inputs:
            return outputs + self.chroma_share * (self(features[..., : self.inputs], lengths) - outputs)
        return outputs
