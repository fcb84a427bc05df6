"""The check of a converter's labels against the notes or the chroma, and the converters on published files."""

import csv
import json
import shutil
import tarfile

import numpy as np
import pytest
from helpers import SHARED, cli, needs_shared

from chordnet.data.corpora.corpus import split_of
from chordnet.data.corpora.misfits import Sounding, find_misfits, misfit_of
from chordnet.io.labels import read_labels
from chordnet.theory import chords
from chordnet.theory.segments import Segment, labels_at, transposed

CHORDS = ["C:maj", "D:min", "E:min", "F:maj", "G:7", "A:min", "Bb:maj"]


def random_labels(rng):
    edges = np.cumsum([5, *rng.integers(1, 4, 40)]).astype(float).tolist()
    return [Segment(start, end, str(rng.choice(CHORDS))) for start, end in zip(edges, edges[1:], strict=False)]


def noisy_chroma(rng, labels):
    chroma = rng.uniform(0, 0.8, (round(10 * labels[-1].end), 12))
    for frame, label in enumerate(labels_at(labels, 0.05 + 0.1 * np.arange(len(chroma)))):
        if chord := chords.parse(label):
            chroma[frame, list(chord.pitch_classes)] += 1
    return Sounding(chroma, hop=0.1, start=0.05)


def moved(labels, seconds):
    return [segment._replace(start=segment.start + seconds, end=segment.end + seconds) for segment in labels]


@pytest.mark.parametrize("seed", range(3))
def test_each_kind_of_misfit_is_named(seed):
    rng = np.random.default_rng(seed)
    labels = random_labels(rng)
    sounding = noisy_chroma(rng, labels)

    assert misfit_of(labels, sounding) is None
    assert misfit_of(moved(labels, 0.2), sounding) is None
    assert misfit_of([Segment(0, 60, "N")], sounding) is None
    assert misfit_of(moved(labels, 0.5), sounding) == "its chords fit better 0.5 s earlier"
    assert misfit_of(moved(labels, -4), sounding) == "its chords fit better 4.0 s later"
    assert misfit_of(transposed(labels, -1), sounding) == "its chords fit better transposed by +1"
    assert misfit_of(labels, sounding._replace(chroma=sounding.chroma[:100])) == "its chords are hardly heard"

    scrambled = [transposed([segment], int(rng.integers(12)))[0] for segment in labels]
    assert misfit_of(scrambled, sounding) == "its chords are hardly heard"


def test_a_song_that_cannot_be_read_is_named(tmp_path):
    (tmp_path / "song.mid").write_text("no MIDI")
    (tmp_path / "song.lab").write_text("0 1 C")
    assert find_misfits(tmp_path)["song"].startswith("song.mid: not a readable MIDI file")


@needs_shared
def test_billboards_published_labels_fit_their_chroma():
    assert find_misfits(SHARED / "billboard/valid") == {}


def unpack(archive, folder, wanted):
    with tarfile.open(SHARED / archive) as tarred:
        for member in tarred:
            if wanted(member.name):
                tarred.extract(member, folder, filter="data")


@needs_shared
def test_pop909s_hard_songs_agree_with_the_prepared_labels(tmp_path):
    """043 has a space in its name, 063 is shifted by 24 beats, 173 by half a beat, and 420 has notes that overlap."""
    songs = ("043", "063", "173", "420")
    unpack("pop909-published.tar.xz", tmp_path / "own", lambda name: any(f"/{song}" in name for song in songs))
    unpack("pop909.tar.xz", tmp_path, lambda name: name.removeprefix("pop909/").removesuffix(".lab") in songs)
    assert cli("data", "pop909", tmp_path / "made", "--from", tmp_path / "own") == 0

    for song in songs:
        made = read_labels(tmp_path / "made" / split_of("pop909")[song] / f"{song}.lab")
        prepared = read_labels(tmp_path / f"pop909/{song}.lab")
        times = np.arange(0.005, prepared[-1].end, 0.01)
        assert np.mean(np.array(labels_at(made, times)) == np.array(labels_at(prepared, times))) > 0.995, song
    assert json.loads((tmp_path / "made/.corpus.json").read_text())["misfits"] == {}


@needs_shared
@pytest.mark.slow
def test_rwcs_published_chord_files_are_read_row_for_row(tmp_path):
    unpack("rwc-pop.tar.xz", tmp_path, lambda name: name.endswith(".csv"))
    published = shutil.copytree(tmp_path / "rwc-pop", tmp_path / "own/chords/RWC-P")
    tables = sorted(published.iterdir())
    for table in tables:
        (tmp_path / f"own/{table.stem}.wav").write_bytes(b"no audio is at hand")
    assert cli("data", "rwc", tmp_path / "made", "--from", tmp_path / "own") == 0

    assert len(tables) == 94
    for table in tables:
        made = read_labels(tmp_path / "made" / split_of("rwc")[table.stem] / f"{table.stem}.lab")
        rows = list(csv.DictReader(table.read_text().splitlines(), delimiter=";"))
        middles = np.array([(float(row["t_start"]) + float(row["t_end"])) / 2 for row in rows])
        assert [chords.parse(label) for label in labels_at(made, middles)] == [chords.parse(x["chord"]) for x in rows]
