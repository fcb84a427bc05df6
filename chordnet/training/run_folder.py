"""A run's folder: its lock, its record of what was asked for, and its resume state."""

from __future__ import annotations

import dataclasses
import json
import platform
from collections.abc import Mapping
from dataclasses import dataclass, field
from importlib import metadata
from pathlib import Path
from typing import Any, NamedTuple

import filelock
import yaml
from torch import Tensor

from chordnet import __version__
from chordnet.errors import InputError, UsageError
from chordnet.io.files import WriteError, write_file, write_json
from chordnet.io.tensors import read_tensors, under_prefix, with_prefix, write_tensors
from chordnet.model.file import MODEL_NAME
from chordnet.model.named import FIRST_BUNDLED
from chordnet.training.config import FINE_TUNING, Config, flatten, with_setting

FORMAT_VERSION = 1  # of the JSON records
STATE_VERSION = 3  # version 1 has no average and no criterion, and version 2 no callbacks

# These say where and how fast a run goes, not what it learns, so they may change when it resumes.
_FREE_KEYS = {
    "run_dir",
    "device",
    "data.cache",
    "data.check",  # if it changes the songs or their labels, their fingerprint shows that
    "trainer.workers",
    "trainer.corpus_memory",
    "trainer.compile",
    "trainer.pin_memory",
    "trainer.accumulate",
    "trainer.checkpoint_seconds",
    "trainer.tensorboard",
    "trainer.callbacks",
    "trainer.test",
    "trainer.report",
}
# For a run that began before one of these keys existed, the value that goes on as it began.
_ADDED_KEYS = {("joint", "average_epochs"): 0.0, ("data", "match_features"): False}

_TENSOR_GROUPS = ("weights", "best", "optimiser", "average", "criterion")  # the fields of State that hold tensors
_RECORDED_PACKAGES = ("torch", "numpy", "numba", "hydra-core", "mir_eval")  # run.json has their versions
_MOST_LISTED = 8  # changed settings or songs in one message


@dataclass
class Progress:
    """How far a run has come. It is stored as JSON in the resume state.

    Attributes:
        stage: The name of the stage that is running, or an empty string between stages.
        epoch: The number of epochs that this stage has finished.
        step: The number of gradient steps taken in the current epoch.
        loss_sum: The sum of those steps' losses.
        best: The stage's highest merit so far, or None before its first validation.
        stale: The number of validations in a row that have gained no more than ``trainer.min_delta``.
        notes: What the stage itself wants to remember.
        history: The record of every validation in the run, as in metrics.jsonl.
        stages: The summary of each finished stage, by name.
        total_steps: The number of gradient steps in all the stages. States before version 3 did not count them.
        stage_is_ended: Whether a callback has asked to end the stage.
        run_is_stopped: Whether a callback has asked to take no more gradient steps in any stage.
    """

    stage: str = ""
    epoch: int = 0
    step: int = 0
    loss_sum: float = 0.0
    best: float | None = None
    stale: int = 0
    notes: dict[str, Any] = field(default_factory=dict)
    history: list[dict[str, Any]] = field(default_factory=list)
    stages: dict[str, dict[str, float]] = field(default_factory=dict)
    total_steps: int = 0
    stage_is_ended: bool = False
    run_is_stopped: bool = False

    def begin_stage(self, name: str) -> None:
        """Reset all that belongs to one stage."""
        self.stage = name
        self.epoch = 0
        self.step = 0
        self.loss_sum = 0.0
        self.best = None
        self.stale = 0
        self.notes = {}
        self.stage_is_ended = False


class State(NamedTuple):
    """All that a run resumes from. The best weights are in one file with the latest, so one rename commits both.

    Attributes:
        progress: How far the run has come.
        weights: The model's latest state dict.
        best: Its state dict at the current stage's best validation.
        optimiser: What ``Optimiser.state`` returns.
        average: The running average of the weights, if the stage keeps one.
        criterion: The criterion's state dict.
        callbacks: What each callback's ``state_dict`` returned, by the callback's name.
    """

    progress: Progress
    weights: dict[str, Tensor]
    best: dict[str, Tensor]
    optimiser: dict[str, Tensor]
    average: Mapping[str, Tensor] = {}
    criterion: Mapping[str, Tensor] = {}
    callbacks: Mapping[str, Mapping[str, Any]] = {}


def save_state(path: Path, state: State) -> None:
    """Write a resume state as one safetensors file."""
    tensors: dict[str, Tensor] = {}
    for name in _TENSOR_GROUPS:
        tensors |= with_prefix(name, getattr(state, name))

    callback_values = {}
    for name, values in state.callbacks.items():
        own_tensors = {key: value for key, value in values.items() if isinstance(value, Tensor)}
        tensors |= with_prefix(f"callbacks.{name}", own_tensors)
        callback_values[name] = {key: value for key, value in values.items() if key not in own_tensors}

    header = {"progress": dataclasses.asdict(state.progress), "callbacks": callback_values}
    write_tensors(path, "resume state", STATE_VERSION, header, tensors)


def load_state(path: Path) -> State:
    """Read what ``save_state`` wrote, in this release or an earlier one."""
    header, tensors = read_tensors(path, "resume state", STATE_VERSION)
    groups = {name: under_prefix(name, tensors) for name in _TENSOR_GROUPS}

    callbacks = {}
    for name, values in header.get("callbacks", {}).items():
        callbacks[name] = values | under_prefix(f"callbacks.{name}", tensors)
    return State(Progress(**header["progress"]), callbacks=callbacks, **groups)


