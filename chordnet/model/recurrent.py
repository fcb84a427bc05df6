"""The usual baseline: convolutions over time, then a bidirectional GRU."""

from __future__ import annotations

import torch
from torch import Tensor, nn

from chordnet.errors import within
from chordnet.hmm.numerics import flipped
from chordnet.model.frontends import PITCH_HEADS, FrontEnd, Outputs
from chordnet.registry import register

_KERNEL = 5  # frames


@register("frontend", "gru")
class Recurrent(FrontEnd):
    """A convolutional recurrent network with root, bass and chroma heads, and ``hidden`` units in each direction.

    It has to learn each root apart, so train it with ``augment.transpose=6``, as ``experiment=crnn`` does.
    """

    size = 12 * len(PITCH_HEADS)
    radius = None
    masks_padding = True

    def __init__(self, inputs: int, *, hidden: int = 96, layers: int = 1, dropout: float = 0.1) -> None:
        super().__init__()
        within("hidden", hidden, 1, 2048, whole=True)
        within("layers", layers, 1, 8, whole=True)
        within("dropout", dropout, 0, 0.9)

        self.inputs = inputs
        width = 2 * hidden
        self.convolution = nn.Conv1d(inputs, width, _KERNEL, padding=_KERNEL // 2)
        self.encoder = nn.Sequential(nn.GELU(), nn.Linear(width, width), nn.LayerNorm(width), nn.GELU())

        # A GRU for each direction, since a packed sequence would need the lengths on the host.
        self.onward = nn.ModuleList(nn.GRU(width, hidden, batch_first=True) for _ in range(layers))
        self.backward = nn.ModuleList(nn.GRU(width, hidden, batch_first=True) for _ in range(layers))

        self.dropout = nn.Dropout(dropout)
        self.heads = nn.ModuleDict({name: nn.Linear(width, 12) for name in PITCH_HEADS})

    def forward(self, features: Tensor, lengths: Tensor | None = None) -> Outputs:
        """Map features (B, T, inputs) to logits (B, T, 12) of root, bass and chroma. ``lengths`` (B,) is in frames."""
        convolved = self.convolution(features.transpose(1, 2)).transpose(1, 2)
        values = self.encoder(convolved)

        for onward, backward in zip(self.onward, self.backward, strict=True):
            dropped = self.dropout(values)
            past, _ = onward(dropped)
            reversed_future, _ = backward(flipped(dropped, lengths))
            future = flipped(reversed_future, lengths)
            values = values + torch.cat([past, future], -1)

        values = self.dropout(values)
        return {name: head(values) for name, head in self.heads.items()}
