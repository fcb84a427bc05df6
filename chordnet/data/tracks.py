"""Tracks: labels in memory, and features left on disk until a batch needs them."""

from __future__ import annotations

import sys
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from chordnet.data.cache import Entry, FeatureCache
from chordnet.errors import InputError, warn
from chordnet.inference.inputs import DecodedInput
from chordnet.io.chroma import is_chroma_file
from chordnet.io.labels import read_labels
from chordnet.io.pairing.files import is_sheet
from chordnet.io.sheets import read_sheet
from chordnet.io.songs import Song
from chordnet.theory.chords import UNKNOWN
from chordnet.theory.keys import key_of_chords
from chordnet.theory.segments import Segment, segment_at
from chordnet.theory.sheet import Sheet


@dataclass(frozen=True, slots=True)
class Track:
    """A labelled song whose features are in the cache.

    Attributes:
        name: Its path below its folder, without the suffix.
        features: Where its features are.
        times: (2, segments) the starts and the ends of its chords, in seconds.
        labels: Those chords.
        key: The number of its key, from 0 to 23, estimated from the labels.
        weight: How often it comes up in an epoch, on average.
        extra: Whether it is from an extra folder. Such a track takes part in gradient steps, but transitions are not
            counted on it, and neither language models nor confidences are fitted to it.
        is_chroma_file: Whether its source is precomputed chroma, and not audio.
        source: The file that its features came from.
        other_features: For a held-out track, the features that recognition needs beside the model's own, by name.
        label_file: The file that holds these very labels, or None if they were mended or made.
        sheet: Its chord sheet, if it has no timed labels. Its labels are then the latest alignment of that.
    """

    name: str
    features: Entry
    times: np.ndarray
    labels: tuple[str, ...]
    key: int
    weight: float = 1.0
    extra: bool = False
    is_chroma_file: bool = False
    source: Path | None = None
    other_features: Mapping[str, Entry] = field(default_factory=dict)
    label_file: Path | None = None
    sheet: Sheet | None = None

    @property
    def segments(self) -> list[Segment]:
        """Its chords, with their times in seconds."""
        starts, ends = self.times.tolist()
        return [Segment(*row) for row in zip(starts, ends, self.labels, strict=True)]

    @property
    def annotation(self) -> bytes:
        """Its labels and times as bytes, by which a resumed run notices that they were edited."""
        if self.sheet:
            return str(self.sheet.chords).encode()
        return str(self.labels).encode() + self.times.tobytes()

    @property
    def labelled_seconds(self) -> float:
        """The time for which its chord is known."""
        return sum(segment.end - segment.start for segment in self.segments if segment.label != UNKNOWN)

    def labels_at(self, frames: np.ndarray) -> tuple[list[str], np.ndarray]:
        """The labels that occur at ``frames`` (N,), which may be fractions, and each frame's index (N,) into them."""
        seconds = self.features.start + self.features.hop * frames
        segments = segment_at(self.times[0], self.times[1], seconds)
        present, indices = np.unique(segments, return_inverse=True)
        return [self.labels[segment] if segment >= 0 else UNKNOWN for segment in present], indices

    def with_labels(self, segments: Sequence[Segment]) -> Track:
        """The same song with other chords."""
        key = key_of_chords(segments)
        return replace(
            self,
            times=np.array([(segment.start, segment.end) for segment in segments]).T.copy(),
            labels=tuple(sys.intern(segment.label) for segment in segments),
            key=key.number if key else 0,
            label_file=None,
        )

    def as_input(self) -> DecodedInput:
        """Read its features from the cache, in the form that ``Analyst.analyse`` takes."""
        others = {name: entry.frames() for name, entry in self.other_features.items()}
        return DecodedInput(self.name, self.features.frames(), others)


def unlabelled_track(name: str, source: Path, features: Entry) -> Track:
    """A track whose one label, X, says that its chords are not known."""
    return Track(
        name=name,
        features=features,
        times=np.array([[0.0], [features.duration]]),
        labels=(UNKNOWN,),
        key=0,
        is_chroma_file=is_chroma_file(source),
        source=source,
    )


def _load_track(song: Song, cache: FeatureCache) -> Track:
    track = unlabelled_track(song.name, song.source, cache.get(song.source))
    if is_sheet(song.labels):
        return replace(track, sheet=read_sheet(song.labels))
    return track.with_labels(read_labels(song.labels, track.features.duration))


def load_tracks(songs: Iterable[Song], cache: FeatureCache) -> Iterator[Track]:
    """Yield a track for each song. One that cannot be read is named in a warning and skipped."""
    for song in songs:
        try:
            yield _load_track(song, cache)
        except InputError as error:
            warn(f"skipping {song.name}: {error}")
