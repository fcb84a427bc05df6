"""Composing a run's config with Hydra, with errors that a user can act on."""

from __future__ import annotations

import contextlib
import dataclasses
import re
import threading
from collections.abc import Iterator, Mapping, Sequence
from importlib import resources
from typing import Any

from hydra import compose, initialize_config_module
from hydra.core.config_store import ConfigStore
from hydra.core.global_hydra import GlobalHydra
from hydra.errors import HydraException, MissingConfigException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import MissingMandatoryValue, OmegaConfBaseException

from chordnet import registry
from chordnet.data.augment import Augmentation
from chordnet.errors import UsageError, import_extra, suggest
from chordnet.model.decoder import Decoder
from chordnet.model.hybrid import PARTS, REGISTERED_PARTS
from chordnet.training.overrides import for_hydra, key_of

Config = dict[str, Any]
_hydra_lock = threading.RLock()
# With init_from and no experiment. Chosen on the artists of Billboard valid, where larger steps learnt songs by heart.
FINE_TUNING: dict[tuple[str, str], Any] = {
    ("joint", "epochs"): 3,
    ("joint", "fine_tune_factor"): 0.02,
    ("trainer", "batch_size"): 4,
}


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


@contextlib.contextmanager
def own_hydra() -> Iterator[None]:
    """Hydra has one global instance. The caller's own is set aside meanwhile, and registered parts become options."""
    with _hydra_lock:
        for group in REGISTERED_PARTS:
            for name in registry.names(group):
                if not resources.files("chordnet.configs").joinpath(group, f"{name}.yaml").is_file():
                    ConfigStore.instance().store(name, {"kind": name}, group, provider="chordnet")
        callers = GlobalHydra.instance().hydra
        GlobalHydra.instance().clear()
        try:
            yield
        finally:
            GlobalHydra.instance().hydra = callers


def _compose(overrides: Sequence[str]) -> DictConfig:
    with own_hydra(), initialize_config_module("chordnet.configs", version_base="1.3"):
        return compose("config", for_hydra(overrides))


def _known_keys(overrides: Sequence[str]) -> list[str]:
    """The keys that can be set, given the overrides' choices of experiment and parts."""
    groups = [entry.name for entry in resources.files("chordnet.configs").iterdir() if entry.is_dir()]
    values: Any = OmegaConf.to_container(_compose([x for x in overrides if key_of(x) in (*groups, "hydra.searchpath")]))
    for group in REGISTERED_PARTS:
        values[group] |= registry.defaults(registry.lookup(group, values[group]["kind"]))
    values |= {"decoder": dataclasses.asdict(Decoder()), "augment": dataclasses.asdict(Augmentation())}
    return [*dict(flatten(values)), *groups]


def _explain(error: Exception, overrides: Sequence[str]) -> str:
    text = str(error)
    if isinstance(error, MissingConfigException) and error.missing_cfg_file:
        group, _, option = error.missing_cfg_file.rpartition("/")
        if "submitit" in option:
            import_extra("submitit", "slurm")
        options = [name for name in error.options or [] if not name.startswith("_")]
        return f"there is no {group}={option}.{suggest(option, options)} Choices: {', '.join(options)}"
    if match := re.search(r"Could not override '([^']+)'", text):
        keys = _known_keys(overrides)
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


def _with_gentle_steps(config: Config, given: Sequence[str]) -> Config:
    for (section, key), value in FINE_TUNING.items():
        # Each of the parts that a batch is accumulated from needs a crop.
        too_small = key == "batch_size" and config[section]["accumulate"] not in range(value + 1)
        if section not in given and f"{section}.{key}" not in given and not too_small:
            config = config | {section: config[section] | {key: value}}
    return config


def for_fine_tuning(config: Config, overrides: Sequence[str]) -> Config:
    """With ``init_from`` the parts come from the model. Only decoder settings that were asked for go on top."""
    if not config.get("init_from"):
        return config
    keys = [key_of(override) for override in overrides]
    for key in keys:
        if key.partition(".")[0] in PARTS and not key.startswith("decoder."):
            raise UsageError(f"with init_from the model's parts come from its file, so {key} would have no effect")
    if "experiment" not in keys:
        config = _with_gentle_steps(config, keys)
    return config | {"decoder": {name: x for name, x in config["decoder"].items() if f"decoder.{name}" in keys}}
