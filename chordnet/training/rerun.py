"""``train --from``: the overrides that train a run, a config file or a sweep's best trial again."""

from __future__ import annotations

import json
import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import yaml

from chordnet.errors import InputError, UsageError
from chordnet.io.text import read_text
from chordnet.model.hybrid import PARTS, REGISTERED_PARTS
from chordnet.model.named import find_model
from chordnet.training.config import Config, flatten
from chordnet.training.kinds import CHORD, kind_of
from chordnet.training.overrides import key_of, quote_text
from chordnet.training.run_folder import ADDED_KEYS, as_begun

_CHOSEN_BY_KIND = (*REGISTERED_PARTS, "data", "language")  # config groups, whose option is the section's kind
_SET_BY_A_SWEEP = ("trainer.test", "trainer.report")

# The sections whose settings no longer hold when one of these keys is given.
_REPLACED_BY = {
    **{group: (group,) for group in (*REGISTERED_PARTS, "language")},
    **{f"{group}.kind": (group,) for group in REGISTERED_PARTS},
    "criterion": ("criterion", "joint.criterion"),
    "joint.criterion": ("criterion",),
    "trainer.callbacks": ("callback",),
}


def _config_file(source: Path) -> Path:
    if source.is_file():
        return source
    if not source.is_dir():
        raise UsageError(f"--from: there is no {source}")
    if not (source / "config.yaml").exists():
        raise UsageError(f"--from: {source} is no run, and no sweep with a finished trial, since it has no config.yaml")
    return source / "config.yaml"


def _read_config(path: Path) -> Config:
    try:
        config = yaml.safe_load(read_text(path))
    except yaml.YAMLError as error:
        raise InputError(f"{path}: not valid YAML: {' '.join(str(error).split())}") from None

    if not isinstance(config, dict):
        raise InputError(f"{path}: it is not a config, which maps keys to values")
    if "defaults" in config:
        raise UsageError(f"{path} has a defaults list. Put it in DIR/experiment, and give --config-dir DIR")
    return config


def _is_of_a_sweep(folder: Path) -> bool:
    """Whether ``folder`` is a sweep's own, or lies among its trials."""
    folder = folder.absolute()
    sweeps = [folder, *(parent.parent for parent in folder.parents[:2] if parent.name == "trials")]
    return any((sweep / "ranking.txt").exists() and (sweep / "trials").is_dir() for sweep in sweeps)


def _as_it_was_trained(config: Config) -> Config:
    """A config that an earlier release recorded lacks some keys, whose defaults now would train something else."""
    is_recorded = all(part in config for part in PARTS) and all(section in config for section, _ in ADDED_KEYS)
    if not is_recorded:
        return config

    complete = dict(config)
    for (section, key), value in ADDED_KEYS.items():
        complete[section] = {key: value} | complete[section]
    if config["data"]["kind"] == "synthetic":
        complete["data"] = config["data"]
    return as_begun(complete, config)


def _without_stored_parts(config: Config, start: str | None) -> Config:
    """With ``init_from``, the parts are those of the file. Only the decoder's settings that differ were given."""
    kept = {key: value for key, value in config.items() if key not in PARTS}
    if start is None or kind_of(config) is not CHORD:
        return kept

    stored = find_model(start).spec["decoder"]
    changed = {key: value for key, value in config.get("decoder", {}).items() if stored.get(key) != value}
    return kept | {"decoder": changed}


def _as_text(value: Any) -> str:
    if isinstance(value, str):
        return quote_text(value)
    if isinstance(value, list):
        return f"[{','.join(map(_as_text, value))}]"
    return json.dumps(value)


def _as_overrides(config: Config) -> Iterator[tuple[str, str]]:
    """Yield each setting's key and its override."""
    for key, value in flatten(config):
        section, _, name = key.partition(".")
        if section in _CHOSEN_BY_KIND and name in ("", "kind") or key == "experiment":
            yield section, f"{section}={value}"
        else:
            yield key, f"++{key}={_as_text(value)}"


def _replaced_sections(config: Config, given: dict[str, str]) -> set[str]:
    replaced = {section for key in given for section in _REPLACED_BY.get(key, ())}

    kind = config["data"].get("kind") if isinstance(config.get("data"), dict) else None
    wanted_kind = given.get("data", "folder" if "data.root" in given else kind)
    if kind and wanted_kind != kind:
        replaced.add("data")
    return replaced


def rerun_overrides(source: str | os.PathLike[str], overrides: Sequence[str]) -> list[str]:
    """Return the overrides that train ``source`` again in another folder, followed by the user's further ones.

    Args:
        source: A run's folder, a sweep's or a grid's for its winner, or a YAML file. The file may have only some keys.
        overrides: They replace the settings that they name. One that chooses another part drops the old part's.
    """
    file = _config_file(Path(source))
    config = _as_it_was_trained(_read_config(file))

    given = {key_of(override): override.partition("=")[2] for override in overrides}
    for group in given.keys() & {"experiment", "recipe"}:
        raise UsageError(f"the settings of {source} would replace those of {group}={given[group]}; give one")

    start = given.get("init_from", config.get("init_from"))
    if start not in (None, "null"):
        config = _without_stored_parts(config, start if "init_from" not in given else None)

    dropped = {"run_dir", *given.keys() - {"data"}, *(_SET_BY_A_SWEEP if _is_of_a_sweep(file.parent) else ())}
    replaced = _replaced_sections(config, given)

    kept = []
    for key, override in _as_overrides(config):
        is_replaced = key in replaced or key.partition(".")[0] in replaced
        if key not in dropped and not is_replaced and not (key == "data" and "data" in given):
            kept.append(override)
    return [*kept, *overrides]
