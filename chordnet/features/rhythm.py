"""What the rhythm network reads: changes of harmony, and a log-mel spectrogram, at 43 frames a second."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from chordnet.features.extractor import Extractor, Frames
from chordnet.features.transforms import STFT

SAMPLE_RATE, HOP, BANDS, HARMONY = 11025, 256, 64, 10
HOP_SECONDS = HOP / SAMPLE_RATE
_WINDOW, _LOWEST, _HIGHEST = 768, 30.0, 5400.0  # samples; Hz
_COMPRESSION = 8.0  # g in log(1 + g x), where each band's x has a mean of about 1


class MelSpectrum(STFT):
    pooling: Tensor

    def __init__(self) -> None:
        super().__init__(sample_rate=SAMPLE_RATE, hop=HOP, window=_WINDOW)
        mel = np.log1p(np.arange(self.bins) * SAMPLE_RATE / _WINDOW / 700)
        centres, step = np.linspace(np.log1p(_LOWEST / 700), np.log1p(_HIGHEST / 700), BANDS, retstep=True)
        triangles = (1 - np.abs(mel[:, None] - centres) / step).clip(0)
        self.register_buffer("pooling", torch.tensor(triangles / triangles.sum(0)).float(), persistent=False)

    def of_frames(self, frames: Tensor) -> Tensor:
        return super().of_frames(frames) @ self.pooling


class LogMel(Extractor):
    """Each band is measured against its own mean, so neither level nor equalisation matters much."""

    size = BANDS

    def __init__(self) -> None:
        super().__init__()
        self.spectrum = MelSpectrum()

    def finish(self, spectrum: Tensor, mean: Tensor) -> Tensor:
        level = mean + 0.03 * mean.mean(-1, keepdim=True) + 1e-7  # a band that is all but empty stays so
        return torch.log1p(_COMPRESSION * spectrum / level[..., None, :])


def _ahead(values: Tensor, frames: int) -> Tensor:
    """Row t is row t + ``frames``, or the nearest that there is."""
    return values[(torch.arange(len(values), device=values.device) + frames).clamp(0, len(values) - 1)]


def _harmony(chroma: Tensor, heads: Mapping[str, Tensor]) -> Tensor:
    """(T, HARMONY) at the edge before each frame, from bass and treble chroma (T, 24) and a network's logits."""
    learned = torch.stack([heads[name].sigmoid() for name in ("root", "bass", "chroma")], 1)
    sudden, lasting = ((_ahead(learned, n) - _ahead(learned, -1 - n)).abs().sum(2) for n in (0, 2))
    bands = chroma.unflatten(1, (2, 12))
    bands = bands / (bands.sum(2, keepdim=True).mean(0) + 1e-3)
    return torch.cat([sudden.sqrt(), lasting / 2, 4 * (bands - _ahead(bands, -1)).relu().sum(2), bands.sum(2)], 1)


def rhythm_features(chroma: Frames, heads: Mapping[str, Tensor], mel: Frames | None) -> Frames:
    """(T, HARMONY + BANDS), or (T, HARMONY) where there is no audio."""
    harmony = _harmony(chroma.values[:, :24].to(heads["root"].device), heads)
    count = int(chroma.duration / HOP_SECONDS) + 1 if mel is None else len(mel.values)
    place = (torch.arange(count, dtype=torch.float64) * HOP_SECONDS - chroma.start) / chroma.hop + 0.5
    place = place.clamp(0, len(harmony) - 1)
    below, share = place.long().to(harmony.device), place.frac().float().to(harmony.device)
    values = torch.lerp(harmony[below], _ahead(harmony, 1)[below], share[:, None])
    if mel is not None:
        values = functional.pad(values, (0, BANDS))
        values[:, HARMONY:] = mel.values
    return Frames(values, HOP_SECONDS, 0.0, chroma.duration)
