"""The trackers, against the real libraries: MLflow on a local store, and Weights & Biases offline."""

import json

import pytest
from helpers import TINY

import chordnet
from chordnet.training.callbacks.tensorboard import TensorBoard

CURVES = ("loss", "learning_rate", "gradient_norm", "throughput")


class Steps(chordnet.Callback):
    """Keeps the joint stage's steps, and can interrupt the run when its second epoch is validated."""

    def __init__(self, interrupts=False):
        self.interrupts = interrupts
        self.steps = {}

    def on_step(self, run, step):
        if step.stage == "joint":
            if self.interrupts and step.epoch == 2:
                self.interrupts = False
                raise KeyboardInterrupt
            self.steps[step.number] = step


@pytest.fixture
def stopped_and_resumed(corpus, tmp_path):
    def train(*overrides):
        arguments = [*TINY, f"data.root={corpus}", f"run_dir={tmp_path / 'run'}", "pretrain.epochs=1", *overrides]
        seen = Steps(interrupts=True)
        with pytest.raises(KeyboardInterrupt):
            chordnet.train(*arguments, callbacks=[seen])
        return chordnet.train(*arguments, callbacks=[seen]), seen.steps

    return train


def test_tensorboard(stopped_and_resumed):
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    run, steps = stopped_and_resumed("trainer.callbacks=[tensorboard]")
    events = EventAccumulator(str(run.path / "tensorboard")).Reload()
    for name in CURVES:
        curve = {event.step: event.value for event in events.Scalars(f"joint/{name}")}
        assert curve == pytest.approx({number: getattr(step, name) for number, step in steps.items()})
    assert events.Scalars("test/majmin")[0].value == pytest.approx(run.metrics["test"]["majmin"])


@pytest.mark.slow
def test_mlflow(stopped_and_resumed, tmp_path, monkeypatch):
    from mlflow import MlflowClient

    monkeypatch.chdir(tmp_path)
    uri = f"sqlite:///{tmp_path}/mlflow.db"
    run, steps = stopped_and_resumed(
        "trainer.callbacks=[mlflow]", f"callback.mlflow.uri='{uri}'", "trainer.report=true"
    )

    client = MlflowClient(uri)
    [tracked] = client.search_runs([client.get_experiment_by_name("chordnet").experiment_id])
    assert tracked.info.status == "FINISHED"
    assert tracked.data.params["frontend.channels"] == "4"
    assert tracked.data.metrics["test/majmin"] == run.metrics["test"]["majmin"]

    run_id = tracked.info.run_id
    losses = {point.step: point.value for point in client.get_metric_history(run_id, "joint/loss")}
    assert losses == {number: step.loss for number, step in steps.items()}
    assert sorted(point.step for point in client.get_metric_history(run_id, "joint/valid_majmin")) == [0, 1, 2]
    assert {"model.safetensors", "report.html"} <= {file.path for file in client.list_artifacts(run_id)}


def wandb_records(file):
    """The records of an offline run. Each has a header of 7 bytes, and none crosses a block of 32 KB unsplit."""
    from wandb.proto.wandb_internal_pb2 import Record

    data = file.read_bytes()
    place = 7
    pieces = b""
    while place + 7 <= len(data):
        if -place % 2**15 in range(1, 7):
            place += -place % 2**15
            continue
        size = int.from_bytes(data[place + 4 : place + 6], "little")
        pieces += data[place + 7 : place + 7 + size]
        if data[place + 6] in (1, 4):  # a whole record, or the last piece of one
            yield Record.FromString(pieces)
            pieces = b""
        place += 7 + size


@pytest.mark.slow
def test_weights_and_biases(stopped_and_resumed, tmp_path, monkeypatch):
    import wandb

    for folder in ("CACHE", "CONFIG", "DATA"):
        monkeypatch.setenv(f"WANDB_{folder}_DIR", str(tmp_path / folder))
    run, steps = stopped_and_resumed("trainer.callbacks=[wandb]", "callback.wandb.offline=true")
    wandb.teardown()

    records = [record for file in sorted(run.path.glob("wandb/offline-*/*.wandb")) for record in wandb_records(file)]
    assert len({record.run.run_id for record in records if record.HasField("run")}) == 1

    rows = [record.history.item for record in records if record.HasField("history")]
    rows = [{item.key or item.nested_key[0]: json.loads(item.value_json) for item in row} for row in rows]
    losses = {row["step"]: row["joint/loss"] for row in rows if "joint/loss" in row}
    assert losses == {number: step.loss for number, step in steps.items()}

    [artifact] = [record.artifact for record in records if record.HasField("artifact")]
    assert "model.safetensors" in [entry.path for entry in artifact.manifest.contents]


def test_a_tracker_that_fails_does_not_end_the_training(corpus, tmp_path, monkeypatch):
    monkeypatch.setattr(TensorBoard, "send", lambda *_: 1 / 0)
    with pytest.warns(chordnet.ChordnetWarning, match="TensorBoard failed") as caught:
        run = chordnet.train(*TINY, f"data.root={corpus}", f"run_dir={tmp_path}", "trainer.callbacks=[tensorboard]")
    assert run.metrics["test"]["majmin"] > 0.5
    assert len(caught) == 2
