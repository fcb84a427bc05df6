"""Studio effects on batches of audio (B, samples), with new random settings for each row."""

from __future__ import annotations

from types import ModuleType

import torch
from torch import Tensor
from torch.nn import functional

from chordnet.errors import ChordnetError


def _torchaudio() -> ModuleType:
    try:
        import torchaudio
    except (ImportError, OSError, RuntimeError) as error:
        raise ChordnetError(
            f"torchaudio does not load beside this torch ({str(error)[:120]}). "
            "Install both from one source: pip install --force-reinstall torch torchaudio"
        ) from error
    return torchaudio


def level(audio: Tensor) -> Tensor:
    """(B, 1) root mean square."""
    return audio.square().mean(1, keepdim=True).sqrt().clamp_min(1e-7)


class Effects:
    def __init__(self, sample_rate: int, generator: torch.Generator) -> None:
        self.sample_rate, self.generator = sample_rate, generator

    def uniform(self, audio: Tensor, low: float, high: float) -> Tensor:
        return low + (high - low) * torch.rand(len(audio), 1, generator=self.generator, device=audio.device)

    def _normal(self, audio: Tensor, size: int) -> Tensor:
        return torch.randn(len(audio), size, generator=self.generator, device=audio.device)

    def _convolve(self, audio: Tensor, response: Tensor, delay: int = 0) -> Tensor:
        # Padding the sum of the lengths to a round number keeps the FFT fast.
        padding = -(audio.shape[1] + response.shape[1] - 1) % 32768
        full = _torchaudio().functional.fftconvolve(functional.pad(audio, (0, padding)), response)
        return full[:, delay : delay + audio.shape[1]]

    def mix(self, audio: Tensor, other: Tensor, low_db: float, high_db: float) -> Tensor:
        """Add ``other`` at a level relative to ``audio``."""
        return audio + other * level(audio) / level(other) * 10 ** (self.uniform(audio, low_db, high_db) / 20)

    def distort(self, audio: Tensor) -> Tensor:
        drive = 0.05 + 1.5 * self.uniform(audio, 0, 1) ** 5
        return torch.tanh(audio / level(audio) * drive) * level(audio) / drive

    def resonate(self, audio: Tensor) -> Tensor:
        """An instrument's body or a small room: a few fixed pitches that ring at every attack, with a click.

        Soundfonts lack this, and a model that has not heard it takes those pitches for bass notes.
        """
        time = torch.arange(self.sample_rate // 2, device=audio.device) / self.sample_rate
        body = torch.zeros(len(audio), len(time), device=audio.device)
        for low, high in ((70, 135), (150, 270), (100, 500)):
            mode = torch.sin(2 * torch.pi * self.uniform(audio, low, high) * time)
            body += self.uniform(audio, 0.1, 1) * mode * 10 ** (-3 * time / self.uniform(audio, 0.12, 0.6))
        envelope = functional.avg_pool1d(audio.abs()[:, None], self.sample_rate // 40, ceil_mode=True)
        rises = (envelope - functional.pad(envelope, (1, -1))).relu()
        knocks = functional.interpolate(rises, audio.shape[1])[:, 0] * self._normal(audio, audio.shape[1])
        coloured = self.mix(audio, self._convolve(audio, body), -12, 3)
        return self.mix(self.mix(coloured, self._convolve(knocks, body), -16, -1), knocks, -30, -10)

    def reverberate(self, audio: Tensor) -> Tensor:
        time = torch.arange(2 * self.sample_rate, device=audio.device) / self.sample_rate
        tail = self._normal(audio, len(time)) * 10 ** (-3 * time / self.uniform(audio, 0.15, 2.2)) * (time > 0.008)
        response = tail / tail.norm(dim=1, keepdim=True) * 10 ** (self.uniform(audio, -24, 1) / 20)
        return self._convolve(audio, response + (time == 0))

    def equalise(self, audio: Tensor, tilt_db: float = 2.5) -> Tensor:
        """A smooth random curve, a tilt of up to ``tilt_db`` an octave, and a cut in the low bass."""
        hertz = torch.linspace(0, self.sample_rate / 2, 1025, device=audio.device).clamp_min(10)
        octave = torch.log2(hertz / 500)
        bumps = torch.exp(-((octave - torch.arange(-4, 5, device=audio.device)[:, None]) ** 2) / 0.6)
        decibels = 3.5 * self._normal(audio, 9) @ bumps + self.uniform(audio, -tilt_db, tilt_db) * octave
        low_cut = (1 + ((20 + 160 * self.uniform(audio, 0, 1) ** 3) / hertz) ** 4) ** -0.5
        response = torch.fft.irfft(10 ** (decibels / 20) * low_cut).roll(1024, 1)
        return self._convolve(audio, response * torch.hann_window(2048, device=audio.device), delay=1024)

    def noise(self, audio: Tensor) -> Tensor:
        """Coloured noise in the shape of ``audio``."""
        return self.equalise(self._normal(audio, audio.shape[1]), tilt_db=6)

    def gain(self, audio: Tensor) -> Tensor:
        return audio / audio.abs().amax(1, keepdim=True).clamp_min(1e-6) * 10 ** (self.uniform(audio, -20, -1) / 20)

    def produce(self, audio: Tensor) -> Tensor:
        """The whole chain."""
        wet = self.equalise(self.reverberate(self.distort(audio)))
        return self.gain(self.mix(wet, self.noise(wet), -60, -14))
