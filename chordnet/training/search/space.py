"""Search spaces: for each config key, its choices or its range."""

from __future__ import annotations

import json
import os
from collections.abc import Mapping
from importlib import resources
from pathlib import Path
from typing import Any

import yaml
from optuna.distributions import BaseDistribution, CategoricalDistribution, FloatDistribution, IntDistribution

from chordnet.errors import UsageError, suggest
from chordnet.io.text import read_text
from chordnet.training.config import Config, flatten

Space = dict[str, BaseDistribution]


def _as_text(value: Any) -> str:
    """A choice as an override spells it. Optuna cannot store a choice that is a list or a dict, so all are text."""
    return value if isinstance(value, str) else json.dumps(value)


def _distribution(key: str, entry: Any) -> BaseDistribution:
    """A list gives choices. A range is of whole numbers if both its ends are."""
    try:
        if isinstance(entry, list):
            return CategoricalDistribution([_as_text(choice) for choice in entry])
        if type(entry["low"]) is int and type(entry["high"]) is int:
            return IntDistribution(**entry)

        # YAML reads a number such as 1e-3 as text.
        ends = {"low": float(entry["low"]), "high": float(entry["high"])}
        return FloatDistribution(**(entry | ends))
    except (KeyError, TypeError, ValueError) as error:
        raise UsageError(
            f"the search space of {key} must be a list, or have low, high and perhaps log ({error})"
        ) from None


def _read_file(name: str) -> Any:
    """Read the YAML file at this path, or else the built-in space of this name."""
    folder = resources.files("chordnet.configs") / "search"
    built_in = {file.name.removesuffix(".yaml"): file for file in folder.iterdir()}

    if Path(name).is_file():
        text = read_text(Path(name))
    elif name in built_in:
        text = built_in[name].read_text()
    else:
        raise UsageError(
            f"{name!r} is no file, nor one of the search spaces {', '.join(built_in)}.{suggest(name, built_in)}"
        )

    try:
        return yaml.safe_load(text)
    except yaml.YAMLError as error:
        raise UsageError(f"{name}: not valid YAML: {' '.join(str(error).split())}") from None


def read_space(name: str | os.PathLike[str] | Mapping[str, Any]) -> Space:
    """Return an Optuna distribution for each config key of a search space.

    Args:
        name: A mapping, a YAML file of one, or the name of a file in configs/search. Each config key has a list of
            choices, or a dict of ``low``, ``high`` and perhaps ``log``.
    """
    entries = dict(name) if isinstance(name, Mapping) else _read_file(os.fspath(name))
    if not isinstance(entries, dict) or not entries:
        raise UsageError(f"{name}: a search space maps config keys to lists or ranges")
    return {key: _distribution(key, entry) for key, entry in entries.items()}


def extremes(entry: BaseDistribution) -> list[Any]:
    """Return both ends of a range, or every one of the choices."""
    if isinstance(entry, FloatDistribution | IntDistribution):
        return [entry.low, entry.high]
    assert isinstance(entry, CategoricalDistribution)
    return list(entry.choices)


def values_in(space: Space, config: Config) -> dict[str, Any]:
    """Return those of a config's own values that lie in the space, as the parameters of a trial."""
    configured = dict(flatten(config))
    inside: dict[str, Any] = {}

    for key, distribution in space.items():
        if key not in configured:
            continue
        value = configured[key]
        if isinstance(distribution, FloatDistribution | IntDistribution):
            if isinstance(value, int | float) and distribution.low <= value <= distribution.high:
                inside[key] = value
        elif _as_text(value) in extremes(distribution):
            inside[key] = _as_text(value)
    return inside
