"""A synthetic voice: harmonics under moving vowel formants, for singing and for speech."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor
from torch.nn import functional

from chordnet.io.midi import Note
from chordnet.synth.piece import pick

CONTROL_RATE = 100
_HARMONICS = 20
_VOWELS = ((730, 1090, 2440), (530, 1840, 2480), (300, 2250, 3000), (570, 840, 2410), (320, 870, 2240))


class Contour(NamedTuple):
    """Controls at ``CONTROL_RATE``: MIDI pitch (n,), loudness (n,), formants in Hz (n, 3), hiss (n,)."""

    pitch: np.ndarray
    loudness: np.ndarray
    formants: np.ndarray
    hiss: np.ndarray


def _smooth(values: np.ndarray, width: int) -> np.ndarray:
    window = np.hanning(2 * width + 3)[1:-1]
    return np.convolve(np.pad(values, width, "edge"), window / window.sum(), "valid")


def _contour(rng: Generator, notes: Sequence[Note], pitch: np.ndarray) -> Contour:
    """Give each note a vowel, an envelope and perhaps a consonant."""
    loudness, hiss = np.zeros(len(pitch)), np.zeros(len(pitch))
    formants = np.tile(np.array(_VOWELS[0], float), (len(pitch), 1))
    for note in notes:
        first, last = round(note.start * CONTROL_RATE), round(note.end * CONTROL_RATE)
        consonant = int(rng.integers(2, 8)) * (rng.random() < 0.6)
        hiss[first : first + consonant] = rng.uniform(0.05, 0.4)
        voiced = loudness[first + consonant : last]
        voiced[:] = np.linspace(1, rng.uniform(0.5, 1.1), len(voiced)) * rng.uniform(0.6, 1)
        formants[first:] = pick(rng, _VOWELS)
    formants = np.stack([_smooth(f, 5) for f in formants.T], 1) * rng.uniform(0.9, 1.2)
    return Contour(pitch, _smooth(loudness, 2), formants, _smooth(hiss, 1))


def singing(rng: Generator, notes: Sequence[Note], seconds: float) -> Contour:
    """Sing a tune with scoops, glides, vibrato and imperfect intonation."""
    count = int(seconds * CONTROL_RATE) + 2
    middle = float(np.median([note.pitch for note in notes])) if notes else 60.0
    octave, slop = 12 * round((rng.uniform(54, 70) - middle) / 12), rng.uniform(0.03, 0.25)
    pitch, age = np.full(count, middle + octave), np.zeros(count)
    for note in sorted(notes):
        first = round(note.start * CONTROL_RATE)
        age[first:] = np.arange(len(age[first:])) / CONTROL_RATE
        scoop = rng.uniform(0.5, 2.5) * (rng.random() < 0.35) * np.exp(-age[first:] / rng.uniform(0.03, 0.12))
        pitch[first:] = note.pitch + octave + rng.normal(0, slop) - scoop
    vibrato = np.sin(2 * np.pi * rng.uniform(4.5, 6.8) * np.arange(count) / CONTROL_RATE) * rng.uniform(0.05, 0.8)
    drift = _smooth(rng.normal(0, 1, count), 15) * 2 * slop
    pitch = _smooth(pitch, int(rng.integers(2, 8))) + _smooth(np.clip(3 * age - 0.4, 0, 1), 3) * vibrato + drift
    return _contour(rng, notes, pitch)


def speaking(rng: Generator, seconds: float) -> Contour:
    """Syllables on a wandering pitch."""
    count, time, syllables = int(seconds * CONTROL_RATE) + 2, 0.0, []
    while time < seconds:
        syllables.append(Note(time, time + rng.uniform(0.1, 0.3), 0, 0))
        time = syllables[-1].end + (rng.uniform(0.2, 0.7) if rng.random() < 0.12 else 0.02)
    wander = _smooth(rng.normal(0, 1, count), int(rng.integers(10, 40)))
    return _contour(rng, syllables, rng.uniform(41, 59) + wander / (wander.std() + 1e-6) * rng.uniform(0.6, 3))


def synthesise(contours: Sequence[Contour], sample_rate: int, generator: torch.Generator) -> Tensor:
    """(B, samples) from contours of one length, on the generator's device."""
    device = generator.device
    pitch, loudness, formants, hiss = (
        torch.tensor(np.stack(values), dtype=torch.float32, device=device) for values in zip(*contours, strict=True)
    )
    size = pitch.shape[1] * sample_rate // CONTROL_RATE

    def at_audio_rate(control: Tensor) -> Tensor:
        return functional.interpolate(control[:, None], size, mode="linear")[:, 0]

    hertz = 440 * 2 ** ((pitch - 69) / 12)
    phase = 2 * torch.pi * torch.cumsum(at_audio_rate(hertz) / sample_rate, 1).remainder(1)
    tilt = 0.4 + 0.9 * torch.rand(len(pitch), 1, generator=generator, device=device)
    voice = 0.1 * at_audio_rate(hiss) * torch.randn(phase.shape, generator=generator, device=device)
    for harmonic in range(1, _HARMONICS + 1):
        partial = harmonic * hertz
        resonance = 0.12 + (1 / (1 + ((partial[..., None] - formants) / (60 + 0.06 * formants)) ** 2)).sum(-1)
        gain = loudness * resonance * harmonic**-tilt * (partial < 0.48 * sample_rate)
        voice.addcmul_(at_audio_rate(gain), torch.sin(harmonic * phase))
    return voice
