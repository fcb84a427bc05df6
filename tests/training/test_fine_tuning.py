import json

import numpy as np
import pytest
import torch
from helpers import PROGRESSION, chroma_corpus, chroma_song, cli

import chordnet
from chordnet.model.file import save_model
from chordnet.training.config import compose_config

QUICK = ["joint.epochs=1", "trainer.report=false", "trainer.crop_seconds=5", "trainer.batch_size=2", "device=cpu"]


def tuned(root, folder, *overrides, start="bundled"):
    return chordnet.train(f"init_from={start}", f"data.root={root}", f"run_dir={folder}", *QUICK, *overrides)


@pytest.fixture
def misheard(tmp_path):
    """Songs whose labeller calls every minor chord major."""
    for number in range(4):
        chroma_song(tmp_path / f"songs/{number}", PROGRESSION * 2, np.random.default_rng(number))
        labels = tmp_path / f"songs/{number}.lab"
        labels.write_text(labels.read_text().replace("A:min", "A:maj"))
    return tmp_path / "songs"


def test_it_learns_what_the_starting_model_has_wrong(misheard, tmp_path, tiny_run):
    start = chordnet.load(tiny_run).model
    start.calibration["majmin"] = (0.3, -1.5)
    save_model(start, tmp_path / "start.safetensors")
    before = chordnet.evaluate(misheard, model=tiny_run)["overall"]["majmin"]
    run = tuned(
        misheard, tmp_path / "run", "joint.fine_tune_factor=5", "joint.epochs=3", start=tmp_path / "start.safetensors"
    )
    assert before < 0.8 and chordnet.evaluate(misheard, model=run.recognizer)["overall"]["majmin"] > 0.9
    assert run.metrics["before"]["valid"]["majmin"] < 0.8 < run.metrics["valid"]["majmin"]
    assert list(run.metrics["stages"]) == ["joint"]
    model = run.recognizer.model
    assert model.spec == start.spec and model.calibration != start.calibration
    # One validation song moves the calibration a twenty-first of the way to its own fit.
    assert model.calibration["majmin"] == pytest.approx(start.calibration["majmin"], abs=0.15)


def test_a_model_that_no_epoch_beats_is_kept_whole(tmp_path, bundled):
    songs = chroma_corpus(tmp_path / "songs", 2)
    with pytest.warns(chordnet.ChordnetWarning, match="no epoch beat bundled"):
        run = tuned(songs, tmp_path / "run", "joint.fine_tune_factor=1e-9", "trainer.min_steps=2")
    torch.testing.assert_close(run.recognizer.model.state_dict(), bundled.model.state_dict(), atol=0, rtol=0)
    assert run.recognizer.model.calibration == bundled.model.calibration


def test_epochs_are_judged_at_the_starting_models_scale(corpus, tmp_path, tiny_run):
    overrides = ("joint.fine_tune_factor=1e-9", "joint.max_initial_scale=1e-4", "decoder.method=viterbi")
    run = tuned(corpus, tmp_path / "run", *overrides, "trainer.min_steps=2", start=tiny_run)
    start, epoch = (json.loads(line)["merit"] for line in (run.path / "metrics.jsonl").read_text().splitlines())
    assert epoch == pytest.approx(start) and start > 0.8


def test_a_given_scale_is_used_and_info_prints_the_models_own(corpus, tmp_path, tiny_run, capsys):
    run = tuned(corpus, tmp_path / "run", "decoder.scale=5", start=tiny_run)
    assert run.recognizer.model.emission_scale == pytest.approx(5)
    assert cli("info", tiny_run, "--json") == 0
    learned = chordnet.load(tiny_run).model.log_scale.exp().item()
    assert json.loads(capsys.readouterr().out)["decoder"]["scale"] == pytest.approx(learned, abs=1e-4) != 1


def test_a_stopped_run_of_release_0_1_goes_on_from_the_model_that_was_bundled_then(tmp_path):
    def stop(record):
        if record["epoch"] == 1:
            raise KeyboardInterrupt

    songs, first = chroma_corpus(tmp_path / "songs", 3), chordnet.load("bundled-1").model
    settings = ("trainer.min_steps=2", "joint.average_epochs=0", "joint.fine_tune_factor=0.1")
    with pytest.raises(KeyboardInterrupt):
        arguments = (f"data.root={songs}", f"run_dir={tmp_path / 'run'}", *QUICK, *settings)
        chordnet.train("init_from=bundled-1", *arguments, listeners=[stop])
    record = json.loads((tmp_path / "run/run.json").read_text())
    record["config"]["init_from"] = "bundled"
    del record["config"]["joint"]["average_epochs"]
    (tmp_path / "run/run.json").write_text(json.dumps(record))
    resumed = tuned(songs, tmp_path / "run", "trainer.min_steps=2")
    assert resumed.recognizer.model.spec == first.spec != chordnet.load().model.spec


@pytest.mark.parametrize(
    ("overrides", "expected"),
    [
        ([], (8, 0.1, 16)),
        (["init_from=bundled"], (3, 0.02, 4)),
        (["init_from=bundled", "joint.epochs=8", "trainer.accumulate=8"], (8, 0.02, 16)),
        (["init_from=bundled", "experiment=hybrid"], (8, 0.1, 16)),
    ],
)
def test_fine_tuning_has_gentler_defaults_which_give_way_to_what_is_asked_for(overrides, expected):
    config = compose_config(overrides)
    assert (config["joint"]["epochs"], config["joint"]["fine_tune_factor"], config["trainer"]["batch_size"]) == expected
