"""From the dry sound of the instruments to a finished clip: a voice is added, and then the effects."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

from chordnet.synth import studio, voice
from chordnet.synth.effects import Effects, level
from chordnet.synth.material import Material
from chordnet.synth.piece import Piece, pick
from chordnet.theory.chords import NO_CHORD

_PLAIN = Material(varied=False)
_SINGER_DB = (-8, 5)  # the range of a singer's level, relative to the instruments


def _is_empty(piece: Piece) -> bool:
    return not piece.notes and all(segment.label == NO_CHORD for segment in piece.labels)


def _with_voices(
    rng: Generator, audio: Tensor, pieces: Sequence[Piece], material: Material, effects: Effects
) -> Tensor:
    """Add each piece's singer to its row of ``audio`` (B, samples). An empty piece gets noise, speech or silence."""
    audio = audio.clone()
    size = audio.shape[1]
    seconds = size / effects.sample_rate

    contours = {}  # by row, for the synthetic voices that are made in one batch below
    for row, piece in enumerate(pieces):
        clip = audio[row : row + 1]
        if piece.sung and material.varied:
            vocals = studio.vocals(rng, piece, material.voices, size, effects.sample_rate)
            audio[row] = effects.mix(clip, torch.from_numpy(vocals)[None], *_SINGER_DB)[0]
        elif piece.sung:
            contours[row] = voice.singing(rng, piece.sung, seconds)
        elif _is_empty(piece):
            background = effects.noise(clip) * pick(rng, (0, 1, 1))
            has_speech = rng.random() < 0.55
            if has_speech:
                background = background * 0.02 / level(background)
                contours[row] = voice.speaking(rng, seconds)
            audio[row] = background[0]

    if contours:
        rows = list(contours)
        voices = voice.synthesise(list(contours.values()), effects.sample_rate, effects.generator)[:, :size]
        with_singer = effects.mix(audio[rows], voices, *_SINGER_DB)
        with_speaker = audio[rows] + voices / level(voices)
        is_sung = torch.tensor([[bool(pieces[row].sung)] for row in rows])
        audio[rows] = torch.where(is_sung, with_singer, with_speaker)
    return audio


def augment(
    rng: Generator,
    pieces: Sequence[Piece],
    clips: Sequence[np.ndarray],
    sample_rate: int,
    resonance: float = 0.0,
    material: Material = _PLAIN,
) -> list[np.ndarray]:
    """Add the singer and the effects to ``clips``, each (samples,) the sound of one of ``pieces``.

    Pieces with no notes become noise, speech or silence. ``resonance`` is the chance that these clips get
    ``Effects.resonate``. Each clip keeps its length.
    """
    size = max(len(clip) for clip in clips)
    audio = torch.from_numpy(np.stack([np.pad(clip, (0, size - len(clip))) for clip in clips]))
    generator = torch.Generator().manual_seed(int(rng.integers(1 << 62)))
    effects = Effects(sample_rate, generator)

    if resonance and rng.random() < resonance:
        audio = effects.resonate(audio)
    audio = _with_voices(rng, audio, pieces, material, effects)
    if material.varied:
        audio = effects.master(audio)
    audio = effects.produce(audio)

    return [row[: len(clip)] for row, clip in zip(audio.numpy(), clips, strict=True)]
