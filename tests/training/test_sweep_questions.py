"""Conditional spaces, seeds, objectives, samplers and pruners, the report, and comparing runs."""

import json
import os
import shlex

import numpy as np
import optuna
import pytest
import yaml
from helpers import TINY, cli
from processes import COMMAND, Forked
from scipy import stats

import chordnet
from chordnet.training.search import strategies
from chordnet.training.search.gain import gain_overall

QUICK = ["experiment=gaussian_hmm", "hmm.epochs=1", "hmm.scales=[1.0]", "data.check=off", "data.valid_share=0.45"]
FLOOR = {"emissions.variance_floor": {"low": 0.001, "high": 1.0, "log": True}}


class CountRuns(chordnet.Callback):
    def __init__(self):
        self.folders = []

    def on_run_end(self, run, metrics):
        self.folders.append(run.path.relative_to(run.parent).as_posix())


def read(path):
    return yaml.safe_load(path.read_text())


@pytest.fixture(scope="module")
def seen():
    return CountRuns()


@pytest.fixture(scope="module")
def searched(corpus, tmp_path_factory, seen):
    """The defaults cannot tell chords apart, since their variance is far too large."""
    overrides = [*QUICK, f"data.root={corpus}", "emissions.variance_floor=500", "trainer.report=false"]
    folder = tmp_path_factory.mktemp("sweep")
    options = {"trials": 3, "seeds": 2, "confirm": 2, "objectives": "seg,size", "sampler": "random"}
    space = FLOOR | {"emissions.components": [1, 2]}
    return chordnet.sweep(*overrides, f"run_dir={folder}", space=space, callbacks=[seen], **options)


def test_trials_are_ranked_by_the_mean_of_their_seeds(searched, seen):
    for trial in searched.trials:
        assert [read(run / "config.yaml")["seed"] for run in trial.runs] == [0, 1]
        scores = [read(run / "metrics.json")["valid"]["seg"] for run in trial.runs]
        assert trial.values["seg"] == pytest.approx(np.mean(scores))
    assert searched.best.values["seg"] == max(trial.values["seg"] for trial in searched.trials)
    assert len(set(seen.folders)) == 3 * 2 + 2 + 2 * 2  # the trials, the defaults, and both from fresh seeds


def test_the_front_has_the_trials_that_no_other_beats_in_both(searched):
    points = {trial.number: (trial.values["seg"], -trial.values["size"]) for trial in searched.trials}

    def is_beaten(point):
        return any(other != point and min(np.subtract(other, point)) >= 0 for other in points.values())

    assert {trial.number for trial in searched.front} == {number for number in points if not is_beaten(points[number])}


def test_the_gain_has_an_interval_and_the_report_its_figures(searched):
    assert searched.gains.keys() == {"search", "fresh_seeds", "test"}
    gain = searched.gains["fresh_seeds"]
    assert 0 < gain.low <= gain.mean <= gain.high
    assert gain.allows_for == ("songs", "seeds")

    page = (searched.path / "report.html").read_text()
    assert page.count("<img") >= 3
    assert "emissions.variance_floor" in page


def test_the_interval_over_seeds_is_welchs():
    first = [0.80, 0.83, 0.84]
    second = [0.78, 0.785, 0.81]
    gain = gain_overall([{"seg": score} for score in first], [{"seg": score} for score in second], ["seg"])
    assert (gain.low, gain.high) == pytest.approx(stats.ttest_ind(first, second, equal_var=False).confidence_interval())


def test_best_txt_and_from_both_train_the_winner_again(searched, tmp_path, capsys):
    assert cli("train", *shlex.split((searched.path / "best.txt").read_text()), f"run_dir={tmp_path / 'a'}") == 0
    assert cli("train", "--from", searched.path, "trainer.report=false", f"run_dir={tmp_path / 'b'}") == 0
    for name in "ab":
        metrics = read(tmp_path / name / "metrics.json")
        assert metrics["valid"] == searched.metrics["valid"]
        assert metrics["test"]


def test_compare_shows_what_differs_and_a_paired_interval(searched, capsys):
    first, second = searched.trials[:2]
    capsys.readouterr()
    assert cli("compare", first.runs[0], second.runs[0], "--json") == 0
    printed = json.loads(capsys.readouterr().out)

    comparison = chordnet.compare(first.runs[0], second.runs[0])
    assert printed == json.loads(json.dumps(comparison.as_json()))
    assert "emissions.variance_floor" in comparison.entries[1].settings
    assert "seed" not in comparison.entries[1].settings

    [gap] = chordnet.evaluate(model=[second.runs[0], first.runs[0]], split="valid")["comparison"]["differences"]
    gain = comparison.entries[1].gain
    assert (gain.mean, gain.low, gain.high) == pytest.approx((gap["mean"], gap["low"], gap["high"]), abs=1e-3)


@pytest.mark.parametrize(
    "space",
    [
        {"frontend": ["conv", "gru"], "frontend.channels": [2, 3], "frontend.hidden": [2, 3]},
        {"frontend": {"conv": {"frontend.channels": [2, 3]}, "gru": {"frontend.hidden": [2, 3]}}},
    ],
)
@pytest.mark.filterwarnings("ignore:BruteForceSampler")
@pytest.mark.slow
def test_each_choice_gets_its_own_settings(corpus, tmp_path, space):
    short = ["pretrain.epochs=0", "joint.epochs=0", "hmm.epochs=1", "hmm.scales=[]"]
    sampler = optuna.samplers.BruteForceSampler(seed=0)
    result = chordnet.sweep(
        *TINY, *short, f"data.root={corpus}", f"run_dir={tmp_path}", space=space, trials=9, sampler=sampler
    )

    frontends = [read(trial.runs[0] / "config.yaml")["frontend"] for trial in result.trials]
    found = {(frontend["kind"], frontend.get("channels", frontend.get("hidden"))) for frontend in frontends}
    assert len(frontends) == 4
    assert found == {("conv", 2), ("conv", 3), ("gru", 2), ("gru", 3)}


@pytest.mark.parametrize("sampler", strategies.SAMPLERS)
def test_every_sampler_draws_within_the_space(sampler):
    study = optuna.create_study(
        sampler=strategies.make_sampler(sampler, 0), pruner=strategies.make_pruner("hyperband", 9, 0)
    )
    study.optimize(lambda trial: trial.suggest_float("x", 1, 2), 3)
    assert len({trial.value for trial in study.trials}) == 3
    assert isinstance(study.pruner, optuna.pruners.HyperbandPruner)


@pytest.mark.slow
def test_workers_on_several_machines_share_a_journal(corpus, tmp_path):
    (tmp_path / "space.yaml").write_text(yaml.safe_dump(FLOOR))
    arguments = ["sweep", *QUICK, f"data.root={corpus}", f"run_dir={tmp_path / 's'}", "--trials", 6]
    environment = os.environ | {"SLURM_JOB_ID": "7"}
    workers = [Forked(COMMAND, *arguments, "--space", tmp_path / "space.yaml", env=environment) for _ in range(3)]
    outputs = [worker.communicate()[0] for worker in workers]
    assert [worker.returncode for worker in workers] == [0, 0, 0], outputs

    assert (tmp_path / "s/study.journal").exists()
    trials = read(tmp_path / "s/results.json")["trials"]
    assert [trial["state"] for trial in trials] == ["complete"] * 6
    assert sum(output.count(" is complete") for output in outputs) == 6
