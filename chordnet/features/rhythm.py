"""What the rhythm network reads: changes of harmony, and a log-mel spectrogram, at 43 frames a second."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from chordnet.features.extractor import Extractor, Frames
from chordnet.features.transforms import STFT

SAMPLE_RATE = 11025  # Hz
HOP = 256  # samples
HOP_SECONDS = HOP / SAMPLE_RATE
BANDS = 64  # of the mel spectrogram
HARMONY = 10  # the values in a frame that describe the harmony

_WINDOW = 768  # samples
_LOWEST_HERTZ = 30.0
_HIGHEST_HERTZ = 5400.0
_MEL_BREAK_HERTZ = 700  # the mel scale is about linear below it, and logarithmic above
_COMPRESSION = 8.0  # g in log(1 + g x), where each band's x has a mean of about 1
_BAND_FLOOR = 0.03  # of the mean over all bands, so that a band that is all but empty stays so


class MelSpectrum(STFT):
    """A magnitude spectrum in ``BANDS`` triangular bands, evenly spaced on the mel scale."""

    pooling: Tensor

    def __init__(self) -> None:
        super().__init__(sample_rate=SAMPLE_RATE, hop=HOP, window=_WINDOW)
        hertz = np.arange(self.bins) * SAMPLE_RATE / _WINDOW
        mel = np.log1p(hertz / _MEL_BREAK_HERTZ)
        lowest = np.log1p(_LOWEST_HERTZ / _MEL_BREAK_HERTZ)
        highest = np.log1p(_HIGHEST_HERTZ / _MEL_BREAK_HERTZ)

        centres, spacing = np.linspace(lowest, highest, BANDS, retstep=True)
        triangles = (1 - np.abs(mel[:, None] - centres) / spacing).clip(0)
        self.register_buffer("pooling", torch.tensor(triangles / triangles.sum(0)).float(), persistent=False)

    def of_frames(self, frames: Tensor) -> Tensor:
        """Map windows of samples (..., window) to magnitudes (..., BANDS)."""
        return super().of_frames(frames) @ self.pooling


class LogMel(Extractor):
    """A log-mel spectrogram. Each band is measured against its own mean, so level and equalisation matter little."""

    size = BANDS

    def __init__(self) -> None:
        super().__init__()
        self.spectrum = MelSpectrum()

    def finish(self, spectrum: Tensor, mean: Tensor) -> Tensor:
        """Compress a mel spectrum (..., T, BANDS), given its mean over time (..., BANDS)."""
        level = mean + _BAND_FLOOR * mean.mean(-1, keepdim=True) + 1e-7
        return torch.log1p(_COMPRESSION * spectrum / level[..., None, :])


def _shifted(values: Tensor, frames: int) -> Tensor:
    """Return values whose row t is row t + ``frames``, or the nearest that there is."""
    rows = torch.arange(len(values), device=values.device) + frames
    return values[rows.clamp(0, len(values) - 1)]


def _change(profiles: Tensor, gap: int) -> Tensor:
    """Return the L1 distance (T, K) of profiles (T, K, 12) across the edge before each frame.

    ``gap`` frames are skipped on each side of the edge.
    """
    return (_shifted(profiles, gap) - _shifted(profiles, -1 - gap)).abs().sum(2)


def _harmony(chroma: Tensor, heads: Mapping[str, Tensor]) -> Tensor:
    """Return (T, HARMONY) at the edge before each frame, from bass and treble chroma (T, 24) and a network's logits."""
    learned = torch.stack([heads[name].sigmoid() for name in ("root", "bass", "chroma")], 1)
    sudden_change = _change(learned, gap=0)
    lasting_change = _change(learned, gap=2)

    bands = chroma.unflatten(1, (2, 12))
    bands = bands / (bands.sum(2, keepdim=True).mean(0) + 1e-3)
    onsets = (bands - _shifted(bands, -1)).relu().sum(2)
    levels = bands.sum(2)

    # The root and the factors bring the four kinds to a similar size.
    return torch.cat([sudden_change.sqrt(), lasting_change / 2, 4 * onsets, levels], 1)


def rhythm_features(chroma: Frames, heads: Mapping[str, Tensor], mel: Frames | None) -> Frames:
    """Put together what the rhythm network reads.

    Args:
        chroma: Features that begin with bass and treble NNLS chroma.
        heads: A chord model's logits of root, bass and chroma, with 12 for each of those frames.
        mel: The recording's ``LogMel`` features, or None where there is no audio.

    Returns:
        Frames (T, HARMONY + BANDS), or (T, HARMONY) without ``mel``, which are ``HOP_SECONDS`` apart.
    """
    harmony = _harmony(chroma.values[:, :24].to(heads["root"].device), heads)
    count = int(chroma.duration / HOP_SECONDS) + 1 if mel is None else len(mel.values)

    # Interpolate to the rhythm's frames. A row of the harmony stands half a hop before its chroma frame.
    times = torch.arange(count, dtype=torch.float64) * HOP_SECONDS
    position = ((times - chroma.start) / chroma.hop + 0.5).clamp(0, len(harmony) - 1)
    row = position.long().to(harmony.device)
    fraction = position.frac().float().to(harmony.device)
    values = torch.lerp(harmony[row], _shifted(harmony, 1)[row], fraction[:, None])

    if mel is not None:
        values = functional.pad(values, (0, BANDS))
        values[:, HARMONY:] = mel.values
    return Frames(values, HOP_SECONDS, 0.0, chroma.duration)
