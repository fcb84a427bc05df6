"""What a training step and a batch of songs ask of a device. The counts are the same on every machine."""

import threading

import numpy as np
import pytest
import torch
from helpers import TINY, play, python
from operation_counts import Operations, Waits
from torch._dynamo.testing import CompileCounterWithBackend
from torch.nn import functional

import chordnet
from chordnet.inference import batching
from chordnet.model.time_convolution import convolve_in_time
from chordnet.training import step
from chordnet.training.loop import Trainer
from chordnet.training.messages import EpochTimer
from chordnet.training.run_folder import RunFolder
from chordnet.training.stages import JointTraining
from chordnet.training.throughput import random_job

CPU = torch.device("cpu")
SHORT = ["trainer.crop_seconds=1", "trainer.batch_size=2"]


def test_a_default_step_with_its_batch_takes_few_operations(monkeypatch):
    """On meta tensors the network takes the path that it takes on a GPU."""
    with random_job(torch.device("meta"), ["trainer.corpus_memory=100", "trainer.precision=fp32"]) as job:
        stage = JointTraining(job, job.settings.joint)
        optimiser = stage.optimiser()
        batches = job.load(job.corpus.train, job.plan(job.corpus.train, [0]), augmented=True)
        average = {}

        def take_step():
            step.gradient_step(stage, optimiser, [next(batches)], 4128, 0.5)
            step.update_average(average, job.model.state_dict(), 0.1)

        take_step()
        with Operations(monkeypatch) as operations:
            take_step()
        batches.close()

    del operations.counts["_local_scalar_dense"]  # AdamW's counts of steps, which stay on the host
    assert 200 < operations.counts.total() <= 800


@pytest.mark.parametrize(("precision", "most"), [("fp32", 2), ("fp16", 12)])
def test_ten_steps_seldom_wait_for_the_device(tmp_path, precision, most):
    overrides = [*SHORT, "frontend.channels=4", f"trainer.precision={precision}"]
    with random_job(CPU, overrides) as job:
        stage = JointTraining(job, job.settings.joint)
        trainer = Trainer(job, RunFolder(tmp_path))
        trainer.optimiser = stage.optimiser()
        plan = job.plan(job.corpus.train, [0])[:10]
        object.__setattr__(job, "plan", lambda *_: plan)
        trainer._save = lambda: None

        def counts_of_steps():
            states = [state for optimiser in trainer.optimiser.optimisers for state in optimiser.state.values()]
            return [state["step"] for state in states if "step" in state]

        with Waits(counts_of_steps) as waits, step.objective_of(stage, trainer.optimiser) as objective:
            trainer._take_steps(stage, objective, EpochTimer())
    assert 1 <= waits.count <= most


def test_the_default_loss_compiles_to_one_graph_for_every_length():
    with random_job(CPU, ["frontend.dilations=[1,2]", "trainer.precision=fp32"]) as job:
        stage = JointTraining(job, job.settings.joint)
        objective = step.Objective(stage, stage.optimiser())
        counter = CompileCounterWithBackend("eager")
        compiled = torch.compile(objective, backend=counter, fullgraph=True, dynamic=True)

        plan = [np.array([[0, 0, frames, 1], [1, 9, 5, 2], [2, 9, 7, 3]]) for frames in (20, 33, 47)]
        for batch in job.load(job.corpus.train, plan):
            torch.testing.assert_close(compiled(batch), objective(batch))
    assert counter.frame_count == 1


@pytest.mark.slow
def test_a_compiled_run_learns_what_a_plain_one_does(corpus, tmp_path):
    overrides = [*TINY, f"data.root={corpus}", "pretrain.epochs=0", "joint.epochs=1", "frontend.context=0"]
    losses = {}
    for compiles in (False, True):
        records = []
        chordnet.train(
            *overrides, f"trainer.compile={compiles}", f"run_dir={tmp_path}/{compiles}", listeners=[records.append]
        )
        losses[compiles] = records[-1]["train_loss"]
    assert losses[True] == pytest.approx(losses[False], rel=1e-2)


@pytest.mark.parametrize(("frames", "dilation"), [(9, 1), (9, 4), (3, 4)])
def test_the_gradients_of_the_convolution_in_time_are_torchs(frames, dilation):
    values, weight, bias = inputs = [
        torch.randn(shape, requires_grad=True) for shape in ((2, frames, 12, 5), (4, 15), 4)
    ]
    kernel = weight.view(4, 3, 1, 5).permute(0, 3, 1, 2)
    wanted = functional.conv2d(values.permute(0, 3, 1, 2), kernel, bias, padding=(dilation, 0), dilation=(dilation, 1))
    found = convolve_in_time(values, weight, bias, dilation, causal=False)

    gain = torch.randn_like(wanted)
    torch.testing.assert_close(torch.autograd.grad(found, inputs, gain), torch.autograd.grad(wanted, inputs, gain))


def test_each_further_song_of_a_batch_adds_few_operations(bundled, monkeypatch):
    song = np.tile(play(rate=11025), 8)
    monkeypatch.setattr(batching, "_FIRST_WINDOW_FRAMES", 10**6)
    monkeypatch.setattr(batching, "_one_ahead", iter)  # a dispatch mode sees only its own thread

    def count(songs):
        with Operations(monkeypatch) as operations:
            list(bundled.predict_many([song[100 * n :] for n in range(songs)], 11025, memory=1000, workers=1))
        return operations.counts.total()

    count(2)
    each = (count(4) - count(2)) / 2
    assert 0 < each <= 200


def test_the_host_holds_few_songs_and_reads_on_while_the_device_works():
    read = []
    reads_on = threading.Event()

    def read_song(number):
        read.append(number)
        if number == 2:
            reads_on.set()
        return number

    def run(songs):
        assert reads_on.wait(30)
        return songs

    sizes = {"size": lambda _: 2600, "nbytes": lambda _: 100 * 2**20}
    results = batching.in_batches(range(1000), read_song, run, **sizes, budget=10**9, workers=1)
    held = [len(read) - number for number in results]
    assert len(held) == 1000
    assert held[0] <= 3
    assert max(held) <= 12


@pytest.mark.slow
def test_recognition_goes_on_after_the_main_thread_has_returned(song):
    code = """
import sys, threading, torch, chordnet
torch.set_num_threads(2)
recognizer = chordnet.load("fmp_hmm")
def work():
    threading.main_thread().join()
    print(len(recognizer.predict(sys.argv[1])), len(list(recognizer.predict_many(sys.argv[1:] * 2, memory=100))))
threading.Thread(target=work).start()
"""
    assert python(code, song).split() == ["4", "2"]
