"""Features that are computed from a recording's samples as a whole, and the samples themselves as features."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from chordnet.errors import UsageError
from chordnet.features.extractor import Extractor, Frames
from chordnet.features.transforms import RunningSpectrum, Spectrum
from chordnet.registry import register

SAMPLES = "samples"  # the name of the feature group that holds the waveform
_SAMPLE_RATE_OF_HOP = 11025
_USUAL_HOP = 1024


def usual_hop(sample_rate: int) -> int:
    """The samples between frames that give the frame rate of the other features, which is about 10.8 a second."""
    return round(sample_rate * _USUAL_HOP / _SAMPLE_RATE_OF_HOP)


class _Cut(Spectrum):
    """No transform at all: frame ``t`` holds the ``hop`` samples around sample ``t * hop``."""

    def __init__(self, sample_rate: int, hop: int) -> None:
        super().__init__(sample_rate, hop, window=hop)

    def of_frames(self, frames: Tensor) -> Tensor:
        return frames


class SampleExtractor(Extractor):
    """The base class of features that need more than a spectrum. A subclass defines ``of_samples``.

    Args:
        sample_rate: The rate in Hz to which audio is resampled.
        hop: The samples between frames.
        size: The number of values in a frame.
    """

    _place: Tensor

    def __init__(self, sample_rate: int, hop: int, size: int) -> None:
        super().__init__()
        self.spectrum = _Cut(sample_rate, hop)
        self.size = size
        self.register_buffer("_place", torch.zeros(0), persistent=False)  # it tells ``device`` where the module is

    def of_samples(self, samples: Tensor) -> Tensor:
        """Map one recording's mono samples (T * hop,) to its features (T, size).

        Row ``t`` describes the samples from ``t * hop`` up to ``(t + 1) * hop``.
        """
        raise NotImplementedError(f"{type(self).__name__} must define of_samples")

    def groups(self) -> dict[str, int]:
        """Return one group, which cannot be transposed."""
        return {"embedding": self.size}

    def _of_cut(self, cut: Tensor) -> Tensor:
        """From the samples (T, hop) of one recording to its features (T, size)."""
        values = self.of_samples(cut.flatten())
        if values.shape != (len(cut), self.size):
            raise UsageError(
                f"{type(self).__name__}.of_samples must give the shape {(len(cut), self.size)} for {cut.numel()} "
                f"samples, and gave {tuple(values.shape)}"
            )
        return values

    def forward(self, samples: Tensor) -> Tensor:
        """Map mono audio (..., N) at ``sample_rate`` to features (..., T, size)."""
        cuts = self.spectrum(samples)
        values = torch.stack([self._of_cut(cut) for cut in cuts.reshape(-1, *cuts.shape[-2:])])
        return values.view(*cuts.shape[:-1], self.size)

    @torch.no_grad()
    def from_batch(self, recordings: Sequence[np.ndarray]) -> list[Frames]:
        """Compute the features of each recording (N,), one after another."""
        results = []
        for samples in recordings:
            values = self(torch.from_numpy(samples).to(self.device))
            results.append(Frames(values, self.hop_seconds, self.start, len(samples) / self.sample_rate))
        return results

    @torch.no_grad()
    def from_running(self, running: RunningSpectrum) -> Frames:
        """Compute the features of audio that was collected as it was decoded."""
        values = self._of_cut(torch.cat(running.finish()))
        return Frames(values, self.hop_seconds, self.start, max(1, running.samples) / self.sample_rate)


@register("features", "waveform")
class Waveform(SampleExtractor):
    """The samples themselves, cut into frames (T, hop). A front end gets its waveform with ``features.flatten(1)``.

    Args:
        sample_rate: In Hz. A frame then has as many samples as last about 93 ms.
    """

    def __init__(self, *, sample_rate: int = 16000) -> None:
        hop = usual_hop(sample_rate)
        super().__init__(sample_rate, hop, size=hop)

    def groups(self) -> dict[str, int]:
        """Return the one group, for which training has an augmentation of its own."""
        return {SAMPLES: self.size}

    def of_samples(self, samples: Tensor) -> Tensor:
        """Cut the samples (T * hop,) into frames (T, hop)."""
        return samples.view(-1, self.size)

    def forward(self, samples: Tensor) -> Tensor:
        """Cut mono audio (..., N) into frames (..., T, hop)."""
        return self.spectrum(samples)


def at_frame_rate(values: Tensor, frames: int) -> Tensor:
    """Average an encoder's own steps (B, steps, D) into so many ``frames`` that cover the same time."""
    return functional.adaptive_avg_pool1d(values.mT, frames).mT
