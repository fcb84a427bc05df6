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
    return value if isinstance(value, str) else json.dumps(value)


def _distribution(key: str, entry: Any) -> BaseDistribution:
    try:
        if isinstance(entry, list):
            return CategoricalDistribution([_as_text(choice) for choice in entry])
        whole = all(type(entry[end]) is int for end in ("low", "high"))
        bounds = entry if whole else entry | {end: float(entry[end]) for end in ("low", "high")}
        return (IntDistribution if whole else FloatDistribution)(**bounds)
    except (KeyError, TypeError, ValueError) as error:
        raise UsageError(
            f"the search space of {key} must be a list, or have low, high and perhaps log ({error})"
        ) from None


def _read_file(name: str) -> Any:
    shipped = {f.name.removesuffix(".yaml"): f for f in (resources.files("chordnet.configs") / "search").iterdir()}
    if not Path(name).is_file() and name not in shipped:
        raise UsageError(
            f"{name!r} is no file, nor one of the search spaces {', '.join(shipped)}.{suggest(name, shipped)}"
        )
    try:
        return yaml.safe_load(read_text(Path(name)) if Path(name).is_file() else shipped[name].read_text())
    except yaml.YAMLError as error:
        raise UsageError(f"{name}: not valid YAML: {' '.join(str(error).split())}") from None


def read_space(name: str | os.PathLike[str] | Mapping[str, Any]) -> Space:
    """A mapping, a YAML file of one, or the name of a file in configs/search."""
    entries = dict(name) if isinstance(name, Mapping) else _read_file(os.fspath(name))
    if not isinstance(entries, dict) or not entries:
        raise UsageError(f"{name}: a search space maps config keys to lists or ranges")
    return {key: _distribution(key, entry) for key, entry in entries.items()}


def extremes(entry: BaseDistribution) -> list[Any]:
    """Every choice, or both ends of a range."""
    if isinstance(entry, FloatDistribution | IntDistribution):
        return [entry.low, entry.high]
    assert isinstance(entry, CategoricalDistribution)
    return list(entry.choices)


def values_in(space: Space, config: Config) -> dict[str, Any]:
    """Those of a config's own values that lie in the space."""
    own = dict(flatten(config))
    inside: dict[str, Any] = {}
    for key, entry in space.items():
        value = own.get(key)
        if isinstance(entry, FloatDistribution | IntDistribution):
            if isinstance(value, int | float) and entry.low <= value <= entry.high:
                inside[key] = value
        elif key in own and _as_text(value) in extremes(entry):
            inside[key] = _as_text(value)
    return inside
