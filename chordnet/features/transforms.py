"""Magnitude spectra as batched, differentiable modules.

Each takes samples (..., N) and gives (..., N // hop + 1, bins). Frame ``t`` is centred on sample
``t * hop``, and the signal is taken as zero beyond its ends.
"""

from __future__ import annotations

import math

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from chordnet.errors import UsageError, one_of, within

C1 = 440 * 2 ** (-45 / 12)  # Hz
_BLOCK_SAMPLES = 1 << 19  # of one signal's windows at a time
# Small results that are kept between large temporaries would pin the heap. From 32 MB, glibc maps memory apart.
_PAGE_VALUES = 1 << 23


def midi_to_hertz(pitch: float) -> float:
    """Return the frequency of a MIDI pitch, which may be fractional, at A = 440 Hz."""
    return 440 * 2 ** ((pitch - 69) / 12)


def _magnitude(real: Tensor, imaginary: Tensor) -> Tensor:
    # The tiny term keeps the gradient finite in silence.
    return (real * real + imaginary * imaginary + 1e-30).sqrt()


def _centre_frequencies(fmin: float, bins: int, bins_per_octave: int, sample_rate: int) -> np.ndarray:
    """Check the settings of a constant-Q transform, and return the frequency (bins,) of each bin in Hz."""
    within("fmin", fmin, 8)
    within("bins", bins, 1, 2000, whole=True)
    within("bins_per_octave", bins_per_octave, 1, 120, whole=True)

    hertz = fmin * 2 ** (np.arange(bins) / bins_per_octave)
    if hertz[-1] >= sample_rate / 2:
        raise UsageError(f"the highest bin, {hertz[-1]:.0f} Hz, must lie below half the sample rate of {sample_rate}")
    return hertz


def pooling_matrix(hertz: np.ndarray, bins_per_octave: int, spacing: float) -> Tensor:
    """Return the matrix (STFT bins, len(hertz)) that averages a linear spectrum under constant-Q raised cosines.

    The spectrum is first interpolated, so a band narrower than the STFT's spacing is never empty.

    Args:
        hertz: The centre of each band.
        bins_per_octave: A band reaches one such bin to each side of its centre.
        spacing: The distance between the STFT's bins, in Hz.
    """
    # Each band is sampled at 65 points, whose positions are in STFT bins.
    offsets = np.linspace(-1, 1, 65)
    positions = hertz[:, None] * 2 ** (offsets / bins_per_octave) / spacing
    weights = np.cos(np.pi * offsets / 2) ** 2

    # Each point is shared between the two STFT bins around it.
    lower_bin = positions.astype(int)
    upper_share = np.sin(np.pi * (positions - lower_bin) / 2) ** 2
    band = np.arange(len(hertz))[:, None]
    matrix = np.zeros((lower_bin.max() + 2, len(hertz)))
    np.add.at(matrix, (lower_bin, band), weights * (1 - upper_share))
    np.add.at(matrix, (lower_bin + 1, band), weights * upper_share)
    return torch.tensor(matrix / weights.sum(), dtype=torch.float32)


