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
from chordnet.io.midi import DRUM_CHANNEL, Note, midi_bytes
from chordnet.io.midi_file import open_midi, timed_messages
from chordnet.io.sound.audio import read_audio
from chordnet.synth import tools
from chordnet.synth.piece import Piece

_GAP = 3.0  # seconds for one piece to die away before the next
_BEND_PER_CENT = 8192 / 200  # the pitch wheel's range is two semitones
_ALL_SOUND_OFF = 120  # a MIDI controller
_NO_REVERB_OR_CHORUS = ("-R0", "-C0")
_CHANNELS = 16

# The built-in synthesiser.
_HARMONICS = np.arange(1, 11)
_TABLE_SIZE = 2048  # samples in one cycle
_ATTACK = 0.005  # seconds
_RELEASE = 0.04  # seconds


def check_soundfont(path: Path) -> None:
    """Refuse a file that is no soundfont. FluidSynth would fall back on its default one without a word."""
    require_file(path)
    with path.open("rb") as file:
        header = file.read(12)
    if header[8:] != b"sfbk":
        raise InputError(f"{path}: not a soundfont (.sf2 or .sf3)")


def _fluidsynth(midi: bytes, soundfont: Path, sample_rate: int, *options: str) -> np.ndarray:
    """(samples,) a MIDI file's sound. FluidSynth runs at 22,050 Hz or more, and a lower rate is resampled from that."""
    output = ["-O", "float", "-r", str(max(22050, sample_rate)), "-F", "out.wav"]
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "in.mid").write_bytes(midi)
        tools.run(["fluidsynth", "-ni", "-q", *options, *output, str(soundfont.resolve()), "in.mid"], folder)
        return read_audio(folder / "out.wav", sample_rate)


def whole_file(path: Path, seconds: float, soundfont: Path, sample_rate: int) -> np.ndarray:
    """(samples,) a MIDI file's first ``seconds`` as FluidSynth plays it, with every controller and its own effects."""
    messages = [
        (time, message.copy(skip_checks=True))
        for time, message in timed_messages(open_midi(path))
        if time <= seconds and not message.is_meta
    ]
    # FluidSynth would play a note that is never let go for ever.
    for channel in range(_CHANNELS):
        messages.append((seconds, mido.Message("control_change", channel=channel, control=_ALL_SOUND_OFF)))

    midi = midi_bytes([], end=seconds, messages=messages)
    size = round(seconds * sample_rate)
    audio = _fluidsynth(midi, soundfont, sample_rate)[:size]
    return np.pad(audio, (0, size - len(audio)))


def _notes_from(piece: Piece, start: float) -> list[Note]:
    """The piece's notes, cut off at its end, if it begins at ``start``."""
    return [
        note._replace(start=note.start + start, end=min(note.end, piece.duration) + start)
        for note in piece.notes
        if note.start < piece.duration
    ]


def with_fluidsynth(
    pieces: Sequence[Piece], soundfont: Path, sample_rate: int, *, cents: np.ndarray | None = None
) -> list[np.ndarray]:
    """The dry sound (samples,) of each piece's instruments. ``cents`` (pieces, 16) detunes each one's channels.

    The pieces are played one after another in one run, since loading a soundfont takes longer than playing a clip.
    """
    *starts, end = np.cumsum([0.0] + [np.ceil(piece.duration + _GAP) for piece in pieces])
    notes = []
    for piece, start in zip(pieces, starts, strict=True):
        notes += _notes_from(piece, start)

    bends = []
    if cents is not None:
        for (number, channel), detuning in np.ndenumerate(cents):
            bend = mido.Message("pitchwheel", channel=channel, pitch=round(detuning * _BEND_PER_CENT))
            bends.append((float(starts[number]), bend))

    midi = midi_bytes(notes, end=end, messages=bends)
    audio = _fluidsynth(midi, soundfont, sample_rate, *_NO_REVERB_OR_CHORUS)

    clips = []
    for piece, start in zip(pieces, starts, strict=True):
        first = round(start * sample_rate)
        clips.append(audio[first : first + round(piece.duration * sample_rate)])
    return clips


def built_in(rng: Generator, piece: Piece, sample_rate: int) -> np.ndarray:
    """(samples,) the piece in decaying harmonic tones, with a random timbre for each channel and noise for drums."""
    unevenness = rng.uniform(0.3, 1, (_CHANNELS, len(_HARMONICS)))
    roll_off = rng.uniform(0.7, 3.0, (_CHANNELS, 1))
    timbres = unevenness * _HARMONICS**-roll_off  # (channels, harmonics) amplitudes
    decay_rates = rng.uniform(0.1, 2.5, _CHANNELS)
    sines = np.sin(2 * np.pi * _HARMONICS[:, None] * np.arange(_TABLE_SIZE) / _TABLE_SIZE)

    def tone_of(note: Note, time: np.ndarray) -> np.ndarray:
        if note.channel == DRUM_CHANNEL:
            return rng.normal(0, 0.6, len(time)) * np.exp(-35 * time)
        hertz = 440 * 2 ** ((note.pitch - 69) / 12)
        below_nyquist = _HARMONICS * hertz < sample_rate / 2
        cycle = (timbres[note.channel] * below_nyquist) @ sines
        wave = cycle[(_TABLE_SIZE * hertz * time).astype(int) % _TABLE_SIZE]
        fades = np.minimum(1, np.minimum(time / _ATTACK, time[::-1] / _RELEASE))
        return wave * np.exp(-decay_rates[note.channel] * time) * fades

    audio = np.zeros(round(piece.duration * sample_rate), np.float32)
    for note in piece.notes:
        first = round(note.start * sample_rate)
        size = min(round((note.end - note.start + _RELEASE) * sample_rate), len(audio) - first)
        if size > 0:
            gain = 0.1 * (note.velocity / 100) ** 2
            audio[first : first + size] += gain * tone_of(note, np.arange(size) / sample_rate)
    return audio


def varispeed(audio: np.ndarray, semitones: float) -> np.ndarray:
    """Play ``audio`` (samples,) higher by ``semitones``, as a tape would: pitch and tempo change together."""
    return soxr.resample(audio, 2 ** (semitones / 12), 1.0)
