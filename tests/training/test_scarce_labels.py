"""Training from chord sheets and from unlabelled songs."""

import itertools
import json
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import TINY, chroma_song, cli, random_chords, torchrun
from hypothesis import given
from hypothesis import strategies as st

import chordnet
from chordnet.data.cache import Entry, FeatureCache
from chordnet.data.tracks import unlabelled_track
from chordnet.evaluation.sheet_fit import longest_common_subsequence, score_against_sheet
from chordnet.io.labels import read_labels
from chordnet.theory import chords
from chordnet.theory.segments import Segment, labels_at
from chordnet.theory.sheet import Sheet
from chordnet.theory.symbols import to_symbol
from chordnet.training import stages
from chordnet.training.scarce import teacher
from chordnet.training.scarce.alignment_sum import sum_over_alignments
from chordnet.training.scarce.mixing import with_timed_share
from chordnet.training.scarce.sheets import align_for_training

SONGS = 8


def sheet_text(labels, semitones=0):
    return " ".join(to_symbol(chords.transpose(label, semitones)) for label, _ in itertools.groupby(labels))


@pytest.fixture(scope="module")
def folders(tmp_path_factory):
    """The same songs with timed labels, with sheets in other keys, with both kinds, and with nothing."""
    root = tmp_path_factory.mktemp("scarce")
    rng = np.random.default_rng(0)
    for name in ("sheets", "mixed", "bare"):
        (root / name).mkdir()

    for number in range(SONGS):
        labels = random_chords(rng, 14)
        chroma_song(root / f"timed/s{number}", labels, rng, frames=8, noise=0.3)
        for name in ("sheets", "mixed"):
            shutil.copy(root / f"timed/s{number}.npz", root / name)
            (root / name / f"s{number}.sheet.txt").write_text(sheet_text(labels, number))
        chroma_song(root / f"bare/u{number}", random_chords(rng, 14), rng, frames=8, noise=0.3)
        (root / f"bare/u{number}.lab").unlink()

    for number in range(3):
        shutil.copy(root / f"timed/s{number}.lab", root / "mixed")
    (root / "mixed/s7.sheet.txt").write_text("C F# Bb E Ab D " * 5)
    return root


class StopInEpoch(chordnet.Callback):
    def __init__(self, stage, epoch):
        self.place = (stage, epoch)

    def on_step(self, run, step):
        if (step.stage, step.epoch) == self.place and step.number % 12 == 11:
            raise KeyboardInterrupt


def assert_same_model(first, second):
    torch.testing.assert_close(
        first.recognizer.model.state_dict(), second.recognizer.model.state_dict(), atol=0, rtol=0
    )


@pytest.mark.parametrize("method", ["realign", "sum"])
def test_sheets_alone_train_a_model_from_nothing(folders, tmp_path, capsys, method):
    overrides = [*TINY, f"data.root={folders / 'sheets'}", f"sheets.method={method}", "trainer.report=true"]
    assert cli("train", *overrides, f"run_dir={tmp_path}") == 0
    assert "sheet_fit" in capsys.readouterr().out
    assert json.loads((tmp_path / "metrics.json").read_text())["valid"].keys() == {"sheet_fit"}
    assert chordnet.evaluate(folders / "timed", model=chordnet.load(tmp_path))["overall"]["majmin"] > 0.85

    for name, song in json.loads((tmp_path / "sheets.json").read_text())["songs"].items():
        truth = read_labels(folders / f"timed/{name}.lab")
        times = np.arange(0.1, truth[-1].end, 0.1)
        found = labels_at([Segment(*row) for row in song["labels"]], times)
        pairs = zip(map(chords.parse, found), map(chords.parse, labels_at(truth, times)), strict=True)
        assert np.mean([one == other for one, other in pairs]) > 0.85
        assert (song["semitones"] + int(name[1:])) % 12 == 0


