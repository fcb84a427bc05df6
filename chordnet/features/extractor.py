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
from chordnet.theory.segments import frame_edges
from chordnet.theory.tuning import STANDARD_TUNING

_BLOCK_FRAMES = 1024  # that go through ``finish`` at a time
SHORTEST_SECONDS = 0.25  # less is too short to hear a chord in, and counts as silence
_HOP_TOLERANCE = 0.01  # the share by which precomputed chroma's hop may differ before it is resampled


class _Frames(NamedTuple):
    values: Tensor
    hop: float
    start: float
    duration: float


class Frames(_Frames):
    """A recording's features, with their times. Frame ``t`` is centred on ``start + t * hop``.

    Attributes:
        values: (T, D) the features.
        hop: The seconds between frames.
        start: The time of the first frame, in seconds.
        duration: The recording's length in seconds.
        tuning: The recording's A4 in Hz, where the extractor has estimated it. It is not one of the tuple's fields.
    """

    tuning: float | None = None

    def tuned(self, tuning: float | None) -> Frames:
        """Set ``tuning``, in Hz, on these frames themselves, and return them."""
        self.tuning = tuning
        return self

    @property
    def times(self) -> np.ndarray:
        """The centre (T,) of each frame, in seconds."""
        return self.start + self.hop * np.arange(len(self.values))

    @property
    def edges(self) -> np.ndarray:
        """The T + 1 times between frames, in seconds from 0 to ``duration``."""
        return frame_edges(len(self.values), self.hop, self.start, self.duration)


def _resampled(chroma: np.ndarray, hop: float, new_hop: float) -> np.ndarray:
    """Interpolate frames (T, D) that are ``hop`` seconds apart to frames that are ``new_hop`` apart."""
    times = hop * np.arange(len(chroma))
    new_count = int(hop * (len(chroma) - 1) / new_hop) + 1
    new_times = np.arange(new_count) * new_hop
    columns = [np.interp(new_times, times, column) for column in chroma.T]
    return np.stack(columns, 1).astype(np.float32)


