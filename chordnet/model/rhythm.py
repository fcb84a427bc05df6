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
from chordnet.model.file import load_network, network_file, save_network
from chordnet.model.frontends import Outputs
from chordnet.model.provenance import ChordModelId

BUNDLED_RHYTHM = Path(__file__).with_name("rhythm.safetensors")
# A beat is 12 to 49 frames long, which is 215 to 53 beats a minute.
SHORTEST = 12  # frames
INTERVALS = 38  # the number of lengths

_HEAD_SIZES = {"beat": 1, "downbeat": 1, "compound": 1, "interval": INTERVALS}
_FILTERS = 16
_POOLED_BANDS = 8
_MEL_MEAN = 2  # about that of music; taking it away centres the input
_INITIAL_BEAT_LOGIT = -3  # most frames are no beat


class _Block(nn.Module):
    """A residual step over three frames ``dilation`` apart, on (B, T, C)."""

    def __init__(self, channels: int, dilation: int) -> None:
        super().__init__()
        self.dilation = dilation
        self.context = nn.Linear(3 * channels, channels)
        self.mix = nn.Linear(channels, channels)

    def forward(self, values: Tensor, mask: Tensor | None) -> Tensor:
        normalised = functional.layer_norm(values, values.shape[2:])
        if mask is not None:
            normalised = normalised * mask

        padded = functional.pad(normalised, (0, 0, self.dilation, self.dilation))
        taps = torch.cat([padded.narrow(1, tap * self.dilation, values.shape[1]) for tap in range(3)], 2)
        return values + self.mix(self.context(taps).relu())


class RhythmModel(nn.Module):
    """Predicts beats, downbeats and tempo from the features of ``features.rhythm``.

    Frames without a spectrogram, as those of chroma files, are judged from the harmony alone.

    Args:
        channels: The width of the residual blocks.
        dilations: For each block, the distance in frames between the three frames that it reads.

    Attributes:
        radius: How many frames to each side an output depends on.
        spec: The constructor's keywords.
        about: Free-form information on how the network was trained.
        learnt_from: The chord model whose chroma it was trained on, or None if that was not recorded.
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
        self.learnt_from: ChordModelId | None = None
        self.radius = sum(dilations) + 2  # the filters see two frames to each side

        # One bank of filters slides along the bands, so an onset is found alike at any pitch.
        self.filters = nn.Conv2d(1, _FILTERS, (5, 4), stride=(1, 2), padding=(2, 1))
        self.spectrum = nn.Linear(_FILTERS * _POOLED_BANDS, channels, bias=False)
        self.harmony = nn.Linear(HARMONY + 1, channels)  # one more input says whether there is audio

        self.blocks = nn.ModuleList(_Block(channels, dilation) for dilation in dilations)
        self.head = nn.Linear(channels, sum(_HEAD_SIZES.values()))
        self.head.bias.data[:2] = _INITIAL_BEAT_LOGIT  # of beat and downbeat

    @property
    def device(self) -> torch.device:
        """The device that holds the weights."""
        return self.head.weight.device

    def _embed_spectrum(self, mel: Tensor) -> Tensor:
        """Map a log-mel spectrogram (B, T, BANDS) to (B, T, channels)."""
        image = (mel - _MEL_MEAN).unsqueeze(3).permute(0, 3, 1, 2)  # with the channels last in memory
        pooled = functional.max_pool2d(self.filters(image), (1, BANDS // 2 // _POOLED_BANDS)).relu()
        return self.spectrum(pooled.permute(0, 2, 3, 1).flatten(2))

    def forward(self, features: Tensor, lengths: Tensor | None = None) -> Outputs:
        """Score each frame.

        Args:
            features: (B, T, HARMONY + BANDS), or (B, T, HARMONY) without audio.
            lengths: (B,) in frames.

        Returns:
            Logits by name. ``beat``, ``downbeat`` (given a beat) and ``compound`` (of the metre) are (B, T, 1).
            ``interval`` is (B, T, INTERVALS), over the lengths of a beat from ``SHORTEST`` frames up.
        """
        mel = features[..., HARMONY:]
        has_audio = (mel.sum(2, keepdim=True) > 0).to(features.dtype)
        values = self.harmony(torch.cat([features[..., :HARMONY], has_audio], 2))
        if mel.shape[2]:
            values = values + self._embed_spectrum(mel) * has_audio.to(values.dtype)

        mask = None
        if lengths is not None:
            is_inside = torch.arange(values.shape[1], device=values.device) < lengths[:, None]
            mask = is_inside[..., None].to(values.dtype)

        for block in self.blocks:
            values = block(values, mask)

        logits = self.head(functional.layer_norm(values, values.shape[2:])).float()
        heads = logits.split(list(_HEAD_SIZES.values()), 2)
        return dict(zip(_HEAD_SIZES, heads, strict=True))

    def save(self, path: Path) -> None:
        """Write the file that ``find_rhythm_model`` opens."""
        save_network(self, "rhythm model", path)


def find_rhythm_model(path_or_name: str | os.PathLike[str] | None) -> RhythmModel:
    """Load a rhythm model from its file or run folder, or by the name ``bundled`` (or None) or ``bundled-2``."""
    return load_network(RhythmModel, "rhythm model", network_file(path_or_name, BUNDLED_RHYTHM))