@pytest.mark.parametrize(
    ("override", "method"),
    [("seed=0", "sum"), ("joint.criterion=frame", "realign"), ("transitions=left_to_right", "realign")],
)
def test_the_sum_is_the_default_where_it_applies(folders, tmp_path, capsys, monkeypatch, override, method):
    calls = []
    monkeypatch.setattr(stages, "sum_over_alignments", lambda *given: calls.append(1) or sum_over_alignments(*given))
    short = ["joint.epochs=1", "trainer.min_steps=2"]
    chordnet.train(*TINY, *short, override, f"data.root={folders / 'sheets'}", f"run_dir={tmp_path}")

    assert f"with sheets.method={method}" in capsys.readouterr().err
    assert bool(calls) == (method == "sum")


@pytest.mark.slow
def test_a_compiled_run_learns_from_sheets_what_a_plain_one_does(folders, tmp_path):
    short = ["pretrain.epochs=0", "joint.epochs=1", "trainer.min_steps=4", "frontend.context=0"]
    losses = {}
    for compiles in (False, True):
        records = []
        own = [f"data.root={folders / 'mixed'}", f"trainer.compile={compiles}", f"run_dir={tmp_path}/{compiles}"]
        chordnet.train(*TINY, *short, *own, listeners=[records.append])
        losses[compiles] = records[-1]["train_loss"]

    assert losses[True] == pytest.approx(losses[False], rel=1e-3)


def test_a_mixed_folder_validates_on_timed_songs_names_a_wrong_sheet_and_resumes(folders, tmp_path):
    overrides = [*TINY, f"data.root={folders / 'mixed'}", "sheets.realign_every=1", "trainer.checkpoint_seconds=0"]
    with pytest.warns(chordnet.ChordnetWarning, match=r"left out for now: s7 \(its sheet fits it in no key"):
        straight = chordnet.train(*overrides, f"run_dir={tmp_path / 'straight'}")

    split = json.loads((straight.path / "split.json").read_text())
    assert {*split["valid"], *split["test"]} < {"s0", "s1", "s2"}
    assert straight.recognizer.model.about["songs_from_sheets"] == SONGS - 3

    with pytest.raises(KeyboardInterrupt):
        chordnet.train(*overrides, f"run_dir={tmp_path / 'stopped'}", callbacks=[StopInEpoch("joint", 2)])
    assert_same_model(chordnet.train(*overrides, f"run_dir={tmp_path / 'stopped'}"), straight)


def test_sheets_fine_tune_the_bundled_model(folders, tmp_path, capsys):
    short = [
        "joint.epochs=1",
        "trainer.min_steps=2",
        "trainer.crop_seconds=4",
        "joint.scales=[]",
        "trainer.report=false",
    ]
    run = chordnet.train(f"data.root={folders / 'sheets'}", "init_from=bundled", *short, f"run_dir={tmp_path}")
    assert capsys.readouterr().err.count("aligned 7 sheets with bundled") == 1
    assert run.metrics["valid"]["sheet_fit"] >= run.metrics["before"]["valid"]["sheet_fit"] > 0.8


@pytest.mark.parametrize(("written", "taught"), [("C Am G", "G:7"), ("C Am7 G", "G:maj")])
def test_a_sheet_of_triads_alone_does_not_unteach_sevenths(bundled, tmp_path, written, taught):
    chroma_song(tmp_path / "song", ["C:maj", "A:min", "G:7"], np.random.default_rng(0), frames=30, noise=0.1)
    sheet = Sheet.of_labels([chordnet.theory.symbols.to_harte(name) for name in written.split()])
    aligned = align_for_training(bundled.model, bundled.analyse(tmp_path / "song.npz").frames, sheet)
    assert aligned.labels[-1][2] == taught


