"""``chordnet check``, from two trees of files to a run on a published split."""

import json
import shutil

import numpy as np
import pytest
from helpers import cli, spoilt_corpus

import chordnet
from chordnet.io.labels import format_lab, read_labels
from chordnet.theory.segments import labels_at


@pytest.fixture(scope="module")
def trees(tmp_path_factory):
    """The spoilt songs under a listener's names, and their labels under a publisher's, beside files of keys."""
    root = tmp_path_factory.mktemp("trees")
    spoilt = spoilt_corpus(root / "spoilt")
    for folder in ("music", "published/chordlab", "published/keylab"):
        (root / folder).mkdir(parents=True)

    titles = ["Ash", "Birch", "Cédar Tree", "Elm", "Fir", "Hazel", "Larch", "Maple", "Oak", "Yew"]
    for number, title in enumerate(titles):
        [chroma] = spoilt.glob(f"*/s{number}.npz")
        published_name = title.lower().replace(" ", "_").replace("é", "e")
        shutil.copy(chroma, root / f"music/{number + 1:02d} {title}.npz")
        shutil.copy(chroma.with_suffix(".lab"), root / f"published/chordlab/{published_name}.lab")
        (root / f"published/keylab/{published_name}.lab").write_text("0 60 Key C\n")
    return root


@pytest.fixture(scope="module")
def checked(trees):
    return chordnet.check(trees / "music", trees / "published", out=trees / "mended", report=trees / "check.html")


def test_each_fault_gets_its_verdict_and_the_worst_come_first(checked):
    songs = checked["songs"]
    assert [song["verdict"] for song in songs.values()] == ["mismatch", "moved", "moved", *["ok"] * 7]
    assert next(iter(songs)) == "04 Elm"

    late = songs["02 Birch"]
    assert late["offset"] == pytest.approx(-1.5, abs=0.1)
    assert (late["speed"], late["semitones"]) == (1, 0)
    assert songs["03 Cédar Tree"]["semitones"] == -1


def test_mended_labels_are_those_from_before_the_fault(trees, checked):
    written = {path.stem for path in (trees / "mended").iterdir()}
    assert written == checked["songs"].keys() - {"04 Elm"}

    late = read_labels(trees / "published/chordlab/birch.lab")
    middles = np.array([(segment.start + segment.end) / 2 - 1.5 for segment in late])
    assert labels_at(read_labels(trees / "mended/02 Birch.lab"), middles) == [segment.label for segment in late]


def test_the_hours_add_up_to_the_songs_that_can_be_used(trees, checked):
    labelled = [segment for path in (trees / "mended").iterdir() for segment in read_labels(path)]
    minor = sum(segment.end - segment.start for segment in labelled if segment.label.endswith(":min"))
    assert checked["hours"].keys() == {"maj", "min"}
    assert checked["hours"]["min"] == pytest.approx(minor / 3600, rel=1e-3)


def test_the_report_draws_the_doubtful_songs(trees, checked):
    assert (trees / "check.html").read_text().count("<img") == 3


def test_the_command_prints_the_same_and_says_what_to_do_next(trees, checked, capfd):
    arguments = ["check", trees / "music", "--labels", trees / "published"]
    assert cli(*arguments, "--json") == 0
    assert json.loads(capfd.readouterr().out) == checked

    assert cli(*arguments, "--out", trees / "mended") == 0
    printed = capfd.readouterr().out
    assert "10 songs: 7 ok, 2 moved, 1 mismatch." in printed
    assert f"data.labels={trees / 'mended'}" in printed


def test_no_file_is_replaced_unasked(trees, tmp_path):
    songs = spoilt_corpus(tmp_path / "songs")
    before = (songs / "train/s1.lab").read_bytes()
    with pytest.raises(chordnet.UsageError, match="never changed"):
        chordnet.check(songs, out=songs, overwrite=True)
    assert (songs / "train/s1.lab").read_bytes() == before

    (tmp_path / "out/valid").mkdir(parents=True)
    (tmp_path / "out/valid/s6.lab").write_text("mine")
    with pytest.raises(chordnet.UsageError, match="--overwrite"):
        chordnet.check(songs, out=tmp_path / "out")
    assert not (tmp_path / "out/train").exists()


