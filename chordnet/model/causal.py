"""The front end for live recognition: a variant of the convolutional front end that looks back far and ahead little."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn import functional

from chordnet.errors import UsageError, within
from chordnet.model.convolutional import check_network
from chordnet.model.frontends import PITCH_HEADS, FrontEnd
from chordnet.model.pitch_layers import (
    CHROMA_MEAN,
    INITIAL_LOGIT,
    OUTPUT_GAIN,
    Block,
    Memory,
    PitchMix,
    SpectrumStem,
    normalised,
)
from chordnet.registry import register


@register("frontend", "causal")
class Causal(FrontEnd):
    """A convolutional network whose layers see no later frame, so that it can stream.

    There is a head for each of ``lookaheads``, which predicts the frame that many before the latest. So one model
    serves any delay.

    Args:
        inputs: The number of chroma values in a frame, a multiple of 12.
        channels: The number of channels for each pitch class.
        dilations: For each residual block, the distance in frames between the three frames that it reads.
        memory: The length in frames of the long mean over the past; 0 leaves that layer out.
        filters: The number of filters of the CQT stem; 0 leaves the stem out.
        extra: The number of free output channels, which come before root, bass and chroma.
        lookaheads: Each head's look-ahead in frames.
    """

    masks_padding = True
    reads_cqt = True

    def __init__(
        self,
        inputs: int,
        *,
        channels: int = 48,
        dilations: Sequence[int] = (1, 2, 4, 8, 16, 1),
        memory: int = 256,
        filters: int = 16,
        extra: int = 0,
        lookaheads: Sequence[int] = (0, 2, 8),
    ) -> None:
        super().__init__()
        check_network(inputs, channels, dilations, filters, extra)
        within("memory", memory, 0, 4096, whole=True)
        for frames in lookaheads:
            within("each of lookaheads", frames, 0, 64, whole=True)
        if not 1 <= len(lookaheads) <= 16:
            raise UsageError(f"lookaheads must list 1 to 16 numbers, not {len(lookaheads)}")

        self._lookaheads = sorted(set(lookaheads))
        output_channels = len(PITCH_HEADS) + extra
        self.inputs = inputs
        self.size = 12 * output_channels
        self.radius = max(2 * sum(dilations) + memory, *lookaheads)

        self.chroma_stem = PitchMix(inputs // 12, channels)
        self.spectrum_stem = SpectrumStem(filters, channels) if filters else None

        layers: list[Block | Memory] = [Block(channels, dilation, causal=True) for dilation in dilations]
        if memory:
            layers.insert(len(layers) // 2, Memory(channels, memory))
        self.layers = nn.ModuleList(layers)
        self._typed_layers = layers  # a ModuleList hides ``start`` and ``step`` from the type checker

        self.head = PitchMix(channels, len(self._lookaheads) * output_channels, OUTPUT_GAIN)

    @property
    def lookaheads(self) -> Sequence[int]:
        """Each head's look-ahead in frames, in rising order."""
        return self._lookaheads

    def heads(self, features: Tensor) -> Tensor:
        """Map features (B, T, D) to every head's logits (heads, B, T, size), each at the frame that it predicts."""
        frames = features.shape[1]
        features = functional.pad(features, (0, 0, 0, self.lookaheads[-1]))

        chroma = features[..., : self.inputs].unflatten(2, (-1, 12)).transpose(2, 3)
        values = self.chroma_stem(chroma - CHROMA_MEAN)
        if self.spectrum_stem is not None and features.shape[2] > self.inputs:
            values = values + self.spectrum_stem(features[..., self.inputs :])

        for layer in self.layers:
            values = layer(values, None)

        logits = self.head(normalised(values, None)).float()
        logits = logits.transpose(2, 3).flatten(2) + INITIAL_LOGIT
        heads = zip(logits.split(self.size, 2), self.lookaheads, strict=True)
        return torch.stack([head[:, lookahead : lookahead + frames] for head, lookahead in heads])

    def forward(self, features: Tensor, lengths: Tensor | None = None) -> Tensor:
        """Map features (B, T, D) to the logits (B, T, size) of the head that looks furthest ahead.

        In training, the crops of a batch take turns at the heads instead, beginning at a random one.
        """
        heads = self.heads(features)
        if not self.training:
            return heads[-1]

        crops = torch.arange(len(features), device=features.device)
        first_head = torch.randint(len(heads), (), device=features.device)
        return heads[(crops + first_head) % len(heads), crops]

    def start(self) -> list[Tensor]:
        """Return each layer's state before a stream's first frame."""
        return [layer.start() for layer in self._typed_layers]

    def step(self, frame: Tensor, state: list[Tensor]) -> tuple[Tensor, list[Tensor]]:
        """Map one frame (D,) of a stream to every head's logits (heads, size) and the next state."""
        chroma = frame[: self.inputs].view(-1, 12).T
        values = self.chroma_stem.step(chroma - CHROMA_MEAN)
        if self.spectrum_stem is not None and len(frame) > self.inputs:
            values = values + self.spectrum_stem.step(frame[self.inputs :])

        next_state = []
        for layer, past in zip(self._typed_layers, state, strict=True):
            values, past = layer.step(values, past)
            next_state.append(past)

        logits = self.head.step(functional.layer_norm(values, values.shape)) + INITIAL_LOGIT
        return logits.T.reshape(-1, self.size), next_state
