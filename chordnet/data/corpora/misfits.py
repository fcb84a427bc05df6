"""Whether the labels that a converter has written fit the notes or the chroma beside them.

Unlike ``chordnet check``, this needs no model and no rendering, so it is quick enough for every build.

A song's agreement is the mean correlation, over the frames that have a chord, between the chord's pitch classes and
those that sound. Labels do not fit if they would agree clearly better at another time or in another key, or if they
hardly agree at all.
"""

from __future__ import annotations

import os
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from tqdm import tqdm

from chordnet.errors import InputError
from chordnet.features.nnls import NNLSFeatures
from chordnet.inference.inputs import read_frames
from chordnet.io.files import find_files
from chordnet.io.labels import read_labels
from chordnet.io.midi import DRUM_CHANNEL, MIDI_SUFFIXES, read_midi
from chordnet.io.sound.audio import AUDIO_SUFFIXES
from chordnet.theory import chords
from chordnet.theory.segments import Segment, labels_at

_NOTE_HOP = 0.1  # seconds between the frames of a MIDI file
_FURTHEST_SHIFT = 5.0  # seconds
_LEAST_SHIFT = 0.25  # seconds; labellers differ by less than this
# These two were chosen on Billboard's training and validation songs, and on POP909.
_LEAST_GAIN = 0.02  # in agreement, for a shift or a transposition to count as better
_LEAST_AGREEMENT = 0.2


class Sounding(NamedTuple):
    """The strength (frames, 12) of each pitch class from C, in frames centred on ``start + t * hop`` seconds."""

    chroma: np.ndarray
    hop: float
    start: float


def _sounding_in_midi(path: Path) -> Sounding:
    """Count the notes that are held at the centre of each frame."""
    notes = [note for note in read_midi(path) if note.channel != DRUM_CHANNEL]
    end = max((note.end for note in notes), default=0)
    counts = np.zeros((round(end / _NOTE_HOP) + 1, 12))
    for note in notes:
        counts[round(note.start / _NOTE_HOP) : round(note.end / _NOTE_HOP), note.pitch % 12] += 1
    return Sounding(counts, _NOTE_HOP, start=_NOTE_HOP / 2)


def read_sounding(path: Path, extractor: NNLSFeatures) -> Sounding:
    """What sounds in a MIDI, chroma or audio file. ``extractor`` gives bass and treble chroma, which are added."""
    if path.suffix.lower() in MIDI_SUFFIXES:
        return _sounding_in_midi(path)
    frames = read_frames(extractor, path)
    chroma = frames.values.cpu().numpy().reshape(-1, 2, 12).sum(1)
    return Sounding(chroma, frames.hop, frames.start)


def _standardised(rows: np.ndarray) -> np.ndarray:
    """Give each row of (N, 12) mean 0 and length 1, so that the product of two is their correlation."""
    centred = rows - rows.mean(1, keepdims=True)
    return centred / np.maximum(np.linalg.norm(centred, axis=1, keepdims=True), 1e-9)


def _chord_tones(labels: Sequence[Segment], times: np.ndarray) -> np.ndarray:
    """(times, 12) with 1 for each pitch class of the chord at that time."""
    names, name_at_time = np.unique(labels_at(labels, times), return_inverse=True)
    tones = np.zeros((len(names), 12))
    for row, name in enumerate(names.tolist()):
        if chord := chords.parse(name):
            tones[row, list(chord.pitch_classes)] = 1
    return tones[name_at_time]


def misfit_of(labels: Sequence[Segment], sounding: Sounding) -> str | None:
    """Say in a few words how the labels fail to fit what sounds. If they fit, or name no chord, the result is None."""
    # The frames cover both, and some silence, so that labels beyond the sound count against the fit.
    reach = round(_FURTHEST_SHIFT / sounding.hop)
    label_frames = round(labels[-1].end / sounding.hop) + 1
    frame_count = max(len(sounding.chroma), label_frames) + reach
    heard = _standardised(np.pad(sounding.chroma, ((0, frame_count - len(sounding.chroma)), (0, 0))))
    tones = _chord_tones(labels, sounding.start + sounding.hop * np.arange(frame_count))
    chord_frames = np.count_nonzero(tones.any(1))
    if chord_frames == 0:
        return None
    expected = _standardised(tones)

    def agreement(later_frames: int = 0, higher_semitones: int = 0) -> float:
        moved = np.roll(expected, (later_frames, higher_semitones), axis=(0, 1))
        return float(np.vdot(moved, heard)) / chord_frames

    frames = max(range(-reach, reach + 1), key=lambda frames: agreement(later_frames=frames))
    semitones = max(range(-5, 7), key=lambda semitones: agreement(higher_semitones=semitones))
    seconds = frames * sounding.hop
    as_written = agreement()
    shifted = agreement(later_frames=frames)
    transposed = agreement(higher_semitones=semitones)

    if max(shifted, transposed) < _LEAST_AGREEMENT:
        return "its chords are hardly heard"
    if transposed > max(shifted, as_written + _LEAST_GAIN):
        return f"its chords fit better transposed by {semitones:+d}"
    if shifted > as_written + _LEAST_GAIN and abs(seconds) >= _LEAST_SHIFT:
        return f"its chords fit better {abs(seconds):.1f} s {'later' if seconds > 0 else 'earlier'}"
    return None


def find_misfits(folder: Path) -> dict[str, str]:
    """Check every MIDI, chroma or audio file below ``folder`` that has a .lab file of the same name.

    The result says what is wrong with each song that does not fit or cannot be read. A song's name is its path below
    ``folder``, without the suffix.
    """
    files = find_files(folder, (*MIDI_SUFFIXES, *AUDIO_SUFFIXES, ".npz"))
    labelled = [path for path in files if path.with_suffix(".lab").exists()]
    extractor = NNLSFeatures(cqt=False, lookahead=0.06)  # timed as Billboard's chroma is

    misfits = {}
    for path in tqdm(labelled, "checking", leave=False, disable=None):
        try:
            problem = misfit_of(read_labels(path.with_suffix(".lab")), read_sounding(path, extractor))
        except InputError as error:
            problem = str(error).replace(f"{folder}{os.sep}", "")
        if problem:
            misfits[path.relative_to(folder).with_suffix("").as_posix()] = problem
    return misfits
