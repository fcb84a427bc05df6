"""A table must not come from old work, nor from fewer songs than its set has."""

import shutil
from pathlib import Path

import pytest
from helpers import TINY, chroma_corpus

from chordnet.errors import InputError
from chordnet.io.songs import find_songs
from scripts.measure import form, systems
from scripts.shared import runs
from scripts.shared.reuse import content_key, require_same_inputs
from scripts.shared.scores import require_scored, score_folder
from scripts.shared.sets import linked


@pytest.fixture
def trainings(monkeypatch):
    """The commands that `trained` has run. Each only marks its run as finished."""
    commands = []

    def finish(*arguments):
        commands.append(arguments)
        folder = arguments[-1].removeprefix("run_dir=")
        Path(folder, "metrics.json").write_text("{}")

    monkeypatch.setattr(runs, "run_chordnet", finish)
    return commands


def test_a_real_run_is_trained_once(tmp_path):
    overrides = ("experiment=gaussian_hmm", "hmm.epochs=1", f"data.root={chroma_corpus(tmp_path / 'songs')}")
    model = runs.trained(tmp_path / "run", *overrides) / "model.safetensors"
    written = model.stat().st_mtime_ns

    runs.trained(tmp_path / "run", *overrides)
    assert model.stat().st_mtime_ns == written


@pytest.mark.parametrize("changed", [["seed=2"], ["seed=1", "joint.epochs=3"], []])
def test_a_finished_run_is_refused_when_its_overrides_change(tmp_path, corpus, trainings, changed):
    runs.trained(tmp_path / "run", *TINY, f"data.root={corpus}", "seed=1")

    with pytest.raises(SystemExit, match="have changed: the overrides"):
        runs.trained(tmp_path / "run", *TINY, f"data.root={corpus}", *changed)
    assert len(trainings) == 1


def test_a_finished_run_is_refused_when_a_label_changes(tmp_path, trainings):
    songs = chroma_corpus(tmp_path / "songs")
    runs.trained(tmp_path / "run", f"data.root={songs}")

    (songs / "song03.lab").write_text("0 9 D:min\n")
    with pytest.raises(SystemExit, match="have changed: the songs or labels"):
        runs.trained(tmp_path / "run", f"data.root={songs}")


def test_a_finished_run_is_refused_when_its_starting_model_changes(tmp_path, corpus, trainings):
    start = tmp_path / "start.safetensors"
    shutil.copy(runs.model_file("bundled"), start)
    runs.trained(tmp_path / "run", f"data.root={corpus}", f"init_from={start}")

    shutil.copy(runs.model_file("bundled-1"), start)
    with pytest.raises(SystemExit, match="have changed: the starting model"):
        runs.trained(tmp_path / "run", f"data.root={corpus}", f"init_from={start}")


def test_work_of_unknown_origin_is_refused(tmp_path):
    (tmp_path / "metrics.json").write_text("{}")
    with pytest.raises(SystemExit, match="no record"):
        require_same_inputs(tmp_path, {"seed": 1})


def test_a_folder_of_links_follows_its_files(tmp_path, corpus):
    first, second = sorted(corpus.glob("*.lab"))[:2]
    key_of_first = content_key(linked(tmp_path / "links", [first]))

    links = linked(tmp_path / "links", [second])
    assert [path.name for path in links.iterdir()] == [second.name]
    assert content_key(links) != key_of_first


@pytest.fixture
def with_a_broken_song(tmp_path):
    songs = chroma_corpus(tmp_path / "songs", songs=2)
    (songs / "song01.npz").write_bytes(b"not chroma")
    return songs


def test_a_failed_song_stops_the_scoring_of_chords(with_a_broken_song, bundled):
    with pytest.raises(SystemExit, match="song01"):
        score_folder(with_a_broken_song, bundled)


@pytest.mark.filterwarnings("ignore:.*no steady pulse")
def test_a_failed_song_stops_the_tables_of_form(with_a_broken_song, bundled):
    with pytest.raises(SystemExit, match="song01"):
        form.analysed(bundled, with_a_broken_song)


def test_a_failed_song_is_not_taken_for_a_system_that_needs_audio(with_a_broken_song):
    sets = {systems.BILLBOARD_TEST: find_songs(with_a_broken_song)}
    with pytest.raises(InputError, match="song01"):
        systems.measure_system("template", "template", sets)


def test_a_song_that_training_skipped_is_named():
    with pytest.raises(SystemExit, match="lack these songs:\ntest/b$"):
        require_scored(["test/a", "test/b"], {"test/a"})
