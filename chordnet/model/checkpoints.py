"""The model of a run that has not finished, read from the state that the run would resume from."""

from __future__ import annotations

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from torch import Tensor

from chordnet.errors import InputError, warn
from chordnet.io.tensors import kind_of, read_tensors, under_prefix

STATE_KIND = "resume state"
STATE_VERSION = 3  # version 1 has no average and no criterion, and version 2 no callbacks and no description
MODEL_NAME = "model.safetensors"
LAST = Path("checkpoints/last.safetensors")
BEST = Path("checkpoints/best.safetensors")

_PARTS = ("features", "frontend", "emissions", "transitions", "vocabulary", "decoder")


def _warn_of_unfitted_hmm(path: Path, progress: Mapping[str, Any]) -> None:
    stages_with_an_epoch = {record["stage"] for record in progress["history"]}
    if stages_with_an_epoch <= {"pretrain"} and progress["stage"] not in ("rhythm", "form"):
        warn(f"{path}: the run stopped before its HMM was fitted, so the chords of this model mean little")


def model_file_in(folder: Path) -> Path:
    """The file of a run's model. For a run that has not finished, that is its best checkpoint, with a warning."""
    if (folder / MODEL_NAME).exists():
        return folder / MODEL_NAME
    if not (folder / LAST).exists():
        raise InputError(f"{folder}: there is no {MODEL_NAME} in it, and no checkpoint of a run")

    checkpoint = folder / BEST if (folder / BEST).exists() else folder / LAST
    warn(f"the run in {folder} has not finished, so {checkpoint} is used. Its confidences are not calibrated")
    if checkpoint == folder / BEST:
        header, _ = read_tensors(folder / LAST, STATE_KIND, STATE_VERSION)
        _warn_of_unfitted_hmm(folder, header["progress"])
    return checkpoint


def _described_by_run(path: Path) -> dict[str, Any]:
    """Describe the model of a state before version 3, from the config of the run that it lies in."""
    record = path.absolute().parent.parent / "run.json"
    try:
        config = json.loads(record.read_text(encoding="utf-8"))["config"]
    except (OSError, ValueError, KeyError):
        raise InputError(f"{path}: an earlier release wrote it, so it can be opened only beside its {record}") from None

    if config.get("rhythm", {}).get("epochs"):
        return {"kind": "rhythm model", "spec": config["rhythm"]["network"], "about": {}}
    spec = {part: config[part] for part in _PARTS}
    return {"kind": "model", "spec": spec, "calibration": {}, "language": None, "about": {}}


def read_model_tensors(path: Path, kind: str, version: int) -> tuple[dict[str, Any], dict[str, Tensor]]:
    """``read_tensors`` for a model of some ``kind``. A resume state is read as the file of its latest weights."""
    if kind_of(path) != STATE_KIND:
        return read_tensors(path, kind, version)

    header, tensors = read_tensors(path, STATE_KIND, STATE_VERSION)
    description = header.get("model") or _described_by_run(path)
    if description["kind"] != kind:
        raise InputError(f"{path}: this is the state of a {description['kind']}, not of a {kind}")
    _warn_of_unfitted_hmm(path, header["progress"])

    # While a stage keeps a running average, that is what it validates.
    average = under_prefix("average", tensors) if header["progress"]["stage"] else {}
    weights = average or under_prefix("weights", tensors)
    return description, {f"weights.{name}": tensor for name, tensor in weights.items()}
