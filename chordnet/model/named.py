"""Finds a model by path or name. Experiments with nothing to learn are models as they stand."""

from __future__ import annotations

import os
from importlib import resources
from pathlib import Path
from typing import Any

from chordnet.errors import InputError, UsageError, suggest
from chordnet.model.file import MODEL_NAME, load_model
from chordnet.model.hybrid import PARTS, Hybrid

BUNDLED = Path(__file__).with_name("bundled.safetensors")
FIRST_BUNDLED = "bundled-1"  # what release 0.1 called bundled
LIVE = "bundled-live"
_BUNDLED_NAMES = ("bundled", FIRST_BUNDLED, LIVE)


def experiment_names() -> list[str]:
    files = (resources.files("chordnet.configs") / "experiment").iterdir()
    return sorted(file.name.removesuffix(".yaml") for file in files if file.name.endswith(".yaml"))


def read_config(name: str) -> dict[str, Any]:
    """One of the built-in YAML files, such as ``features/nnls``."""
    import yaml

    return yaml.safe_load(resources.files("chordnet.configs").joinpath(f"{name}.yaml").read_text(encoding="utf-8"))


def experiment_spec(name: str) -> dict[str, Any]:
    """The parts that Hydra would compose for ``experiment=name``, read without Hydra."""

    def with_parents(experiment: str) -> list[dict[str, Any]]:
        own = read_config(f"experiment/{experiment}")
        parents = [entry for entry in own.get("defaults", []) if isinstance(entry, str) and entry != "_self_"]
        return [*(file for parent in parents for file in with_parents(parent)), own]

    files = [read_config("config"), *with_parents(name)]
    choices = [entry for file in files for entry in file.get("defaults", []) if isinstance(entry, dict)]
    chosen = {group.removeprefix("override /"): option for entry in choices for group, option in entry.items()}
    spec = {part: read_config(f"{part}/{chosen[part]}") for part in PARTS if part in chosen}
    for part, value in ((part, file[part]) for file in files for part in PARTS if part in file):
        spec[part] = spec.get(part, {}) | value if isinstance(value, dict) else value
    return spec


def find_model(path_or_name: str | os.PathLike[str] | None) -> Hybrid:
    """A model file, a run folder, ``bundled`` (the default), or an experiment that needs no training."""
    if path_or_name is None:
        return load_model(BUNDLED)
    path, name = Path(path_or_name), os.fspath(path_or_name)
    if path.is_file() or (path / MODEL_NAME).exists():
        return load_model(path / MODEL_NAME if path.is_dir() else path)
    if name in _BUNDLED_NAMES:
        return load_model(BUNDLED.with_stem(name))
    if name in experiment_names():
        model = Hybrid(**experiment_spec(name))
        if model.needs_training:
            raise UsageError(f"{name} has to be trained first: chordnet train experiment={name}")
        return model.eval()
    if path.is_dir():
        raise InputError(f"{path}: there is no {MODEL_NAME} in it. If its training stopped, run that command again")
    hint = suggest(name, [*_BUNDLED_NAMES, *experiment_names()])
    raise UsageError(f"{name!r} is no model file, run folder or name.{hint}")


def is_bundled(path_or_name: str | os.PathLike[str] | None) -> bool:
    """Whether ``find_model`` gives the default model, which has a live one beside it."""
    if path_or_name is None:
        return True
    return os.fspath(path_or_name) == "bundled" and not (
        Path("bundled").is_file() or Path("bundled", MODEL_NAME).exists()
    )


def find_live_model(path_or_name: str | os.PathLike[str] | None) -> Hybrid:
    return find_model(LIVE if is_bundled(path_or_name) else path_or_name)
