"""Recording a band in tracks: guitars through an amplifier, a sampled drum kit, and singers in harmony."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import soxr
import torch
from numpy.random import Generator
from scipy import signal

from chordnet.io.midi import DRUM_CHANNEL, Note
from chordnet.synth import decoration, render, singers, voice
from chordnet.synth.piece import Piece, pick

_ELECTRIC_GUITARS = (26, 27, 28, 29, 30)
_CLEAN_GUITAR = 27
_OVERSAMPLING = 3  # without it the overtones of distortion would fold back as false notes
# From General MIDI to the notes of a kit of kick, snare, two toms and cymbals, as AVL Drums lays it out.
_KIT_NOTES = {35: 36, 43: 41, 47: 45, 48: 45, 50: 45, 52: 49, 55: 49, 57: 49, 59: 51, 69: 61, 70: 61}


class _Tracks(NamedTuple):
    """One piece's notes, divided by how they are recorded. The guitar and the drums may have none."""

    direct: Piece
    guitar: Piece
    drums: Piece


def _level(audio: np.ndarray) -> float:
    return max(float(audio.std()), 1e-7)


def amplified(rng: Generator, audio: np.ndarray, sample_rate: int) -> np.ndarray:
    """Play ``audio`` (samples,) through an overdriven amplifier and a loudspeaker.

    A soundfont distorts each note alone. Here the notes of a chord intermodulate, as they do in a real amplifier.
    """
    drive = np.exp(rng.uniform(0, 3))
    bias = rng.uniform(0, 0.4)  # it makes the clipping uneven, which adds even harmonics
    oversampled = soxr.resample(audio, 1, _OVERSAMPLING)
    clipped = np.tanh(oversampled * (drive / _level(audio)) + bias) - np.tanh(bias)
    driven = soxr.resample(clipped, _OVERSAMPLING, 1)[: len(audio)]

    band_hertz = (rng.uniform(70, 140), rng.uniform(2200, 3900))
    speaker = signal.butter(2, band_hertz, "bandpass", fs=sample_rate, output="sos")
    heard = signal.sosfilt(speaker, driven)
    return heard * _level(audio) / _level(heard) * rng.uniform(0.9, 2)


def _for_kit(note: Note) -> Note:
    """A kit's soundfont has its drums as an ordinary instrument, whose cymbals must be left to ring."""
    return note._replace(channel=0, program=0, pitch=_KIT_NOTES.get(note.pitch, note.pitch), end=note.start + 2)


def _tracks(rng: Generator, piece: Piece, has_kits: bool) -> _Tracks:
    """Half of the time, send one electric guitar to the amplifier, and likewise the drums to a kit."""
    guitars = sorted({note.channel for note in piece.notes if note.program in _ELECTRIC_GUITARS} - {DRUM_CHANNEL})
    guitar_channel = pick(rng, guitars) if guitars and rng.random() < 0.5 else None
    kit_channel = DRUM_CHANNEL if has_kits and rng.random() < 0.5 else None

    direct = [note for note in piece.notes if note.channel not in (guitar_channel, kit_channel)]
    guitar = [note._replace(program=_CLEAN_GUITAR) for note in piece.notes if note.channel == guitar_channel]
    drums = [_for_kit(note) for note in piece.notes if note.channel == kit_channel]
    return _Tracks(replace(piece, notes=direct), replace(piece, notes=guitar), replace(piece, notes=drums))


def record(
    rng: Generator, pieces: Sequence[Piece], soundfont: Path, kits: Sequence[Path], sample_rate: int
) -> list[np.ndarray]:
    """The sound (samples,) of each piece's instruments, which are a little out of tune with each other.

    ``kits`` are soundfonts of drums alone, of which one is drawn for all the pieces.
    """
    tracks = [_tracks(rng, piece, bool(kits)) for piece in pieces]
    guitars = {number: track.guitar for number, track in enumerate(tracks) if track.guitar.notes}
    drums = {number: track.drums for number, track in enumerate(tracks) if track.drums.notes}

    # The guitars share the soundfont, so they are played in the same run, after the pieces.
    played = [*(track.direct for track in tracks), *guitars.values()]
    cents = rng.normal(0, 1, (len(played), 16)) * rng.uniform(0, 9, (len(played), 1))
    sounds = render.with_fluidsynth(played, soundfont, sample_rate, cents=cents)
    mixes = sounds[: len(pieces)]
    guitar_sounds = sounds[len(pieces) :]

    for number, sound in zip(guitars, guitar_sounds, strict=True):
        mixes[number] = (mixes[number] + amplified(rng, sound, sample_rate)).astype(np.float32)

    if drums:
        drum_sounds = render.with_fluidsynth(list(drums.values()), pick(rng, kits), sample_rate)
        for number, sound in zip(drums, drum_sounds, strict=True):
            band_level = max(_level(mixes[number]), 1e-3)
            gain = band_level / _level(sound) * 10 ** (rng.uniform(-10, 3) / 20)
            mixes[number] = mixes[number] + sound * gain
    return mixes


def vocals(
    rng: Generator, piece: Piece, voices: Sequence[tuple[Path, Path]], size: int, sample_rate: int
) -> np.ndarray:
    """(size,) the piece's singer, who may be doubled or joined in harmony.

    Most singers are real if there are ``voices``, which are pairs of a recording and the MIDI file of its tune.
    """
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
    is_doubled = rng.random() < 0.2
    if is_doubled:
        mix += take(piece.sung) * rng.uniform(0.5, 1)

    harmony_singers = pick(rng, (0, 0, 0, 1, 1, 2))
    for _ in range(harmony_singers):
        first_note = int(rng.integers(len(piece.sung))) if rng.random() < 0.5 else 0
        line = decoration.harmony_line(rng, piece, piece.sung[first_note:])
        mix += take(line) * rng.uniform(0.3, 0.8)
    return mix
