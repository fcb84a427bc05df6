"""Tracks with beats, and their crops for the rhythm network."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from chordnet.data.augment import Augmentation
from chordnet.data.beat_augment import BeatChanges, changed_beat_features, draw_beat_changes
from chordnet.data.cache import Entry, FeatureCache
from chordnet.data.crop_reader import Batch, CropReader, Placement, Recipe
from chordnet.errors import InputError, warn
from chordnet.features.rhythm import BANDS, HARMONY
from chordnet.io.beats import read_beats, read_metre
from chordnet.io.songs import Song
from chordnet.model.rhythm import INTERVALS, SHORTEST
from chordnet.theory.beats import Beats
from chordnet.theory.metre import Metre

_TARGETS = ("beat", "downbeat", "compound", "interval")
_UNKNOWN = -1  # a target's value where it is not known, and in the padding
_BEAT_WIDTH = 0.9  # frames: the standard deviation of the bump that is a beat's target


@dataclass(frozen=True, slots=True)
class BeatTrack:
    """A song with beats whose features are in the cache.

    Attributes:
        name: Its path below its folder, without the suffix.
        features: Where its features for the rhythm network are.
        beats: Its beats in seconds, with the downbeats if those are known.
        metre: Its metre, if that is known.
        weight: How often it comes up in an epoch, on average.
        extra: Whether it is from an extra folder.
        is_sure: (beats,) for model-labelled beats, which of them are trained on. None stands for all of the song.
    """

    name: str
    features: Entry
    beats: Beats
    metre: Metre | None
    weight: float = 1.0
    extra: bool = False
    is_sure: np.ndarray | None = None

    @property
    def labelled_seconds(self) -> float:
        """The time for which its beats are known."""
        if self.is_sure is None:
            return self.features.duration
        return float(np.diff(self.beats.times) @ self.is_sure[:-1])

    @property
    def annotation(self) -> bytes:
        """Its beats and downbeats as bytes, by which a resumed run notices that they were edited."""
        return self.beats.times.tobytes() + np.asarray(self.beats.downbeat, bool).tobytes()


def load_beat_tracks(songs: Iterable[Song], cache: FeatureCache) -> Iterator[BeatTrack]:
    """Yield a track for each song, whose ``labels`` are its beat file. One that cannot be read gets a warning."""
    for song in songs:
        try:
            entry = cache.get(song.source)
            beats = read_beats(song.labels)
            metre = read_metre(song.labels, beats)
        except InputError as error:
            warn(f"skipping {song.name}: {error}")
        else:
            yield BeatTrack(song.name, entry, beats, metre)


def unlabelled_beat_track(name: str, features: Entry) -> BeatTrack:
    """A track that has no beats yet, and of which no part is trained on."""
    return BeatTrack(name, features, Beats(np.zeros(0)), None, is_sure=np.zeros(0, bool))


def _targets(track: BeatTrack, positions: np.ndarray, rate: float) -> np.ndarray:
    """The ``_TARGETS`` (T, 4) at ``positions`` (T,), which are in frames of the track and ``rate`` apart."""
    targets = np.full((len(positions), len(_TARGETS)), _UNKNOWN, np.float32)
    beat, downbeat, compound, interval = targets.T  # views

    beat_positions = track.beats.times / track.features.hop
    if len(beat_positions) < 2:
        beat[:] = 0
        return targets

    following = np.searchsorted(beat_positions, positions).clip(1, len(beat_positions) - 1)
    previous = following - 1
    previous_is_nearer = positions - beat_positions[previous] < beat_positions[following] - positions
    nearest = np.where(previous_is_nearer, previous, following)

    distance = (positions - beat_positions[nearest]) / rate
    beat[:] = np.exp(-0.5 * (distance / _BEAT_WIDTH) ** 2)
    if track.beats.downbeat is not None:
        downbeat[:] = track.beats.downbeat[nearest]

    is_between_beats = (positions >= beat_positions[0]) & (positions <= beat_positions[-1])
    if track.metre is not None:
        compound[is_between_beats] = track.metre.compound

    # The network has a class for each length of a beat in frames, from the shortest.
    interval_class = np.diff(beat_positions)[previous] / rate - SHORTEST
    is_known = is_between_beats & (interval_class >= 0) & (interval_class <= INTERVALS - 1)
    interval[is_known] = interval_class[is_known]

    if track.is_sure is not None:
        targets[~(is_between_beats & track.is_sure[nearest])] = _UNKNOWN
    return targets


class _Details(NamedTuple):
    upper_share: Tensor  # (B, T, 1) the weight of the later of the two frames round each position
    targets: Tensor  # (4, B, T)
    changes: BeatChanges | None


def _interpolated(around: Tensor, upper_share: Tensor) -> Tensor:
    """Mix the two frames (2, B, T, width) round each position into (B, T, width)."""
    lower, upper = around
    return torch.lerp(lower, upper, upper_share)


class BeatCrops(CropReader):
    """Reads the batches of a plan for the rhythm network. Each item is a whole ``Batch``.

    Its targets are ``beat``, ``downbeat``, ``compound`` and ``interval``, each (B, T) and -1 where it is not known.

    Args:
        tracks: The tracks that the plan was made for.
        batches: The plan.
        augmentation: The changes to make to each crop, if any. Here ``transpose`` counts mel bands, and ``drop_cqt``
            drops the spectrogram.
    """

    def __init__(
        self, tracks: Sequence[BeatTrack], batches: Sequence[np.ndarray], augmentation: Augmentation | None
    ) -> None:
        super().__init__(tracks, batches, HARMONY, augmentation)

    def decide(self, placement: Placement) -> Recipe:
        """Draw each crop's changes, and find its targets. A stretched crop's frames are mixtures of two."""
        last_frames = np.array([track.features.count - 1 for track in placement.tracks])[:, None]
        lower = np.minimum(placement.positions.astype(np.int64), last_frames)
        upper = np.minimum(lower + 1, last_frames)
        upper_share = (placement.positions - lower).astype(np.float32)[..., None]

        targets = np.full((len(_TARGETS), *lower.shape), _UNKNOWN, np.float32)
        for crop, (track, length) in enumerate(zip(placement.tracks, placement.lengths, strict=True)):
            targets[:, crop, :length] = _targets(track, placement.positions[crop, :length], placement.rates[crop]).T

        with_mel = np.array([track.features.width > HARMONY for track in placement.tracks])
        changes = None
        if self.augmentation:
            changes, with_mel = draw_beat_changes(self.augmentation, placement.generators, placement.lengths, with_mel)

        details = _Details(torch.from_numpy(upper_share), torch.from_numpy(targets), changes)
        semitones = np.zeros(len(with_mel), np.int64)
        return Recipe(np.stack([lower, upper]), with_mel, semitones, details)

    def finish(self, values: Tensor, spectrum: Tensor | None, details: _Details, lengths: Tensor | None) -> Batch:
        """Interpolate and change the harmony (2, B, T, HARMONY) and the log-mel spectrogram (2, B, T, BANDS)."""
        harmony = _interpolated(values, details.upper_share)
        mel = None if spectrum is None else _interpolated(spectrum, details.upper_share)
        if details.changes:
            harmony, mel = changed_beat_features(harmony, mel, details.changes)

        features = functional.pad(harmony, (0, BANDS)) if mel is None else torch.cat([harmony, mel], 2)
        return Batch(features, dict(zip(_TARGETS, details.targets, strict=True)), lengths)
