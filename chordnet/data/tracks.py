"""Tracks: labels in memory, and features left on disk until a batch needs them."""

from __future__ import annotations

import sys
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from chordnet.data.cache import Entry, FeatureCache
from chordnet.errors import InputError, warn
from chordnet.io.chroma import is_chroma_file
from chordnet.io.labels import read_labels
from chordnet.io.songs import Song
from chordnet.theory.chords import UNKNOWN
from chordnet.theory.keys import key_of_chords
from chordnet.theory.segments import Segment, segment_at


@dataclass(frozen=True, slots=True)
class Track:
    """``times`` is (2, segments), starts and ends. ``key`` is estimated from the labels.

    ``weight`` is how often the track comes up in an epoch, on average. An ``extra`` track teaches sound
    alone: transitions, language models and confidences are not estimated from it.
    """

    name: str
    features: Entry
    times: np.ndarray
    labels: tuple[str, ...]
    key: int
    weight: float = 1.0
    extra: bool = False
    is_chroma_file: bool = False

    @property
    def segments(self) -> list[Segment]:
        return [Segment(*row) for row in zip(*self.times.tolist(), self.labels, strict=True)]

    @property
    def annotation(self) -> bytes:
        """For noticing that labels were edited."""
        return str(self.labels).encode() + self.times.tobytes()

    def labels_at(self, frames: np.ndarray) -> tuple[list[str], np.ndarray]:
        """The labels that occur at (possibly fractional) ``frames``, and each frame's index into them."""
        index = segment_at(self.times[0], self.times[1], self.features.start + self.features.hop * frames)
        present, inverse = np.unique(index, return_inverse=True)
        return [self.labels[i] if i >= 0 else UNKNOWN for i in present], inverse


def load_tracks(songs: Iterable[Song], cache: FeatureCache) -> Iterator[Track]:
    """A song that cannot be read is named in a warning and skipped."""
    for song in songs:
        try:
            entry = cache.get(song.source)
            segments = read_labels(song.labels, entry.duration)
        except InputError as error:
            warn(f"skipping {song.name}: {error}")
            continue
        key = key_of_chords(segments)
        times = np.array([segment[:2] for segment in segments]).T.copy()
        labels = tuple(sys.intern(segment.label) for segment in segments)
        yield Track(
            song.name, entry, times, labels, key.number if key else 0, is_chroma_file=is_chroma_file(song.source)
        )