class Extractor(nn.Module):
    """The base class of features: a spectrum, then a frame-wise step that also sees the recording's mean spectrum.

    A subclass sets ``spectrum`` and ``size``, and defines ``finish``. Features are cached on disk, so an extractor
    has nothing to learn. For features that do not come from a spectrum, derive from ``SampleExtractor``.

    Attributes:
        spectrum: An ``STFT``, ``PooledCQT`` or ``CQT``. It fixes the sample rate and the hop.
        size: The number of values in a frame, which is the front end's ``inputs``.
        start: The time of the first frame, in seconds.
        exportable: False if it cannot be traced, so that an export refuses it before any work.
    """

    spectrum: Spectrum
    size: int
    start = 0.0
    exportable = True

    @property
    def sample_rate(self) -> int:
        """The rate of the audio that it takes, in Hz."""
        return self.spectrum.sample_rate

    @property
    def hop_seconds(self) -> float:
        """The time between frames."""
        return self.spectrum.hop / self.spectrum.sample_rate

    @property
    def device(self) -> torch.device:
        """The device on which features are computed."""
        tensors = itertools.chain(self.buffers(), self.parameters())
        return next(tensors, torch.empty(0)).device

    def groups(self) -> dict[str, int]:
        """Return the name and width of each run of columns, which tell augmentation how to transpose it.

        ``chroma`` is bands of 12 pitch classes from C, ``semitones`` has one value for each note, and ``cqt`` is
        a log spectrum with three. Features of any other name cannot be transposed.
        """
        name = "chroma" if self.size % 12 == 0 else "bands"
        return {name: self.size}

    def finish(self, spectrum: Tensor, mean: Tensor) -> Tensor:
        """Map a spectrum (..., T, bins) and its mean over time (..., bins) to features (..., T, D)."""
        raise NotImplementedError(f"{type(self).__name__} must define finish, or derive from chordnet.SampleExtractor")

    def detuning(self, mean: Tensor) -> Tensor | None:
        """Estimate the tuning (...) in semitones above A = 440 Hz, from the mean spectrum (..., bins).

        An extractor that cannot tell returns None.
        """
        return None

    def _frames(self, values: Tensor, seconds: float, mean: Tensor) -> Frames:
        semitones = self.detuning(mean)
        tuning = None if semitones is None else STANDARD_TUNING * 2 ** (float(semitones) / 12)
        return Frames(values, self.hop_seconds, self.start, seconds).tuned(tuning)

    def of_chroma(self, chroma: Tensor) -> Tensor | None:
        """Map bass and treble chroma (T, 24) to features (T, D), or return None if the features need audio."""
        return None

    def change_offsets(self, features: Tensor) -> Tensor | None:
        """Say by how many frames (T,) a change of chord at the start of each frame of ``features`` (T, D) is moved.

        Each is less than half a frame either way. An extractor that knows no finer times than its frames returns None.
        """
        return None

    def profile(self, features: Tensor) -> Tensor:
        """Return the pitch-class profile (..., 12) that features (..., D) hold."""
        return features[..., self.size - 12 : self.size]

    def forward(self, samples: Tensor) -> Tensor:
        """Map mono audio (..., N) at ``sample_rate`` to features (..., T, D), differentiably and in one piece."""
        # A tensor, not a branch, so that exported graphs have the rule too.
        length = torch.full((), samples.shape[-1], device=samples.device)
        is_long_enough = length >= SHORTEST_SECONDS * self.sample_rate
        spectrum = self.spectrum(samples * is_long_enough)
        return self.finish(spectrum, spectrum.mean(-2))

    def from_samples(self, samples: np.ndarray) -> Frames:
        """Compute the features of mono audio (N,) at ``sample_rate``, in memory that is small beside the audio's."""
        return self.from_batch([samples])[0]

    def _padded_batch(self, recordings: Sequence[np.ndarray]) -> Tensor:
        """Stack recordings as (B, N), with silence in place of any that is too short. A single one is not copied."""
        signals = []
        for samples in recordings:
            is_long_enough = len(samples) / self.sample_rate >= SHORTEST_SECONDS
            signals.append(torch.from_numpy(samples if is_long_enough else np.zeros_like(samples)))

        if len(signals) == 1:
            return signals[0][None]
        return pad_sequence(signals, batch_first=True)

    @torch.no_grad()
    def from_batch(self, recordings: Sequence[np.ndarray]) -> list[Frames]:
        """Compute what ``from_samples`` does, for several recordings in the same operations."""
        spectra = self.spectrum.in_blocks(self._padded_batch(recordings), self.device)
        counts = [len(samples) // self.spectrum.hop + 1 for samples in recordings]
        means = torch.stack([spectrum[:count].mean(0) for spectrum, count in zip(spectra, counts, strict=True)])
        values = torch.cat([self.finish(block, means) for block in spectra.split(_BLOCK_FRAMES, 1)], 1)

        results = []
        for row, samples in enumerate(recordings):
            seconds = len(samples) / self.sample_rate
            results.append(self._frames(values[row, : counts[row]], seconds, means[row]))
        return results

    @torch.no_grad()
    def from_running(self, running: RunningSpectrum) -> Frames:
        """Finish a spectrum that was taken as the audio came, and compute what ``from_samples`` does from it."""
        pages = running.finish()
        length = max(1, running.samples)
        seconds = length / self.sample_rate
        if seconds < SHORTEST_SECONDS:
            return self.from_samples(np.zeros(length, np.float32))

        count = sum(len(page) for page in pages)
        mean = torch.stack([page.sum(0) for page in pages]).sum(0, keepdim=True) / count
        width = self.finish(mean[None], mean).shape[2]

        # Each page is let go once it is used, so the whole spectrum is not held beside the whole of the features.
        values = mean.new_empty(count, width)
        done = 0
        while pages:
            for block in pages.pop(0).split(_BLOCK_FRAMES):
                values[done : done + len(block)] = self.finish(block[None], mean)[0]
                done += len(block)
        return self._frames(values, seconds, mean[0])

    def from_chroma(self, chroma: np.ndarray, hop: float, start: float) -> Frames:
        """Compute features from precomputed bass and treble chroma (T, 24), whose ``hop`` and ``start`` are in seconds.

        Chroma with another hop is resampled. An extractor that needs audio raises ``InputError``.
        """
        duration = start + hop * (len(chroma) - 0.5)
        if abs(hop / self.hop_seconds - 1) > _HOP_TOLERANCE:
            chroma = _resampled(chroma, hop, self.hop_seconds)
            hop = self.hop_seconds

        values = self.of_chroma(torch.from_numpy(chroma).to(self.device))
        if values is None:
            raise InputError("this model reads the spectrum, so it needs audio and cannot take chroma")
        return Frames(values, hop, start, max(duration, hop / 2))
