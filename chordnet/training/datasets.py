"""From a run's data settings to its tracks."""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from chordnet.data import splits
from chordnet.data.cache import FeatureCache
from chordnet.data.rendered import synthetic_folder
from chordnet.data.tracks import Track
from chordnet.errors import InputError
from chordnet.inference.analyst import Analyst
from chordnet.inference.inputs import MEL
from chordnet.inference.request import Request
from chordnet.io.files import content_hash
from chordnet.io.songs import Song, find_unlabelled, warn_left_out
from chordnet.io.split_files import read_split
from chordnet.model.hybrid import Hybrid
from chordnet.model.named import BUNDLED
from chordnet.synth.generate import generate
from chordnet.synth.material import Material
from chordnet.training.distributed import ProcessGroup
from chordnet.training.readers import Model, TrackReader, reader_for
from chordnet.training.settings import DataSettings, Upstream

_FEWEST_TIMED = 3  # songs, which give one to each set
Loader = Callable[[Iterable[Song]], Iterator[Any]]


class Corpus(NamedTuple):
    """A run's three sets of ``Track``s, ``BeatTrack``s or ``FormTrack``s."""

    train: list[Any]
    valid: list[Any]
    test: list[Any]

    @property
    def tracks(self) -> list[Any]:
        """Those of all three sets."""
        return [*self.train, *self.valid, *self.test]

    def without(self, names: Collection[str]) -> Corpus:
        """The corpus with the tracks of those ``names`` left out."""
        kept = {part: [track for track in getattr(self, part) if track.name not in names] for part in splits.PARTS}
        return Corpus(**kept)

    @property
    def split(self) -> splits.Split:
        """The names of the tracks in each set."""
        return {part: [track.name for track in getattr(self, part)] for part in splits.PARTS}

    @property
    def fingerprint(self) -> str:
        """A hash of the split, and of the content and labels of all that training sees."""
        digest = hashlib.sha256(repr(self.split).encode())
        for track in (*self.train, *self.valid):
            digest.update(f"{Path(track.features.path).name} ".encode() + track.annotation)
        return digest.hexdigest()


def _synthesise(cache_folder: Path, clips: int, seconds: float) -> Path:
    """Make the built-in clips that are not yet there, and return their folder."""
    root = synthetic_folder(cache_folder, clips, seconds)
    made = generate(
        root,
        clips,
        material=Material(varied=False),
        styles=("ensemble", "guitar", "solo", "none"),
        soundfonts=(),
        seconds=seconds,
        sample_rate=11025,
    )
    for _ in ProcessGroup().progress(made, "synthesising", clips):
        pass
    return root


def _main_corpus(root: Path, data: DataSettings, reader: TrackReader) -> Corpus:
    tracks = reader.read(reader.find(root, Path(data.labels) if data.labels else None))
    if not tracks:
        raise InputError(f"{root}: none of its songs could be read")

    names = list(tracks)
    sheets = [name for name in names if getattr(tracks[name], "sheet", None)]
    is_drawn = not data.split and not splits.sets_of_songs(names)
    if is_drawn and len(names) - len(sheets) >= _FEWEST_TIMED:
        # Timed labels say far more about a model, so those songs alone are drawn for validation and testing.
        split = _split(root, [name for name in names if name not in set(sheets)], data)
        split["train"] = sorted([*split["train"], *sheets])
    else:
        split = _split(root, names, data)
    return Corpus(**{part: [tracks[name] for name in split[part]] for part in splits.PARTS})


def _split(root: Path, names: list[str], data: DataSettings) -> splits.Split:
    return splits.split_songs(
        root,
        names,
        splits.artists(root, names) if data.group == "artist" else {},
        published=Path(data.split) if data.split else None,
        seed=data.split_seed,
        folds=data.folds,
        fold=data.fold,
        valid=data.valid_share,
        test=data.test_share,
    )


def _of_one_kind(tracks: list[Track], purpose: str) -> list[Track]:
    """Sheets and timed labels give scores that cannot be averaged, so a held-out set has only one of the two."""
    timed = [track for track in tracks if not track.sheet]
    if timed:
        warn_left_out([track.name for track in tracks if track.sheet], f"of {purpose}, having a sheet and no times")
    return timed or tracks


