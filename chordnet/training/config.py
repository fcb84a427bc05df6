"""Composing a run's config with Hydra, with errors that a user can act on."""

from __future__ import annotations

import copy
import re
from collections.abc import Iterator, Mapping, Sequence
from importlib import resources
from pathlib import Path
from typing import Any

import torch
from hydra import compose, initialize_config_module
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import HydraException, MissingConfigException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import MissingMandatoryValue, OmegaConfBaseException

from chordnet.errors import UsageError, import_extra, suggest
from chordnet.model.decoder import Decoder
from chordnet.model.hybrid import PARTS, Hybrid
from chordnet.model.named import find_model
from chordnet.model.parts import construct
from chordnet.training.settings import Settings, parse

Config = dict[str, Any]
_PATH_KEYS = ("run_dir", "init_from", "data.root", "data.cache", "language.arpa")


def _quote(path: str) -> str:
    if len(path) > 1 and path[0] == path[-1] and path[0] in "'\"" and not Path(path).exists():
        return path
    text = str(Path(path).expanduser()) if path.startswith("~/") else path
    return QuotedString(text.replace("${", "\\${"), Quote.single).with_quotes()


def quote_paths(overrides: Sequence[str], *, multirun: bool = False) -> list[str]:
    """Quote the values that are paths, so that any file name passes Hydra's grammar.

    In a grid, a value with commas is a list of paths unless a file has that very name.
    """
    quoted = []
    for override in overrides:
        key, equals, value = override.partition("=")
        if equals and key.lstrip("+") in _PATH_KEYS and value != "null":
            several = multirun and key != "run_dir" and not Path(value).exists()
            override = f"{key}={','.join(map(_quote, value.split(',') if several else [value]))}"
        quoted.append(override)
    if any(x.startswith("data.root=") for x in overrides) and not any(x.startswith("data=") for x in overrides):
        quoted.insert(0, "data=folder")
    return quoted


def flatten(config: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in config.items():
        if isinstance(value, Mapping):
            yield from flatten(value, f"{prefix}{key}.")
        else:
            yield prefix + key, value


def plain(config: DictConfig) -> Config:
    try:
        values: Any = OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
    except MissingMandatoryValue as error:
        raise UsageError(f"{error.full_key} has no value; add {error.full_key}=...") from None
    except OmegaConfBaseException as error:
        raise UsageError(str(error).splitlines()[0]) from None
    return values


def _compose(overrides: Sequence[str]) -> DictConfig:
    with initialize_config_module("chordnet.configs", version_base="1.3"):
        return compose("config", list(overrides))


def _explain(error: Exception, overrides: Sequence[str]) -> str:
    text = str(error)
    if isinstance(error, MissingConfigException) and error.missing_cfg_file:
        group, _, option = error.missing_cfg_file.rpartition("/")
        if "submitit" in option:
            import_extra("submitit", "slurm")
        options = [name for name in error.options or [] if not name.startswith("_")]
        return f"there is no {group}={option}.{suggest(option, options)} Choices: {', '.join(options)}"
    if match := re.search(r"Could not override '([^']+)'", text):
        groups = [entry.name for entry in resources.files("chordnet.configs").iterdir() if entry.is_dir()]
        choices = [override for override in overrides if override.partition("=")[0] in groups]
        values: Any = OmegaConf.to_container(_compose(choices))
        keys = [*dict(flatten(values)), *groups]
        nested = [key for key in keys if key.endswith(f".{match[1]}")]
        hint = f" Did you mean {' or '.join(map(repr, nested))}?" if nested else suggest(match[1], keys)
        return f"there is no setting {match[1]}.{hint}"
    wrong = next((override for override in overrides if "=" not in override and override[:1] != "~"), None)
    if wrong is not None:
        return f"{wrong!r} is not of the form key=value"
    if "Ambiguous value" in text:
        return f"{text.splitlines()[0]}. A list is written [a,b]; a grid needs chordnet train -m"
    return f"cannot read the overrides: {text.splitlines()[0]}"


def compose_config(overrides: Sequence[str]) -> Config:
    """The resolved config for overrides whose paths are already quoted."""
    try:
        config = plain(_compose(overrides))
    except (HydraException, OmegaConfBaseException) as error:
        raise UsageError(_explain(error, overrides)) from None
    return for_fine_tuning(config, overrides)


def for_fine_tuning(config: Config, overrides: Sequence[str]) -> Config:
    """With ``init_from`` the parts come from the model. Only decoder settings that were asked for go on top."""
    if not config.get("init_from"):
        return config
    keys = [override.lstrip("+").partition("=")[0] for override in overrides]
    for key in keys:
        if key.partition(".")[0] in PARTS and not key.startswith("decoder."):
            raise UsageError(f"with init_from the model's parts come from its file, so {key} would have no effect")
    return config | {"decoder": {name: x for name, x in config["decoder"].items() if f"decoder.{name}" in keys}}


def prepare(config: Config) -> tuple[Settings, Hybrid, Config]:
    """Check a config before any work. Returns its settings, the initial model, and the config in full."""
    settings = parse(Settings, {key: value for key, value in config.items() if key not in PARTS})
    if settings.data.kind == "folder":
        for folder in (settings.data.root, *settings.data.extra):
            if not folder or not Path(folder).is_dir():
                raise UsageError(f"there is no data folder {folder!r}")
    if settings.trainer.tensorboard:
        import_extra("tensorboard", "tensorboard")
    torch.manual_seed(settings.seed)
    model = find_model(settings.init_from) if settings.init_from else Hybrid(**{part: config[part] for part in PARTS})
    model.decoder = construct("decoder", Decoder, model.spec["decoder"] | config["decoder"])
    if settings.language.kind != "none":
        model.transitions.segmental()
        model.vocabulary.transposition(1)
    learns = [p for part in (model.frontend, model.emissions, model.transitions) for p in part.parameters()]
    if settings.joint.epochs and settings.joint.criterion == "ml" and not list(model.frontend.parameters()):
        raise UsageError("joint.criterion=ml trains the front end, and this one is fixed; use joint.criterion=mmi")
    if learns and not model.emissions.estimated and list(model.emissions.parameters()) and not settings.joint.epochs:
        raise UsageError("these emissions are learned by gradient alone; set joint.epochs above 0")
    if settings.init_from and not (settings.joint.epochs or settings.language.kind != "none"):
        raise UsageError("init_from runs the joint stage alone; set joint.epochs above 0")
    full = copy.deepcopy(config) | model.spec
    for section, key in (("data", "root"), ("language", "arpa")):
        if full[section].get(key):
            full[section][key] = str(Path(full[section][key]).resolve())
    return settings, model, full
