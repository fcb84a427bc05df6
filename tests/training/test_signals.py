"""Real signals to real processes. A front end that leaves a mark and then takes its time shows when to send them."""

import contextlib
import json
import os
import signal
import sys
import time

import pytest
from helpers import TINY, free_port
from processes import COMMAND, Forked

from chordnet.training.run_folder import load_state

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="these signals are POSIX's")

PLUG_IN = """
import multiprocessing, os, pathlib, time, torch, chordnet
if method := os.environ.get("START_METHOD"):
    multiprocessing.set_start_method(method, force=True)

@chordnet.register("frontend", "slow")
class Slow(chordnet.FrontEnd):
    def __init__(self, inputs, *, failing_rank=-1):
        super().__init__()
        self.inputs, self.layer, self.failing_rank = inputs, torch.nn.Linear(inputs, 12), failing_rank
    def forward(self, features, lengths=None):
        if self.training and os.environ.get("RANK") == str(self.failing_rank):
            raise KeyError("a fault on one rank")
        mark = pathlib.Path(os.environ["MARK"])
        if self.training == (os.environ["WHEN"] == "step") and not mark.exists():
            mark.with_suffix(f".{os.getpid()}").write_text(str(os.getpid()))
            mark.with_suffix(f".{os.getpid()}").rename(mark)
            time.sleep(1)
        return self.layer(features)
"""
SLOW = [*(x for x in TINY if not x.startswith("frontend.")), "frontend=slow"]
LOCAL_SLURM = ["hydra/launcher=slurm_local", "hydra.launcher.gpus_per_node=0"]


@pytest.fixture
def start(corpus, tmp_path):
    """Starts a command in a process group of its own, with the plug-in installed."""
    (tmp_path / "slow.py").write_text(PLUG_IN)
    (tmp_path / "slow-1.dist-info").mkdir()
    (tmp_path / "slow-1.dist-info/METADATA").write_text("Name: slow\nVersion: 1\n")
    (tmp_path / "slow-1.dist-info/entry_points.txt").write_text("[chordnet.parts]\nslow = slow\n")
    processes = []

    def start(*arguments, **variables):
        environment = os.environ | {"PYTHONPATH": str(tmp_path), "MARK": str(tmp_path / "mark"), "WHEN": "step"}
        command = ["train", *SLOW, f"data.root={corpus}", "run_dir=run", *arguments]
        processes.append(Forked(COMMAND, *command, cwd=tmp_path, env=environment | variables))
        return processes[-1]

    yield start
    for process in processes:
        with contextlib.suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)


def wait_for(condition, process):
    deadline = time.monotonic() + 120
    while not condition():
        assert process.poll() is None and time.monotonic() < deadline, process.communicate(timeout=1)[0]
        time.sleep(0.02)


def stop(process, tmp_path, number):
    wait_for((tmp_path / "mark").exists, process)
    os.killpg(process.pid, number)
    output = process.communicate(timeout=120)[0]
    assert process.returncode == 128 + number and "Traceback" not in output, output
    return output


def progress(folder):
    return load_state(folder / "checkpoints/last.safetensors").progress


@pytest.mark.parametrize(
    ("number", "method"), [(signal.SIGTERM, "fork"), pytest.param(signal.SIGINT, "spawn", marks=pytest.mark.slow)]
)
def test_a_signal_to_the_group_spares_the_loaders_workers_until_the_save(start, tmp_path, number, method):
    output = stop(start("trainer.workers=1", START_METHOD=method), tmp_path, number)
    assert "the state is saved" in output and progress(tmp_path / "run").step == 1


def test_a_signal_in_em_is_heeded_at_once(start, tmp_path):
    stop(start("pretrain.epochs=0", WHEN="em"), tmp_path, signal.SIGHUP)
    assert (progress(tmp_path / "run").stage, progress(tmp_path / "run").epoch) == ("hmm", 0)


@pytest.mark.slow
def test_ctrl_c_stops_a_whole_grid_and_says_how_to_resume(start, tmp_path):
    output = stop(start("-m", "seed=0,1"), tmp_path, signal.SIGINT)
    assert "with run_dir=run resumes" in output and progress(tmp_path / "run/0").step == 1
    assert not (tmp_path / "run/1/run.json").exists()


@pytest.mark.slow
def test_slurms_preemption_saves_and_requeues(start, tmp_path):
    process = start("-m", *LOCAL_SLURM)
    wait_for((tmp_path / "mark").exists, process)
    job = int((tmp_path / "mark").read_text())
    for number in (signal.SIGTERM, signal.SIGUSR2):
        os.kill(job, number)
    output = process.communicate(timeout=120)[0]
    logs = "".join(path.read_text() for path in (tmp_path / "run/.submitit").rglob("*_log.*"))
    assert process.returncode == 0 and (tmp_path / "run/0/metrics.json").exists(), output + logs
    assert "Bypassing signal SIGTERM" in logs and "resuming the run" in logs


@pytest.mark.slow
def test_the_tasks_of_a_slurm_job_are_one_run(start, tmp_path):
    process = start("-m", *LOCAL_SLURM, "hydra.launcher.tasks_per_node=2", WHEN="")
    output = process.communicate(timeout=120)[0]
    assert process.returncode == 0, output
    assert json.loads((tmp_path / "run/0/run.json").read_text())["devices"][0]["processes"] == 2


@pytest.mark.slow
def test_one_ranks_error_is_printed_and_ends_the_other(start):
    job = {"WORLD_SIZE": "2", "MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(free_port())}
    ranks = [start("frontend.failing_rank=1", RANK=str(n), LOCAL_RANK=str(n), **job) for n in range(2)]
    outputs = [rank.communicate(timeout=120)[0] for rank in ranks]
    assert all(rank.returncode for rank in ranks) and "a fault on one rank" in outputs[1]