@pytest.mark.parametrize("has_entry", [False, True])
def test_the_sum_over_alignments_against_enumeration(has_entry):
    model = chordnet.Hybrid(
        frontend="fixed", vocabulary=["C", "G"], transitions={"kind": "counted", "invariant": False}
    )
    model.transitions.logit.data.normal_()
    labels = torch.tensor([[0, 0, 1, 1, 0], [2, 1, 1, -1, -1]])
    batch = chordnet.Batch(torch.zeros(2, 5, 1), {"chord": labels}, torch.tensor([5, 3]))
    scores = torch.randn(2, 5, 3, requires_grad=True)
    log_entry = has_entry * torch.randn(2, 5, 1)

    wanted = 0
    matrix = model.transitions.matrix()
    for row, length in enumerate(batch.lengths.tolist()):
        paths = torch.tensor(list(itertools.product(range(3), repeat=length)))
        totals = scores[row, range(length), paths].sum(1) + matrix[paths[:, :-1], paths[:, 1:]].sum(1)
        totals = totals + (paths.diff() != 0).float() @ log_entry[row, 1:length, 0]
        order = labels[row, :length].unique_consecutive().tolist()
        in_order = torch.tensor([path.unique_consecutive().tolist() == order for path in paths])
        wanted = wanted + totals.logsumexp(0) - totals[in_order].logsumexp(0)

    found = sum_over_alignments(model, batch, scores, log_entry if has_entry else None)
    leaves = [scores, model.transitions.logit]
    torch.testing.assert_close(found, wanted)
    torch.testing.assert_close(torch.autograd.grad(found, leaves), torch.autograd.grad(wanted, leaves))


def test_a_passage_without_a_label_teaches_nothing():
    model = chordnet.Hybrid(frontend="fixed")
    batch = chordnet.Batch(torch.zeros(1, 6, 1), {"chord": torch.tensor([[0, 0, -1, -1, 5, 5]])})
    scores = torch.randn(1, 6, 25, requires_grad=True)
    [gradient] = torch.autograd.grad(sum_over_alignments(model, batch, scores), scores)
    assert gradient[0].any(1).tolist() == [True, True, False, False, True, True]


@given(st.text("abc", max_size=7), st.text("abc", max_size=7))
def test_the_longest_common_subsequence(first, second):
    def subsequences(text):
        return {chosen for size in range(len(text) + 1) for chosen in itertools.combinations(text, size)}

    assert longest_common_subsequence(first, second) == max(map(len, subsequences(first) & subsequences(second)))


def test_the_fit_of_a_sheet_ignores_its_key_and_sevenths_but_no_missed_chord():
    sheet = Sheet.of_labels(["C:maj7", "A:min", "F:maj", "G:7"])
    heard = [Segment(n, n + 1, label) for n, label in enumerate(["N", "D:maj", "B:min7", "G:maj", "A:maj"])]
    assert score_against_sheet(sheet, heard).scores == {"sheet_fit": 1}
    assert score_against_sheet(sheet, heard[:2]).scores == {"sheet_fit": 2 / 5}


@pytest.mark.parametrize(("timed_songs", "share"), [(0, 0), (1, 0.04), (10, 0.2), (50, 0.5), (100, 1)])
def test_a_few_timed_songs_among_sheets_are_heard_more_often(timed_songs, share):
    song = unlabelled_track("song", Path("song.npz"), Entry("", 600, 24, 0.1, 0.0, 60.0))
    with_sheet = replace(song, sheet=Sheet.of_labels(["C:maj"]))

    tracks = with_timed_share([song] * timed_songs + [with_sheet] * (100 - timed_songs), 0.2)
    assert sum(track.weight for track in tracks) == pytest.approx(100)
    assert sum(track.weight for track in tracks if not track.sheet) == pytest.approx(100 * share)


@pytest.fixture
def with_unlabelled(folders):
    data = [f"data.root={folders / 'timed'}", f"data.unlabelled=[{folders / 'bare'}]"]
    return [*TINY, *data, "self_training.epochs=2", "trainer.checkpoint_seconds=0"]


