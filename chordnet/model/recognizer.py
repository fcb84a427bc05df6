"""The object that ``chordnet.load`` returns."""

from __future__ import annotations

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch

from chordnet.errors import InputError, UsageError, warn
from chordnet.features.beats import TRACKER_RATE, track_beats
from chordnet.features.extractor import Frames
from chordnet.io.audio import from_array, read_audio
from chordnet.io.beats import read_beats
from chordnet.io.chroma import is_chroma_file
from chordnet.io.labels import read_progression
from chordnet.model.alignment import align
from chordnet.model.decoding import Analysis, decode, reduction
from chordnet.model.hybrid import Hybrid
from chordnet.theory.beats import Beats
from chordnet.theory.segments import Segment
from chordnet.theory.symbols import to_harte

BeatSource = Beats | bool | str | os.PathLike[str] | None

# Loading the compiled HMM kernels takes longer than one song does without them.
_WORTH_COMPILING = 1 << 28  # frames times states squared: about a quarter of an hour with 169 states


class Recognizer:
    """Finds the chords of recordings.

    ``audio`` is the path of an audio or chroma file or, with ``sample_rate``, a numpy or torch array.
    """

    def __init__(self, model: Hybrid, device: torch.device | None = None) -> None:
        self.model = model.to(device or model.device).eval()
        self._work = 0

    def predict(
        self, audio: Any, sample_rate: float | None = None, *, vocabulary: str | None = None, beats: BeatSource = None
    ) -> list[Segment]:
        """Segments (start, end, label, confidence) that cover the recording.

        ``vocabulary`` decodes in a smaller one, such as ``majmin``. ``beats`` puts every change on a beat:
        True tracks them, and a path reads them from a file.
        """
        return self.analyse(audio, sample_rate, vocabulary=vocabulary, beats=beats).segments

    def analyse(
        self, audio: Any, sample_rate: float | None = None, *, vocabulary: str | None = None, beats: BeatSource = None
    ) -> Analysis:
        """As ``predict``, with the key, the posteriors and the learned chroma."""
        reduction(self.model.vocabulary, vocabulary)
        frames = self._frames(audio, sample_rate)
        grid = self._beats(audio, sample_rate, beats or self.model.decoder.beat_synchronous)
        backend = self._backend(frames)
        return decode(self.model, frames, vocabulary=vocabulary, beats=grid, on_beats=bool(beats), backend=backend)

    def align(
        self, audio: Any, chords: str | Sequence[str], sample_rate: float | None = None, *, repeat: bool = False
    ) -> list[Segment]:
        """The times of known ``chords``, such as ``"C G Am F"``. With ``repeat`` they go round and round."""
        labels = read_progression(chords, "chords") if isinstance(chords, str) else [to_harte(c) for c in chords]
        frames = self._frames(audio, sample_rate)
        return align(self.model, frames, labels, repeat=repeat, backend=self._backend(frames))

    def _backend(self, frames: Frames) -> str | None:
        self._work += len(frames.values) * len(self.model.transitions.chord) ** 2
        light = self._work < _WORTH_COMPILING and self.model.device.type == "cpu"
        return "torch" if light and "CHORDNET_HMM_BACKEND" not in os.environ else None

    def _frames(self, audio: Any, sample_rate: float | None) -> Frames:
        if isinstance(audio, str | os.PathLike) != (sample_rate is None):
            raise UsageError("give either a path, or samples together with their sample_rate")
        features = self.model.features
        if sample_rate is None:
            return features.from_file(Path(audio))
        return features.from_samples(from_array(audio, sample_rate, features.sample_rate))

    def _beats(self, audio: Any, sample_rate: float | None, source: BeatSource) -> Beats | None:
        if not source:
            return None
        if isinstance(source, Beats):
            return source
        if source is not True:
            return read_beats(Path(source))
        if sample_rate is not None:
            beats = track_beats(from_array(audio, sample_rate, TRACKER_RATE))
        elif is_chroma_file(Path(audio)):
            raise InputError(f"{audio}: beats cannot be tracked in chroma; give a beat file")
        else:
            beats = track_beats(read_audio(Path(audio), TRACKER_RATE))
        if beats is None:
            warn(f"{audio if sample_rate is None else 'samples'}: no beat was found, so changes are not put on beats")
        return beats
