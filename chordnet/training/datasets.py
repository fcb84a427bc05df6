"""From a run's data settings to its tracks."""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from chordnet.data import splits
from chordnet.data.beat_tracks import load_beat_tracks
from chordnet.data.cache import FeatureCache, default_folder
from chordnet.data.tracks import load_tracks
from chordnet.errors import InputError, warn
from chordnet.inference.form.harmony import read_rhythm_features
from chordnet.io.files import content_hash
from chordnet.io.midi import MIDI_SUFFIXES
from chordnet.io.songs import Song, find_songs, find_songs_with_beats
from chordnet.model.hybrid import Hybrid
from chordnet.model.named import BUNDLED, find_model
from chordnet.model.rhythm import RhythmModel
from chordnet.synth import tools
from chordnet.synth.generate import as_written, generate
from chordnet.synth.material import Material
from chordnet.theory.vocabulary import UNSCORED
from chordnet.training.distributed import ProcessGroup
from chordnet.training.settings import DataSettings

_SYNTHESISER_VERSION = 1
Loader = Callable[[Iterable[Song]], Iterator[Any]]


class Corpus(NamedTuple):
    """Of ``Track``s, or for the rhythm network of ``BeatTrack``s."""

    train: list[Any]
    valid: list[Any]
    test: list[Any]

    @property
    def split(self) -> splits.Split:
        return {part: [track.name for track in getattr(self, part)] for part in splits.PARTS}

    @property
    def fingerprint(self) -> str:
        digest = hashlib.sha256(repr(self.split).encode())
        for track in (*self.train, *self.valid):
            digest.update(f"{Path(track.features.path).name} ".encode() + track.annotation)
        return digest.hexdigest()


def _synthetic(folder: Path, clips: int, seconds: float) -> Path:
    root = folder / "synthetic" / f"v{_SYNTHESISER_VERSION}-{clips}x{seconds:g}s"
    styles = ("ensemble", "guitar", "solo", "none")
    made = generate(
        root, clips, material=Material(varied=False), styles=styles, soundfonts=(), seconds=seconds, sample_rate=11025
    )
    for _ in ProcessGroup().progress(made, "synthesising", clips):
        pass
    return root


def _audible(songs: Iterable[Song], folder: Path) -> Iterator[Song]:
    """MIDI files are played as they are written, once, into the cache."""
    for song in songs:
        if song.source.suffix.lower() not in MIDI_SUFFIXES:
            yield song
            continue
        soundfonts = tools.installed_soundfonts()[:1]
        player = soundfonts[0].stem if soundfonts else "built-in"
        try:
            out = folder / "rendered" / player / content_hash(song.source)[:32]
            [audio] = as_written(out, material=Material([(song.source, song.labels)]), soundfonts=soundfonts)
        except InputError as error:
            warn(f"skipping {song.name}: {error}")
        else:
            yield song._replace(source=audio)


def _readers(model: Hybrid | RhythmModel, folder: Path) -> tuple[Callable[[Path], list[Song]], Loader]:
    """How to find a folder's songs, and how to make tracks of them."""
    if isinstance(model, Hybrid):
        cache = FeatureCache(folder, model.features, model.spec["features"])
        return partial(find_songs, or_midi=True), lambda songs: load_tracks(_audible(songs, folder), cache)
    listener = find_model(None).to(model.device)
    cache = FeatureCache(folder, partial(read_rhythm_features, listener), {"rhythm": content_hash(BUNDLED)})
    return find_songs_with_beats, lambda songs: load_beat_tracks(songs, cache)


def _require_labels(corpus: Corpus, model: Hybrid | RhythmModel, root: Path) -> None:
    for name, tracks in (("training", corpus.train), ("validation", corpus.valid)):
        if isinstance(model, RhythmModel):
            if not any(len(track.beats.times) for track in tracks):
                raise InputError(f"{root}: no {name} song has any beats")
        elif all(model.vocabulary.index(label) == UNSCORED for track in tracks for label in track.labels):
            raise InputError(f"{root}: no {name} label is in the {model.vocabulary.name} vocabulary")


def read_corpus(data: DataSettings, model: Hybrid | RhythmModel, group: ProcessGroup) -> Corpus:
    folder = Path(data.cache) if data.cache else default_folder()
    find, load = _readers(model, folder)
    root = Path(data.root)
    if data.kind == "synthetic":
        root = group.on_rank_zero(lambda: _synthetic(folder, data.clips, data.seconds))

    def read(songs: list[Song]) -> dict[str, Any]:
        mine = group.progress(group.share(songs), "features")
        tracks = {track.name: track for track in group.gather(list(load(mine)))}
        return dict(sorted(tracks.items()))

    tracks = read(find(root))
    if not tracks:
        raise InputError(f"{root}: none of its songs could be read")
    artists = splits.artists(root, list(tracks)) if data.group == "artist" else {}
    shares = {"valid": data.valid_share, "test": data.test_share}
    split = splits.make_split(
        list(tracks), artists, seed=data.split_seed, folds=data.folds, fold=data.fold or 0, **shares
    )
    corpus = Corpus(*([tracks[name] for name in split[part]] for part in splits.PARTS))
    for number, extra in enumerate(data.extra):
        songs = find(Path(extra))
        parts = splits.given_split([song.name for song in songs]) or {"train": [song.name for song in songs]}
        for part, into in (("train", corpus.train), ("valid", corpus.valid)):
            names = set(parts.get(part, ()))
            chosen = [song._replace(name=f"extra{number}/{song.name}") for song in songs if song.name in names]
            weight = data.extra_weights[number] if data.extra_weights else 1.0
            into += [replace(track, weight=weight, extra=True) for track in read(chosen).values()]
    _require_labels(corpus, model, root)
    return corpus
