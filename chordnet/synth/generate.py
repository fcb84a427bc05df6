"""Write a folder of labelled clips. Each group of clips has its own seed, so the work resumes and divides."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
from numpy.random import Generator

from chordnet.errors import InputError
from chordnet.io.beats import format_beats
from chordnet.io.files import write_file
from chordnet.io.labels import format_lab
from chordnet.io.sound.audio import as_flac
from chordnet.synth import arrange, decoration, render, studio, timing
from chordnet.synth.arrange import STYLES
from chordnet.synth.material import Material
from chordnet.synth.piece import Piece
from chordnet.synth.production import augment
from chordnet.theory.beats import Beats
from chordnet.theory.metre import Metre
from chordnet.theory.segments import merge_equal

GROUP = 48  # clips for each run of FluidSynth

_BATCH = 4  # clips that go through the effects together
_MAX_DETUNE = 0.35  # semitones; well short of the quarter tone at which the labels would be wrong


def write_clip(path: Path, audio: np.ndarray, piece: Piece, sample_rate: int) -> None:
    """Write ``audio`` (samples,) to the FLAC file ``path``, with the piece's labels and beats beside it.

    Beats that were only guessed get no file, and a lone chord with no pulse gets a file with no beats. The audio is
    written last, so a clip that exists is whole.
    """
    if piece.has_pulse or len(piece.labels) == 1:
        heard = (piece.beats < piece.duration - 0.01) & piece.has_pulse
        beats = Beats(piece.beats[heard].clip(0), piece.bar_starts[heard])
        write_file(path.with_suffix(".beats.txt"), format_beats(beats, Metre(piece.metre, piece.compound)))
    write_file(path.with_suffix(".lab"), format_lab(merge_equal(piece.labels)))

    unclipped = audio / max(1.0, np.abs(audio).max())
    write_file(path, as_flac(unclipped, sample_rate))


def _draw_piece(rng: Generator, material: Material, styles: Sequence[str], seconds: float) -> Piece:
    shares = np.array([STYLES[name].share for name in styles])
    name = styles[rng.choice(len(styles), p=shares / shares.sum())]
    piece = STYLES[name].arrange(rng, material, seconds)

    if material.varied:
        piece = decoration.decorated(rng, piece)
    if len(piece.labels) > 4 and rng.random() < 0.1:
        keep_singer = material.varied and rng.random() < 0.5
        piece = arrange.with_break(rng, piece, keep_singer)
    if material.varied:
        piece = timing.performed(rng, piece)
    return piece


def _in_turn(soundfonts: Sequence[Path], turn: int) -> Path | None:
    """The soundfont whose turn it is. None stands for the built-in synthesiser."""
    return soundfonts[turn % len(soundfonts)] if soundfonts else None


def _play(rng: Generator, pieces: Sequence[Piece], soundfont: Path | None, sample_rate: int) -> list[np.ndarray]:
    if soundfont:
        return render.with_fluidsynth(pieces, soundfont, sample_rate)
    return [render.built_in(rng, piece, sample_rate) for piece in pieces]


def _write_whole(
    rng: Generator, path: Path, midi: Path | None, labels: Path, soundfont: Path | None, sample_rate: int
) -> None:
    """Render one MIDI song, or one chord file if there is no ``midi``."""
    if path.with_suffix(".lab").resolve() == labels.resolve():
        raise InputError(f"{labels} would be replaced; choose another folder for the output")

    piece = arrange.as_written(midi, labels) if midi else arrange.chords_as_written(rng, labels)
    if midi and soundfont:
        audio = render.whole_file(midi, piece.duration, soundfont, sample_rate)
    else:
        [audio] = _play(rng, [piece], soundfont, sample_rate)
    write_clip(path, audio, piece, sample_rate)


def as_written(
    out: Path, *, material: Material, soundfonts: Sequence[Path], sample_rate: int = 22050, seed: int = 0
) -> Iterator[Path]:
    """Render every source whole and without effects, and yield the clips as they are written to ``out``.

    Each clip has its source's name, with a number if that name repeats. Those already there are kept.
    """
    sources = [*material.songs, *((None, path) for path in material.chord_files)]
    times_seen: Counter[str] = Counter()
    for turn, (midi, labels) in enumerate(sources):
        times_seen[labels.stem] += 1
        number = times_seen[labels.stem]
        path = out / (f"{labels.stem}-{number}.flac" if number > 1 else f"{labels.stem}.flac")

        if not path.exists():
            rng = np.random.default_rng([seed, turn])
            _write_whole(rng, path, midi, labels, _in_turn(soundfonts, turn), sample_rate)
        yield path


def _write_detuned(path: Path, audio: np.ndarray, piece: Piece, semitones: float, sample_rate: int) -> None:
    if semitones:
        audio = render.varispeed(audio, semitones)
        piece = piece.changed(stretch=2 ** (-semitones / 12))
    write_clip(path, audio, piece, sample_rate)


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
    """Make random clips, and yield their paths as they are written. Those already there are kept.

    Args:
        out: The folder that gets each clip's audio, labels and beats.
        clips: How many to make.
        material: The files from which they are made.
        styles: Keys of ``STYLES``, of which each clip draws one.
        soundfonts: These take turns, group by group. With none, the built-in synthesiser plays.
        seconds: About how long a clip is.
        sample_rate: In Hz.
        seed: It is part of each clip's name, so runs with different seeds can share a folder.
        augmented: Whether to add the singer, the effects and a detuning.
        resonance: The share of clips that get ``Effects.resonate``.
    """
    for first in range(0, clips, GROUP):
        paths = [out / f"s{seed}_{number:06d}.flac" for number in range(first, min(first + GROUP, clips))]
        if all(path.exists() for path in paths):
            yield from paths
            continue

        rng = np.random.default_rng([seed, first])
        pieces = [_draw_piece(rng, material, styles, seconds) for _ in paths]
        pieces.sort(key=lambda piece: piece.duration)  # so that a batch needs little padding

        soundfont = _in_turn(soundfonts, first // GROUP)
        if soundfont and augmented and material.varied:
            dry = studio.record(rng, pieces, soundfont, material.kits, sample_rate)
        else:
            dry = _play(rng, pieces, soundfont, sample_rate)

        for start in range(0, len(paths), _BATCH):
            batch = slice(start, start + _BATCH)
            sounds = dry[batch]
            if augmented:
                sounds = augment(rng, pieces[batch], sounds, sample_rate, resonance, material)

            for path, audio, piece in zip(paths[batch], sounds, pieces[batch], strict=True):
                # This is drawn even for a clip that exists, so that a resumed group comes out the same.
                semitones = float(np.clip(rng.normal(0, 0.15), -_MAX_DETUNE, _MAX_DETUNE))
                if not path.exists():
                    _write_detuned(path, audio, piece, semitones if augmented else 0.0, sample_rate)
                yield path
