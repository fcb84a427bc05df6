"""What all feature extractors have in common."""

from __future__ import annotations

from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from chordnet.errors import InputError
from chordnet.features.spectra import Spectrum
from chordnet.io.audio import read_audio
from chordnet.io.chroma import ChromaFile, is_chroma_file, read_chroma

_BLOCK = 4096
_SHORTEST = 0.25  # seconds; less is too short to hear a chord in, and counts as silence


class Frames(NamedTuple):
    """Features (T, D). Frame ``t`` is centred on ``start + t * hop``; all in seconds."""

    values: Tensor
    hop: float
    start: float
    duration: float

    @property
    def times(self) -> np.ndarray:
        return self.start + self.hop * np.arange(len(self.values))


class Extractor(nn.Module):
    """A spectrum, then a frame-wise step that also sees the recording's mean spectrum (tuning, level).

    The features begin with ``size`` values that come in groups of 12 pitch classes from C.
    """

    spectrum: Spectrum
    size: int
    start = 0.0  # the time given to the first frame

    @property
    def sample_rate(self) -> int:
        return self.spectrum.sample_rate

    @property
    def hop_seconds(self) -> float:
        return self.spectrum.hop / self.spectrum.sample_rate

    def finish(self, spectrum: Tensor, mean: Tensor) -> Tensor:
        """From (..., T, bins) and its mean over time (..., bins) to features (..., T, D)."""
        raise NotImplementedError

    def of_chroma(self, chroma: Tensor) -> Tensor | None:
        """Features from bass and treble chroma (T, 24), or None if they need audio."""
        return None

    def profile(self, features: Tensor) -> Tensor:
        """The pitch-class profile (..., 12) in the features."""
        return features[..., self.size - 12 : self.size]

    def forward(self, samples: Tensor) -> Tensor:
        # A tensor, not a branch, so that exported graphs have the rule too.
        long_enough = torch.full((), samples.shape[-1], device=samples.device) >= _SHORTEST * self.sample_rate
        spectrum = self.spectrum(samples * long_enough)
        return self.finish(spectrum, spectrum.mean(-2))

    @torch.no_grad()
    def from_samples(self, samples: np.ndarray) -> Frames:
        """Features of mono audio at ``sample_rate``, in memory that is small beside the audio's."""
        duration = len(samples) / self.sample_rate
        samples = samples if duration >= _SHORTEST else np.zeros_like(samples)
        spectrum = self.spectrum.in_blocks(torch.from_numpy(samples), next(self.buffers()).device)
        del samples
        mean = spectrum.mean(0)
        values = torch.cat([self.finish(block, mean) for block in spectrum.split(_BLOCK)])
        return Frames(values, self.hop_seconds, self.start, duration)

    def _from_chroma(self, path: Path, file: ChromaFile) -> Frames:
        chroma, hop, start = file
        duration = start + hop * (len(chroma) - 0.5)
        if abs(hop / self.hop_seconds - 1) > 0.01:
            times = np.arange(int(hop * (len(chroma) - 1) / self.hop_seconds) + 1) * self.hop_seconds
            columns = [np.interp(times, hop * np.arange(len(chroma)), column) for column in chroma.T]
            chroma, hop = np.stack(columns, 1).astype(np.float32), self.hop_seconds
        values = self.of_chroma(torch.from_numpy(chroma).to(next(self.buffers()).device))
        if values is None:
            raise InputError(f"{path}: this model reads the spectrum, so it needs audio and cannot take chroma")
        return Frames(values, hop, start, max(duration, hop / 2))

    def from_file(self, path: Path) -> Frames:
        """Features of an audio or chroma file."""
        if is_chroma_file(path):
            return self._from_chroma(path, read_chroma(path))
        return self.from_samples(read_audio(path, self.sample_rate))
