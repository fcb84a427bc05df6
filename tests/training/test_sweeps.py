import json
import signal
import subprocess
import sys

import hydra
import optuna
import pytest
from helpers import TINY, cli

import chordnet
from chordnet.training.search import sweep

KILLED_SWEEP = """
import os, signal, sys
from chordnet.cli import main
from chordnet.training import run
finish, calls = run._finish, []
def wrapper(*arguments):
    calls.append(0)
    return finish(*arguments) if len(calls) < 2 else os.kill(os.getpid(), signal.SIGKILL)
run._finish = wrapper
main(sys.argv[1:])
"""


@pytest.fixture
def base(corpus, tmp_path):
    return ["experiment=gaussian_hmm", f"data.root={corpus}", f"run_dir={tmp_path / 'a, b=c?'}", "trainer.report=false"]


def trials(folder):
    return optuna.load_study(study_name="chordnet", storage=f"sqlite:///{folder}/study.db".replace("?", "%3F")).trials


def test_a_grid_ends_in_a_ranking(base, tmp_path, capsys):
    assert cli("train", "-m", *base, "emissions.variance_floor=0.001,50", "hmm.scales=[1.0]") == 0
    rows = [line.split() for line in capsys.readouterr().out.splitlines()[1:]]
    assert [row[-1] for row in rows] == ["emissions.variance_floor=0.001", "emissions.variance_floor=50"]
    assert float(rows[0][1]) > float(rows[1][1])
    assert cli("train", "-m", *base, "emissions.variance_floor=0.001,-1") == 2


@pytest.mark.slow
def test_the_slurm_config_and_submitits_local_executor(corpus, tmp_path, capsys):
    base = ["experiment=gaussian_hmm", f"data.root={corpus}", f"run_dir={tmp_path}", "trainer.report=false"]
    with hydra.initialize_config_module("chordnet.configs", version_base="1.3"):
        slurm = hydra.compose("config", ["hydra/launcher=slurm"], return_hydra_config=True).hydra.launcher
    assert slurm._target_.endswith("SlurmLauncher") and slurm.gpus_per_node == 1
    assert cli("train", "-m", *base, "seed=0,1", "hydra/launcher=slurm_local", "hydra.launcher.gpus_per_node=0") == 0
    assert len(list(tmp_path.glob("*/model.safetensors"))) == 2 and (tmp_path / ".submitit").is_dir()


@pytest.mark.slow
def test_a_killed_sweep_resumes_with_two_workers(base, tmp_path, capsys):
    command, folder = ["sweep", *base, "--space", "gaussian_hmm", "--trials", "5"], tmp_path / "a, b=c?"
    assert (
        subprocess.run([sys.executable, "-c", KILLED_SWEEP, *command], capture_output=True).returncode
        == -signal.SIGKILL
    )
    assert [trial.state.name for trial in trials(folder)] == ["COMPLETE", "RUNNING"]
    assert cli(*command, "--workers", 2) == 0
    assert [trial.state.name for trial in trials(folder)] == ["COMPLETE"] * 5
    best = json.loads((folder / "metrics.json").read_text())
    assert (
        best["objective"] == max(trial.value for trial in trials(folder)) == best["valid"]["majmin"]
        and not best["test"]
    )
    assert chordnet.load(folder).model.about["valid"] == best["valid"]
    assert cli(*command, "seed=9") == 2 and "other settings" in capsys.readouterr().err


@pytest.mark.slow
def test_failed_and_pruned_trials_do_not_end_the_study(corpus, tmp_path, monkeypatch):
    (tmp_path / "space.yaml").write_text(
        "joint.learning_rate: {low: 1e-3, high: 0.1, log: true}\nfrontend.extra: [0, 1]\n"
    )
    train = sweep.train_in_folder

    def failing_first(config, *rest, **options):
        return 1 / 0 if config["run_dir"].endswith("0") else train(config, *rest, **options)

    monkeypatch.setattr(sweep, "train_in_folder", failing_first)
    monkeypatch.setattr(optuna.Trial, "should_prune", lambda trial: trial.number == 1)
    assert (
        cli(
            "sweep",
            *TINY,
            f"data.root={corpus}",
            f"run_dir={tmp_path}",
            "--space",
            tmp_path / "space.yaml",
            "--trials",
            2,
        )
        == 0
    )
    assert [trial.state.name for trial in trials(tmp_path)] == ["FAIL", "PRUNED", "COMPLETE"]

    # The report draws a pruned trial's curve from this file, up to the score at which it was pruned.
    records = map(json.loads, (tmp_path / "trials/1/metrics.jsonl").read_text().splitlines())
    curve = {record["epoch"]: record["merit"] for record in records if record["stage"] == "joint"}
    assert curve == trials(tmp_path)[1].intermediate_values != {}


@pytest.mark.slow
def test_a_bad_device_uses_up_no_trial(base, tmp_path, capsys):
    command = ["sweep", *base, "--space", "gaussian_hmm", "--trials", "2"]
    assert cli(*command, "device=cuda:99") == 2 and "cannot be used" in capsys.readouterr().err
    assert cli(*command) == 0 and [trial.state.name for trial in trials(tmp_path / "a, b=c?")] == ["COMPLETE"] * 2


def test_a_trial_that_ends_between_the_listing_and_the_lease_is_not_resumed(corpus, tmp_path, monkeypatch):
    search = sweep.Sweep(tmp_path, ["experiment=gaussian_hmm", "data=folder", f"data.root={corpus}"], {}, trials=1)
    search.begin()
    with search._claim() as trial:
        pass
    acquire = sweep.Lease.acquire

    def finishing_first(self):
        trial.study.tell(trial, 1.0)
        return acquire(self)

    monkeypatch.setattr(sweep.Lease, "acquire", finishing_first)
    with search._claim() as claimed:
        assert claimed is None
