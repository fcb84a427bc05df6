"""Recording a band in tracks: guitars through an amplifier, a sampled drum kit, and singers in harmony."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import soxr
import torch
from numpy.random import Generator
from scipy import signal

from chordnet.io.midi import DRUM_CHANNEL, Note
from chordnet.synth import decoration, render, singers, voice
from chordnet.synth.piece import Piece, pick

_ELECTRIC_GUITARS, _CLEAN_GUITAR = (26, 27, 28, 29, 30), 27
_OVERSAMPLING = 3  # without it the overtones of distortion would fold back as false notes
# From General MIDI to the notes of a kit of kick, snare, two toms and cymbals, as AVL Drums lays it out.
_KIT_NOTES = {35: 36, 43: 41, 47: 45, 48: 45, 50: 45, 52: 49, 55: 49, 57: 49, 59: 51, 69: 61, 70: 61}


def _level(audio: np.ndarray) -> float:
    return max(float(audio.std()), 1e-7)


def amplified(rng: Generator, audio: np.ndarray, sample_rate: int) -> np.ndarray:
    """Overdrive and a loudspeaker. A soundfont distorts each note alone; here a chord's notes intermodulate."""
    drive, bias = np.exp(rng.uniform(0, 3)), rng.uniform(0, 0.4)
    driven = np.tanh(soxr.resample(audio, 1, _OVERSAMPLING) * (drive / _level(audio)) + bias) - np.tanh(bias)
    speaker = signal.butter(
        2, (rng.uniform(70, 140), rng.uniform(2200, 3900)), "bandpass", fs=sample_rate, output="sos"
    )
    heard = signal.sosfilt(speaker, soxr.resample(driven, _OVERSAMPLING, 1)[: len(audio)])
    return heard * _level(audio) / _level(heard) * rng.uniform(0.9, 2)


def _tracks(rng: Generator, piece: Piece, has_kits: bool) -> tuple[Piece, Piece, Piece]:
    """The piece's notes for the soundfont alone, for the amplifier, and for the kit."""
    guitars = sorted({n.channel for n in piece.notes if n.program in _ELECTRIC_GUITARS} - {DRUM_CHANNEL})
    loud = pick(rng, guitars) if guitars and rng.random() < 0.5 else None
    drummer = DRUM_CHANNEL if has_kits and rng.random() < 0.5 else None
    rest = [note for note in piece.notes if note.channel not in (loud, drummer)]
    guitar = [note._replace(program=_CLEAN_GUITAR) for note in piece.notes if note.channel == loud]
    drums = [
        note._replace(channel=0, program=0, pitch=_KIT_NOTES.get(note.pitch, note.pitch), end=note.start + 2)
        for note in piece.notes
        if note.channel == drummer
    ]
    return replace(piece, notes=rest), replace(piece, notes=guitar), replace(piece, notes=drums)


def record(
    rng: Generator, pieces: Sequence[Piece], soundfont: Path, kits: Sequence[Path], sample_rate: int
) -> list[np.ndarray]:
    """Each piece's instruments, a little out of tune with each other."""
    rests, guitars, drums = zip(*(_tracks(rng, piece, bool(kits)) for piece in pieces), strict=True)
    loud, drummed = ([number for number, track in enumerate(tracks) if track.notes] for tracks in (guitars, drums))
    played = [*rests, *(guitars[number] for number in loud)]
    cents = rng.normal(0, 1, (len(played), 16)) * rng.uniform(0, 9, (len(played), 1))
    mixes = render.with_fluidsynth(played, soundfont, sample_rate, cents=cents)
    for number, guitar in zip(loud, mixes[len(pieces) :], strict=True):
        mixes[number] = (mixes[number] + amplified(rng, guitar, sample_rate)).astype(np.float32)
    if drummed:
        tracks = render.with_fluidsynth([drums[number] for number in drummed], pick(rng, kits), sample_rate)
        for number, track in zip(drummed, tracks, strict=True):
            band = max(_level(mixes[number]), 1e-3)
            mixes[number] = mixes[number] + track * (band / _level(track) * 10 ** (rng.uniform(-10, 3) / 20))
    return mixes[: len(pieces)]


def vocals(
    rng: Generator, piece: Piece, voices: Sequence[tuple[Path, Path]], size: int, sample_rate: int
) -> np.ndarray:
    """(size,) the piece's singer, who may be doubled or joined in harmony. Most are real, if there are ``voices``."""
    is_real = bool(voices) and rng.random() < 0.75

    def take(tune: Sequence[Note]) -> np.ndarray:
        if is_real:
            audio = singers.sing(rng, singers.recorded_notes(tuple(voices)), tune, size, sample_rate)
        else:
            generator = torch.Generator().manual_seed(int(rng.integers(1 << 62)))
            contour = voice.singing(rng, tune, size / sample_rate)
            audio = voice.synthesise([contour], sample_rate, generator)[0, :size].numpy()
        return audio / _level(audio)

    mix = take(piece.sung)
    if rng.random() < 0.2:
        mix += take(piece.sung) * rng.uniform(0.5, 1)
    for _ in range(pick(rng, (0, 0, 0, 1, 1, 2))):
        first = int(rng.integers(len(piece.sung))) if rng.random() < 0.5 else 0
        mix += take(decoration.harmony_line(rng, piece, piece.sung[first:])) * rng.uniform(0.3, 0.8)
    return mix
