"""Reading what a model needs of each input. This part runs on the CPU, in a pool."""

from __future__ import annotations

import contextlib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from chordnet.errors import InputError
from chordnet.features.extractor import Extractor, Frames
from chordnet.features.rhythm import LogMel
from chordnet.features.transforms import RunningSpectrum
from chordnet.features.tuning import STANDARD_TUNING
from chordnet.io.chroma import read_chroma
from chordnet.io.sound.mixing import Samples
from chordnet.io.sound.recording import Recording


class DecodedInput(NamedTuple):
    """``content`` is mono samples at the extractor's rate, or features. ``others`` are other extractors' features."""

    name: str
    content: np.ndarray | Frames
    others: Mapping[str, Frames]
    speed: float = 1.0  # samples were taken at this many times the extractor's rate, to undo a given tuning

    def count(self, extractor: Extractor) -> int:  # type: ignore[override]
        """Its length in frames."""
        if isinstance(self.content, Frames):
            return len(self.content.values)
        return len(self.content) // extractor.spectrum.hop + 1


def _of_chroma_file(extractor: Extractor, path: Path, others: Mapping[str, Extractor]) -> DecodedInput:
    file = read_chroma(path)
    try:
        content = extractor.from_chroma(*file)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    found = {}
    for name, other in others.items():
        with contextlib.suppress(InputError):  # it needs audio
            found[name] = other.from_chroma(*file)
    return DecodedInput(str(path), content, found)


def _at_true_speed(frames: Frames, speed: float) -> Frames:
    """Features of audio that was slowed down by ``speed``, with the times and the tuning of the audio as it is."""
    if speed == 1:
        return frames
    true = Frames(frames.values, frames.hop / speed, frames.start / speed, frames.duration / speed)
    return true.tuned((frames.tuning or STANDARD_TUNING) * speed)


def load(
    extractor: Extractor,
    recording: Recording,
    *,
    others: Mapping[str, Extractor] | None = None,
    tuning: float | None = None,
    batched: bool = False,
) -> DecodedInput:
    """Decode a recording once, for ``extractor`` and for ``others``.

    A ``tuning``, in Hz for A4, is undone as a tape would undo it. If ``batched``, the audio is left for ``extract``,
    which takes several songs together.
    """
    others = others or {}
    if recording.path and recording.is_chroma:
        if tuning:
            raise InputError(f"{recording}: chroma is already tuned, so a tuning cannot be given")
        return _of_chroma_file(extractor, recording.path, others)
    speed = tuning / STANDARD_TUNING if tuning else 1.0
    audio = Samples(extractor.sample_rate) if batched else RunningSpectrum(extractor.spectrum, extractor.device)
    running = {name: RunningSpectrum(other.spectrum, other.device) for name, other in others.items()}
    speeds = {name: 1.0 if isinstance(other, LogMel) else speed for name, other in others.items()}
    audio.sample_rate *= speed
    for name, spectrum in running.items():
        spectrum.sample_rate *= speeds[name]
    recording.decode([audio, *running.values()])
    found = {name: _at_true_speed(others[name].from_running(running[name]), speeds[name]) for name in others}
    if isinstance(audio, Samples):
        return DecodedInput(str(recording), audio.finish(), found, speed)
    return DecodedInput(str(recording), _at_true_speed(extractor.from_running(audio), speed), found)


def extract(extractor: Extractor, songs: Sequence[DecodedInput]) -> list[Frames]:
    """Each song's features. All the audio goes through the extractor together."""
    audio = [song.content for song in songs if not isinstance(song.content, Frames)]
    computed = iter(extractor.from_batch(audio) if audio else [])
    return [x.content if isinstance(x.content, Frames) else _at_true_speed(next(computed), x.speed) for x in songs]


def read_frames(extractor: Extractor, path: Path) -> Frames:
    """Features of an audio or chroma file."""
    return extract(extractor, [load(extractor, Recording(path))])[0]
