"""Write a folder of labelled clips. Each group of clips has its own seed, so the work resumes and divides."""

from __future__ import annotations

import io
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import soundfile
import torch
from numpy.random import Generator

from chordnet.errors import InputError
from chordnet.io.beats import format_beats
from chordnet.io.files import write_file
from chordnet.io.labels import format_lab
from chordnet.synth import arrange, decoration, render, studio, timing, voice
from chordnet.synth.arrange import STYLES
from chordnet.synth.effects import Effects, level
from chordnet.synth.material import Material
from chordnet.synth.piece import Piece, pick
from chordnet.theory.beats import Beats
from chordnet.theory.chords import NO_CHORD
from chordnet.theory.metre import Metre
from chordnet.theory.segments import merge_equal

GROUP = 48  # clips for each run of FluidSynth
_BATCH = 4
_MAX_DETUNE = 0.35  # semitones; well short of the quarter tone at which the labels would be wrong


def write_clip(path: Path, audio: np.ndarray, piece: Piece, sample_rate: int) -> None:
    """Write a FLAC file, after its labels and its beats. Beats that were only guessed get no file."""
    if piece.has_pulse or len(piece.labels) == 1:
        heard = (piece.beats < piece.duration - 0.01) & piece.has_pulse
        beats = Beats(piece.beats[heard].clip(0), piece.bar_starts[heard])
        write_file(path.with_suffix(".beats.txt"), format_beats(beats, Metre(piece.metre, piece.compound)))
    write_file(path.with_suffix(".lab"), format_lab(merge_equal(piece.labels)))
    buffer = io.BytesIO()
    soundfile.write(buffer, audio / max(1.0, np.abs(audio).max()), sample_rate, format="FLAC")
    write_file(path, buffer.getvalue())


def augment(
    rng: Generator,
    pieces: Sequence[Piece],
    clips: Sequence[np.ndarray],
    sample_rate: int,
    resonance: float = 0.0,
    material: Material = Material(varied=False),  # noqa: B008  # it is frozen
) -> list[np.ndarray]:
    """Add the singer and the effects. Pieces with no notes become noise, speech or silence."""
    size = max(map(len, clips))
    audio = torch.from_numpy(np.stack([np.pad(clip, (0, size - len(clip))) for clip in clips]))
    effects = Effects(sample_rate, torch.Generator().manual_seed(int(rng.integers(1 << 62))))
    if resonance and rng.random() < resonance:
        audio = effects.resonate(audio)
    contours = {}
    for row, piece in enumerate(pieces):
        if piece.sung and material.varied:
            vocals = torch.from_numpy(studio.vocals(rng, piece, material.voices, size, sample_rate))
            audio[row] = effects.mix(audio[row : row + 1], vocals[None], -8, 5)[0]
        elif piece.sung:
            contours[row] = voice.singing(rng, piece.sung, size / sample_rate)
        elif not piece.notes and all(segment.label == NO_CHORD for segment in piece.labels):
            audio[row] = effects.noise(audio[row : row + 1])[0] * pick(rng, (0, 1, 1))
            if rng.random() < 0.55:
                audio[row] = audio[row] * 0.02 / level(audio[row : row + 1])[0]
                contours[row] = voice.speaking(rng, size / sample_rate)
    if rows := list(contours):
        voices = voice.synthesise(list(contours.values()), sample_rate, effects.generator)[:, :size]
        sings = torch.tensor([[bool(pieces[row].sung)] for row in rows])
        audio[rows] = torch.where(sings, effects.mix(audio[rows], voices, -8, 5), audio[rows] + voices / level(voices))
    if material.varied:
        audio = effects.master(audio)
    return [row[: len(clip)] for row, clip in zip(effects.produce(audio).numpy(), clips, strict=True)]


