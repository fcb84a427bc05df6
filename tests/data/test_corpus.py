from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import PROGRESSION, chroma_corpus, chroma_song
from hypothesis import given
from hypothesis import strategies as st

from chordnet.data.augment import Augmentation
from chordnet.data.batches import Crops, plan
from chordnet.data.cache import FeatureCache
from chordnet.data.splits import make_split
from chordnet.data.tracks import load_tracks
from chordnet.errors import ChordnetWarning
from chordnet.features.nnls import NNLSFeatures
from chordnet.inference.inputs import read_frames
from chordnet.io.songs import find_songs
from chordnet.theory.vocabulary import Vocabulary


@pytest.fixture
def cache(tmp_path):
    return FeatureCache(tmp_path / "cache", NNLSFeatures(), {"hop": 1024})


def test_the_cache_follows_content_and_settings(cache, song, tmp_path):
    entry = cache.get(song)
    torch.testing.assert_close(entry.frames().values, read_frames(cache.extractor, song).values)
    assert FeatureCache(tmp_path / "cache", None, {"hop": 1024}).get(song.rename(tmp_path / "b.wav")) == entry
    assert (
        FeatureCache(tmp_path / "cache", NNLSFeatures(hop=512), {"hop": 512}).get(tmp_path / "b.wav").count
        > entry.count
    )
    (tmp_path / "b.wav").write_bytes((tmp_path / "b.wav").read_bytes()[:-2] + b"\1\1")
    assert cache.get(tmp_path / "b.wav").path != entry.path


@pytest.mark.parametrize(
    "damage",
    [lambda x: x[:-9], lambda x: x[:999] + b"ab" + x[1001:], lambda x: b"", lambda x: x.replace(b"276", b"275", 1)],
)
def test_a_damaged_entry_is_rebuilt_by_parallel_readers(cache, song, damage):
    path = Path(cache.get(song).path)
    whole = path.read_bytes()
    path.write_bytes(damage(whole))
    with ThreadPoolExecutor(4) as pool:
        assert len(set(pool.map(cache.get, [song] * 4))) == 1
    assert path.read_bytes() == whole and list(path.parent.iterdir()) == [path]


def test_orphans_and_unreadable_songs_are_named(tmp_path, cache):
    root = chroma_corpus(tmp_path / "songs", 4)
    (root / "song00.lab").unlink()
    (root / "song01.npz").unlink()
    (root / "song02.npz").write_bytes(b"nonsense")
    with pytest.warns(ChordnetWarning) as caught:
        assert [track.name for track in load_tracks(find_songs(root), cache)] == ["song03"]
    assert [name in str(w.message) for name, w in zip(["song00.npz", "song01.lab", "song02"], caught, strict=True)] == [
        True
    ] * 3


def test_mcgill_layout(tmp_path):
    for name in (
        "0003/bothchroma.csv",
        "0003/full.lab",
        "0003/majmin.lab",
        "0003/tuning.csv",
        "0004/bothchroma.csv",
        "0004/full.lab",
    ):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).touch()
    assert [(s.name, s.labels.name) for s in find_songs(tmp_path)] == [("0003", "full.lab"), ("0004", "full.lab")]


@given(st.integers(14, 60), st.integers(0, 99), st.integers(2, 5))
def test_splits_and_folds_keep_artists_apart(songs, seed, folds):
    names = [f"s{number}" for number in range(songs)]
    artist = {name: str(number // 2) for number, name in enumerate(names)}
    splits = [
        make_split(names, artist, seed=seed, valid=0.2, test=0.2, folds=k, fold=f)
        for k, f in [(0, 0), *((folds, f) for f in range(folds))]
    ]
    for split in splits:
        assert sorted(sum(split.values(), [])) == sorted(names) and all(split.values())
        assert sum(len({artist[name] for name in part}) for part in split.values()) == len(set(artist.values()))
    assert sorted(name for split in splits[1:] for name in split["test"]) == sorted(names)


def test_folds_leave_a_given_test_set_alone():
    names = [f"{part}/{n}" for part in ("train", "valid", "test") for n in range(5)]
    assert not any(
        name.startswith("test")
        for part in make_split(names, {}, seed=0, valid=0.1, test=0.1, folds=3).values()
        for name in part
    )


@pytest.mark.parametrize("augmentation", [None, Augmentation(stretch=0.4, transpose=6)])
def test_labels_stay_with_their_frames(tmp_path, cache, augmentation):
    for count in (1, 4, 9):
        chroma_song(tmp_path / f"songs/{count}", (PROGRESSION * 3)[:count], np.random.default_rng(0), noise=0)
    tracks, vocabulary = list(load_tracks(find_songs(tmp_path / "songs"), cache)), Vocabulary("majmin")
    batches = plan(tracks, crop=30, batch_size=3, seed=[1] if augmentation else None, min_batches=8)
    frames = 0
    for batch in map(Crops(tracks, batches, vocabulary, 24, augmentation).__getitem__, range(len(batches))):
        treble = batch.features[batch.real][:, 12:] > 1
        assert (treble == torch.from_numpy(vocabulary.tones())[batch.labels[batch.real]]).all()
        assert (treble == batch.targets["chroma"][batch.real]).all() and (batch.labels[~batch.real] == -1).all()
        frames += len(treble)
    assert frames == 14 * 12 or augmentation and len(batches) >= 7