def _extra_corpus(number: int, data: DataSettings, reader: TrackReader) -> Corpus:
    """All of an extra folder trains, unless it has a split of its own. Its test songs are never used."""
    songs = reader.find(Path(data.extra[number]), most_must_pair=False)
    names = [song.name for song in songs]
    split = splits.given_split(names) or {"train": names}
    weight = data.extra_weights[number] if data.extra_weights else 1.0

    def read(part: str) -> list[Any]:
        wanted = set(split.get(part, ()))
        chosen = [song._replace(name=f"extra{number}/{song.name}") for song in songs if song.name in wanted]
        return [replace(track, weight=weight, extra=True) for track in reader.read(chosen).values()]

    return Corpus(train=read("train"), valid=read("valid"), test=[])


def _with_other_features(corpus: Corpus, model: Hybrid, cache_folder: Path, group: ProcessGroup) -> Corpus:
    """Cache what the held-out tracks need for beats and keys, so that they are recognised as ``predict`` would."""
    extractors = Analyst(model).other_extractors(Request())
    if not extractors:
        return corpus

    caches = {
        name: FeatureCache(cache_folder, extractor, {name: content_hash(BUNDLED)})
        for name, extractor in extractors.items()
    }

    entries = []
    for track in group.progress(group.share([*corpus.valid, *corpus.test]), "features for beats and keys"):
        names = [name for name in caches if not (name == MEL and track.is_chroma_file)]
        entries.append((track.name, {name: caches[name].get(track.source) for name in names}))
    by_track = dict(group.gather(entries))

    return corpus._replace(
        valid=[replace(track, other_features=by_track[track.name]) for track in corpus.valid],
        test=[replace(track, other_features=by_track[track.name]) for track in corpus.test],
    )


def _require_labels(corpus: Corpus, reader: TrackReader, root: Path) -> None:
    for purpose, tracks in (("training", corpus.train), ("validation", corpus.valid)):
        if problem := reader.lacks(tracks, purpose):
            raise InputError(f"{root}: {problem}")


def folds_to_train(data: DataSettings) -> list[int]:
    """The numbers of the folds that a run cross-validates over. For a run that trains one model there are none."""
    if data.fold is not None:
        return []
    if data.split is None:
        return list(range(data.folds))

    published = read_split(Path(data.split))
    return published.folds if published.needs_fold or data.folds else []


def read_corpus(data: DataSettings, model: Model, group: ProcessGroup, reader: TrackReader | None = None) -> Corpus:
    """Find, split and read a run's songs. Features that the cache lacks are computed, by all ranks together.

    Without a ``reader``, a rhythm or form model listens through the bundled models.
    """
    cache_folder = data.cache_folder
    reader = reader or reader_for(model, Upstream(), cache_folder, group)

    root = Path(data.root)
    if data.kind == "synthetic":
        root = group.on_rank_zero(lambda: _synthesise(cache_folder, data.clips, data.seconds))

    corpus = _main_corpus(root, data, reader)
    for number in range(len(data.extra)):
        extra = _extra_corpus(number, data, reader)
        corpus = Corpus(corpus.train + extra.train, corpus.valid + extra.valid, corpus.test)
    _require_labels(corpus, reader, root)

    if isinstance(model, Hybrid):
        corpus = Corpus(corpus.train, _of_one_kind(corpus.valid, "validation"), _of_one_kind(corpus.test, "the test"))
        corpus = _with_other_features(corpus, model, cache_folder, group)
    return corpus


def read_unlabelled(data: DataSettings, corpus: Corpus, reader: TrackReader) -> list[Any]:
    """Read the songs of ``data.unlabelled``. One that is also in ``corpus`` is left out, above all a held-out one."""
    sources = []
    for number, folder in enumerate(data.unlabelled):
        sources += [(f"unlabelled{number}/{name}", path) for name, path in find_unlabelled(Path(folder)).items()]

    if not sources:
        return []

    tracks = reader.read_unlabelled(sources)
    labelled = {track.features.content_hash for track in corpus.tracks}
    copies = {track.name for track in tracks if track.features.content_hash in labelled}
    reason = "of self-training, being among the labelled songs"
    reader.group.on_rank_zero(lambda: warn_left_out(sorted(copies), reason))
    if len(copies) == len(tracks):
        raise InputError("data.unlabelled has no song that can be read and is not among the labelled ones")
    return [track for track in tracks if track.name not in copies]