def _arranged(rng: Generator, material: Material, styles: Sequence[str], seconds: float) -> Piece:
    shares = np.array([STYLES[style][1] for style in styles])
    piece = STYLES[styles[rng.choice(len(styles), p=shares / shares.sum())]][0](rng, material, seconds)
    if material.varied:
        piece = decoration.decorated(rng, piece)
    if len(piece.labels) > 4 and rng.random() < 0.1:
        piece = arrange.with_break(rng, piece, keep_singer=material.varied and rng.random() < 0.5)
    return timing.performed(rng, piece) if material.varied else piece


def _play(
    rng: Generator, pieces: Sequence[Piece], soundfonts: Sequence[Path], turn: int, sample_rate: int
) -> list[np.ndarray]:
    if soundfonts:
        return render.with_fluidsynth(pieces, soundfonts[turn % len(soundfonts)], sample_rate)
    return [render.built_in(rng, piece, sample_rate) for piece in pieces]


def as_written(
    out: Path, *, material: Material, soundfonts: Sequence[Path], sample_rate: int = 22050, seed: int = 0
) -> Iterator[Path]:
    """Render every source whole, under its own name. The name of one that repeats gets a number."""
    seen: Counter[str] = Counter()
    for turn, (midi, labels) in enumerate([*material.songs, *((None, path) for path in material.chord_files)]):
        seen[labels.stem] += 1
        number = seen[labels.stem]
        path = out / (f"{labels.stem}-{number}.flac" if number > 1 else f"{labels.stem}.flac")
        if not path.exists():
            if path.with_suffix(".lab").resolve() == labels.resolve():
                raise InputError(f"{labels} would be replaced; choose another folder for the output")
            rng = np.random.default_rng([seed, turn])
            piece = arrange.as_written(midi, labels) if midi else arrange.chords_as_written(rng, labels)
            if midi and soundfonts:
                audio = render.whole_file(midi, piece.duration, soundfonts[turn % len(soundfonts)], sample_rate)
            else:
                audio = _play(rng, [piece], soundfonts, turn, sample_rate)[0]
            write_clip(path, audio, piece, sample_rate)
        yield path


def generate(
    out: Path,
    clips: int,
    *,
    material: Material,
    styles: Sequence[str],
    soundfonts: Sequence[Path],
    seconds: float = 30.0,
    sample_rate: int = 22050,
    seed: int = 0,
    augmented: bool = True,
    resonance: float = 0.3,
) -> Iterator[Path]:
    """Yield the clips as they are written to ``out``. Those already there are kept.

    With no ``soundfonts``, the built-in synthesiser plays them. ``resonance`` is the share of clips that get
    ``Effects.resonate``.
    """
    for first in range(0, clips, GROUP):
        paths = [out / f"s{seed}_{number:06d}.flac" for number in range(first, min(first + GROUP, clips))]
        if all(path.exists() for path in paths):
            yield from paths
            continue
        rng = np.random.default_rng([seed, first])
        pieces = sorted((_arranged(rng, material, styles, seconds) for _ in paths), key=lambda p: p.duration)
        if soundfonts and augmented and material.varied:
            audio = studio.record(rng, pieces, soundfonts[first // GROUP % len(soundfonts)], material.kits, sample_rate)
        else:
            audio = _play(rng, pieces, soundfonts, first // GROUP, sample_rate)
        for start in range(0, len(paths), _BATCH):
            batch = slice(start, start + _BATCH)
            finished = audio[batch]
            if augmented:
                finished = augment(rng, pieces[batch], finished, sample_rate, resonance, material)
            for path, clip, piece in zip(paths[batch], finished, pieces[batch], strict=True):
                detune = float(np.clip(rng.normal(0, 0.15), -_MAX_DETUNE, _MAX_DETUNE))
                if not augmented:
                    detune = 0.0
                if not path.exists():
                    piece = piece.changed(stretch=2 ** (-detune / 12))
                    write_clip(path, render.varispeed(clip, detune) if detune else clip, piece, sample_rate)
                yield path
