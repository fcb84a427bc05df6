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
    """(B, 1) the root mean square of each row of ``audio`` (B, samples). It is never 0."""
    return audio.square().mean(1, keepdim=True).sqrt().clamp_min(1e-7)


def _amplitude(decibels: Tensor) -> Tensor:
    return 10 ** (decibels / 20)


def _decay(time: Tensor, seconds: Tensor) -> Tensor:
    """An envelope that falls by 60 dB in ``seconds``."""
    return 10 ** (-3 * time / seconds)


class Effects:
    """Effects that take audio (B, samples) at ``sample_rate`` and return new audio of that shape.

    Their settings are drawn from ``generator``, which must be on the audio's device.
    """

    def __init__(self, sample_rate: int, generator: torch.Generator) -> None:
        self.sample_rate = sample_rate
        self.generator = generator

    def uniform(self, audio: Tensor, low: float, high: float) -> Tensor:
        """(B, 1) a number from ``low`` to ``high`` for each row of ``audio``."""
        return low + (high - low) * torch.rand(len(audio), 1, generator=self.generator, device=audio.device)

    def _normal(self, audio: Tensor, size: int) -> Tensor:
        """(B, size) white noise."""
        return torch.randn(len(audio), size, generator=self.generator, device=audio.device)

    def _times(self, audio: Tensor, size: int) -> Tensor:
        """(size,) the seconds of so many samples."""
        return torch.arange(size, device=audio.device) / self.sample_rate

    def _convolve(self, audio: Tensor, response: Tensor, delay: int = 0) -> Tensor:
        """Filter each row by its own ``response`` (B, taps), and take out that response's ``delay`` in samples."""
        # Padding the sum of the lengths to a round number keeps the FFT fast.
        padding = -(audio.shape[1] + response.shape[1] - 1) % 32768
        full = _torchaudio().functional.fftconvolve(functional.pad(audio, (0, padding)), response)
        return full[:, delay : delay + audio.shape[1]]

    def _delayed(self, audio: Tensor, seconds: Tensor) -> Tensor:
        """Delay by ``seconds``, which is (B, 1) or (B, samples)."""
        place = (torch.arange(audio.shape[1], device=audio.device) - seconds * self.sample_rate).clamp_min(0)
        before = place.long()
        after = (before + 1).clamp_max(audio.shape[1] - 1)
        return torch.lerp(audio.gather(1, before), audio.gather(1, after), place - before)

    def mix(self, audio: Tensor, other: Tensor, low_db: float, high_db: float) -> Tensor:
        """Add ``other`` at a level from ``low_db`` to ``high_db`` decibels above that of ``audio``."""
        equally_loud = other * level(audio) / level(other)
        return audio + equally_loud * _amplitude(self.uniform(audio, low_db, high_db))

    def distort(self, audio: Tensor) -> Tensor:
        """Clip softly: most rows hardly at all, and a few of them hard."""
        drive = 0.05 + 1.5 * self.uniform(audio, 0, 1) ** 5
        return torch.tanh(audio / level(audio) * drive) * level(audio) / drive

    def _body(self, audio: Tensor) -> Tensor:
        """(B, taps) the impulse response of three low modes."""
        time = self._times(audio, self.sample_rate // 2)
        body = torch.zeros(len(audio), len(time), device=audio.device)
        for lowest, highest in ((70, 135), (150, 270), (100, 500)):
            hertz = self.uniform(audio, lowest, highest)
            strength = self.uniform(audio, 0.1, 1)
            ring_seconds = self.uniform(audio, 0.12, 0.6)
            body += strength * torch.sin(2 * torch.pi * hertz * time) * _decay(time, ring_seconds)
        return body

    def _knocks(self, audio: Tensor) -> Tensor:
        """A burst of noise wherever the audio gets louder."""
        size = audio.shape[1]
        envelope = functional.avg_pool1d(audio.abs()[:, None], self.sample_rate // 40, ceil_mode=True)
        previous = functional.pad(envelope, (1, -1))
        rises = (envelope - previous).relu()
        return functional.interpolate(rises, size)[:, 0] * self._normal(audio, size)

    def resonate(self, audio: Tensor) -> Tensor:
        """Add an instrument's body or a small room: a few fixed pitches that ring at every attack, with a click.

        Soundfonts lack this, and a model that has not heard it takes those pitches for bass notes.
        """
        body = self._body(audio)
        knocks = self._knocks(audio)
        coloured = self.mix(audio, self._convolve(audio, body), -12, 3)
        ringing = self.mix(coloured, self._convolve(knocks, body), -16, -1)
        return self.mix(ringing, knocks, -30, -10)

    def reverberate(self, audio: Tensor) -> Tensor:
        """Add a room in which sound takes from 0.15 to 2.2 seconds to die away."""
        time = self._times(audio, 2 * self.sample_rate)
        noise = self._normal(audio, len(time))
        after_first_reflection = time > 0.008
        tail = noise * _decay(time, self.uniform(audio, 0.15, 2.2)) * after_first_reflection

        wet = tail / tail.norm(dim=1, keepdim=True) * _amplitude(self.uniform(audio, -24, 1))
        dry = time == 0
        return self._convolve(audio, wet + dry)

    def equalise(self, audio: Tensor, tilt_db: float = 2.5) -> Tensor:
        """Apply a smooth random curve, a tilt of up to ``tilt_db`` decibels an octave, and a cut in the low bass."""
        taps = 2048
        hertz = torch.linspace(0, self.sample_rate / 2, taps // 2 + 1, device=audio.device).clamp_min(10)
        octaves = torch.log2(hertz / 500)

        centres = torch.arange(-4, 5, device=audio.device)
        bumps = torch.exp(-((octaves - centres[:, None]) ** 2) / 0.6)  # one for each octave
        curve = 3.5 * self._normal(audio, len(centres)) @ bumps
        tilt = self.uniform(audio, -tilt_db, tilt_db) * octaves
        cutoff_hertz = 20 + 160 * self.uniform(audio, 0, 1) ** 3
        low_cut = (1 + (cutoff_hertz / hertz) ** 4) ** -0.5  # a second-order Butterworth high-pass

        response = torch.fft.irfft(_amplitude(curve + tilt) * low_cut).roll(taps // 2, 1)
        window = torch.hann_window(taps, device=audio.device)
        return self._convolve(audio, response * window, delay=taps // 2)

    def noise(self, audio: Tensor) -> Tensor:
        """Make coloured noise in the shape of ``audio``."""
        return self.equalise(self._normal(audio, audio.shape[1]), tilt_db=6)

    def gain(self, audio: Tensor) -> Tensor:
        """Put each row's peak from 20 to 1 dB below full scale."""
        peak = audio.abs().amax(1, keepdim=True).clamp_min(1e-6)
        return audio / peak * _amplitude(self.uniform(audio, -20, -1))

    def chorus(self, audio: Tensor) -> Tensor:
        """Blend in a copy whose pitch wavers by up to 25 cents. At full weight it is a tape's wow."""
        time = self._times(audio, audio.shape[1])
        radians_a_second = 2 * torch.pi * self.uniform(audio, 0.3, 3)
        speed_change = self.uniform(audio, 0.003, 0.015)
        sway_seconds = speed_change / radians_a_second  # the speed changes by the delay's derivative
        copy = self._delayed(audio, 0.005 + sway_seconds * (1 + torch.sin(radians_a_second * time)))
        return torch.lerp(audio, copy, self.uniform(audio, 0.3, 1))

    def echo(self, audio: Tensor) -> Tensor:
        """Add two echoes, from 0.07 to 0.45 seconds apart."""
        seconds = self.uniform(audio, 0.07, 0.45)
        feedback = self.uniform(audio, 0.1, 0.45)
        first = feedback * self._delayed(audio, seconds)
        second = feedback * self._delayed(first, seconds)
        return audio + first + second

    def compress(self, audio: Tensor) -> Tensor:
        """Bring up quiet passages and dying notes, by at most 20 dB."""
        power = functional.avg_pool1d(audio.square()[:, None], self.sample_rate // 50, ceil_mode=True)
        smoothed = functional.avg_pool1d(power, kernel_size=7, stride=1, padding=3)
        envelope = smoothed.sqrt()[:, 0] / level(audio)
        gain = envelope.clamp_min(0.07) ** -self.uniform(audio, 0.3, 0.85)
        return audio * functional.interpolate(gain[:, None], audio.shape[1], mode="linear")[:, 0]

    def narrow(self, audio: Tensor) -> Tensor:
        """Keep only the band of an old record, a radio or a telephone's microphone."""
        filters = _torchaudio().functional
        low_hertz = self.uniform(audio, 80, 260)[:, 0]
        high_hertz = self.uniform(audio, 1800, 3900)[:, 0]
        quiet = 0.05 * audio / level(audio)  # torchaudio's filters clip at 1

        rows = []
        for row, low, high in zip(quiet, low_hertz, high_hertz, strict=True):
            without_bass = filters.highpass_biquad(row, self.sample_rate, low)
            rows.append(filters.lowpass_biquad(without_bass, self.sample_rate, high))
        return torch.stack(rows)

    def master(self, audio: Tensor) -> Tensor:
        """Give some rows a chorus, an echo, compression or a narrow band. This goes before ``produce``."""
        audio = audio.clone()
        for effect, share in ((self.chorus, 0.2), (self.echo, 0.12), (self.compress, 0.5), (self.narrow, 0.1)):
            chosen = self.uniform(audio, 0, 1)[:, 0] < share
            if chosen.any():
                audio[chosen] = effect(audio[chosen])
        return audio

    def produce(self, audio: Tensor) -> Tensor:
        """Apply the chain that every clip gets: distortion, a room, an equaliser, noise and a gain."""
        audio = self.distort(audio)
        audio = self.reverberate(audio)
        audio = self.equalise(audio)
        audio = self.mix(audio, self.noise(audio), -60, -14)
        return self.gain(audio)
