import json
import sys

import numpy as np
import pytest
import torch
from helpers import TINY, cli, job_for, torchrun
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import chordnet
from chordnet.model.file import load_model
from chordnet.training import estimation, stages
from chordnet.training.step import gradient_step


class OneDevice(TorchDispatchMode):
    """Meta kernels let some CPU tensors through that CUDA would refuse."""

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        tensors = [x for x in tree_leaves((args, kwargs)) if isinstance(x, torch.Tensor) and x.ndim]
        assert len({x.device for x in tensors}) < 2, operation
        return operation(*args, **(kwargs or {}))


@pytest.mark.parametrize(
    "overrides",
    [
        "",
        "joint.criterion=ml emissions=three_gaussians transitions=ergodic frontend=mlp pretrain.targets=profile",
        "criterion=smbr frontend.extra=1",
        "transitions=key_chord vocabulary=majmin emissions=linear",
        "transitions=left_to_right vocabulary=majmin emissions=discrete",
    ],
)
def test_every_stage_steps_on_meta_tensors(corpus, overrides):
    """They have no values, so any wait for the device fails, as does any tensor left on the CPU."""
    small = ["frontend.channels=4"] * ("mlp" not in overrides) + ["trainer.precision=fp32", "trainer.crop_seconds=1"]
    job = job_for(f"data.root={corpus}", *small, *overrides.split())
    model = job.model.to("meta")
    batch = next(job.load(job.corpus.train, [np.array([[0, 0, 8, 1], [1, 0, 5, 2]])], augmented=True))
    with OneDevice():
        batch = batch._replace(features=model.features(torch.zeros(2, 7 * 1024, device="meta")))
        for stage in stages.stages_of(job):
            if optimiser := stage.optimiser():
                assert gradient_step(stage, optimiser, [batch], 13, 0.5).is_meta
            elif model.emissions.estimated:
                model.emissions.update(estimation.emission_statistics(model, batch), 1)
        model.transitions.update(torch.zeros(24, len(model.vocabulary), len(model.vocabulary), device="meta"))


@pytest.mark.skipif(not torch.cuda.is_available(), reason="there is no CUDA device")
@pytest.mark.parametrize("precision", ["fp32", "bf16", "fp16"])
def test_cuda(corpus, song, tmp_path, bundled, precision):
    overrides = [*TINY, f"data.root={corpus}", f"run_dir={tmp_path}", "device=cuda", f"trainer.precision={precision}"]
    assert cli("train", *overrides) == 0
    assert json.loads((tmp_path / "metrics.json").read_text())["test"]["majmin"] > 0.6
    assert [s.label for s in chordnet.load(device="cuda").predict(song)] == [s.label for s in bundled.predict(song)]


@pytest.mark.slow
def test_two_processes_match_one(corpus, tmp_path):
    overrides = [*TINY, f"data.root={corpus}", "trainer.optimizer=sgd", "trainer.batch_size=5", "data.valid_share=0.3"]
    done = torchrun("-m", "chordnet", "train", *overrides, f"run_dir={tmp_path / 'two'}")
    assert done.returncode == 0 and done.stdout.count("Run the model") == 1, done.stderr
    assert "unused param" not in done.stderr and "strides" not in done.stderr
    assert cli("train", *overrides, f"run_dir={tmp_path / 'one'}") == 0
    one, two = (load_model(tmp_path / name / "model.safetensors") for name in ("one", "two"))
    torch.testing.assert_close(two.state_dict(), one.state_dict(), atol=1e-3, rtol=1e-3)
    assert two.about["valid"] == pytest.approx(one.about["valid"], abs=1e-3)


TRAIN_AND_LIST_THREADS = """
import atexit, os, pathlib, sys

record = pathlib.Path(__file__).with_name("threads-" + os.environ["RANK"])

@atexit.register  # first, so that it runs last
def list_threads():
    names = [path.read_text() for path in pathlib.Path("/proc/self/task").glob("*/comm")]
    record.write_text("".join(names))

import chordnet

result = chordnet.train(*sys.argv[1:])
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="it reads the names of threads from /proc")
def test_no_thread_of_gloo_is_left_when_python_shuts_down(corpus, tmp_path):
    """Such a thread now and then aborts a process whose run has ended well."""
    (tmp_path / "rank.py").write_text(TRAIN_AND_LIST_THREADS)
    done = torchrun(tmp_path / "rank.py", *TINY, f"data.root={corpus}", f"run_dir={tmp_path / 'run'}")
    assert done.returncode == 0, done.stderr

    for rank in (0, 1):
        names = (tmp_path / f"threads-{rank}").read_text()
        assert names and "gloo" not in names
