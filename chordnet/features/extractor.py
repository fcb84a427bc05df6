"""What all feature extractors have in common."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.utils.rnn import pad_sequence

from chordnet.errors import InputError
from chordnet.features.transforms import RunningSpectrum, Spectrum
from chordnet.features.tuning import STANDARD_TUNING
from chordnet.theory.segments import frame_edges

_BLOCK = 1024  # frames
_SHORTEST = 0.25  # seconds; less is too short to hear a chord in, and counts as silence


class _Frames(NamedTuple):
    values: Tensor
    hop: float
    start: float
    duration: float


class Frames(_Frames):
    """Features (T, D). Frame ``t`` is centred on ``start + t * hop``; all in seconds.

    ``tuning`` is the recording's A4 in Hz, where the extractor has estimated it.
    """

    tuning: float | None = None

    def tuned(self, tuning: float | None) -> Frames:
        self.tuning = tuning
        return self

    @property
    def times(self) -> np.ndarray:
        return self.start + self.hop * np.arange(len(self.values))

    @property
    def edges(self) -> np.ndarray:
        """The T + 1 times between frames, from 0 to ``duration``."""
        return frame_edges(len(self.values), self.hop, self.start, self.duration)


class Extractor(nn.Module):
    """The base class of features: a spectrum, then a frame-wise step that also sees the recording's mean spectrum.

    A subclass sets ``spectrum`` and ``size``, and defines ``finish``. Features are cached on disk, so an extractor
    has nothing to learn.

    Attributes:
        spectrum: An ``STFT``, ``PooledCQT`` or ``CQT``. It fixes the sample rate and the hop.
        size: The number of values in a frame, which is the front end's ``inputs``.
        start: The time of the first frame, in seconds.
    """

    spectrum: Spectrum
    size: int
    start = 0.0

    @property
    def sample_rate(self) -> int:
        return self.spectrum.sample_rate

    @property
    def hop_seconds(self) -> float:
        return self.spectrum.hop / self.spectrum.sample_rate

    @property
    def device(self) -> torch.device:
        return next(itertools.chain(self.buffers(), self.parameters()), torch.empty(0)).device

    def groups(self) -> dict[str, int]:
        """The name and width of each run of columns, which tell augmentation how to transpose it.

        ``chroma`` is bands of 12 pitch classes from C, ``semitones`` has one value for each note, and ``cqt`` is
        a log spectrum with three. Features of any other name cannot be transposed.
        """
        return {"chroma" if self.size % 12 == 0 else "bands": self.size}

    def finish(self, spectrum: Tensor, mean: Tensor) -> Tensor:
        """From (..., T, bins) and its mean over time (..., bins) to features (..., T, D)."""
        raise NotImplementedError

    def detuning(self, mean: Tensor) -> Tensor | None:
        """(...) semitones above A = 440 Hz, from the mean spectrum (..., bins); None if it cannot tell."""
        return None

    def _frames(self, values: Tensor, seconds: float, mean: Tensor) -> Frames:
        semitones = self.detuning(mean)
        tuning = None if semitones is None else STANDARD_TUNING * 2 ** (float(semitones) / 12)
        return Frames(values, self.hop_seconds, self.start, seconds).tuned(tuning)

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

    def from_samples(self, samples: np.ndarray) -> Frames:
        """Features of mono audio at ``sample_rate``, in memory that is small beside the audio's."""
        return self.from_batch([samples])[0]

    @torch.no_grad()
    def from_batch(self, recordings: Sequence[np.ndarray]) -> list[Frames]:
        """As ``from_samples``, for several recordings in the same operations."""
        durations = [len(samples) / self.sample_rate for samples in recordings]
        counts = [len(samples) // self.spectrum.hop + 1 for samples in recordings]
        signals = [
            torch.from_numpy(samples if seconds >= _SHORTEST else np.zeros_like(samples))
            for samples, seconds in zip(recordings, durations, strict=True)
        ]
        batch = signals[0][None] if len(signals) == 1 else pad_sequence(signals, batch_first=True)
        spectra = self.spectrum.in_blocks(batch, self.device)
        means = torch.stack([spectrum[:count].mean(0) for spectrum, count in zip(spectra, counts, strict=True)])
        values = torch.cat([self.finish(block, means) for block in spectra.split(_BLOCK, 1)], 1)
        songs = zip(values, counts, durations, means, strict=True)
        return [self._frames(rows[:count], seconds, mean) for rows, count, seconds, mean in songs]

    @torch.no_grad()
    def from_running(self, running: RunningSpectrum) -> Frames:
        """As ``from_samples``, for a spectrum that was taken as the audio came."""
        pages, seconds = running.finish(), max(1, running.samples) / self.sample_rate
        if seconds < _SHORTEST:
            return self.from_samples(np.zeros(max(1, running.samples), np.float32))
        count = sum(map(len, pages))
        mean = torch.stack([page.sum(0) for page in pages]).sum(0, keepdim=True) / count
        values, done = mean.new_empty(count, self.finish(mean[None], mean).shape[2]), 0
        while pages:
            for block in pages.pop(0).split(_BLOCK):
                values[done : done + len(block)] = self.finish(block[None], mean)[0]
                done += len(block)
        return self._frames(values, seconds, mean[0])

    def from_chroma(self, chroma: np.ndarray, hop: float, start: float) -> Frames:
        """Features of precomputed bass and treble chroma (T, 24), whose ``hop`` and ``start`` are in seconds."""
        duration = start + hop * (len(chroma) - 0.5)
        if abs(hop / self.hop_seconds - 1) > 0.01:
            times = np.arange(int(hop * (len(chroma) - 1) / self.hop_seconds) + 1) * self.hop_seconds
            columns = [np.interp(times, hop * np.arange(len(chroma)), column) for column in chroma.T]
            chroma, hop = np.stack(columns, 1).astype(np.float32), self.hop_seconds
        values = self.of_chroma(torch.from_numpy(chroma).to(self.device))
        if values is None:
            raise InputError("this model reads the spectrum, so it needs audio and cannot take chroma")
        return Frames(values, hop, start, max(duration, hop / 2))
