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
from chordnet.training.config import FINE_TUNING, Config, flatten

FORMAT_VERSION = 1  # of the JSON records
STATE_VERSION = 2  # version 1 has no average and no criterion
# These say where and how fast a run goes, not what it learns, so they may change when it resumes.
_FREE_KEYS = {"run_dir", "device", "data.cache"} | {
    f"trainer.{key}"
    for key in ("workers", "pin_memory", "accumulate", "checkpoint_seconds", "tensorboard", "test", "report")
}
# For a run that began before one of these keys existed, the value that goes on as it began.
_ADDED_KEYS = {("joint", "average_epochs"): 0.0, ("data", "match_features"): False}
_TENSOR_GROUPS = ("weights", "best", "optimiser", "average", "criterion")


@dataclass
class Progress:
    """``step`` counts the batches done in ``epoch`` of ``stage``; ``stages`` holds those that are finished."""

    stage: str = ""
    epoch: int = 0
    step: int = 0
    loss_sum: float = 0.0
    best: float | None = None
    stale: int = 0
    notes: dict[str, Any] = field(default_factory=dict)
    history: list[dict[str, Any]] = field(default_factory=list)
    stages: dict[str, dict[str, float]] = field(default_factory=dict)


class State(NamedTuple):
    """The best weights travel with the last ones, so that one rename commits both."""

    progress: Progress
    weights: dict[str, Tensor]
    best: dict[str, Tensor]
    optimiser: dict[str, Tensor]
    average: Mapping[str, Tensor] = {}
    criterion: Mapping[str, Tensor] = {}


def save_state(path: Path, state: State) -> None:
    tensors: dict[str, Tensor] = {}
    for name in _TENSOR_GROUPS:
        tensors |= with_prefix(name, getattr(state, name))
    write_tensors(path, "resume state", STATE_VERSION, {"progress": dataclasses.asdict(state.progress)}, tensors)


def load_state(path: Path) -> State:
    header, tensors = read_tensors(path, "resume state", STATE_VERSION)
    return State(Progress(**header["progress"]), *(under_prefix(n, tensors) for n in _TENSOR_GROUPS))


def read_record(path: Path) -> dict[str, Any] | None:
    """A JSON record with a format version, or None if there is none."""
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


def differences(before: Config, now: Config) -> str:
    """The settings that changed. One that a later release added is no change."""
    old, new = dict(flatten(as_begun(before, before))), dict(flatten(now))
    changed = [key for key in old if key not in _FREE_KEYS and old[key] != new.get(key)]
    return "; ".join(f"{key} was {old[key]!r} and is now {new.get(key)!r}" for key in changed[:8])


def as_begun(config: Config, recorded: Config) -> Config:
    """``config``, for a run or sweep that an earlier release began with the config ``recorded``."""
    if "average_epochs" not in recorded["joint"] and config["init_from"]:  # release 0.1
        if config["init_from"] == "bundled":
            config = config | {"init_from": FIRST_BUNDLED}
        for (section, key), default in FINE_TUNING.items():
            if config[section][key] == default:
                config = config | {section: config[section] | {key: recorded[section][key]}}
    for (section, key), value in _ADDED_KEYS.items():
        if key not in recorded[section] and key in config[section]:
            config = config | {section: config[section] | {key: value}}
    return config


class RunFolder:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.last, self.best = path / "checkpoints/last.safetensors", path / "checkpoints/best.safetensors"
        self.model, self.metrics = path / MODEL_NAME, path / "metrics.json"
        self._lock = filelock.FileLock(path / ".lock")

    def open(self, config: Config) -> None:
        """Take the folder for this process, if it is new or holds this very run."""
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            self._lock.acquire(blocking=False)
        except filelock.Timeout:
            raise UsageError(
                f"another process is training in {self.path}; wait for it, or choose another run_dir"
            ) from None
        except OSError as error:
            raise WriteError(f"cannot write to {self.path}: {error.strerror}") from None
        record = read_record(self.path / "run.json")
        if record is None:
            if taken := [name for name in (MODEL_NAME, "metrics.json", "config.yaml") if (self.path / name).exists()]:
                raise UsageError(
                    f"{self.path} already has a {taken[0]} that is not from this run; choose another run_dir"
                )
            versions = {name: metadata.version(name) for name in ("torch", "numpy", "numba", "hydra-core", "mir_eval")}
            versions = {"chordnet": __version__, "python": platform.python_version()} | versions
            record = {"format_version": FORMAT_VERSION, "seed": config["seed"], "versions": versions, "config": config}
            write_json(self.path / "run.json", record)
        elif changed := differences(record["config"], config):
            raise UsageError(f"{self.path} holds a run with another config: {changed}. Choose another run_dir")
        write_file(self.path / "config.yaml", yaml.safe_dump(config, sort_keys=False, allow_unicode=True))
        for leftover in (*self.path.glob(".*.partial"), *self.last.parent.glob(".*.partial")):
            leftover.unlink()

    def record_device(self, device: str, precision: str, processes: int) -> None:
        """Add to the list of what the run has been trained on."""
        record = read_record(self.path / "run.json")
        assert record is not None
        entry = {"device": device, "precision": precision, "processes": processes}
        if entry not in record.setdefault("devices", []):
            record["devices"].append(entry)
            write_json(self.path / "run.json", record)

    def record_split(self, split: dict[str, list[str]], fingerprint: str) -> None:
        """Save the split. A run that has begun to train must find the same songs and labels."""
        record = read_record(self.path / "split.json")
        if record and self.last.exists() and record["fingerprint"] != fingerprint:
            moved = sorted({name for part, names in split.items() for name in set(names) ^ set(record[part])})
            cause = f"added, removed or moved: {', '.join(moved[:8])}" if moved else "audio or labels were edited"
            raise UsageError(f"the data changed since the run in {self.path} began ({cause}). Choose another run_dir")
        write_json(self.path / "split.json", {"format_version": FORMAT_VERSION, "fingerprint": fingerprint, **split})

    def close(self) -> None:
        self._lock.release()
