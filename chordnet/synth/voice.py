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

CONTROL_RATE = 100  # steps of a contour in a second

_HARMONICS = 20
# The first three formants of a, e, i, o and u, in Hz.
_VOWELS = ((730, 1090, 2440), (530, 1840, 2480), (300, 2250, 3000), (570, 840, 2410), (320, 870, 2240))


class Contour(NamedTuple):
    """What a voice does, at ``CONTROL_RATE`` steps a second.

    Attributes:
        pitch: (steps,) as a MIDI note number, which may be a fraction.
        loudness: (steps,) the amplitude of the voiced sound, from 0 to about 1.
        formants: (steps, 3) in Hz.
        hiss: (steps,) the amplitude of the consonants' noise.
    """

    pitch: np.ndarray
    loudness: np.ndarray
    formants: np.ndarray
    hiss: np.ndarray


def _step_count(seconds: float) -> int:
    """Enough steps to cover ``seconds`` after any rounding."""
    return int(seconds * CONTROL_RATE) + 2


def _smooth(values: np.ndarray, reach: int) -> np.ndarray:
    """Average ``values`` (steps,) under a Hann window that reaches so many steps to either side."""
    window = np.hanning(2 * reach + 3)[1:-1]
    return np.convolve(np.pad(values, reach, "edge"), window / window.sum(), "valid")


def _contour(rng: Generator, notes: Sequence[Note], pitch: np.ndarray) -> Contour:
    """Give each note a vowel, an envelope and perhaps a consonant."""
    loudness = np.zeros(len(pitch))
    hiss = np.zeros(len(pitch))
    formants = np.tile(np.array(_VOWELS[0], float), (len(pitch), 1))
    for note in notes:
        first = round(note.start * CONTROL_RATE)
        last = round(note.end * CONTROL_RATE)
        consonant_steps = int(rng.integers(2, 8))
        has_consonant = rng.random() < 0.6
        vowel_start = first + consonant_steps if has_consonant else first

        hiss[first:vowel_start] = rng.uniform(0.05, 0.4)
        envelope = np.linspace(1, rng.uniform(0.5, 1.1), len(loudness[vowel_start:last]))
        loudness[vowel_start:last] = envelope * rng.uniform(0.6, 1)
        formants[first:] = pick(rng, _VOWELS)

    formants = np.stack([_smooth(formant, 5) for formant in formants.T], 1)
    formant_scale = rng.uniform(0.9, 1.2)  # a longer or a shorter throat
    return Contour(pitch, _smooth(loudness, 2), formants * formant_scale, _smooth(hiss, 1))


def singing(rng: Generator, notes: Sequence[Note], seconds: float) -> Contour:
    """Sing a tune for ``seconds``, with scoops, glides, vibrato and imperfect intonation."""
    count = _step_count(seconds)
    middle = float(np.median([note.pitch for note in notes])) if notes else 60.0
    octave_shift = 12 * round((rng.uniform(54, 70) - middle) / 12)
    intonation_error = rng.uniform(0.03, 0.25)  # semitones

    pitch = np.full(count, middle + octave_shift)
    age = np.zeros(count)  # seconds since the last note began
    for note in sorted(notes):
        first = round(note.start * CONTROL_RATE)
        age[first:] = np.arange(len(age[first:])) / CONTROL_RATE
        scoop_depth = rng.uniform(0.5, 2.5)
        has_scoop = rng.random() < 0.35
        scoop_seconds = rng.uniform(0.03, 0.12)
        pitch[first:] = note.pitch + octave_shift + rng.normal(0, intonation_error)
        if has_scoop:
            pitch[first:] -= scoop_depth * np.exp(-age[first:] / scoop_seconds)

    vibrato_hertz = rng.uniform(4.5, 6.8)
    vibrato_depth = rng.uniform(0.05, 0.8)
    vibrato = np.sin(2 * np.pi * vibrato_hertz * np.arange(count) / CONTROL_RATE) * vibrato_depth
    vibrato_share = _smooth(np.clip(3 * age - 0.4, 0, 1), 3)  # it sets in as a note is held

    drift = _smooth(rng.normal(0, 1, count), 15) * 2 * intonation_error
    gliding = _smooth(pitch, int(rng.integers(2, 8)))
    return _contour(rng, notes, gliding + vibrato_share * vibrato + drift)


def speaking(rng: Generator, seconds: float) -> Contour:
    """Speak for ``seconds``, in syllables on a wandering pitch."""
    syllables = []
    start = 0.0
    while start < seconds:
        end = start + rng.uniform(0.1, 0.3)
        syllables.append(Note(start, end, pitch=0, velocity=0))
        pause = rng.uniform(0.2, 0.7) if rng.random() < 0.12 else 0.02
        start = end + pause

    noise = rng.normal(0, 1, _step_count(seconds))
    wander = _smooth(noise, int(rng.integers(10, 40)))
    middle = rng.uniform(41, 59)
    spread = rng.uniform(0.6, 3)  # semitones
    return _contour(rng, syllables, middle + wander / (wander.std() + 1e-6) * spread)


def synthesise(contours: Sequence[Contour], sample_rate: int, generator: torch.Generator) -> Tensor:
    """(B, samples) the sound of B contours of one length, on the generator's device."""
    device = generator.device

    def batch(rows: list[np.ndarray]) -> Tensor:
        return torch.tensor(np.stack(rows), dtype=torch.float32, device=device)

    pitch = batch([contour.pitch for contour in contours])
    loudness = batch([contour.loudness for contour in contours])
    formants = batch([contour.formants for contour in contours])
    hiss = batch([contour.hiss for contour in contours])
    size = pitch.shape[1] * sample_rate // CONTROL_RATE

    def at_audio_rate(control: Tensor) -> Tensor:
        return functional.interpolate(control[:, None], size, mode="linear")[:, 0]

    hertz = 440 * 2 ** ((pitch - 69) / 12)
    phase = 2 * torch.pi * torch.cumsum(at_audio_rate(hertz) / sample_rate, 1).remainder(1)
    roll_off = 0.4 + 0.9 * torch.rand(len(pitch), 1, generator=generator, device=device)
    bandwidths = 60 + 0.06 * formants

    voice = 0.1 * at_audio_rate(hiss) * torch.randn(phase.shape, generator=generator, device=device)
    for harmonic in range(1, _HARMONICS + 1):
        harmonic_hertz = harmonic * hertz
        distances = (harmonic_hertz[..., None] - formants) / bandwidths
        resonance = 0.12 + (1 / (1 + distances**2)).sum(-1)
        below_nyquist = harmonic_hertz < 0.48 * sample_rate
        gain = loudness * resonance * harmonic**-roll_off * below_nyquist
        voice.addcmul_(at_audio_rate(gain), torch.sin(harmonic * phase))
    return voice
