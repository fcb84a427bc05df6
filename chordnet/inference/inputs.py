"""From a recording to the features that a model reads. Decoding runs on the CPU, in a pool."""

from __future__ import annotations

import contextlib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch

from chordnet.errors import InputError
from chordnet.features.beats import pool
from chordnet.features.extractor import Extractor, Frames
from chordnet.features.rhythm import LogMel
from chordnet.features.transforms import RunningSpectrum
from chordnet.io.chroma import read_chroma
from chordnet.io.sound.mixing import Samples
from chordnet.io.sound.recording import Recording
from chordnet.theory.beats import Beats
from chordnet.theory.tuning import STANDARD_TUNING

# The names in DecodedInput.others.
MEL = "mel"  # the spectrogram for beats and sections
HARMONY = "harmony"  # the bundled model's features, for a chord model that cannot feed the networks of form itself


class DecodedInput(NamedTuple):
    """A recording that has been read, and is ready for the model's device.

    Attributes:
        name: What messages call it.
        content: Its features, or mono samples (N,) at the extractor's rate if those are left for a batch.
        others: The features of other extractors, by name.
        speed: The samples were taken at this many times the extractor's rate, to undo a given tuning.
    """

    name: str
    content: np.ndarray | Frames
    others: Mapping[str, Frames]
    speed: float = 1.0

    @property
    def nbytes(self) -> int:
        """The memory that its samples and features take."""
        own = self.content.values if isinstance(self.content, Frames) else self.content
        return own.nbytes + sum(frames.values.nbytes for frames in self.others.values())

    def count(self, extractor: Extractor) -> int:  # type: ignore[override]
        """Its length in frames."""
        if isinstance(self.content, Frames):
            return len(self.content.values)
        return len(self.content) // extractor.spectrum.hop + 1


def _load_chroma_file(extractor: Extractor, path: Path, others: Mapping[str, Extractor]) -> DecodedInput:
    file = read_chroma(path)
    try:
        content = extractor.from_chroma(*file)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None

    other_features = {}
    for name, other in others.items():
        with contextlib.suppress(InputError):  # it needs audio, and its users do without
            other_features[name] = other.from_chroma(*file)
    return DecodedInput(str(path), content, other_features)


def _at_true_speed(frames: Frames, speed: float) -> Frames:
    """Features of audio that was slowed down by ``speed``, with the times and the tuning of the audio as it is."""
    if speed == 1:
        return frames

    retimed = Frames(frames.values, frames.hop / speed, frames.start / speed, frames.duration / speed)
    return retimed.tuned((frames.tuning or STANDARD_TUNING) * speed)


class _SlowedFeatures:
    """An extractor's features, taken as the audio is decoded, from that audio slowed down by ``speed``."""

    def __init__(self, extractor: Extractor, speed: float) -> None:
        self.extractor = extractor
        self.speed = speed
        self.sink = RunningSpectrum(extractor.spectrum, extractor.device)
        self.sink.sample_rate *= speed

    def finish(self) -> Frames:
        return _at_true_speed(self.extractor.from_running(self.sink), self.speed)


def _load_audio(
    extractor: Extractor, recording: Recording, others: Mapping[str, Extractor], speed: float, batched: bool
) -> DecodedInput:
    pending = {}
    for name, other in others.items():
        is_pitched = not isinstance(other, LogMel)
        pending[name] = _SlowedFeatures(other, speed if is_pitched else 1.0)

    own = Samples(extractor.sample_rate * speed) if batched else _SlowedFeatures(extractor, speed)
    own_sink = own if isinstance(own, Samples) else own.sink
    recording.decode([own_sink, *(features.sink for features in pending.values())])

    other_features = {name: features.finish() for name, features in pending.items()}
    return DecodedInput(str(recording), own.finish(), other_features, speed if batched else 1.0)


def load(
    extractor: Extractor,
    recording: Recording,
    *,
    others: Mapping[str, Extractor] | None = None,
    tuning: float | None = None,
    batched: bool = False,
) -> DecodedInput:
    """Decode a recording once, for several extractors.

    Args:
        extractor: The chord model's.
        recording: Audio, or a chroma file.
        others: Further extractors, by name.
        tuning: The recording's A4 in Hz. It is undone as a tape would undo it, by a change of speed.
        batched: Leave the audio for ``extract``, which takes several songs together.
    """
    if recording.path and recording.is_chroma:
        if tuning:
            raise InputError(f"{recording}: chroma is already tuned, so a tuning cannot be given")
        return _load_chroma_file(extractor, recording.path, others or {})

    speed = tuning / STANDARD_TUNING if tuning else 1.0
    return _load_audio(extractor, recording, others or {}, speed, batched)


def extract(extractor: Extractor, songs: Sequence[DecodedInput]) -> list[Frames]:
    """Each song's features (T, D). All the audio that is left goes through the extractor together."""
    audio = [song.content for song in songs if not isinstance(song.content, Frames)]
    computed = iter(extractor.from_batch(audio) if audio else [])

    features = []
    for song in songs:
        if isinstance(song.content, Frames):
            features.append(song.content)
        else:
            features.append(_at_true_speed(next(computed), song.speed))
    return features


def read_frames(extractor: Extractor, path: Path) -> Frames:
    """The features (T, D) of an audio or chroma file."""
    [frames] = extract(extractor, [load(extractor, Recording(path))])
    return frames


def beat_synchronous(frames: Frames, beats: Beats | None) -> Frames:
    """Features (T, D) in which every frame has the mean of its beat. With no beats, they stay as they are."""
    if beats is None:
        return frames

    beat_of_frame = torch.from_numpy(np.searchsorted(beats.times, frames.times)).to(frames.values.device)
    means = pool(frames.values, beat_of_frame, len(beats.times) + 1)
    return frames._replace(values=means[beat_of_frame]).tuned(frames.tuning)
