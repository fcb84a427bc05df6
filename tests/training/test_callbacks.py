import json
import math

import pytest
import torch
from helpers import ROOT, TINY, cli, torchrun

import chordnet
from chordnet import registry
from chordnet.training.optimiser import Optimiser
from chordnet.training.state import load_state


class Recorder(chordnet.Callback):
    """Keeps every call in its state, so that a resumed run must end with the list of an unbroken one."""

    def __init__(self):
        self.calls = []
        self.steps = []
        self.loss_sum = torch.zeros((), dtype=torch.float64)
        self.ends = []

    def on_stage_start(self, run):
        self.calls.append(f"start {run.stage}")

    def on_step(self, run, step):
        self.steps.append(step)
        self.calls.append(f"step {step.number}")
        self.loss_sum = self.loss_sum + step.loss

    def on_validation(self, run, record):
        self.calls.append(f"valid {run.stage} {run.epoch}")

    def on_stage_end(self, run, scores):
        self.calls.append(f"end {run.stage}")

    def on_run_end(self, run, metrics):
        self.ends.append((run.path / "model.safetensors").exists())

    def on_exception(self, run, error):
        self.ends.append(type(error))

    def state_dict(self):
        return {"calls": self.calls, "loss_sum": self.loss_sum}

    def load_state_dict(self, state):
        self.calls = state["calls"]
        self.loss_sum = state["loss_sum"]


class AtStep(chordnet.Callback):
    def __init__(self, number, action):
        self.number = number
        self.action = action

    def on_step(self, run, step):
        if step.number == self.number:
            self.action(run)


def interrupt(_run):
    raise KeyboardInterrupt


def history(folder):
    return [json.loads(line) for line in (folder / "metrics.jsonl").read_text().splitlines()]


def assert_same_model(first, second):
    weights = [chordnet.load(folder).model.state_dict() for folder in (first, second)]
    torch.testing.assert_close(*weights, atol=0, rtol=0)


@pytest.fixture
def train(corpus, tmp_path):
    def train(*callbacks, overrides=(), name="run"):
        arguments = [*TINY, f"data.root={corpus}", f"run_dir={tmp_path / name}", *overrides]
        return chordnet.train(*arguments, callbacks=list(callbacks))

    return train


def test_the_hooks_come_in_order_with_what_the_optimiser_saw(train, tiny_run, monkeypatch):
    seen = []
    step = Optimiser.step

    def watched(optimiser, done):
        squares = [weight.grad.square().sum() for weight in optimiser.parameters if weight.grad is not None]
        step(optimiser, done)
        seen.append((math.sqrt(sum(squares)), optimiser.optimisers[0].param_groups[0]["lr"]))

    monkeypatch.setattr(Optimiser, "step", watched)
    recorder = Recorder()
    run = train(recorder)

    assert [call for call in recorder.calls if not call.startswith("step")] == [
        *("start pretrain", "valid pretrain 1", "valid pretrain 2", "end pretrain"),
        *("start hmm", "valid hmm 1", "valid hmm 2", "end hmm"),
        *("start joint", "valid joint 0", "valid joint 1", "valid joint 2", "end joint"),
    ]
    assert recorder.ends == [True]
    assert [step.number for step in recorder.steps] == list(range(1, len(seen) + 1))
    assert [(step.gradient_norm, step.learning_rate) for step in recorder.steps] == [
        pytest.approx(pair, rel=1e-4) for pair in seen
    ]

    last_epoch = [step.loss for step in recorder.steps if (step.stage, step.epoch) == ("joint", 2)]
    assert sum(last_epoch) / len(last_epoch) == pytest.approx(history(run.path)[-1]["train_loss"])
    assert all(0 < step.throughput < math.inf for step in recorder.steps)
    assert_same_model(run.path, tiny_run)


def test_a_callback_that_uses_the_model_sees_what_was_validated_and_changes_nothing(train, corpus):
    class Scorer(chordnet.Callback):
        scores = []

        def on_step(self, run, step):
            assert not run.model.frontend.training
            chordnet.Recognizer(run.model)
            torch.rand(3)

        def on_validation(self, run, record):
            if run.stage == "joint":
                self.scores.append({name: weight.clone() for name, weight in run.model.state_dict().items()})

    overrides = ["frontend.dropout=0.3"]
    run = train(Scorer(), overrides=overrides)
    merits = [record["merit"] for record in history(run.path) if record["stage"] == "joint"]

    assert_same_model(run.path, train(overrides=overrides, name="plain").path)
    torch.testing.assert_close(Scorer.scores[merits.index(max(merits))], run.recognizer.model.state_dict())


def test_state_survives_a_resume_even_one_without_the_callback(train, tiny_run):
    unbroken = Recorder()
    train(unbroken, name="unbroken")

    first = Recorder()
    with pytest.raises(KeyboardInterrupt):
        train(first, AtStep(len(unbroken.steps) - 3, interrupt))
    assert first.ends == [KeyboardInterrupt]

    second = Recorder()
    run = train(second)
    assert second.calls == unbroken.calls
    assert second.loss_sum == unbroken.loss_sum
    assert 0 < len(second.steps) < len(unbroken.steps)
    assert_same_model(run.path, tiny_run)

    train(AtStep(0, interrupt), Recorder(), Recorder())
    train()
    assert load_state(run.path / "checkpoints/last.safetensors").callbacks["Recorder"]["calls"] == unbroken.calls


