"""Real singing. A tune is put together from recorded notes, each played at the speed that gives it the right pitch."""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from chordnet.io.midi import Note, read_midi
from chordnet.io.sound.audio import read_audio

_RATE = 22050  # at which the recordings are kept
_LEAD = 0.04  # seconds by which a syllable begins before its note
_FADE = 0.015  # seconds
_CHOICES = 12  # the best-fitting recorded notes, of which one is drawn


class Recorded(NamedTuple):
    """Sung notes: the ``samples`` of each at 22,050 Hz, and their MIDI ``pitch`` (notes,) and ``seconds`` (notes,)."""

    samples: list[np.ndarray]
    pitch: np.ndarray
    seconds: np.ndarray


def _joined(notes: Sequence[Note]) -> list[Note]:
    """Join syllables that go on at one pitch. Long notes are scarce without them."""
    joined: list[Note] = []
    for note in notes:
        if joined and joined[-1].pitch == note.pitch and note.start - joined[-1].end < 0.03:
            joined[-1] = joined[-1]._replace(end=note.end)
        else:
            joined.append(note)
    return joined


def _syllable_sample(seconds: float, sample_rate: int) -> int:
    """The sample at which the syllable begins of a note that begins at ``seconds``."""
    return max(0, round((seconds - _LEAD) * sample_rate))


@lru_cache(maxsize=2)
def recorded_notes(takes: tuple[tuple[Path, Path], ...]) -> Recorded:
    """Cut out the notes of ``takes``, which are pairs of an unaccompanied recording and the MIDI file of its tune."""
    samples = []
    pitches = []
    for recording, tune in takes:
        audio = read_audio(recording, _RATE)
        audio = audio / max(float(audio.std()), 1e-6)
        for note in _joined(read_midi(tune)):
            cut = audio[_syllable_sample(note.start, _RATE) : _syllable_sample(note.end, _RATE)]
            if len(cut) > 4 * _FADE * _RATE:
                samples.append(cut)
                pitches.append(note.pitch)

    seconds = [len(cut) / _RATE for cut in samples]
    return Recorded(samples, np.array(pitches), np.array(seconds))


def _choose(rng: Generator, shift_errors: np.ndarray, lengths: np.ndarray, wanted_length: float) -> int:
    """Draw one of the recorded notes that fit best. To be too short is ten times as bad as to be too long.

    ``shift_errors`` (notes,) are the semitones between each note's shift and the voice's usual one, and ``lengths``
    (notes,) are their seconds once they are shifted.
    """
    spare = np.log(lengths / max(wanted_length, 0.05))
    misfit = np.abs(shift_errors) / 4 + np.where(spare < 0, -5 * spare, spare / 2)
    return rng.choice(misfit.argsort()[:_CHOICES])


def sing(rng: Generator, recorded: Recorded, notes: Sequence[Note], size: int, sample_rate: int) -> np.ndarray:
    """(size,) the tune, in the octave that suits a voice some semitones above or below the recorded one."""
    voice = np.zeros(size, np.float32)
    if not notes or not recorded.samples:
        return voice

    usual_shift = rng.uniform(-2, 8)  # semitones; it also moves the formants, and so makes another singer
    intonation_error = rng.uniform(0.02, 0.15)
    comfortable_pitch = np.median(recorded.pitch) + usual_shift + 3
    octave_shift = 12 * round((comfortable_pitch - np.median([note.pitch for note in notes])) / 12)

    for note in notes:
        shifts = note.pitch + octave_shift + rng.normal(0, intonation_error) - recorded.pitch
        speeds = 2 ** (shifts / 12)
        lengths = recorded.seconds / speeds
        choice = _choose(rng, shifts - usual_shift, lengths, note.end - note.start)

        first = _syllable_sample(note.start, sample_rate)
        seconds = min(note.end - note.start + _FADE, lengths[choice])
        count = max(0, min(round(seconds * sample_rate), size - first))
        time = np.arange(count) / sample_rate

        samples = recorded.samples[choice]
        sung = np.interp(time * speeds[choice] * _RATE, np.arange(len(samples)), samples)
        fades = np.minimum(1, np.minimum(time, time[::-1]) / _FADE)
        voice[first : first + count] += sung * fades
    return voice
