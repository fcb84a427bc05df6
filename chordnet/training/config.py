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
from chordnet.training.hints import hint_for
from chordnet.training.overrides import for_hydra, key_of

Config = dict[str, Any]

_hydra_lock = threading.RLock()

# The defaults with init_from and no experiment, by section and key. They were chosen on the artists of Billboard's
# validation set, where larger steps learnt songs by heart.
FINE_TUNING: dict[tuple[str, str], Any] = {
    ("joint", "epochs"): 3,
    ("joint", "fine_tune_factor"): 0.02,
    ("trainer", "batch_size"): 4,
}


def flatten(config: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Yield each value of a nested config with its dotted key, such as ``("joint.epochs", 8)``."""
    for key, value in config.items():
        if isinstance(value, Mapping):
            yield from flatten(value, f"{prefix}{key}.")
        else:
            yield prefix + key, value


def plain(config: DictConfig) -> Config:
    """Turn Hydra's config into dicts and lists, with interpolations resolved. A missing value is a UsageError."""
    try:
        values: Any = OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
    except MissingMandatoryValue as error:
        raise UsageError(f"{error.full_key} has no value; add {error.full_key}=...") from None
    except OmegaConfBaseException as error:
        raise UsageError(str(error).splitlines()[0]) from None
    return values


def _offer_registered_parts() -> None:
    """Make each registered part that has no YAML file an option of its config group, as in ``frontend=NAME``."""
    for group in REGISTERED_PARTS:
        for name in registry.names(group):
            if not resources.files("chordnet.configs").joinpath(group, f"{name}.yaml").is_file():
                ConfigStore.instance().store(name, {"kind": name}, group, provider="chordnet")


@contextlib.contextmanager
def own_hydra() -> Iterator[None]:
    """Free Hydra's one global instance for the block, and give the caller's own back afterwards.

    In the block, every registered part is an option of its config group.
    """
    with _hydra_lock:
        _offer_registered_parts()
        callers_hydra = GlobalHydra.instance().hydra
        GlobalHydra.instance().clear()
        try:
            yield
        finally:
            GlobalHydra.instance().hydra = callers_hydra


def _compose(overrides: Sequence[str]) -> DictConfig:
    with own_hydra(), initialize_config_module("chordnet.configs", version_base="1.3"):
        return compose("config", for_hydra(overrides))


def _known_keys(overrides: Sequence[str]) -> list[str]:
    """The keys that can be set, given the overrides' choices of experiment and parts."""
    groups = [entry.name for entry in resources.files("chordnet.configs").iterdir() if entry.is_dir()]
    choices = [override for override in overrides if key_of(override) in (*groups, "hydra.searchpath")]
    config: Any = OmegaConf.to_container(_compose(choices))

    # These sections also take the keywords of a constructor, which the YAML files need not list.
    for group in REGISTERED_PARTS:
        part = registry.lookup(group, config[group]["kind"])
        config[group] |= registry.defaults(part)
    config["decoder"] = dataclasses.asdict(Decoder())
    config["augment"] = dataclasses.asdict(Augmentation())

    return [*dict(flatten(config)), *groups]


def _explain_unknown_option(missing_file: str, options: Sequence[str]) -> str:
    group, _, option = missing_file.rpartition("/")
    if "submitit" in option:
        import_extra("submitit", "slurm")  # if the extra is what is missing, this raises and says so

    choices = [name for name in options if not name.startswith("_")]
    return f"there is no {group}={option}.{suggest(option, choices)} Choices: {', '.join(choices)}"


def _explain_unknown_key(key: str, overrides: Sequence[str]) -> str:
    return f"there is no setting {key}.{hint_for(key, _known_keys(overrides))}"


def _explain(error: Exception, overrides: Sequence[str]) -> str:
    """Turn an error of Hydra or OmegaConf into a message that says what to change."""
    if isinstance(error, MissingConfigException) and error.missing_cfg_file:
        return _explain_unknown_option(error.missing_cfg_file, error.options or [])

    text = str(error)
    if match := re.search(r"Could not override '([^']+)'", text):
        return _explain_unknown_key(match[1], overrides)

    for override in overrides:
        if "=" not in override and not override.startswith("~"):  # ~key deletes a key
            return f"{override!r} is not of the form key=value"

    first_line = text.splitlines()[0]
    if "Ambiguous value" in text:
        return f"{first_line}. A list is written [a,b]; a grid needs chordnet train -m"
    return f"cannot read the overrides: {first_line}"


def compose_config(overrides: Sequence[str]) -> Config:
    """Compose and resolve the config of a run, from overrides that have been through ``quote_paths``."""
    try:
        config = plain(_compose(overrides))
    except (HydraException, OmegaConfBaseException) as error:
        raise UsageError(_explain(error, overrides)) from None
    return for_fine_tuning(config, overrides)


def with_setting(config: Config, section: str, key: str, value: Any) -> Config:
    """Return a copy of ``config`` in which ``section.key`` is ``value``."""
    return config | {section: config[section] | {key: value}}


def _with_fine_tuning_defaults(config: Config, given_keys: Sequence[str]) -> Config:
    for (section, key), default in FINE_TUNING.items():
        if section in given_keys or f"{section}.{key}" in given_keys:
            continue
        # Each micro-batch needs a crop. The settings are not checked yet, so accumulate may be no number at all.
        if key == "batch_size" and config[section]["accumulate"] not in range(default + 1):
            continue
        config = with_setting(config, section, key, default)
    return config


def for_fine_tuning(config: Config, overrides: Sequence[str]) -> Config:
    """Adapt a config that has ``init_from``, and return any other as it is.

    The model's parts come from its file, so an override of one is refused, and ``decoder`` keeps only the settings
    that ``overrides`` name. Unless an experiment or a recipe is named, the defaults are those of ``FINE_TUNING``.
    """
    if not config.get("init_from"):
        return config

    given_keys = [key_of(override) for override in overrides]
    for key in given_keys:
        section = key.partition(".")[0]
        if section in PARTS and not key.startswith("decoder."):
            raise UsageError(f"with init_from the model's parts come from its file, so {key} would have no effect")

    if "experiment" not in given_keys and "recipe" not in given_keys:
        config = _with_fine_tuning_defaults(config, given_keys)

    decoder = {name: value for name, value in config["decoder"].items() if f"decoder.{name}" in given_keys}
    return config | {"decoder": decoder}
