"""Tracks with beats, and their crops for the rhythm network."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from numpy.random import Generator

from chordnet.data.augment import Augmentation
from chordnet.data.batches import Batch
from chordnet.data.cache import Entry, FeatureCache
from chordnet.errors import InputError, warn
from chordnet.features.rhythm import BANDS, HARMONY
from chordnet.io.beats import read_beats, read_metre
from chordnet.io.songs import Song
from chordnet.model.rhythm import INTERVALS, SHORTEST
from chordnet.theory.beats import Beats
from chordnet.theory.metre import Metre

_WIDTH = 0.9  # frames: the standard deviation of a beat's target
_WITHOUT_HARMONY = 0.15  # the share of crops with audio whose harmony is left out


@dataclass(frozen=True, slots=True)
class BeatTrack:
    """As ``Track``, with beats in place of chords."""

    name: str
    features: Entry
    beats: Beats
    metre: Metre | None
    weight: float = 1.0
    extra: bool = False

    @property
    def annotation(self) -> bytes:
        return self.beats.times.tobytes() + np.asarray(self.beats.downbeat, bool).tobytes()


def load_beat_tracks(songs: Iterable[Song], cache: FeatureCache) -> Iterator[BeatTrack]:
    """Each song's ``labels`` are its beat file. A song that cannot be read is named in a warning and skipped."""
    for song in songs:
        try:
            entry, beats = cache.get(song.source), read_beats(song.labels)
            yield BeatTrack(song.name, entry, beats, read_metre(song.labels, beats))
        except InputError as error:
            warn(f"skipping {song.name}: {error}")


def _targets(track: BeatTrack, places: np.ndarray, rate: float) -> np.ndarray:
    """(T, 4) beat, downbeat, compound and interval at ``places``, ``rate`` frames apart; -1 where unknown."""
    targets = np.tile(np.array([0, -1, -1, -1], np.float32), (len(places), 1))
    beats = track.beats.times / track.features.hop
    if len(beats) < 2:
        return targets
    following = np.searchsorted(beats, places).clip(1, len(beats) - 1)
    nearest = following - (places - beats[following - 1] < beats[following] - places)
    targets[:, 0] = np.exp(-0.5 * ((places - beats[nearest]) / rate / _WIDTH) ** 2)
    inside = (places >= beats[0]) & (places <= beats[-1])
    if track.beats.downbeat is not None:
        targets[:, 1] = track.beats.downbeat[nearest]
    if track.metre is not None:
        targets[inside, 2] = track.metre.compound
    interval = np.diff(beats)[following - 1] / rate - SHORTEST
    known = inside & (interval >= 0) & (interval <= INTERVALS - 1)
    targets[known, 3] = interval[known]
    return targets


class BeatCrops(torch.utils.data.Dataset):
    """Reads the batches of a plan. ``augmentation.transpose`` is in bands, and ``drop_cqt`` drops the spectrogram."""

    def __init__(
        self, tracks: Sequence[BeatTrack], batches: Sequence[np.ndarray], augmentation: Augmentation | None
    ) -> None:
        self.tracks, self.batches, self.augmentation = tracks, batches, augmentation

    def __len__(self) -> int:
        return len(self.batches)

    def _changed(self, rng: Generator, features: np.ndarray, augmentation: Augmentation) -> np.ndarray:
        harmony, mel = features[:, :HARMONY], features[:, HARMONY:]
        harmony = harmony * np.exp(
            augmentation.noise * (rng.normal(0, 0.5, HARMONY) + rng.normal(0, 0.5, (len(mel), 1)))
        )
        if mel.size == 0 or rng.random() < augmentation.drop_cqt:
            return harmony
        steps = rng.integers(-augmentation.transpose, augmentation.transpose + 1)
        mel = mel[:, (np.arange(BANDS) + steps).clip(0, BANDS - 1)]
        # Records are compressed, and dense: their onsets stand out less than a synthesiser's.
        floor = np.interp(
            np.linspace(0, 5, BANDS), np.arange(6), rng.exponential(8 * augmentation.noise * rng.random(), 6)
        )
        hiss = floor.astype(np.float32) * (0.6 + 0.8 * rng.random(mel.shape, np.float32))
        mel = np.log1p((np.expm1(mel) + hiss) / (1 + floor.astype(np.float32) / 8))
        mel = mel.mean(0) + (mel - mel.mean(0)) * np.exp(rng.normal(0, augmentation.noise / 2))
        return np.hstack([harmony * (rng.random() > _WITHOUT_HARMONY), mel.clip(1e-3)])

    def _crop(self, track: BeatTrack, first: int, length: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
        rng, count = np.random.default_rng(seed), track.features.count
        rate = float(np.exp(self.augmentation.stretch * rng.uniform(-1, 1))) if self.augmentation else 1.0
        rate = min(rate, max(count - 1, 1) / max(length - 1, 1))
        places = rate * np.arange(length)
        places += max(0, min(first, np.floor(count - 1 - places[-1])))
        below = places.astype(int).clip(max=count - 1)
        rows = track.features.rows(below[0], min(below[-1] + 2, count) - below[0])
        share = (places - below).astype(np.float32)[:, None]
        features = (1 - share) * rows[below - below[0]] + share * rows[(below - below[0] + 1).clip(max=len(rows) - 1)]
        return self._changed(rng, features, self.augmentation) if self.augmentation else features, _targets(
            track, places, rate
        )

    def __getitem__(self, index: int) -> Batch:
        rows = self.batches[index]
        lengths = rows[:, 2]
        features = np.zeros((len(rows), lengths.max(), HARMONY + BANDS), np.float32)
        targets = np.full((len(rows), lengths.max(), 4), -1, np.float32)
        for row, (track, *place) in enumerate(rows.tolist()):
            values, targets[row, : lengths[row]] = self._crop(self.tracks[track], *place)
            features[row, : len(values), : values.shape[1]] = values
        named = dict(
            zip(("beat", "downbeat", "compound", "interval"), torch.from_numpy(targets).unbind(2), strict=True)
        )
        return Batch(
            torch.from_numpy(features), named, torch.tensor(lengths) if lengths.min() < lengths.max() else None
        )