class Spectrum(nn.Module):
    """The base class of spectra. It cuts a signal into windows, and a subclass defines ``of_frames``.

    Attributes:
        sample_rate: In Hz.
        hop: The samples between frames.
        window: The samples in a frame.
    """

    def __init__(self, sample_rate: int, hop: int, window: int) -> None:
        super().__init__()
        within("sample_rate", sample_rate, 1000, 192_000, whole=True)
        within("hop", hop, 16, 1 << 16, whole=True)
        within("window", window, 16, 1 << 18, whole=True)

        self.sample_rate = sample_rate
        self.hop = hop
        self.window = window

    def of_frames(self, frames: Tensor) -> Tensor:
        """Map windows of samples (..., window) to magnitudes (..., bins)."""
        raise NotImplementedError(f"{type(self).__name__} must define of_frames. Most extractors use an STFT or a CQT")

    def forward(self, samples: Tensor) -> Tensor:
        """Map samples (..., N) to magnitudes (..., N // hop + 1, bins)."""
        before = self.window // 2
        after = self.window - before
        # One frame too many, since torch 2.9 exports a Fourier transform only for two frames or more.
        padded = functional.pad(samples, (before, after + self.hop))
        frames = padded.unfold(-1, self.window, self.hop)
        return self.of_frames(frames)[..., :-1, :]

    def _samples_of_frames(self, samples: Tensor, first: int, count: int) -> Tensor:
        """Return the samples that ``count`` frames from frame ``first`` cover, with zeros beyond the signal's ends."""
        start = first * self.hop - self.window // 2
        stop = start + (count - 1) * self.hop + self.window
        missing_before = max(-start, 0)
        missing_after = max(stop - samples.shape[-1], 0)
        return functional.pad(samples[..., max(start, 0) : stop], (missing_before, missing_after))

    def in_blocks(self, samples: Tensor, device: torch.device) -> Tensor:
        """Compute what ``forward`` does, for signals (..., N) of any length, on ``device`` and in bounded memory."""
        count = samples.shape[-1] // self.hop + 1
        block_frames = max(1, _BLOCK_SAMPLES // self.window)

        result = None
        for first in range(0, count, block_frames):
            piece = self._samples_of_frames(samples, first, min(block_frames, count - first))
            values = self.of_frames(piece.to(device).unfold(-1, self.window, self.hop))
            if result is None:  # the first block tells the number of bins
                result = values.new_empty(*samples.shape[:-1], count, values.shape[-1])
            result[..., first : first + block_frames, :] = values

        assert result is not None
        return result


class RunningSpectrum:
    """A spectrum of samples that arrive in pieces, so that long audio is never held.

    Attributes:
        spectrum: The transform.
        device: Where it is computed and kept.
        sample_rate: The rate in Hz at which it takes samples.
        samples: How many samples have been added.
    """

    def __init__(self, spectrum: Spectrum, device: torch.device) -> None:
        self.spectrum = spectrum
        self.device = device
        self.sample_rate: float = spectrum.sample_rate
        self._block_frames = max(1, _BLOCK_SAMPLES // spectrum.window)
        self.reset()

    def reset(self) -> None:
        """Forget all that has been added."""
        self.samples = 0
        self._pages: list[Tensor] = []
        self._frames = 0  # how many the pages hold
        self._waiting = np.zeros(self.spectrum.window // 2, np.float32)  # samples that later frames need
        self._waiting_start = -len(self._waiting)  # the place of the first of them in the signal

    def _store(self, values: Tensor) -> None:
        """Append frames (T, bins) to the pages, and begin a new page whenever one is full."""
        page_frames = math.ceil(_PAGE_VALUES / values.shape[1])
        while len(values):
            filled = self._frames % page_frames
            if filled == 0:
                self._pages.append(values.new_empty(page_frames, values.shape[1]))

            fitting = values[: page_frames - filled]
            self._pages[-1][filled : filled + len(fitting)] = fitting
            self._frames += len(fitting)
            values = values[len(fitting) :]

    @torch.no_grad()
    def _compute(self, least_frames: int) -> None:
        """Transform the waiting samples in blocks, until fewer than ``least_frames`` whole windows are left."""
        window = self.spectrum.window
        hop = self.spectrum.hop
        while True:
            start = self._frames * hop - window // 2 - self._waiting_start
            whole_windows = (len(self._waiting) - start - window) // hop + 1
            count = min(self._block_frames, whole_windows)
            if count < least_frames:
                break
            piece = torch.from_numpy(self._waiting[start : start + (count - 1) * hop + window])
            self._store(self.spectrum.of_frames(piece.to(self.device).unfold(-1, window, hop)))

        used = min(start, len(self._waiting))
        self._waiting = self._waiting[used:]
        self._waiting_start += used

    def add(self, samples: np.ndarray) -> None:
        """Take the next mono samples (N,)."""
        self._waiting = np.concatenate([self._waiting, samples])
        self.samples += len(samples)
        self._compute(self._block_frames)

    def finish(self) -> list[Tensor]:
        """End the signal, and hand over its spectrum in pages (frames, bins), of which this object keeps none."""
        self._waiting = np.pad(self._waiting, (0, self.spectrum.window - self.spectrum.window // 2))
        self._compute(1)

        pages = self._pages
        self._pages = []
        # Only the last page can have rows that were never filled.
        return [page[: self._frames - number * len(page)] for number, page in enumerate(pages)]


class STFT(Spectrum):
    """The magnitudes of a short-time Fourier transform. A sine of amplitude 1 peaks at 0.5.

    Args:
        sample_rate: In Hz.
        hop: The samples between frames.
        window: The samples in a frame.
        shape: The window function, ``hann`` or ``hamming``.
        bins: How many of the lowest bins are kept; 0 keeps all.
    """

    taper: Tensor

    def __init__(
        self, *, sample_rate: int = 11025, hop: int = 1024, window: int = 4096, shape: str = "hann", bins: int = 0
    ) -> None:
        super().__init__(sample_rate, hop, window)
        shapes = {"hann": torch.hann_window, "hamming": torch.hamming_window}
        taper = shapes[one_of("shape", shape, shapes)](window)
        self.register_buffer("taper", taper / taper.sum(), persistent=False)
        self.bins = min(bins or window, window // 2 + 1)

    def of_frames(self, frames: Tensor) -> Tensor:
        """Map windows of samples (..., window) to magnitudes (..., bins)."""
        transform = torch.fft.rfft(frames * self.taper)
        parts = torch.view_as_real(transform)[..., : self.bins, :]
        return _magnitude(parts[..., 0], parts[..., 1])


class PooledCQT(STFT):
    """Constant-Q bands pooled from one STFT.

    Every band hears the whole ``window``, so no sound falls between frames and the bass is not smeared
    over seconds. In exchange the lowest bands are wider than their spacing.

    Args:
        sample_rate: In Hz.
        hop: The samples between frames.
        window: The samples in a frame.
        fmin: The centre of the lowest band, in Hz.
        bins: The number of bands. The attribute of this name counts the STFT's bins that they are pooled from.
        bins_per_octave: The number of bands in an octave.
    """

    pooling: Tensor

    def __init__(
        self,
        *,
        sample_rate: int = 11025,
        hop: int = 1024,
        window: int = 4096,
        fmin: float = C1,
        bins: int = 216,
        bins_per_octave: int = 36,
    ) -> None:
        super().__init__(sample_rate=sample_rate, hop=hop, window=window)
        hertz = _centre_frequencies(fmin, bins, bins_per_octave, sample_rate)
        pooling = pooling_matrix(hertz, bins_per_octave, sample_rate / window)[: self.bins]
        self.bins = len(pooling)
        self.register_buffer("pooling", pooling, persistent=False)

    def of_frames(self, frames: Tensor) -> Tensor:
        """Map windows of samples (..., window) to magnitudes (..., bands)."""
        return super().of_frames(frames) @ self.pooling


def _filter_bank(hertz: np.ndarray, lengths: np.ndarray, sample_rate: int) -> Tensor:
    """Return windowed cosines and then sines (samples, 2 * len(hertz)), whose falling ``lengths`` are in samples."""
    half = math.ceil(lengths[0] / 2)
    time = np.arange(-half, half)[:, None]
    taper = np.cos(np.pi * np.clip(time / lengths, -0.5, 0.5)) ** 2
    taper *= np.sqrt(lengths) / taper.sum(0)

    phase = 2 * np.pi * time * hertz / sample_rate
    return torch.tensor(np.hstack([taper * np.cos(phase), taper * np.sin(phase)]), dtype=torch.float32)


class CQT(Spectrum):
    """The constant-Q transform, with one Hann-windowed complex sine for each bin, scaled as librosa's.

    Args:
        sample_rate: In Hz.
        hop: The samples between frames.
        fmin: The centre of the lowest bin, in Hz. That bin's filter sets the length of the window.
        bins: The number of bins.
        bins_per_octave: The number of bins in an octave.
    """

    def __init__(
        self, *, sample_rate: int = 11025, hop: int = 1024, fmin: float = C1, bins: int = 216, bins_per_octave: int = 36
    ) -> None:
        hertz = _centre_frequencies(fmin, bins, bins_per_octave, sample_rate)
        ratio = 2 ** (2 / bins_per_octave)  # of the frequencies of a bin's two neighbours
        q_factor = (ratio + 1) / (ratio - 1)
        lengths = q_factor * sample_rate / hertz
        super().__init__(sample_rate, hop, window=2 * math.ceil(lengths[0] / 2))

        # One bank for each octave, so that short filters are not padded to the longest.
        for first in range(0, bins, bins_per_octave):
            octave = slice(first, first + bins_per_octave)
            bank = _filter_bank(hertz[octave], lengths[octave], sample_rate)
            self.register_buffer(f"bank{first}", bank, persistent=False)

    def of_frames(self, frames: Tensor) -> Tensor:
        """Map windows of samples (..., window) to magnitudes (..., bins)."""
        octaves = []
        for bank in self.buffers():
            start = (self.window - len(bank)) // 2
            centre = frames[..., start : start + len(bank)]
            real, imaginary = (centre @ bank).chunk(2, -1)
            octaves.append(_magnitude(real, imaginary))
        return torch.cat(octaves, -1)
