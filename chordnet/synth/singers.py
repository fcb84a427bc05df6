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
    """Sung notes, with the MIDI pitch and the length in seconds of each."""

    samples: list[np.ndarray]
    pitch: np.ndarray
    seconds: np.ndarray


def _held(notes: Sequence[Note]) -> list[Note]:
    """Syllables that go on at one pitch, joined. Long notes are scarce without them."""
    joined: list[Note] = []
    for note in notes:
        if joined and joined[-1].pitch == note.pitch and note.start - joined[-1].end < 0.03:
            joined[-1] = joined[-1]._replace(end=note.end)
        else:
            joined.append(note)
    return joined


@lru_cache(maxsize=2)
def recorded_notes(takes: tuple[tuple[Path, Path], ...]) -> Recorded:
    """From pairs of an unaccompanied recording and the MIDI file of its tune."""
    samples, pitches = [], []
    for recording, tune in takes:
        audio = read_audio(recording, _RATE)
        audio = audio / max(float(audio.std()), 1e-6)
        for note in _held(read_midi(tune)):
            cut = audio[max(0, round((note.start - _LEAD) * _RATE)) : max(0, round((note.end - _LEAD) * _RATE))]
            if len(cut) > 4 * _FADE * _RATE:
                samples.append(cut)
                pitches.append(note.pitch)
    return Recorded(samples, np.array(pitches), np.array([len(cut) / _RATE for cut in samples]))


def sing(rng: Generator, recorded: Recorded, notes: Sequence[Note], size: int, sample_rate: int) -> np.ndarray:
    """(size,) the tune, in the octave that suits a voice some semitones above or below the recorded one."""
    voice = np.zeros(size, np.float32)
    if not notes or not recorded.samples:
        return voice
    register, slop = rng.uniform(-2, 8), rng.uniform(0.02, 0.15)
    octave = 12 * round((np.median(recorded.pitch) + register + 3 - np.median([note.pitch for note in notes])) / 12)
    for note in notes:
        first = max(0, round((note.start - _LEAD) * sample_rate))
        steps = note.pitch + octave + rng.normal(0, slop) - recorded.pitch
        speed = 2 ** (steps / 12)
        spare = np.log(recorded.seconds / speed / max(note.end - note.start, 0.05))
        misfit = np.abs(steps - register) / 4 + np.where(spare < 0, -5 * spare, spare / 2)
        choice = rng.choice(misfit.argsort()[:_CHOICES])
        seconds = min(note.end - note.start + _FADE, recorded.seconds[choice] / speed[choice])
        time = np.arange(max(0, min(round(seconds * sample_rate), size - first))) / sample_rate
        samples = recorded.samples[choice]
        sung = np.interp(time * speed[choice] * _RATE, np.arange(len(samples)), samples)
        voice[first : first + len(time)] += sung * np.minimum(1, np.minimum(time, time[::-1]) / _FADE)
    return voice
