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
from chordnet.training import distributed, optimiser, self_test, step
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


TASK_ZERO = {"SLURM_STEP_NUM_TASKS": "2", "SLURM_PROCID": "0", "SLURM_LOCALID": "0"}


@pytest.mark.parametrize(("has_terminal", "size"), [(True, 1), (False, 2)])
def test_a_command_typed_into_sruns_shell_is_alone_but_an_srun_from_there_is_not(monkeypatch, has_terminal, size):
    monkeypatch.setattr(ranks, "_has_terminal", lambda: has_terminal)
    with mock.patch.dict(os.environ, TASK_ZERO | {"SLURM_PTY_PORT": "4000"}, clear=True):
        assert ranks.job_rank().size == size


def test_separate_runs_keep_their_own_gpus():
    with mock.patch.dict(os.environ, TASK_ZERO | {"SLURM_PROCID": "1", "SLURM_LOCALID": "1", "WORLD_SIZE": "1"}, True):
        assert ranks.job_rank() == (1, 0, 1)


def test_a_long_wait_for_other_ranks_is_explained(monkeypatch, capsys):
    monkeypatch.setattr(distributed, "_PATIENCE_SECONDS", 0)
    with distributed._explaining_a_wait(2) as timer:
        timer.join()
    assert "WORLD_SIZE=1" in capsys.readouterr().err


def test_ranks_that_share_a_gpu_are_refused_before_nccl_sees_them(monkeypatch):
    monkeypatch.setattr(distributed, "_gpu_identity", lambda device: "gpu-a")
    group = mock.Mock(gather=lambda _: ["gpu-a", "gpu-b"])
    distributed._require_own_gpus(group, torch.device("cuda:0"))

    group = mock.Mock(gather=lambda _: ["gpu-a", "gpu-b", "gpu-a"])
    with pytest.raises(chordnet.UsageError, match="ranks 0 and 2 would share one GPU"):
        distributed._require_own_gpus(group, torch.device("cuda:0"))


def test_a_gloo_group_that_cannot_connect_names_the_remedy(monkeypatch):
    monkeypatch.setattr(distributed.dist, "new_group", mock.Mock(side_effect=RuntimeError("connectFullMesh failed")))
    with pytest.raises(chordnet.ChordnetError, match="GLOO_SOCKET_IFNAME"):
        distributed._host_group()


def test_a_gru_that_cudnn_runs_in_float16_gets_loss_scaling():
    recurrent = torch.nn.Sequential(torch.nn.GRU(2, 2))
    cuda = torch.device("cuda")
    assert optimiser._computes_in_float16(recurrent, torch.bfloat16, cuda)
    assert not optimiser._computes_in_float16(recurrent, torch.bfloat16, CPU)
    assert not optimiser._computes_in_float16(recurrent, None, cuda)
    assert not optimiser._computes_in_float16(torch.nn.Linear(2, 2), torch.bfloat16, cuda)


def test_windows_has_its_own_words_for_a_lack_of_memory():
    assert device.is_out_of_memory(RuntimeError("DefaultCPUAllocator: not enough memory: you tried to allocate"))


def test_local_jobs_and_sweep_workers_take_turns_at_the_gpus():
    with mock.patch.dict(os.environ, {"SUBMITIT_LOCAL_JOB_ID": "1", "CHORDNET_GRID_GPUS": "4,5,6"}):
        taken = [grid.take_own_gpus(number, 1) or os.environ["CUDA_VISIBLE_DEVICES"] for number in range(4)]
    assert taken == ["4", "5", "6", "4"]
    assert [workers.device_of_worker(name, 3, 2) for name in ("auto", "cuda:0", "cpu")] == ["cuda:1", "cuda:0", "cpu"]


def test_out_of_memory_costs_one_point_of_a_grid(corpus, tmp_path, monkeypatch, capsys):
    take_step = step.gradient_step

    def small_device(stage, own_optimiser, batches, *rest):
        if len(batches[0].features) > 4:
            raise torch.OutOfMemoryError("CUDA out of memory")
        return take_step(stage, own_optimiser, batches, *rest)

    monkeypatch.setattr(step, "gradient_step", small_device)
    overrides = [*TINY, "joint.epochs=0", f"data.root={corpus}", f"run_dir={tmp_path}", "trainer.batch_size=8,4"]
    assert cli("train", "-m", *overrides) == 1
    out, err = capsys.readouterr()
    assert "lower trainer.batch_size" in err and [row.split()[1] == "-" for row in out.splitlines()[1:]] == [
        False,
        True,
    ]


def test_the_self_test_passes_and_can_fail(capsys, monkeypatch):
    monkeypatch.setattr(self_test, "_SPEED_SECONDS", 0)
    assert cli("info", "--check", "--device", "cpu", "--json") == 0
    checks = json.loads(capsys.readouterr().out)["checks"]
    assert [check["passed"] for check in checks] == [True] * 5
    assert "steps a second" in checks[-1]["detail"]

    monkeypatch.setattr(self_test, "measure_throughput", lambda *_: (1.0, 0.0))
    likelihood, output = self_test.hmm.log_likelihood, self_test.bundled_output
    monkeypatch.setattr(self_test.hmm, "log_likelihood", lambda *a, **options: -likelihood(*a, **options))
    monkeypatch.setattr(self_test, "bundled_output", lambda device: output(device)[::-1])
    monkeypatch.setattr(self_test.Optimiser, "step", lambda *_: None)
    assert cli("info", "--check", "--device", "cpu") == 1 and capsys.readouterr().out.count("FAILED") == 4
