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

C1 = 440 * 2 ** (-45 / 12)
_BLOCK_SAMPLES = 1 << 19  # of one signal's windows at a time
# Small results that are kept between large temporaries would pin the heap. From 32 MB, glibc maps memory apart.
_PAGE_VALUES = 1 << 23


def midi_to_hertz(pitch: float) -> float:
    return 440 * 2 ** ((pitch - 69) / 12)


def _magnitude(real: Tensor, imaginary: Tensor) -> Tensor:
    # The tiny term keeps the gradient finite in silence.
    return (real * real + imaginary * imaginary + 1e-30).sqrt()


def _geometric(fmin: float, bins: int, bins_per_octave: int, sample_rate: int) -> np.ndarray:
    within("fmin", fmin, 8)
    within("bins", bins, 1, 2000, whole=True)
    within("bins_per_octave", bins_per_octave, 1, 120, whole=True)
    hertz = fmin * 2 ** (np.arange(bins) / bins_per_octave)
    if hertz[-1] >= sample_rate / 2:
        raise UsageError(f"the highest bin, {hertz[-1]:.0f} Hz, must lie below half the sample rate of {sample_rate}")
    return hertz


def pooling_matrix(hertz: np.ndarray, bins_per_octave: int, spacing: float) -> Tensor:
    """(STFT bins, len(hertz)) that averages a linear spectrum under constant-Q raised cosines.

    The spectrum is first interpolated, so a band narrower than the STFT's ``spacing`` is never empty.
    """
    offsets = np.linspace(-1, 1, 65)
    places = hertz[:, None] * 2 ** (offsets / bins_per_octave) / spacing
    weights = np.cos(np.pi * offsets / 2) ** 2
    below, columns = places.astype(int), np.arange(len(hertz))[:, None]
    upper = np.sin(np.pi * (places - below) / 2) ** 2
    matrix = np.zeros((below.max() + 2, len(hertz)))
    np.add.at(matrix, (below, columns), weights * (1 - upper))
    np.add.at(matrix, (below + 1, columns), weights * upper)
    return torch.tensor(matrix / weights.sum(), dtype=torch.float32)


