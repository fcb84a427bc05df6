"""The rhythm network, which hears beats, downbeats and tempo. ``inference.form.beats`` decodes its outputs."""

from __future__ import annotations

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from chordnet.errors import UsageError, within
from chordnet.features.rhythm import BANDS, HARMONY
from chordnet.model.file import MODEL_NAME, load_network, save_network
from chordnet.model.frontends import Outputs

BUNDLED_RHYTHM = Path(__file__).with_name("rhythm.safetensors")
SHORTEST, INTERVALS = 12, 38  # a beat is 12 to 49 frames long: 215 to 53 a minute
_HEADS = {"beat": 1, "downbeat": 1, "compound": 1, "interval": INTERVALS}
_FILTERS, _POOLED_BANDS = 16, 8


class _Block(nn.Module):
    """A residual step over three frames ``dilation`` apart, on (B, T, C)."""

    def __init__(self, channels: int, dilation: int) -> None:
        super().__init__()
        self.dilation = dilation
        self.context, self.mix = nn.Linear(3 * channels, channels), nn.Linear(channels, channels)

    def forward(self, values: Tensor, mask: Tensor | None) -> Tensor:
        normal = functional.layer_norm(values, values.shape[2:])
        padded = functional.pad(normal if mask is None else normal * mask, (0, 0, self.dilation, self.dilation))
        taps = torch.cat([padded.narrow(1, tap * self.dilation, values.shape[1]) for tap in range(3)], 2)
        return values + self.mix(self.context(taps).relu())


class RhythmModel(nn.Module):
    """From ``features.rhythm`` (B, T, D) to logits by name: beat, downbeat, compound (B, T, 1), and interval.

    Frames without a spectrogram, as those of chroma files, are judged from the harmony alone.
    """

    def __init__(
        self, *, channels: int = 64, dilations: Sequence[int] = (1, 2, 4, 8, 16, 32, 64, 128, 3, 11, 43)
    ) -> None:
        super().__init__()
        within("channels", channels, 1, 512, whole=True)
        if not 1 <= len(dilations) <= 64:
            raise UsageError(f"dilations must list 1 to 64 numbers, not {len(dilations)}")
        for dilation in dilations:
            within("each of dilations", dilation, 1, 1024, whole=True)
        self.spec: dict[str, Any] = {"channels": channels, "dilations": list(dilations)}
        self.about: dict[str, Any] = {}
        self.radius = sum(dilations) + 2
        # One bank of filters slides along the bands, so an onset is found alike at any pitch.
        self.filters = nn.Conv2d(1, _FILTERS, (5, 4), stride=(1, 2), padding=(2, 1))
        self.spectrum = nn.Linear(_FILTERS * _POOLED_BANDS, channels, bias=False)
        self.harmony = nn.Linear(HARMONY + 1, channels)
        self.blocks = nn.ModuleList(_Block(channels, dilation) for dilation in dilations)
        self.head = nn.Linear(channels, sum(_HEADS.values()))
        self.head.bias.data[:2] = -3  # most frames are no beat

    @property
    def device(self) -> torch.device:
        return self.head.weight.device

    def _of_spectrum(self, mel: Tensor) -> Tensor:
        image = (mel - 2).unsqueeze(3).permute(0, 3, 1, 2)  # centred, and with the channels last in memory
        pooled = functional.max_pool2d(self.filters(image), (1, BANDS // 2 // _POOLED_BANDS)).relu()
        return self.spectrum(pooled.permute(0, 2, 3, 1).flatten(2))

    def forward(self, features: Tensor, lengths: Tensor | None = None) -> Outputs:
        mel = features[..., HARMONY:]
        has_audio = (mel.sum(2, keepdim=True) > 0).to(features.dtype)
        values = self.harmony(torch.cat([features[..., :HARMONY], has_audio], 2))
        if mel.shape[2]:
            values = values + self._of_spectrum(mel) * has_audio.to(values.dtype)
        mask = None
        if lengths is not None:
            mask = (torch.arange(values.shape[1], device=values.device) < lengths[:, None])[..., None].to(values.dtype)
        for block in self.blocks:
            values = block(values, mask)
        logits = self.head(functional.layer_norm(values, values.shape[2:])).float()
        return dict(zip(_HEADS, logits.split(list(_HEADS.values()), 2), strict=True))

    def save(self, path: Path) -> None:
        save_network(self, "rhythm model", path)


def find_rhythm_model(path_or_name: str | os.PathLike[str] | None) -> RhythmModel:
    """A model file, a run folder, or ``bundled`` (the default)."""
    path = BUNDLED_RHYTHM if path_or_name is None or path_or_name == "bundled" else Path(path_or_name)
    return load_network(RhythmModel, "rhythm model", path / MODEL_NAME if path.is_dir() else path)