def test_leftovers_broken_files_and_duplicates_are_named(tmp_path, capfd):
    songs = spoilt_corpus(tmp_path)
    (songs / "train/s0.lab").rename(songs / "train/stray.lab")
    (songs / "train/s4.npz").write_bytes(b"not an archive")
    for suffix in (".npz", ".lab"):
        shutil.copy(songs / f"train/s5{suffix}", songs / f"test/again{suffix}")

    assert cli("check", songs, "--json") == 1
    result = json.loads(capfd.readouterr().out)
    assert result["songs"]["train/s0"]["verdict"] == "unpaired"
    assert result["songs"]["train/s4"]["verdict"] == "unreadable"
    assert result["unpaired_labels"] == [str(songs / "train/stray.lab")]

    [leak] = [pair for pair in result["duplicates"] if pair["first"] == "test/again"]
    assert (leak["second"], leak["across_splits"]) == ("train/s5", True)


def test_duplicates_across_published_folds(trees, tmp_path):
    music = shutil.copytree(trees / "music", tmp_path / "music")
    shutil.copy(music / "01 Ash.npz", music / "05 Fir.npz")
    (tmp_path / "folds.csv").write_text("name,fold\nash,1\nbirch,1\nelm,1\noak,2\nyew,2\nfir,2\n")

    result = chordnet.check(music, trees / "published", split=tmp_path / "folds.csv")
    assert [pair["splits"] for pair in result["duplicates"] if pair["first"] == "01 Ash"] == [["fold 1", "fold 2"]]


def train_on(trees, split, run_dir, *overrides):
    data = [f"data.root={trees / 'music'}", f"data.labels={trees / 'mended'}", f"data.split={split}"]
    with pytest.warns(chordnet.ChordnetWarning, match="04 Elm"):
        return chordnet.train(*data, "experiment=template", "trainer.report=false", f"run_dir={run_dir}", *overrides)


def test_a_run_on_a_published_split(trees, checked, tmp_path):
    lines = ["[train]", "ash", "birch", "cedar_tree", "fir", "hazel"]
    lines += ["[valid]", "larch", "maple", "[test]", "oak", "yew"]
    (tmp_path / "split.txt").write_text("\n".join(lines))
    run = train_on(trees, tmp_path / "split.txt", tmp_path / "run")

    split = json.loads((run.path / "split.json").read_text())
    assert (split["valid"], split["test"]) == (["07 Larch", "08 Maple"], ["09 Oak", "10 Yew"])
    assert json.loads((run.path / "check.json").read_text())["songs"] == {}


def test_published_folds_are_cross_validated_under_their_own_numbers(trees, checked, tmp_path):
    names = ["ash", "birch", "cedar_tree", "fir", "hazel", "larch", "maple", "oak", "yew"]
    rows = [f"{name},{1 + number % 3}\n" for number, name in enumerate(names)]
    (tmp_path / "folds.csv").write_text("id,fold\n" + "".join(rows))

    run = train_on(trees, tmp_path / "folds.csv", tmp_path / "all")
    assert run.metrics["fold_numbers"] == [1, 2, 3]
    assert json.loads((run.path / "fold3/split.json").read_text())["test"] == ["03 Cédar Tree", "07 Larch", "10 Yew"]

    alone = train_on(trees, tmp_path / "folds.csv", tmp_path / "one", "data.fold=3")
    assert alone.metrics["test"] == run.metrics["folds"][2]["test"]


def test_evaluate_warns_and_moves_no_reference(trees, tmp_path):
    late = read_labels(trees / "published/chordlab/birch.lab")
    on_time = [segment._replace(start=segment.start - 1.5, end=segment.end - 1.5) for segment in late]
    (tmp_path / "birch.lab").write_text(format_lab(on_time))

    with pytest.warns(chordnet.ChordnetWarning, match="may not fit"):
        result = chordnet.evaluate(trees / "published/chordlab/birch.lab", tmp_path / "birch.lab")
    assert result["overall"]["majmin"] < 0.5


def test_evaluate_takes_two_trees(trees, checked, capfd):
    arguments = ["--reference", trees / "music", "--labels", trees / "mended", "--model", "bundled", "--json"]
    assert cli("evaluate", *arguments) == 0
    result = json.loads(capfd.readouterr().out)
    assert len(result["tracks"]) == 9
    assert result["overall"]["majmin"] > 0.9
