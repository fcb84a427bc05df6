"""A run's folder: its lock, and its records of what was asked for."""

from __future__ import annotations

import json
import platform
import sys
from collections.abc import Mapping, Sequence
from importlib import metadata
from pathlib import Path
from typing import Any

import filelock
import yaml

from chordnet import __version__
from chordnet.errors import InputError, UsageError
from chordnet.io.files import WriteError, write_file, write_json
from chordnet.model.checkpoints import BEST, LAST, MODEL_NAME
from chordnet.model.file import SECOND_BUNDLED
from chordnet.model.named import FIRST_BUNDLED
from chordnet.training.config import FINE_TUNING, Config, flatten, with_setting
from chordnet.training.extension import longer_stages, reopened, with_limits_of
from chordnet.training.state import load_state, save_state

FORMAT_VERSION = 1  # of the JSON records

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
    "trainer.keep_epochs",
    "trainer.test",
    "trainer.report",
}
# For a run that began before one of these keys existed, the value that goes on as it began.
ADDED_KEYS = {("joint", "average_epochs"): 0.0, ("data", "match_features"): False}

_RECORDED_PACKAGES = ("torch", "numpy", "numba", "hydra-core", "mir_eval")  # run.json has their versions
_MOST_LISTED = 8  # changed settings or songs in one message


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

    is_second_release = not is_first_release and "self_training" not in recorded
    if is_second_release:
        config = _with_second_release_models(config)

    for (section, key), value in ADDED_KEYS.items():
        if key not in recorded[section] and key in config[section]:
            config = with_setting(config, section, key, value)
    return config


def as_resumed(config: Config) -> Config:
    """Return ``config`` as the run in its ``run_dir`` began with it, or unchanged if no run has begun there."""
    record = read_record(Path(str(config["run_dir"])) / "run.json")
    return config if record is None else as_begun(config, record["config"])


def _as_first_release_fine_tuned(config: Config, recorded: Config) -> Config:
    """Release 0.1 bundled another model, and did not have the defaults of ``FINE_TUNING``."""
    if config["init_from"] == "bundled":
        config = config | {"init_from": FIRST_BUNDLED}
    for (section, key), default in FINE_TUNING.items():
        if config[section][key] == default:
            config = with_setting(config, section, key, recorded[section][key])
    return config


def _with_second_release_models(config: Config) -> Config:
    """Release 0.2 bundled other models, and a rhythm model always listened through its chord model."""
    if config["init_from"] == "bundled":
        config = config | {"init_from": SECOND_BUNDLED}

    rhythm = config.get("rhythm", {})
    if rhythm.get("epochs") and rhythm.get("chord_model", "bundled") == "bundled":
        config = with_setting(config, "rhythm", "chord_model", SECOND_BUNDLED)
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
        self.last = path / LAST
        self.best = path / BEST
        self.model = path / MODEL_NAME
        self.metrics = path / "metrics.json"
        self._lock = filelock.FileLock(path / ".lock")

    @property
    def has_trained(self) -> bool:
        """Whether the folder holds work that another run would destroy. A run that failed at once has left none."""
        if self.metrics.exists() or self.model.exists():
            return True
        if self.last.exists():
            return load_state(self.last).progress.has_trained
        return any(RunFolder(fold).has_trained for fold in self.path.glob("fold[0-9]*"))

    def model_of_epoch(self, stage: str, epoch: int) -> Path:
        """The file for the model that an epoch validated."""
        return self.last.with_name(f"{stage}-{epoch:03d}.safetensors")

    def open(self, config: Config) -> None:
        """Take the folder for this process and write the config to it, if it is free or holds this very run.

        The run may be given more epochs than it had.
        """
        self._acquire()
        if (self.path / "ranking.txt").exists():
            raise UsageError(f"{self.path} holds a sweep or a grid; choose another run_dir")

        record = read_record(self.path / "run.json")
        if record is None:
            self._begin_record(config)
        elif differences(record["config"], config):
            self._take_over(record, config)
        write_file(self.path / "config.yaml", yaml.safe_dump(config, sort_keys=False, allow_unicode=True))

        # A process that is killed in the middle of a write leaves one of these.
        for leftover in (*self.path.glob(".*.partial"), *self.last.parent.glob(".*.partial")):
            leftover.unlink()

    def _take_over(self, record: dict[str, Any], config: Config) -> None:
        """Deal with a run whose config is not ``config``: replace it, extend it, or refuse."""
        if not self.has_trained:
            self._discard_state()
            (self.path / "config.yaml").unlink(missing_ok=True)
            self._begin_record(config)
            return

        stages = longer_stages(record["config"], config)
        extended = with_limits_of(record["config"], config, stages)
        if changed := differences(extended, config):
            raise UsageError(f"{self.path} holds a run with another config: {changed}. Choose another run_dir")

        if self.last.exists():
            state = load_state(self.last)
            for stage in stages:
                state = reopened(state, stage)
            save_state(self.last, state)

        self.metrics.unlink(missing_ok=True)  # the run is no longer finished, though its model stays
        write_json(self.path / "run.json", record | {"config": extended})
        for stage in stages:
            print(_extension_text(stage, record["config"], config), file=sys.stderr)

    def _discard_state(self) -> None:
        for path in (self.last, self.best, self.path / "metrics.jsonl"):
            path.unlink(missing_ok=True)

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

    def record_split(self, split: dict[str, list[str]], fingerprint: str, train_hashes: Sequence[str] = ()) -> None:
        """Write split.json. A run that has begun to train must find the same songs and labels again.

        ``train_hashes`` are those of the training songs' files, by which an evaluation knows them under any name.
        """
        record = read_record(self.path / "split.json")
        has_changed = record is not None and record["fingerprint"] != fingerprint
        if record and has_changed and self.last.exists() and self.has_trained:
            cause = _describe_change(record, split)
            raise UsageError(f"the data changed since the run in {self.path} began ({cause}). Choose another run_dir")
        if has_changed:
            self._discard_state()

        header = {"format_version": FORMAT_VERSION, "fingerprint": fingerprint}
        write_json(self.path / "split.json", header | split | {"train_hashes": sorted(train_hashes)})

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


def _extension_text(stage: str, recorded: Config, config: Config) -> str:
    before = recorded[stage]["epochs"]
    after = config[stage]["epochs"]
    text = f"{stage}.epochs goes from {before} to {after}."
    if before and stage != "hmm" and config["trainer"]["schedule"] != "constant":
        text += f" The learning rate goes back up to where a schedule of {after} epochs has it, and then falls again."
    return f"{text} The best model so far is kept until a better one is found"
