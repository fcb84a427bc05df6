"""Reading what a model needs of each input. This part runs on the CPU, in a pool."""

from __future__ import annotations

import os
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from chordnet.errors import InputError, warn
from chordnet.features.beats import TRACKER_RATE, track_beats
from chordnet.features.extractor import Extractor, Frames
from chordnet.features.transforms import RunningSpectrum
from chordnet.io.beats import read_beats
from chordnet.io.chroma import read_chroma
from chordnet.io.mixing import Samples
from chordnet.io.recording import Recording
from chordnet.theory.beats import Beats

BeatSource = Beats | bool | str | os.PathLike[str] | None


class Loaded(NamedTuple):
    """``content`` is mono samples at the extractor's rate, or features."""

    content: np.ndarray | Frames
    beats: Beats | None = None

    def count(self, extractor: Extractor) -> int:  # type: ignore[override]
        """Its length in frames."""
        if isinstance(self.content, Frames):
            return len(self.content.values)
        return len(self.content) // extractor.spectrum.hop + 1


def load(extractor: Extractor, recording: Recording, beats: BeatSource = None, *, batched: bool = False) -> Loaded:
    """Decode a recording once. ``beats`` is True to track them, a beat file, or the beats themselves.

    If ``batched``, audio is left for ``extract``, which takes several songs together.
    """
    given = read_beats(Path(beats)) if beats and isinstance(beats, str | os.PathLike) else beats
    known = given if isinstance(given, Beats) else None
    if recording.path and recording.is_chroma:
        file = read_chroma(recording.path)
        if beats is True:
            raise InputError(f"{recording}: beats cannot be tracked in chroma; give a beat file")
        try:
            return Loaded(extractor.from_chroma(*file), known)
        except InputError as error:
            raise InputError(f"{recording}: {error}") from None
    audio = Samples(extractor.sample_rate) if batched else RunningSpectrum(extractor.spectrum, extractor.device)
    for_tracker = Samples(TRACKER_RATE)
    recording.decode([audio, for_tracker] if beats is True else [audio])
    if beats is True and (known := track_beats(for_tracker.finish())) is None:
        warn(f"{recording}: no beat was found, so changes are not put on beats")
    return Loaded(audio.finish() if isinstance(audio, Samples) else extractor.from_running(audio), known)


def extract(extractor: Extractor, songs: Sequence[Loaded]) -> list[Frames]:
    """Each song's features. All the audio goes through the extractor together."""
    audio = [song.content for song in songs if not isinstance(song.content, Frames)]
    computed = iter(extractor.from_batch(audio) if audio else [])
    return [song.content if isinstance(song.content, Frames) else next(computed) for song in songs]


def read_frames(extractor: Extractor, path: Path) -> Frames:
    """Features of an audio or chroma file."""
    return extract(extractor, [load(extractor, Recording(path))])[0]