def read_record(path: Path) -> dict[str, Any] | None:
    """Read a JSON record such as run.json and check its format version. Return None if there is no such file."""
    if not path.exists():
        return None
    try:
        record = json.loads(path.read_text())
        newer = record["format_version"] > FORMAT_VERSION
    except (ValueError, KeyError, TypeError) as error:
        raise InputError(f"{path}: damaged ({error})") from None
    if newer:
        raise InputError(f"{path}: written by a newer chordnet. Upgrade chordnet")
    return record


def is_free_key(key: str) -> bool:
    """Tell whether a dotted config key has no effect on what a run learns, so that it may change in a resume."""
    return key in _FREE_KEYS or key.startswith("callback.")


def differences(before: Config, now: Config) -> str:
    """Describe the first few settings that changed, or return an empty string if a run may go on with ``now``.

    A key that a later release added is no change, and nor is one that does not affect what is learned.
    """
    old = dict(flatten(as_begun(before, before)))
    new = dict(flatten(now))
    changed = [key for key in old if not is_free_key(key) and old[key] != new.get(key)]
    return "; ".join(f"{key} was {old[key]!r} and is now {new.get(key)!r}" for key in changed[:_MOST_LISTED])


def as_begun(config: Config, recorded: Config) -> Config:
    """Return ``config`` with the defaults that held when a run or sweep began with the config ``recorded``.

    What an earlier release began then goes on as it would have under that release.
    """
    is_first_release = "average_epochs" not in recorded["joint"]
    if is_first_release and config["init_from"]:
        config = _as_first_release_fine_tuned(config, recorded)

    for (section, key), value in _ADDED_KEYS.items():
        if key not in recorded[section] and key in config[section]:
            config = with_setting(config, section, key, value)
    return config


def _as_first_release_fine_tuned(config: Config, recorded: Config) -> Config:
    """Release 0.1 bundled another model, and did not have the defaults of ``FINE_TUNING``."""
    if config["init_from"] == "bundled":
        config = config | {"init_from": FIRST_BUNDLED}
    for (section, key), default in FINE_TUNING.items():
        if config[section][key] == default:
            config = with_setting(config, section, key, recorded[section][key])
    return config


class RunFolder:
    """The folder of one run. Between ``open`` and ``close``, no other process can train in it.

    Attributes:
        path: The folder itself.
        last: The file of the resume state.
        best: The model file of the current stage's best epoch.
        model: The file of the finished model.
        metrics: The finished run's metrics.json.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self.last = path / "checkpoints/last.safetensors"
        self.best = path / "checkpoints/best.safetensors"
        self.model = path / MODEL_NAME
        self.metrics = path / "metrics.json"
        self._lock = filelock.FileLock(path / ".lock")

    def open(self, config: Config) -> None:
        """Take the folder for this process and write the config to it, if it is new or holds this very run."""
        self._acquire()
        if (self.path / "ranking.txt").exists():
            raise UsageError(f"{self.path} holds a sweep or a grid; choose another run_dir")

        record = read_record(self.path / "run.json")
        if record is None:
            self._begin_record(config)
        elif changed := differences(record["config"], config):
            raise UsageError(f"{self.path} holds a run with another config: {changed}. Choose another run_dir")
        write_file(self.path / "config.yaml", yaml.safe_dump(config, sort_keys=False, allow_unicode=True))

        # A process that is killed in the middle of a write leaves one of these.
        for leftover in (*self.path.glob(".*.partial"), *self.last.parent.glob(".*.partial")):
            leftover.unlink()

    def _acquire(self) -> None:
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            self._lock.acquire(blocking=False)
        except filelock.Timeout:
            raise UsageError(
                f"another process is training in {self.path}; wait for it, or choose another run_dir"
            ) from None
        except OSError as error:
            raise WriteError(f"cannot write to {self.path}: {error.strerror}") from None

    def _begin_record(self, config: Config) -> None:
        """Write the run.json of a new run, unless the run would overwrite files that are not its own."""
        for name in (MODEL_NAME, "metrics.json", "config.yaml"):
            if (self.path / name).exists():
                raise UsageError(f"{self.path} already has a {name} that is not from this run; choose another run_dir")

        versions = {"chordnet": __version__, "python": platform.python_version()}
        versions |= {name: metadata.version(name) for name in _RECORDED_PACKAGES}
        record = {"format_version": FORMAT_VERSION, "seed": config["seed"], "versions": versions, "config": config}
        write_json(self.path / "run.json", record)

    def record_device(self, device: str, precision: str, processes: int) -> None:
        """Add to run.json's list of what the run has been trained on."""
        record = read_record(self.path / "run.json")
        assert record is not None

        entry = {"device": device, "precision": precision, "processes": processes}
        devices = record.setdefault("devices", [])
        if entry not in devices:
            devices.append(entry)
            write_json(self.path / "run.json", record)

    def record_split(self, split: dict[str, list[str]], fingerprint: str) -> None:
        """Write split.json. A run that has begun to train must find the same songs and labels again."""
        record = read_record(self.path / "split.json")
        if record and self.last.exists() and record["fingerprint"] != fingerprint:
            cause = _describe_change(record, split)
            raise UsageError(f"the data changed since the run in {self.path} began ({cause}). Choose another run_dir")
        write_json(self.path / "split.json", {"format_version": FORMAT_VERSION, "fingerprint": fingerprint, **split})

    def close(self) -> None:
        """Release the folder, if this process holds it."""
        self._lock.release()


def _describe_change(recorded: Mapping[str, Any], split: dict[str, list[str]]) -> str:
    """Say why the data's fingerprint is not the recorded one."""
    moved: set[str] = set()
    for part, names in split.items():
        moved |= set(names) ^ set(recorded[part])

    if not moved:
        return "audio or labels were edited"
    return f"added, removed or moved: {', '.join(sorted(moved)[:_MOST_LISTED])}"