def test_stopping_leaves_a_usable_model_and_a_finished_run(train, capsys):
    recorder = Recorder()
    run = train(recorder, AtStep(3, lambda run: run.stop()), overrides=["trainer.min_steps=25"])

    assert len(recorder.steps) == 10
    assert [(record["stage"], record["epoch"]) for record in history(run.path)] == [
        ("pretrain", 1),
        ("hmm", 1),
        ("hmm", 2),
    ]
    assert run.metrics["valid"]["majmin"] > 0.3
    assert "pretrain ends early, since a callback asked" in capsys.readouterr().err
    assert train(overrides=["trainer.min_steps=25"]).metrics == run.metrics


def test_a_stage_that_is_ended_resumes_as_it_would_have_gone_on(train):
    class FailsOnce(chordnet.Callback):
        def on_validation(self, run, record):
            raise KeyboardInterrupt

    overrides = ["trainer.min_steps=25", "trainer.checkpoint_seconds=0", "joint.epochs=1"]
    ender = AtStep(3, lambda run: run.end_stage())
    unbroken = train(ender, overrides=overrides, name="unbroken")
    with pytest.raises(KeyboardInterrupt):
        train(ender, FailsOnce(), overrides=overrides)
    resumed = train(ender, overrides=overrides)

    assert [record["stage"] for record in history(unbroken.path)] == ["pretrain", "hmm", "hmm", "joint", "joint"]
    assert history(resumed.path) == history(unbroken.path)


def test_a_registered_callback_gets_its_settings_and_serves_each_fold(corpus, tmp_path, monkeypatch):
    registry.names("callback")
    monkeypatch.setitem(registry.PARTS, "callback", dict(registry.PARTS["callback"]))

    @chordnet.register("callback", "note")
    class Note(chordnet.Callback):
        def __init__(self, *, text="none"):
            self.text = text

        def on_run_end(self, run, metrics):
            (run.path / "note.txt").write_text(f"{self.text} {run.parent.name} {run.config['data']['fold']}")

    arguments = ["experiment=gaussian_hmm", f"data.root={corpus}", "data.folds=2", "trainer.report=false"]
    command = ["train", *arguments, f"run_dir={tmp_path / 'folds'}", "data.check=off", "trainer.callbacks=[note]"]
    assert cli(*command) == 0
    assert cli(*command, "callback.note.text=hello") == 0  # the settings of callbacks may change in a resume
    assert (tmp_path / "folds/fold1/note.txt").read_text() == "hello folds 1"


@pytest.mark.parametrize(
    ("overrides", "callbacks", "message"),
    [
        (["trainer.callbacks=[mlfow]"], [], "Did you mean 'mlflow'"),
        (["callback.mlflow.name=x"], [], r"add trainer.callbacks=\[mlflow\]"),
        (["trainer.callbacks=[mlflow]", "callback.mlflow.url=x"], [], "Did you mean 'uri'"),
        ([], ["mlflow"], "goes into an override"),
        ([], [Recorder], "an instance of chordnet.Callback"),
    ],
)
def test_mistakes_are_refused_before_any_work(train, tmp_path, overrides, callbacks, message):
    with pytest.raises(chordnet.UsageError, match=message):
        train(*callbacks, overrides=overrides)
    assert not (tmp_path / "run").exists()


def test_state_that_cannot_be_stored_is_named(train):
    class Careless(chordnet.Callback):
        def state_dict(self):
            return {"seen": {1, 2}}

    with pytest.raises(chordnet.UsageError, match="Careless.state_dict: 'seen' must be a tensor or"):
        train(Careless())


def test_any_reported_metric_can_be_monitored(train):
    run = train(overrides=["trainer.monitor=[seg,frame_f]"])
    valid = run.metrics["valid"]
    assert run.metrics["objective"] == pytest.approx((valid["seg"] + valid["frame_f"]) / 2)
    assert run.metrics["objective"] == pytest.approx(max(row["merit"] for row in history(run.path)[4:]))
    assert run.metrics["stages"]["joint"]["seg"] == valid["seg"]


TWO_RANKS = """
import os, sys, chordnet

class Stopper(chordnet.Callback):
    def on_step(self, run, step):
        with open(run.path / f"rank{os.environ['RANK']}.txt", "a") as file:
            print(step.gradient_norm, file=file)
        if step.stage == "joint":
            run.stop()

chordnet.train(*sys.argv[1:], callbacks=[Stopper()])
"""


@pytest.mark.slow
def test_only_rank_0_calls_the_hooks_and_it_can_stop_all_ranks(train, corpus, tmp_path):
    (tmp_path / "ranks.py").write_text(TWO_RANKS)
    done = torchrun(tmp_path / "ranks.py", *TINY, f"data.root={corpus}", f"run_dir={tmp_path / 'two'}", cwd=ROOT)
    assert done.returncode == 0, done.stderr

    alone = Recorder()
    train(alone)
    [written] = (tmp_path / "two").glob("rank*.txt")
    assert written.name == "rank0.txt"
    assert float(written.read_text().split()[0]) == pytest.approx(alone.steps[0].gradient_norm, rel=1e-3)
    assert [record["epoch"] for record in history(tmp_path / "two") if record["stage"] == "joint"] == [0, 1]
