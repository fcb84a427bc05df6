"""Finding a folder's songs and making tracks of them, for each kind of model."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from chordnet.data.beat_tracks import BeatTrack, load_beat_tracks, load_unlabelled_beat_tracks
from chordnet.data.cache import FeatureCache
from chordnet.data.form_tracks import FormTrack, load_form_tracks, read_harmony
from chordnet.data.rendered import audible
from chordnet.data.tracks import Track, load_tracks, load_unlabelled
from chordnet.errors import InputError, UsageError, warn
from chordnet.inference.form.harmony import gives_harmony, read_rhythm_features
from chordnet.io.songs import Song, find_songs, find_songs_with_beats
from chordnet.model.form import FormModel
from chordnet.model.hybrid import Hybrid
from chordnet.model.named import find_model
from chordnet.model.provenance import model_digest
from chordnet.model.rhythm import RhythmModel, find_rhythm_model
from chordnet.theory.vocabulary import UNSCORED
from chordnet.training.distributed import ProcessGroup

Model = Hybrid | RhythmModel | FormModel


class Upstream(NamedTuple):
    """The files, run folders or names of the models whose outputs a rhythm or form model reads."""

    chord_model: str = "bundled"
    rhythm_model: str = "bundled"

    def load_chord_model(self) -> Hybrid:
        """Load the chord model, and refuse one that does not give what the other networks read."""
        model = find_model(self.chord_model)
        if not gives_harmony(model):
            raise UsageError(f"{self.chord_model} does not predict root, bass and chroma from NNLS chroma")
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

    def load_unlabelled(self, sources: Iterable[tuple[str, Path]]) -> Iterator[Any]:
        """As ``load``, for pairs of a name and an audio or chroma file."""
        raise NotImplementedError

    def lacks(self, tracks: list[Any], purpose: str) -> str:
        """Say why the set of tracks for ``purpose`` cannot serve, or return an empty string if it can."""
        raise NotImplementedError

    def read(self, songs: list[Song]) -> dict[str, Any]:
        """The tracks by name, in order. The ranks share the work."""
        mine = self.group.progress(self.group.share(songs), "features")
        tracks = {track.name: track for track in self.group.gather(list(self.load(mine)))}
        return dict(sorted(tracks.items()))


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

    def load_unlabelled(self, sources: Iterable[tuple[str, Path]]) -> Iterator[Track]:
        return load_unlabelled(sources, self.cache)

    def lacks(self, tracks: list[Track], purpose: str) -> str:
        has_sheet = any(track.sheet for track in tracks)
        has_label = any(self.vocabulary.index(label) != UNSCORED for track in tracks for label in track.labels)
        return "" if has_sheet or has_label else f"no {purpose} label is in the {self.vocabulary.name} vocabulary"


def _rhythm_cache(chord_model: Hybrid, cache_folder: Path) -> FeatureCache:
    settings = {"rhythm": model_digest(chord_model).hex()}
    return FeatureCache(cache_folder, partial(read_rhythm_features, chord_model), settings)


class _BeatReader(TrackReader):
    def __init__(self, model: RhythmModel, upstream: Upstream, cache_folder: Path, group: ProcessGroup) -> None:
        super().__init__(group)
        self.cache = _rhythm_cache(upstream.load_chord_model().to(model.device), cache_folder)

    def find(self, root: Path, labels: Path | None = None, *, most_must_pair: bool = True) -> list[Song]:
        return find_songs_with_beats(root, labels=labels)

    def load(self, songs: Iterable[Song]) -> Iterator[BeatTrack]:
        return load_beat_tracks(songs, self.cache)

    def load_unlabelled(self, sources: Iterable[tuple[str, Path]]) -> Iterator[BeatTrack]:
        return load_unlabelled_beat_tracks(sources, self.cache)

    def lacks(self, tracks: list[BeatTrack], purpose: str) -> str:
        return "" if any(len(track.beats.times) for track in tracks) else f"no {purpose} song has any beats"


class _FormReader(TrackReader):
    def __init__(self, model: FormModel, upstream: Upstream, cache_folder: Path, group: ProcessGroup) -> None:
        super().__init__(group)
        chord_model = upstream.load_chord_model().to(model.device)
        settings = {"form": model_digest(chord_model).hex()}
        self.harmonies = FeatureCache(cache_folder, partial(read_harmony, chord_model), settings)
        self.rhythm_features = _rhythm_cache(chord_model, cache_folder)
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
