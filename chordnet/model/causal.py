"""The front end for live recognition: the equivariant network, looking back far and ahead little."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn import functional

from chordnet.errors import UsageError, within
from chordnet.model.convolutional import check_network
from chordnet.model.frontends import FrontEnd
from chordnet.model.pitch_layers import CHROMA_MEAN, INITIAL_LOGIT, Block, Memory, PitchMix, SpectrumStem, normalised
from chordnet.registry import register


@register("frontend", "causal")
class Causal(FrontEnd):
    """Every layer sees past frames alone, and ``memory`` is the length in frames of the long mean.

    There is a head for each of ``lookaheads``, which names the frame that many before the latest. So one model serves
    any delay. In training, the crops of a batch take turns at the heads; otherwise ``forward`` gives the last.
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
        self.inputs, self.size = inputs, 12 * (3 + extra)
        self.radius = max(2 * sum(dilations) + memory, *lookaheads)
        self.chroma_stem = PitchMix(inputs // 12, channels)
        self.spectrum_stem = SpectrumStem(filters, channels) if filters else None
        layers: list[Block | Memory] = [Block(channels, dilation, causal=True) for dilation in dilations]
        if memory:
            layers.insert(len(layers) // 2, Memory(channels, memory))
        self.layers, self._in_order = nn.ModuleList(layers), layers
        self.head = PitchMix(channels, len(self._lookaheads) * (3 + extra), 0.3)

    @property
    def lookaheads(self) -> Sequence[int]:
        return self._lookaheads

    def heads(self, features: Tensor) -> Tensor:
        """(heads, B, T, size), each moved back to the frame that it names."""
        frames, features = features.shape[1], functional.pad(features, (0, 0, 0, self.lookaheads[-1]))
        values = self.chroma_stem(features[..., : self.inputs].unflatten(2, (-1, 12)).transpose(2, 3) - CHROMA_MEAN)
        if self.spectrum_stem is not None and features.shape[2] > self.inputs:
            values = values + self.spectrum_stem(features[..., self.inputs :])
        for layer in self.layers:
            values = layer(values, None)
        logits = self.head(normalised(values, None)).float().transpose(2, 3).flatten(2) + INITIAL_LOGIT
        heads = zip(logits.split(self.size, 2), self.lookaheads, strict=True)
        return torch.stack([head[:, ahead : ahead + frames] for head, ahead in heads])

    def forward(self, features: Tensor, lengths: Tensor | None = None) -> Tensor:
        heads = self.heads(features)
        if not self.training:
            return heads[-1]
        crops = torch.arange(len(features), device=features.device)
        return heads[(crops + torch.randint(len(heads), (), device=features.device)) % len(heads), crops]

    def start(self) -> list[Tensor]:
        return [layer.start() for layer in self._in_order]

    def step(self, frame: Tensor, state: list[Tensor]) -> tuple[Tensor, list[Tensor]]:
        values = self.chroma_stem.step(frame[: self.inputs].view(-1, 12).T - CHROMA_MEAN)
        if self.spectrum_stem is not None and len(frame) > self.inputs:
            values = values + self.spectrum_stem.step(frame[self.inputs :])
        later = []
        for layer, past in zip(self._in_order, state, strict=True):
            values, past = layer.step(values, past)
            later.append(past)
        logits = self.head.step(functional.layer_norm(values, values.shape)) + INITIAL_LOGIT
        return logits.T.reshape(-1, self.size), later
