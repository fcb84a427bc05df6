import errno
import shutil
import signal
import sys
from pathlib import Path

import filelock
import pytest
import torch
from helpers import TINY, cli
from processes import Forked

from chordnet.model.file import load_model
from chordnet.training import criteria
from chordnet.training.run_folder import load_state

# Runs `chordnet`, and sends itself a real signal at the n-th call of a function.
STOPPED_RUN = """
import os, pathlib, sys
from chordnet.cli import main
from chordnet.training import criteria, estimation
number, name, calls = int(sys.argv[1]), sys.argv[2], [int(sys.argv[3])]
owner = {"write_bytes": pathlib.Path, "emission_statistics": estimation}.get(name, criteria)
original = getattr(owner, name)

def wrapper(*arguments):
    calls[0] -= name != "write_bytes" or b"resume state" in arguments[1]
    if calls[0] == 0:
        calls[0] = -1
        if name == "write_bytes":
            original(arguments[0], arguments[1][:1000])
        os.kill(os.getpid(), number)
    return original(*arguments)

setattr(owner, name, wrapper)
sys.exit(main(sys.argv[4:]))
"""


@pytest.fixture
def command(corpus, tmp_path):
    return ["train", *TINY, f"data.root={corpus}", f"run_dir={tmp_path / 'run'}", "trainer.checkpoint_seconds=0"]


def assert_ends_as_unbroken(command, folder, unbroken):
    assert cli(*command) == 0
    for read in (
        lambda run: load_model(run / "model.safetensors").state_dict(),
        lambda run: load_state(run / "checkpoints/last.safetensors").weights,
    ):
        torch.testing.assert_close(read(folder), read(unbroken), atol=0, rtol=0)
    assert (folder / "metrics.jsonl").read_text() == (unbroken / "metrics.jsonl").read_text()
    assert not list(folder.rglob("*.partial"))


@pytest.mark.skipif(sys.platform == "win32", reason="these signals are POSIX's")
@pytest.mark.slow
def test_signals_at_several_points(command, tmp_path, tiny_run):
    for number, function, call, stage in [
        (signal.SIGTERM, "chroma_loss", 3, "pretrain"),
        (signal.SIGKILL, "write_bytes", 3, "pretrain"),
        (signal.SIGTERM, "emission_statistics", 14, "hmm"),
        (signal.SIGKILL, "frame_loss", 12, "joint"),
        (signal.SIGTERM, "frame_loss", 5, "joint"),
    ]:
        process = Forked(STOPPED_RUN, int(number), function, call, *command)
        output, _ = process.communicate()
        assert process.returncode in (-number, 128 + number), output
        assert load_state(tmp_path / "run/checkpoints/last.safetensors").progress.stage == stage
    assert_ends_as_unbroken(command, tmp_path / "run", tiny_run)


def test_a_full_disk_leaves_the_last_good_state(command, tmp_path, tiny_run, monkeypatch, capsys):
    room, write = [20], Path.write_bytes

    def filling(path, data):
        room[0] -= 1
        write(path, data if room[0] > 0 else data[:10])
        if room[0] <= 0:
            raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(Path, "write_bytes", filling)
        assert cli(*command) == 1 and "No space left on device" in capsys.readouterr().err
    assert_ends_as_unbroken(command, tmp_path / "run", tiny_run)


def test_a_non_finite_loss_leaves_the_last_good_state(command, tmp_path, tiny_run, monkeypatch, capsys):
    loss = criteria.frame_loss
    with monkeypatch.context() as patch:
        patch.setattr(criteria, "frame_loss", lambda *arguments: loss(*arguments) * torch.nan)
        assert cli(*command) == 1 and "no longer finite" in capsys.readouterr().err
    assert_ends_as_unbroken(command, tmp_path / "run", tiny_run)


def test_a_used_folder_is_guarded(corpus, tmp_path, capsys):
    shutil.copytree(corpus, tmp_path / "songs")
    command = [
        "train",
        "experiment=gaussian_hmm",
        f"data.root={tmp_path / 'songs'}",
        f"run_dir={tmp_path / 'run'}",
        "trainer.report=false",
    ]
    assert cli(*command) == cli(*command) == 0
    model = (tmp_path / "run/model.safetensors").read_bytes()
    assert cli(*command, "seed=3") == 2 and "seed was 0 and is now 3" in capsys.readouterr().err
    with filelock.FileLock(tmp_path / "run/.lock"):
        assert cli(*command) == 2 and "another process" in capsys.readouterr().err
    (tmp_path / "songs/song03.npz").unlink()
    assert cli(*command) == 2 and "the data changed" in capsys.readouterr().err
    assert (tmp_path / "run/model.safetensors").read_bytes() == model
