"""Finds a model by path or name. Experiments with nothing to learn are models as they stand."""

from __future__ import annotations

import copy
import os
from importlib import resources
from pathlib import Path
from typing import Any

from chordnet.errors import InputError, UsageError, suggest
from chordnet.io import remote
from chordnet.model.checkpoints import LAST, MODEL_NAME, model_file_in
from chordnet.model.file import SECOND_BUNDLED, load_model
from chordnet.model.hybrid import PARTS, Hybrid
from chordnet.model.provenance import SECOND_FINGERPRINT, frontend_fingerprint
from chordnet.model.terms import BUNDLED_TERMS

BUNDLED = Path(__file__).with_name("bundled.safetensors")
FIRST_BUNDLED = "bundled-1"  # what release 0.1 called bundled
LIVE = "bundled-live"
_BUNDLED_NAMES = ("bundled", FIRST_BUNDLED, SECOND_BUNDLED, LIVE)


def experiment_names() -> list[str]:
    """Return the names of the built-in experiments, in alphabetical order."""
    files = (resources.files("chordnet.configs") / "experiment").iterdir()
    return sorted(file.name.removesuffix(".yaml") for file in files if file.name.endswith(".yaml"))


def read_config(name: str) -> dict[str, Any]:
    """Read one of the built-in YAML files, such as ``features/nnls``."""
    import yaml

    file = resources.files("chordnet.configs").joinpath(f"{name}.yaml")
    return yaml.safe_load(file.read_text(encoding="utf-8"))


def _with_parents(experiment: str) -> list[dict[str, Any]]:
    """Read the configs of the experiments that this one builds on, and last its own."""
    own = read_config(f"experiment/{experiment}")
    configs = []
    for entry in own.get("defaults", []):
        if isinstance(entry, str) and entry != "_self_":
            configs += _with_parents(entry)
    return [*configs, own]


def _chosen_options(configs: list[dict[str, Any]]) -> dict[str, str]:
    """Return the option that the ``defaults`` lists choose for each config group. The last choice wins."""
    chosen = {}
    for config in configs:
        choices = [entry for entry in config.get("defaults", []) if isinstance(entry, dict)]
        for choice in choices:
            for group, option in choice.items():
                chosen[group.removeprefix("override /")] = option
    return chosen


def experiment_spec(name: str) -> dict[str, Any]:
    """Return the arguments of ``Hybrid`` that Hydra would compose for ``experiment=name``, without using Hydra."""
    configs = [read_config("config"), *_with_parents(name)]
    chosen = _chosen_options(configs)
    spec = {part: read_config(f"{part}/{chosen[part]}") for part in PARTS if part in chosen}

    # Each config's own settings go over those of the chosen options, and of the configs before it.
    for config in configs:
        for part in PARTS:
            if part not in config:
                continue
            if isinstance(config[part], dict):
                spec[part] = spec.get(part, {}) | config[part]
            else:
                spec[part] = config[part]
    return spec


def _holds_model(path: Path) -> bool:
    """Tell whether the path is a file, or a run folder with a model or a checkpoint in it."""
    return path.is_file() or (path / MODEL_NAME).exists() or (path / LAST).exists()


def _load_bundled(name: str) -> Hybrid:
    model = load_model(BUNDLED.with_stem(name))
    model.about |= copy.deepcopy(BUNDLED_TERMS[name])
    return model


def find_model(path_or_name: str | os.PathLike[str] | None) -> Hybrid:
    """Load a model file, a run folder, an address, a bundled model, or an experiment that needs no training.

    None means ``bundled``. A path that holds a model comes before a name that is spelt the same.
    """
    if path_or_name is None:
        return _load_bundled("bundled")
    if remote.suffix_of(path_or_name) == ".onnx":
        raise UsageError(f"{path_or_name} is an ONNX export, which can only predict and be evaluated. Give its source")
    if remote.is_address(path_or_name):
        return remote.open_address(os.fspath(path_or_name), load_model)

    path = Path(path_or_name)
    if _holds_model(path):
        return load_model(model_file_in(path) if path.is_dir() else path)

    name = os.fspath(path_or_name)
    if name in _BUNDLED_NAMES:
        return _load_bundled(name)
    if name in experiment_names():
        model = Hybrid(**experiment_spec(name))
        if model.needs_training:
            raise UsageError(f"{name} has to be trained first: chordnet train experiment={name}")
        return model.eval()

    if path.is_dir():
        raise InputError(f"{path}: there is no {MODEL_NAME} in it, and no checkpoint of a run")
    hint = suggest(name, [*_BUNDLED_NAMES, *experiment_names()])
    raise UsageError(f"{name!r} is no model file, run folder or name.{hint}")


def bundled_file(path_or_name: str | os.PathLike[str]) -> Path | None:
    """Return the file that ``find_model`` opens for the name of a bundled model, and None for anything else."""
    name = os.fspath(path_or_name)
    return BUNDLED.with_stem(name) if name in _BUNDLED_NAMES and not _holds_model(Path(name)) else None


def is_bundled(path_or_name: str | os.PathLike[str] | None) -> bool:
    """Tell whether ``find_model`` gives the default model, which has a live one beside it."""
    return path_or_name is None or bundled_file(path_or_name) == BUNDLED


def companions_of(model: Hybrid) -> str:
    """Return the name of the bundled rhythm and form models that go with a chord model."""
    return SECOND_BUNDLED if frontend_fingerprint(model) == SECOND_FINGERPRINT else "bundled"


def find_live_model(path_or_name: str | os.PathLike[str] | None) -> Hybrid:
    """Load a model as ``find_model`` does, but with ``bundled-live`` in place of the default, which cannot stream."""
    return find_model(LIVE if is_bundled(path_or_name) else path_or_name)