def test_self_training_caches_its_labels_and_resumes_without_them(with_unlabelled, tmp_path, monkeypatch, capsys):
    overrides = [*with_unlabelled, f"data.cache={tmp_path / 'cache'}"]
    straight = chordnet.train(*overrides, f"run_dir={tmp_path / 'straight'}")
    assert "model-labelled by the model so far" in capsys.readouterr().err
    assert straight.metrics["stages"]["self_training"]["majmin"] > 0.8
    assert straight.recognizer.model.about["model_labelled_songs"] == SONGS

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.delattr(teacher.Teacher, "_sure_chords")
        chordnet.train(*overrides, f"run_dir={tmp_path / 'stopped'}", callbacks=[StopInEpoch("self_training", 2)])

    shutil.rmtree(tmp_path / "cache/model-labelled")
    assert_same_model(chordnet.train(*overrides, f"run_dir={tmp_path / 'stopped'}"), straight)


def test_self_training_judges_an_epoch_at_the_scale_that_it_would_end_with(with_unlabelled, tmp_path):
    too_flat = ["joint.max_initial_scale=0.001", "joint.scales=[300]", "joint.hmm_learning_rate=1e-9"]
    records = []
    run = chordnet.train(*with_unlabelled, *too_flat, f"run_dir={tmp_path}", listeners=[records.append])

    last_scores = {record["stage"]: record["valid"].get("majmin") for record in records}
    assert last_scores["joint"] < 0.6 and last_scores["self_training"] > 0.8
    assert run.metrics["valid"]["majmin"] > 0.8


def test_a_teacher_keeps_clear_chords_and_not_noise(bundled, tmp_path):
    rng = np.random.default_rng(0)
    chroma_song(tmp_path / "clear", ["C:maj", "A:min", "F:maj"], rng, frames=80, noise=0.2)
    chroma_song(tmp_path / "noise", ["N"] * 9, rng, frames=30, noise=1.0)
    cache = FeatureCache(tmp_path, bundled.model.features, bundled.model.spec["features"])
    paths = [tmp_path / "clear.npz", tmp_path / "noise.npz"]
    clear, noise = [unlabelled_track(path.stem, path, cache.get(path)) for path in paths]

    labeller = teacher.Teacher(bundled.model, tmp_path, min_confidence=0.5, min_agreement=0.8)
    assert labeller.label(clear).labels == ("C:maj", "A:min", "F:maj")
    assert set(labeller.label(noise).labels) <= {"X", "N"}


def test_a_held_out_song_is_never_self_trained_on(folders, tmp_path):
    with pytest.raises(chordnet.InputError, match="not among the labelled"), pytest.warns(chordnet.ChordnetWarning):
        chordnet.train(
            *TINY, f"data.root={folders / 'timed'}", f"data.unlabelled=[{folders / 'sheets'}]", f"run_dir={tmp_path}"
        )


@pytest.mark.slow
def test_two_ranks_align_and_label_as_one_does(folders, with_unlabelled, tmp_path):
    overrides = [*with_unlabelled, f"data.root={folders / 'mixed'}", "trainer.optimizer=sgd", "self_training.epochs=1"]
    done = torchrun("-m", "chordnet", "train", *overrides, f"run_dir={tmp_path / 'two'}")
    assert done.returncode == 0, done.stderr

    one = chordnet.train(*overrides, f"run_dir={tmp_path / 'one'}").recognizer.model
    torch.testing.assert_close(
        chordnet.load(tmp_path / "two").model.state_dict(), one.state_dict(), atol=1e-2, rtol=1e-2
    )


def test_align_takes_a_folder(folders, tmp_path, capsys):
    assert cli("align", folders / "sheets", "--out", tmp_path) == 0
    assert chordnet.evaluate(folders / "timed", tmp_path)["overall"]["majmin"] > 0.85
    assert cli("align", folders / "sheets", "--out", tmp_path) == 1  # the files exist

    assert cli("align", folders / "mixed", "--out", tmp_path / "mixed") == 1
    assert "s7: " in capsys.readouterr().err
    assert sorted(path.stem for path in (tmp_path / "mixed").iterdir()) == ["s3", "s4", "s5", "s6"]
