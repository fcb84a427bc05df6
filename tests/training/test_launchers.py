"""What can be shown of GPUs and Slurm without them."""

import json
import os
import warnings
from unittest import mock

import pytest
import torch
from helpers import TINY, cli

import chordnet
from chordnet import device, ranks
from chordnet.training import distributed, self_test, step
from chordnet.training.search import grid, workers

CPU = torch.device("cpu")


def test_auto_passes_over_a_gpu_that_runs_no_kernel(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: False)
    monkeypatch.setattr(torch, "ones", mock.Mock(side_effect=RuntimeError("CUDA error: no kernel image is available")))
    with pytest.warns(chordnet.ChordnetWarning, match="cuda cannot be used .*no kernel image"):
        assert device.choose_device("auto") == CPU


def test_auto_tells_of_an_old_driver(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: bool(warnings.warn("The driver is too old", stacklevel=1)))
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: False)
    with pytest.warns(chordnet.ChordnetWarning, match="driver is too old"):
        assert device.choose_device() == CPU


def test_a_failed_rank_leaves_without_waiting_for_the_others(monkeypatch):
    monkeypatch.setenv("WORLD_SIZE", "2")
    monkeypatch.setattr(distributed, "dist", library := mock.Mock(**{"is_initialized.return_value": False}))
    monkeypatch.setattr(distributed, "atexit", at_exit := mock.Mock())
    with pytest.raises(KeyError), distributed.join(torch.device("meta")):
        raise KeyError
    distributed._connect.cache_clear()
    assert library.init_process_group.called and not library.destroy_process_group.called
    assert at_exit.unregister.call_args == at_exit.register.call_args


def test_the_back_end_suits_the_device(monkeypatch):
    for has_nccl, expected in ((True, "nccl"), (False, "gloo")):
        monkeypatch.setattr(torch.distributed, "is_nccl_available", mock.Mock(return_value=has_nccl))
        assert (distributed.backend_for(torch.device("cuda")), distributed.backend_for(CPU)) == (expected, "gloo")
    with pytest.raises(chordnet.UsageError, match="cannot train on mps"):
        distributed.backend_for(torch.device("mps"))


def test_the_tasks_of_srun_find_each_other():
    slurm = {"SLURM_NTASKS": "4", "SLURM_PROCID": "3", "SLURM_LOCALID": "1", "SLURM_JOB_ID": "77"}
    with mock.patch.dict(os.environ, slurm, clear=True):
        assert ranks.job_rank().size == 1  # a batch script's own process is no task
        os.environ.update(SLURM_STEP_NUM_TASKS="4", SLURM_STEP_NODELIST="gpu[03-05,09],cpu1")
        assert ranks.job_rank() == (4, 3, 1) and ranks.rendezvous().startswith("tcp://gpu03:2")


def test_local_jobs_and_sweep_workers_take_turns_at_the_gpus():
    with mock.patch.dict(os.environ, {"SUBMITIT_LOCAL_JOB_ID": "1", "CHORDNET_GRID_GPUS": "4,5,6"}):
        taken = [grid.take_own_gpus(number, 1) or os.environ["CUDA_VISIBLE_DEVICES"] for number in range(4)]
    assert taken == ["4", "5", "6", "4"]
    assert [workers.device_of_worker(name, 3, 2) for name in ("auto", "cuda:0", "cpu")] == ["cuda:1", "cuda:0", "cpu"]


def test_out_of_memory_costs_one_point_of_a_grid(corpus, tmp_path, monkeypatch, capsys):
    take_step = step.gradient_step

    def small_device(stage, optimiser, batches, *rest):
        if len(batches[0].features) > 4:
            raise torch.OutOfMemoryError("CUDA out of memory")
        return take_step(stage, optimiser, batches, *rest)

    monkeypatch.setattr(step, "gradient_step", small_device)
    overrides = [*TINY, "joint.epochs=0", f"data.root={corpus}", f"run_dir={tmp_path}", "trainer.batch_size=8,4"]
    assert cli("train", "-m", *overrides) == 1
    out, err = capsys.readouterr()
    assert "lower trainer.batch_size" in err and [row.split()[1] == "-" for row in out.splitlines()[1:]] == [
        False,
        True,
    ]


def test_the_self_test_passes_and_can_fail(capsys, monkeypatch):
    assert cli("info", "--check", "--device", "cpu", "--json") == 0
    assert [check["passed"] for check in json.loads(capsys.readouterr().out)["checks"]] == [True] * 4
    likelihood, output = self_test.hmm.log_likelihood, self_test.bundled_output
    monkeypatch.setattr(self_test.hmm, "log_likelihood", lambda *a, **options: -likelihood(*a, **options))
    monkeypatch.setattr(self_test, "bundled_output", lambda device: output(device)[::-1])
    monkeypatch.setattr(self_test.Optimiser, "step", lambda *_: None)
    assert cli("info", "--check", "--device", "cpu") == 1 and capsys.readouterr().out.count("FAILED") == 4
