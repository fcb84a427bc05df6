"""The other usual baseline: torchaudio's Conformer, which joins self-attention with convolutions."""

from __future__ import annotations

import torch
from torch import Tensor, nn

from chordnet.errors import UsageError, within
from chordnet.features.pretrained import in_windows
from chordnet.model.frontends import PITCH_HEADS, FrontEnd
from chordnet.registry import register

_FEED_FORWARD_FACTOR = 2


@register("frontend", "conformer")
class Conformer(FrontEnd):
    """A Conformer (Gulati and others 2020) with root, bass and chroma heads.

    It has to learn each root apart, so train it with ``augment.transpose=6``, as ``experiment=conformer`` does.

    Args:
        inputs: The number of values in a frame.
        width: The number of values in each layer.
        layers: The number of layers.
        heads: The number of attention heads.
        kernel: The odd number of frames that a layer's convolution spans.
        dropout: The probability of dropout.
        window: Recognition takes a song in overlapping windows of so many frames, since attention has only ever seen
            crops.
    """

    size = 12 * len(PITCH_HEADS)

    def __init__(
        self,
        inputs: int,
        *,
        width: int = 96,
        layers: int = 3,
        heads: int = 4,
        kernel: int = 15,
        dropout: float = 0.1,
        window: int = 258,
    ) -> None:
        from torchaudio import models

        super().__init__()
        within("width", width, 1, 2048, whole=True)
        within("layers", layers, 1, 32, whole=True)
        within("heads", heads, 1, width, whole=True)
        within("dropout", dropout, 0, 0.9)
        within("window", window, 8, whole=True)
        if width % heads or kernel < 1 or kernel % 2 == 0:
            raise UsageError("width must be a multiple of heads, and kernel must be odd")

        self.inputs = inputs
        self.window = window
        self.stem = nn.Linear(inputs, width)
        conformer = models.Conformer(width, heads, _FEED_FORWARD_FACTOR * width, layers, kernel, dropout)
        self.layers = conformer.conformer_layers
        self.head = nn.Linear(width, self.size)

    def forward(self, features: Tensor, lengths: Tensor | None = None) -> Tensor:
        """Map features (B, T, inputs) to logits (B, T, 36). ``lengths`` (B,) is in frames."""
        padding = None
        if lengths is not None:
            padding = torch.arange(features.shape[1], device=features.device) >= lengths[:, None]

        # The layers are called one by one, because torchaudio's own loop reads the lengths on the host.
        values = self.stem(features).transpose(0, 1)
        for layer in self.layers:
            values = layer(values, padding)
        return self.head(values.transpose(0, 1))

    def infer(self, features: Tensor, lengths: Tensor | None = None) -> Tensor:
        """Return the logits (B, T, 36), from windows that overlap by half."""
        windows = in_windows(features.shape[1], self.window, self.window // 4)
        return torch.cat([self(features[:, heard])[:, kept] for heard, kept in windows], 1)
