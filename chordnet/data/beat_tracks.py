"""Tracks with beats, and their crops for the rhythm network."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from numpy.random import Generator

from chordnet.data.augment import Augmentation
from chordnet.data.batches import LENGTH_COLUMN, Batch, lengths_if_padded, stretched_positions
from chordnet.data.cache import Entry, FeatureCache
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

_WITHOUT_HARMONY = 0.15  # the share of crops with audio whose harmony is left out
_HISS_POINTS = 6  # the levels, spread evenly over the bands, between which the noise floor is drawn
_COMPRESSION = 8  # the spectrogram is log(1 + 8 x), so a band's mean is about this before the logarithm
_QUIETEST = 1e-3  # of a spectrogram that is there; zeros mean that a crop has none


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
    """

    name: str
    features: Entry
    beats: Beats
    metre: Metre | None
    weight: float = 1.0
    extra: bool = False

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
    return targets


def _interpolated_rows(entry: Entry, positions: np.ndarray) -> np.ndarray:
    """The features (T, D) at rising ``positions`` (T,), each a mixture of the two frames round it."""
    below = positions.astype(int).clip(max=entry.count - 1)
    first = below[0]
    end = min(below[-1] + 2, entry.count)
    rows = entry.rows(first, end - first)

    lower = below - first
    upper = (lower + 1).clip(max=len(rows) - 1)
    share = (positions - below).astype(np.float32)[:, None]
    return (1 - share) * rows[lower] + share * rows[upper]


def _with_hiss(rng: Generator, mel: np.ndarray, noise: float) -> np.ndarray:
    """Add a noise floor to a log-mel spectrogram (T, bands).

    Records are compressed and dense, so their onsets stand out less than a synthesiser's.
    """
    mean_level = _COMPRESSION * noise * rng.random()
    points = rng.exponential(mean_level, _HISS_POINTS)
    band_positions = np.linspace(0, _HISS_POINTS - 1, BANDS)
    floor = np.interp(band_positions, np.arange(_HISS_POINTS), points).astype(np.float32)

    hiss = floor * (0.6 + 0.8 * rng.random(mel.shape, np.float32))
    return np.log1p((np.expm1(mel) + hiss) / (1 + floor / _COMPRESSION))


def _augmented(rng: Generator, features: np.ndarray, augmentation: Augmentation) -> np.ndarray:
    """Change a crop (T, D) of harmony features and, if it came from audio, a log-mel spectrogram."""
    harmony = features[:, :HARMONY]
    mel = features[:, HARMONY:]

    by_feature = rng.normal(0, 0.5, HARMONY)
    by_frame = rng.normal(0, 0.5, (len(features), 1))
    harmony = harmony * np.exp(augmentation.noise * (by_feature + by_frame))
    if mel.size == 0 or rng.random() < augmentation.drop_cqt:
        return harmony

    shift = rng.integers(-augmentation.transpose, augmentation.transpose + 1)
    mel = mel[:, (np.arange(BANDS) + shift).clip(0, BANDS - 1)]
    mel = _with_hiss(rng, mel, augmentation.noise)

    contrast = np.exp(rng.normal(0, augmentation.noise / 2))
    mel = mel.mean(0) + (mel - mel.mean(0)) * contrast

    keeps_harmony = rng.random() > _WITHOUT_HARMONY
    return np.hstack([harmony * keeps_harmony, mel.clip(_QUIETEST)])


class BeatCrops(torch.utils.data.Dataset):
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
        self.tracks = tracks
        self.batches = batches
        self.augmentation = augmentation

    def __len__(self) -> int:
        return len(self.batches)

    def _crop(self, track: BeatTrack, first: int, length: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
        """A crop's features (length, D) and targets (length, 4)."""
        rng = np.random.default_rng(seed)
        rate = 1.0
        if self.augmentation:
            rate = float(np.exp(self.augmentation.stretch * rng.uniform(-1, 1)))
        positions, rate = stretched_positions(first, length, rate, track.features.count)

        features = _interpolated_rows(track.features, positions)
        if self.augmentation:
            features = _augmented(rng, features, self.augmentation)
        return features, _targets(track, positions, rate)

    def __getitem__(self, index: int) -> Batch:
        rows = self.batches[index]
        longest = rows[:, LENGTH_COLUMN].max()
        features = np.zeros((len(rows), longest, HARMONY + BANDS), np.float32)
        targets = np.full((len(rows), longest, len(_TARGETS)), _UNKNOWN, np.float32)

        for row, (track, first, length, seed) in enumerate(rows.tolist()):
            crop_features, crop_targets = self._crop(self.tracks[track], first, length, seed)
            features[row, :length, : crop_features.shape[1]] = crop_features
            targets[row, :length] = crop_targets

        by_name = dict(zip(_TARGETS, torch.from_numpy(targets).unbind(2), strict=True))
        return Batch(torch.from_numpy(features), by_name, lengths_if_padded(rows))