class Spectrum(nn.Module):
    def __init__(self, sample_rate: int, hop: int, window: int) -> None:
        super().__init__()
        within("sample_rate", sample_rate, 1000, 192_000, whole=True)
        within("hop", hop, 16, 1 << 16, whole=True)
        within("window", window, 16, 1 << 18, whole=True)
        self.sample_rate, self.hop, self.window = sample_rate, hop, window

    def of_frames(self, frames: Tensor) -> Tensor:
        raise NotImplementedError

    def forward(self, samples: Tensor) -> Tensor:
        # One frame too many, since torch 2.9 exports a Fourier transform only for two frames or more.
        padded = functional.pad(samples, (self.window // 2, self.window - self.window // 2 + self.hop))
        return self.of_frames(padded.unfold(-1, self.window, self.hop))[..., :-1, :]

    def in_blocks(self, samples: Tensor, device: torch.device) -> Tensor:
        """The same result for signals (..., N) of any length, computed on ``device`` in bounded memory."""
        length = samples.shape[-1]
        count, block = length // self.hop + 1, max(1, _BLOCK_SAMPLES // self.window)
        result = None
        for first in range(0, count, block):
            start = first * self.hop - self.window // 2
            stop = start + (min(block, count - first) - 1) * self.hop + self.window
            piece = functional.pad(samples[..., max(start, 0) : stop], (max(-start, 0), max(stop - length, 0)))
            values = self.of_frames(piece.to(device).unfold(-1, self.window, self.hop))
            if result is None:
                result = values.new_empty(*samples.shape[:-1], count, values.shape[-1])
            result[..., first : first + block, :] = values
        assert result is not None
        return result


class RunningSpectrum:
    """A spectrum of samples that arrive in pieces, so that long audio is never held."""

    def __init__(self, spectrum: Spectrum, device: torch.device) -> None:
        self.spectrum, self.device = spectrum, device
        self.sample_rate: float = spectrum.sample_rate
        self._block = max(1, _BLOCK_SAMPLES // spectrum.window)
        self.reset()

    def reset(self) -> None:
        self._pages: list[Tensor] = []
        self.samples = 0
        self._waiting, self._frames = np.zeros(self.spectrum.window // 2, np.float32), 0
        self._first = -len(self._waiting)  # the place of the first waiting sample

    def _keep(self, values: Tensor) -> None:
        length = -(-_PAGE_VALUES // values.shape[1])
        while len(values):
            place = self._frames % length
            if place == 0:
                self._pages.append(values.new_empty(length, values.shape[1]))
            fitting, values = values[: length - place], values[length - place :]
            self._pages[-1][place : place + len(fitting)] = fitting
            self._frames += len(fitting)

    @torch.no_grad()
    def _compute(self, least: int) -> None:
        window, hop = self.spectrum.window, self.spectrum.hop
        while True:
            start = self._frames * hop - window // 2 - self._first
            count = min(self._block, (len(self._waiting) - start - window) // hop + 1)
            if count < least:
                used = min(start, len(self._waiting))
                self._waiting, self._first = self._waiting[used:], self._first + used
                return
            piece = torch.from_numpy(self._waiting[start : start + (count - 1) * hop + window])
            self._keep(self.spectrum.of_frames(piece.to(self.device).unfold(-1, window, hop)))

    def add(self, samples: np.ndarray) -> None:
        self._waiting, self.samples = np.concatenate([self._waiting, samples]), self.samples + len(samples)
        self._compute(self._block)

    def finish(self) -> list[Tensor]:
        """The spectrum, in pages (frames, bins) that are the caller's alone."""
        self._waiting = np.pad(self._waiting, (0, self.spectrum.window - self.spectrum.window // 2))
        self._compute(1)
        pages, self._pages = self._pages, []
        return [page[: self._frames - number * len(page)] for number, page in enumerate(pages)]


class STFT(Spectrum):
    """The first ``bins`` bins of a short-time Fourier transform. A sine of amplitude 1 peaks at 0.5."""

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
        parts = torch.view_as_real(torch.fft.rfft(frames * self.taper))[..., : self.bins, :]
        return _magnitude(parts[..., 0], parts[..., 1])


class PooledCQT(STFT):
    """Constant-Q bands pooled from one STFT.

    Every band hears the whole ``window``, so no sound falls between frames and the bass is not smeared
    over seconds. In exchange the lowest bands are wider than their spacing.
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
        hertz = _geometric(fmin, bins, bins_per_octave, sample_rate)
        pooling = pooling_matrix(hertz, bins_per_octave, sample_rate / window)[: self.bins]
        self.bins = len(pooling)
        self.register_buffer("pooling", pooling, persistent=False)

    def of_frames(self, frames: Tensor) -> Tensor:
        return super().of_frames(frames) @ self.pooling


class CQT(Spectrum):
    """The constant-Q transform, with one Hann-windowed complex sine for each bin, scaled as librosa's."""

    def __init__(
        self, *, sample_rate: int = 11025, hop: int = 1024, fmin: float = C1, bins: int = 216, bins_per_octave: int = 36
    ) -> None:
        hertz = _geometric(fmin, bins, bins_per_octave, sample_rate)
        ratio = 2 ** (2 / bins_per_octave)
        lengths = (ratio + 1) / (ratio - 1) * sample_rate / hertz
        super().__init__(sample_rate, hop, 2 * math.ceil(lengths[0] / 2))
        # One bank for each octave, so that short filters are not padded to the longest.
        for first in range(0, bins, bins_per_octave):
            octave, half = slice(first, first + bins_per_octave), math.ceil(lengths[first] / 2)
            time = np.arange(-half, half)[:, None]
            taper = np.cos(np.pi * np.clip(time / lengths[octave], -0.5, 0.5)) ** 2
            taper *= np.sqrt(lengths[octave]) / taper.sum(0)
            phase = 2 * np.pi * time * hertz[octave] / sample_rate
            bank = torch.tensor(np.hstack([taper * np.cos(phase), taper * np.sin(phase)]), dtype=torch.float32)
            self.register_buffer(f"bank{first}", bank, persistent=False)

    def of_frames(self, frames: Tensor) -> Tensor:
        octaves = []
        for bank in self.buffers():
            start = (self.window - len(bank)) // 2
            octaves.append(_magnitude(*(frames[..., start : start + len(bank)] @ bank).chunk(2, -1)))
        return torch.cat(octaves, -1)
