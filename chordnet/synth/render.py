"""Notes to samples: with FluidSynth and a soundfont, or with a small synthesiser that needs nothing."""

from __future__ import annotations

import tempfile
from collections.abc import Sequence
from pathlib import Path

import mido
import numpy as np
import soxr
from numpy.random import Generator

from chordnet.errors import InputError
from chordnet.io.files import require_file
from chordnet.io.midi import DRUM_CHANNEL, midi_bytes
from chordnet.io.midi_file import open_midi, timed_messages
from chordnet.io.sound.audio import read_audio
from chordnet.synth import tools
from chordnet.synth.piece import Piece

_GAP = 3.0  # seconds for one piece to die away before the next
_BEND_PER_CENT = 8192 / 200


def check_soundfont(path: Path) -> None:
    """FluidSynth would fall back on its default soundfont without a word."""
    require_file(path)
    with path.open("rb") as file:
        if file.read(12)[8:] != b"sfbk":
            raise InputError(f"{path}: not a soundfont (.sf2 or .sf3)")


def _rendered(midi: bytes, soundfont: Path, sample_rate: int, *options: str) -> np.ndarray:
    with tempfile.TemporaryDirectory() as name:
        Path(name, "in.mid").write_bytes(midi)
        output = ["-O", "float", "-r", str(max(22050, sample_rate)), "-F", "out.wav"]
        tools.run(["fluidsynth", "-ni", "-q", *options, *output, str(soundfont.resolve()), "in.mid"], Path(name))
        return read_audio(Path(name, "out.wav"), sample_rate)


def whole_file(path: Path, seconds: float, soundfont: Path, sample_rate: int) -> np.ndarray:
    """A MIDI file's first ``seconds`` as FluidSynth plays it, with every controller and its own effects."""
    messages = [
        (time, message.copy(skip_checks=True))
        for time, message in timed_messages(open_midi(path))
        if time <= seconds and not message.is_meta
    ]
    # FluidSynth would play a note that is never let go for ever.
    messages += [(seconds, mido.Message("control_change", channel=channel, control=120)) for channel in range(16)]
    audio = _rendered(midi_bytes([], end=seconds, messages=messages), soundfont, sample_rate)[
        : round(seconds * sample_rate)
    ]
    return np.pad(audio, (0, round(seconds * sample_rate) - len(audio)))


def with_fluidsynth(
    pieces: Sequence[Piece], soundfont: Path, sample_rate: int, *, cents: np.ndarray | None = None
) -> list[np.ndarray]:
    """Render the pieces in one run, since loading a soundfont takes longer than playing a clip.

    ``cents`` (pieces, 16) detunes each one's channels.
    """
    starts = np.cumsum([0.0] + [np.ceil(piece.duration + _GAP) for piece in pieces])
    notes = [
        note._replace(start=note.start + start, end=min(note.end, piece.duration) + start)
        for piece, start in zip(pieces, starts, strict=False)
        for note in piece.notes
        if note.start < piece.duration
    ]
    bends = [
        (float(starts[number]), mido.Message("pitchwheel", channel=channel, pitch=round(offset * _BEND_PER_CENT)))
        for (number, channel), offset in np.ndenumerate(np.zeros((0, 16)) if cents is None else cents)
    ]
    audio = _rendered(midi_bytes(notes, end=starts[-1], messages=bends), soundfont, sample_rate, "-R0", "-C0")
    return [
        audio[round(start * sample_rate) :][: round(piece.duration * sample_rate)]
        for piece, start in zip(pieces, starts, strict=False)
    ]


def built_in(rng: Generator, piece: Piece, sample_rate: int) -> np.ndarray:
    """Decaying harmonic tones, in one random timbre for each channel, and bursts of noise for drums."""
    audio = np.zeros(round(piece.duration * sample_rate), np.float32)
    harmonics = np.arange(1, 11)
    timbres = rng.uniform(0.3, 1, (16, 10)) * harmonics ** -rng.uniform(0.7, 3.0, (16, 1))
    decays = rng.uniform(0.1, 2.5, 16)
    cycle = np.sin(2 * np.pi * harmonics[:, None] * np.arange(2048) / 2048)
    for note in piece.notes:
        first = round(note.start * sample_rate)
        time = np.arange(min(round((note.end - note.start + 0.04) * sample_rate), len(audio) - first)) / sample_rate
        if len(time) == 0:
            continue
        if note.channel == DRUM_CHANNEL:
            tone = rng.normal(0, 0.6, len(time)) * np.exp(-35 * time)
        else:
            hertz = 440 * 2 ** ((note.pitch - 69) / 12)
            table = (timbres[note.channel] * (harmonics * hertz < sample_rate / 2)) @ cycle
            tone = table[(2048 * hertz * time).astype(int) % 2048] * np.exp(-decays[note.channel] * time)
            tone *= np.minimum(1, np.minimum(time / 0.005, time[::-1] / 0.04))
        audio[first : first + len(tone)] += 0.1 * (note.velocity / 100) ** 2 * tone
    return audio


def varispeed(audio: np.ndarray, semitones: float) -> np.ndarray:
    """Play faster or slower, as a tape would: pitch and tempo change together."""
    return soxr.resample(audio, 2 ** (semitones / 12), 1.0)
