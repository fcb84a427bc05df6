"""Training the networks for keys and sections."""

import json

import numpy as np
import pytest
import torch
from helpers import HOP, chroma_song, cli, timed

import chordnet
from chordnet.data.form_batches import NOT_KNOWN
from chordnet.data.form_tracks import with_mode
from chordnet.model.form import find_form_model
from chordnet.model.provenance import identify
from chordnet.model.sections import SectionNetwork
from chordnet.theory import chords
from chordnet.theory.keys import Key
from chordnet.theory.segments import Segment
from chordnet.training.form import form_loss

QUICK = ["experiment=form", "form.epochs=2", "form.average_epochs=0", "trainer.min_steps=20", "device=cpu"]
LONGER = ["form.epochs=1", "trainer.min_steps=80", "form.network.members=1"]
FRAMES = 21  # of a chord, which is about a bar
PARTS = {"A": ["C:maj", "F:maj", "G:maj", "C:maj"] * 2, "B": ["A:min", "D:min", "E:min", "G:maj"] * 2}


@pytest.fixture(scope="module")
def songs(tmp_path_factory):
    root = tmp_path_factory.mktemp("form")
    rng = np.random.default_rng(0)
    for number, letters in enumerate(["ABA", "ABAB", "BAB", "BABA"] * 2):
        labels = [chords.transpose(label, number) for letter in letters for label in PARTS[letter]]
        chroma_song(root / f"song{number}", labels, rng, frames=FRAMES, noise=0.3)

        rows = [f"{start} {end} {letter}\n" for start, end, letter, _ in timed(letters, 8 * FRAMES * HOP)]
        (root / f"song{number}.sections.txt").write_text("".join(rows))
        (root / f"song{number}.key.txt").write_text(str(Key(number)))
    return root


@pytest.mark.filterwarnings("ignore:.*no steady pulse")
def test_ones_own_form_model_trains_and_is_used(songs, tmp_path, capsys):
    run = chordnet.train(*QUICK, *LONGER, f"data.root={songs}", f"run_dir={tmp_path}")
    assert run.metrics["test"]["local_tonic"] == 1 and min(run.metrics["test"].values()) > 0.8
    assert find_form_model(tmp_path).learnt_from == identify(run.recognizer.model, "bundled")
    torch.testing.assert_close(run.recognizer._analyst.form.state_dict(), find_form_model(tmp_path).state_dict())

    assert cli("predict", songs / "song2.npz", "--format", "json", "--form-model", tmp_path) == 0
    assert json.loads(capsys.readouterr().out)["key"] == "D major"
    with pytest.warns(chordnet.ChordnetWarning, match="learnt from the chroma of the chord model 'bundled'"):
        chordnet.load("bundled-1", form=tmp_path)


@pytest.mark.filterwarnings("ignore:.*no steady pulse")
def test_a_run_on_another_chord_model_is_used_with_that_model_and_can_be_compared(songs, tmp_path, capsys):
    settings = [*QUICK, "form.epochs=1", "trainer.min_steps=1", f"data.root={songs}"]
    assert cli("train", *settings, "form.chord_model=bundled-1", f"run_dir={tmp_path / 'a'}") == 0
    assert f"--model bundled-1 --form-model {tmp_path / 'a'}" in capsys.readouterr().out

    run = chordnet.train(
        *settings, "form.chord_model=bundled-1", "seed=1", "form.learning_rate=0.01", f"run_dir={tmp_path / 'b'}"
    )
    assert identify(run.recognizer.model) == identify(chordnet.load("bundled-1").model)
    assert "pairwise_f" in str(chordnet.compare(tmp_path / "a", tmp_path / "b"))


@pytest.mark.filterwarnings("ignore:.*no steady pulse")
def test_the_section_network_of_release_0_2_still_trains(songs, tmp_path):
    settings = ["form.network.members=0", "form.epochs=2", "trainer.min_steps=4"]
    run = chordnet.train(*QUICK, *settings, f"data.root={songs}", f"run_dir={tmp_path}")
    assert isinstance(find_form_model(tmp_path).sections, SectionNetwork) and run.metrics["valid"]["pairwise_f"] > 0.5


@pytest.mark.filterwarnings("ignore:.*no steady pulse")
def test_a_key_network_that_is_taken_stays_as_it_is(songs, tmp_path):
    settings = ["form.keys_from=bundled-2", "form.average_epochs=1", "trainer.min_steps=4"]
    chordnet.train(*QUICK, *settings, f"data.root={songs}", f"run_dir={tmp_path}")

    taken = find_form_model("bundled-2").keys.state_dict()
    torch.testing.assert_close(find_form_model(tmp_path).keys.state_dict(), taken, rtol=0, atol=0)


def test_the_loss_leaves_out_what_is_not_known():
    """With logits of 0, a key costs log 24, and a boundary or a pair of bars or of sections log 2."""
    outputs = {"key": torch.zeros(2, 3, 24), "boundary": torch.zeros(2, 3, 4), "alike": torch.zeros(2, 3, 4, 4)}
    outputs["sections_alike"] = torch.zeros(2, 4, 4)
    sections = torch.tensor([[NOT_KNOWN] * 4, [0, 0, 1, NOT_KNOWN]])
    targets = {"key": torch.tensor([[0, 5, NOT_KNOWN], [NOT_KNOWN] * 3]), "section": sections, "letter": sections}

    outputs["key"][0, 2, 7] = outputs["boundary"][1, :, 3] = outputs["alike"][0, :, 1, 2] = 50
    outputs["sections_alike"][1, 0, 1] = -50  # these two bars are in one section
    assert float(form_loss(outputs, targets)) == pytest.approx(np.log(24) + 4 * np.log(2))


@pytest.mark.parametrize(
    ("key", "labels", "expected"),
    [
        ("A", ["A:min7", "A:maj", "C:maj", "C:maj", "A:min"], "A minor"),
        ("A", ["A:7", "D:min", "D:min"], "A major"),
        ("A major", ["A:min"], "A major"),
    ],
)
def test_a_bare_tonic_gets_the_mode_of_its_chord(key, labels, expected):
    assert with_mode(Segment(0, 100, key), timed(labels)).label == expected


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("rhythm.epochs=1", "a run trains one model"),
        ("form.chord_model=template", "does not predict root, bass and chroma"),
        ("data.unlabelled=[.]", "cannot learn from unlabelled songs"),
    ],
)
def test_wrong_settings_are_refused(songs, tmp_path, override, message):
    with pytest.raises(chordnet.UsageError, match=message):
        chordnet.train(*QUICK, override, f"data.root={songs}", f"run_dir={tmp_path}")


def test_songs_with_chords_alone_are_refused(corpus, tmp_path):
    with pytest.warns(chordnet.ChordnetWarning, match="neither keys nor sections"), pytest.raises(chordnet.InputError):
        chordnet.train(*QUICK, f"data.root={corpus}", f"run_dir={tmp_path}")
