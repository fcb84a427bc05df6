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

    def _delayed(self, audio: Tensor, seconds: Tensor) -> Tensor:
        """By ``seconds``, which is (B, 1) or (B, samples)."""
        place = (torch.arange(audio.shape[1], device=audio.device) - seconds * self.sample_rate).clamp_min(0)
        before = place.long()
        after = (before + 1).clamp_max(audio.shape[1] - 1)
        return torch.lerp(audio.gather(1, before), audio.gather(1, after), place - before)

    def chorus(self, audio: Tensor) -> Tensor:
        """A copy whose pitch wavers by up to 25 cents. At full weight it is a tape's wow."""
        time = torch.arange(audio.shape[1], device=audio.device) / self.sample_rate
        turning = 2 * torch.pi * self.uniform(audio, 0.3, 3)
        sway = self.uniform(audio, 0.003, 0.015) / turning
        copy = self._delayed(audio, 0.005 + sway * (1 + torch.sin(turning * time)))
        return torch.lerp(audio, copy, self.uniform(audio, 0.3, 1))

    def echo(self, audio: Tensor) -> Tensor:
        seconds, gain = self.uniform(audio, 0.07, 0.45), self.uniform(audio, 0.1, 0.45)
        once = gain * self._delayed(audio, seconds)
        return audio + once + gain * self._delayed(once, seconds)

    def compress(self, audio: Tensor) -> Tensor:
        """Quiet passages and dying notes come up, by at most 20 dB."""
        step = self.sample_rate // 50
        power = functional.avg_pool1d(audio.square()[:, None], step, ceil_mode=True)
        envelope = functional.avg_pool1d(power, 7, 1, 3).sqrt()[:, 0] / level(audio)
        gain = envelope.clamp_min(0.07) ** -self.uniform(audio, 0.3, 0.85)
        return audio * functional.interpolate(gain[:, None], audio.shape[1], mode="linear")[:, 0]

    def narrow(self, audio: Tensor) -> Tensor:
        """The band of an old record, a radio or a telephone's microphone."""
        filters, low, high = _torchaudio().functional, self.uniform(audio, 80, 260), self.uniform(audio, 1800, 3900)
        rows = [
            filters.lowpass_biquad(filters.highpass_biquad(row, self.sample_rate, bottom), self.sample_rate, top)
            for row, bottom, top in zip(0.05 * audio / level(audio), low[:, 0], high[:, 0], strict=True)
        ]
        return torch.stack(rows)

    def master(self, audio: Tensor) -> Tensor:
        """What is done to some records and not to others. It goes before ``produce``."""
        audio = audio.clone()
        for effect, share in ((self.chorus, 0.2), (self.echo, 0.12), (self.compress, 0.5), (self.narrow, 0.1)):
            if (rows := self.uniform(audio, 0, 1)[:, 0] < share).any():
                audio[rows] = effect(audio[rows])
        return audio

    def produce(self, audio: Tensor) -> Tensor:
        """The whole chain."""
        wet = self.equalise(self.reverberate(self.distort(audio)))
        return self.gain(self.mix(wet, self.noise(wet), -60, -14))
