"""Finding a folder's songs and making tracks of them, for each kind of model."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

from chordnet.data.beat_tracks import BeatTrack, load_beat_tracks, unlabelled_beat_track
from chordnet.data.cache import FeatureCache
from chordnet.data.form_tracks import FormTrack, load_form_tracks, packed_harmony
from chordnet.data.rendered import audible
from chordnet.data.tracks import Track, load_tracks, unlabelled_track
from chordnet.errors import InputError, UsageError, warn
from chordnet.inference.form.harmony import gives_harmony, hear_file, read_rhythm_features
from chordnet.io.files import content_hash
from chordnet.io.songs import Song, find_songs, find_songs_with_beats
from chordnet.model.form import FormModel
from chordnet.model.hybrid import Hybrid
from chordnet.model.named import bundled_file, find_model
from chordnet.model.provenance import model_digest
from chordnet.model.rhythm import RhythmModel, find_rhythm_model
from chordnet.theory.vocabulary import UNSCORED
from chordnet.training.distributed import ProcessGroup
from chordnet.training.settings import Upstream

Model = Hybrid | RhythmModel | FormModel


def load_chord_model(upstream: Upstream) -> Hybrid:
    """Load the chord model that a rhythm or form model listens through. Refuse one that lacks what they read."""
    model = find_model(upstream.chord_model)
    if not gives_harmony(model):
        raise UsageError(f"{upstream.chord_model} does not predict root, bass and chroma from NNLS chroma")
    return model


class TrackReader:
    """The base class of readers. A subclass defines ``load`` and ``lacks``."""

    def __init__(self, group: ProcessGroup) -> None:
        self.group = group

    def find(self, root: Path, labels: Path | None = None, *, most_must_pair: bool = True) -> list[Song]:
        """List the songs below ``root`` that have labels, beside them or in the folder ``labels``."""
        return find_songs(root, labels=labels, most_must_pair=most_must_pair)

    def load(self, songs: Iterable[Song]) -> Iterator[Any]:
        """Yield a track for each song. One that cannot be read is named in a warning and skipped."""
        raise NotImplementedError

    def unlabelled_track(self, name: str, source: Path) -> Any:
        """Return a track of an audio or chroma file that has no labels."""
        raise NotImplementedError

    def lacks(self, tracks: list[Any], purpose: str) -> str:
        """Say why the set of tracks for ``purpose`` cannot serve, or return an empty string if it can."""
        raise NotImplementedError

    def read(self, songs: list[Song]) -> dict[str, Any]:
        """The tracks by name, in order. The ranks share the work."""
        mine = self.group.progress(self.group.share(songs), "features")
        tracks = {track.name: track for track in self.group.gather(list(self.load(mine)))}
        return dict(sorted(tracks.items()))

    def read_unlabelled(self, sources: list[tuple[str, Path]]) -> list[Any]:
        """The tracks of pairs of a name and a file, in order. One that cannot be read is named and skipped."""
        tracks = []
        for name, source in self.group.progress(self.group.share(sources), "features"):
            try:
                tracks.append(replace(self.unlabelled_track(name, source), extra=True))
            except InputError as error:
                warn(f"skipping {name}: {error}")
        return sorted(self.group.gather(tracks), key=lambda track: track.name)


class _ChordReader(TrackReader):
    def __init__(self, model: Hybrid, cache_folder: Path, group: ProcessGroup) -> None:
        super().__init__(group)
        self.vocabulary = model.vocabulary
        self.cache_folder = cache_folder
        self.cache = FeatureCache(cache_folder, model.features, model.spec["features"])

    def find(self, root: Path, labels: Path | None = None, *, most_must_pair: bool = True) -> list[Song]:
        return find_songs(root, labels=labels, or_midi=True, or_sheets=True, most_must_pair=most_must_pair)

    def _audible(self, songs: Iterable[Song]) -> Iterator[Song]:
        for song in songs:
            try:
                yield audible(song, self.cache_folder)
            except InputError as error:
                warn(f"skipping {song.name}: {error}")

    def load(self, songs: Iterable[Song]) -> Iterator[Track]:
        return load_tracks(self._audible(songs), self.cache)

    def unlabelled_track(self, name: str, source: Path) -> Track:
        return unlabelled_track(name, source, self.cache.get(source))

    def lacks(self, tracks: list[Track], purpose: str) -> str:
        has_sheet = any(track.sheet for track in tracks)
        has_label = any(self.vocabulary.index(label) != UNSCORED for track in tracks for label in track.labels)
        return "" if has_sheet or has_label else f"no {purpose} label is in the {self.vocabulary.name} vocabulary"


def _cache_key(upstream: Upstream, chord_model: Hybrid) -> str:
    """What a chord model has heard is cached under this. Release 0.2 stored its entries under its file's hash."""
    file = bundled_file(upstream.chord_model)
    return content_hash(file) if file else model_digest(chord_model).hex()


class _BeatReader(TrackReader):
    def __init__(self, model: RhythmModel, upstream: Upstream, cache_folder: Path, group: ProcessGroup) -> None:
        super().__init__(group)
        chord_model = load_chord_model(upstream).to(model.device)
        key = _cache_key(upstream, chord_model)
        self.cache = FeatureCache(cache_folder, partial(read_rhythm_features, chord_model), {"rhythm": key})

    def find(self, root: Path, labels: Path | None = None, *, most_must_pair: bool = True) -> list[Song]:
        return find_songs_with_beats(root, labels=labels)

    def load(self, songs: Iterable[Song]) -> Iterator[BeatTrack]:
        return load_beat_tracks(songs, self.cache)

    def unlabelled_track(self, name: str, source: Path) -> BeatTrack:
        return unlabelled_beat_track(name, self.cache.get(source))

    def lacks(self, tracks: list[BeatTrack], purpose: str) -> str:
        return "" if any(len(track.beats.times) for track in tracks) else f"no {purpose} song has any beats"


class _FormReader(TrackReader):
    def __init__(self, model: FormModel, upstream: Upstream, cache_folder: Path, group: ProcessGroup) -> None:
        super().__init__(group)
        chord_model = load_chord_model(upstream).to(model.device)
        key = _cache_key(upstream, chord_model)

        hear = lru_cache(maxsize=1)(partial(hear_file, chord_model))  # one hearing of a song serves both caches
        self.harmonies = FeatureCache(cache_folder, lambda path: packed_harmony(hear(path)[0]), {"form": key})
        self.rhythm_features = FeatureCache(cache_folder, lambda path: hear(path)[1], {"rhythm": key})
        self.rhythm_model = find_rhythm_model(upstream.rhythm_model).to(model.device)

    def load(self, songs: Iterable[Song]) -> Iterator[FormTrack]:
        return load_form_tracks(songs, self.harmonies, self.rhythm_features, self.rhythm_model)

    def lacks(self, tracks: list[FormTrack], purpose: str) -> str:
        if not any(track.keys for track in tracks):
            return f"no {purpose} song has any keys"
        return "" if any(track.sections for track in tracks) else f"no {purpose} song has any sections"


def reader_for(model: Model, upstream: Upstream, cache_folder: Path, group: ProcessGroup) -> TrackReader:
    """Return the reader of the tracks that ``model`` trains on. A chord model has no use for ``upstream``."""
    if isinstance(model, Hybrid):
        return _ChordReader(model, cache_folder, group)
    if isinstance(model, RhythmModel):
        return _BeatReader(model, upstream, cache_folder, group)
    return _FormReader(model, upstream, cache_folder, group)
