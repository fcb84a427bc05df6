"""Onsets: how much the spectrum rises in each quarter of a frame. The CQT's long window cannot tell that."""

from __future__ import annotations

import torch
from torch import Tensor
from torch.nn import functional

from chordnet.errors import within
from chordnet.features.nnls import CHROMA_SIZE, CQT_SIZE, NNLSFeatures
from chordnet.features.transforms import STFT, Spectrum
from chordnet.registry import register

ONSETS = "onsets"  # the name of their feature group
_PARTS = 4  # of a frame
_BAND_EDGES = (250, 1500)  # Hz, between the three bands
_BANDS = len(_BAND_EDGES) + 1
ONSET_SIZE = _PARTS * _BANDS

_LEAST_MEAN_RISE = 1e-4  # so that silence has no onsets
_PULL = 6.0  # a part of a frame draws a change of chord by the exponential of this times its strength


class _WithRises(Spectrum):
    """Another spectrum, and after its bins the rises in loudness within each frame: by part, and then by band.

    Args:
        spectrum: The other one.
        centre: The sample of its window at which a frame is dated.
    """

    bands: Tensor

    def __init__(self, spectrum: Spectrum, centre: int) -> None:
        super().__init__(spectrum.sample_rate, spectrum.hop, spectrum.window)
        part = self.hop // _PARTS
        self.long = spectrum
        self.short = STFT(sample_rate=self.sample_rate, hop=part, window=2 * part)

        # One short window is centred on each edge of a part.
        length = _PARTS * part + self.short.window
        self.heard = slice(centre - length // 2, centre - length // 2 + length)

        hertz = torch.arange(self.short.bins) * self.sample_rate / self.short.window
        band_of_bin = torch.bucketize(hertz, torch.tensor(_BAND_EDGES))
        self.register_buffer("bands", torch.eye(_BANDS)[band_of_bin], persistent=False)

    def of_frames(self, frames: Tensor) -> Tensor:
        """Map windows of samples (..., window) to (..., bins + ONSET_SIZE)."""
        short_windows = frames[..., self.heard].unfold(-1, self.short.window, self.short.hop)
        loudness = self.short.of_frames(short_windows).sqrt()
        rises = (loudness[..., 1:, :] - loudness[..., :-1, :]).relu()
        return torch.cat([self.long.of_frames(frames), (rises @ self.bands).flatten(-2)], -1)


@register("features", "nnls_onsets")
class OnsetFeatures(NNLSFeatures):
    """The chroma and the CQT of ``NNLSFeatures``, and after them 12 onset strengths.

    With these features, each change of chord is moved to the strongest onset within half a frame.

    Args:
        lookahead: As for ``NNLSFeatures``. The onsets are those of the time at which a frame is dated.
        tuning: Whether the spectrum is moved to A = 440 Hz.
    """

    def __init__(self, *, lookahead: float = 0.06, tuning: bool = True) -> None:
        within("lookahead", lookahead, 0, 0.11)  # the short windows must lie inside the long one
        super().__init__(lookahead=lookahead, tuning=tuning)

        centre = self.spectrum.window // 2 - round(lookahead * self.sample_rate)
        self.spectrum = _WithRises(self.spectrum, centre)

    def groups(self) -> dict[str, int]:
        """Return the widths of the chroma, the CQT and the onsets."""
        return super().groups() | {ONSETS: ONSET_SIZE}

    def detuning(self, mean: Tensor) -> Tensor:
        """Estimate the tuning (...) in semitones above A = 440 Hz, from the mean spectrum."""
        return super().detuning(mean[..., :CQT_SIZE])

    def finish(self, spectrum: Tensor, mean: Tensor) -> Tensor:
        """Map a spectrum and its mean over time to features (..., T, 288). A rise counts against its band's mean."""
        pitched = super().finish(spectrum[..., :CQT_SIZE], mean[..., :CQT_SIZE])
        strengths = torch.log1p(spectrum[..., CQT_SIZE:] / (mean[..., None, CQT_SIZE:] + _LEAST_MEAN_RISE))
        return torch.cat([pitched, strengths], -1)

    def change_offsets(self, features: Tensor) -> Tensor | None:
        """For the start of each frame (T,), the place of the onsets within half a frame, in frames after it."""
        if features.shape[1] <= CHROMA_SIZE:  # precomputed chroma
            return None

        strengths = features[:, -ONSET_SIZE:].unflatten(1, (_PARTS, _BANDS)).mean(2)
        first_half, second_half = strengths.chunk(2, 1)
        before = functional.pad(second_half, (0, 0, 1, 0))[:-1]

        places = (torch.arange(_PARTS, device=features.device) + 0.5) / _PARTS - 0.5
        weights = (_PULL * torch.cat([before, first_half], 1)).softmax(1)
        return (weights * places).sum(1)
