"""Search spaces: for each config key, its choices, its range, or its choices with a space for each."""

from __future__ import annotations

import json
import os
from collections.abc import Iterator, Mapping, Sequence
from importlib import resources
from pathlib import Path
from typing import Any, NamedTuple

import optuna
import yaml
from optuna.distributions import BaseDistribution, CategoricalDistribution, FloatDistribution, IntDistribution

from chordnet.errors import UsageError, suggest
from chordnet.io.text import read_text
from chordnet.training.config import Config, flatten


class Branches(NamedTuple):
    """The choices of a key, each with the space that is searched when it is chosen."""

    spaces: dict[str, Space]


Space = dict[str, BaseDistribution | Branches]


class Parameter(NamedTuple):
    """One thing that Optuna draws.

    Attributes:
        name: Its name in the study. That is its key, followed by its branch if it has one, because two branches may
            search one key in different ranges.
        key: The config key that it sets.
        distribution: Its choices or its range.
        parent: The name of the parameter that it depends on, or None if every trial draws it.
        when: The parent's choices under which it is drawn.
    """

    name: str
    key: str
    distribution: BaseDistribution
    parent: str | None = None
    when: tuple[str, ...] = ()

    def applies(self, drawn: Mapping[str, Any]) -> bool:
        """Tell whether a trial has this parameter, given the values that it has ``drawn`` so far, by name."""
        return self.parent is None or drawn.get(self.parent) in self.when


# Reading


def _as_text(value: Any) -> str:
    """A choice as an override spells it. Optuna cannot store a choice that is a list or a dict, so all are text."""
    return value if isinstance(value, str) else json.dumps(value)


def _distribution(key: str, entry: Any) -> BaseDistribution:
    """A list gives choices. A range is of whole numbers if both its ends are."""
    try:
        if isinstance(entry, list | tuple):
            return CategoricalDistribution([_as_text(choice) for choice in entry])
        if type(entry["low"]) is int and type(entry["high"]) is int:
            return IntDistribution(**entry)

        # YAML reads a number such as 1e-3 as text.
        numbers: dict[str, Any] = {name: float(entry[name]) for name in ("low", "high", "step") if name in entry}
        return FloatDistribution(**(dict(entry) | numbers))
    except (KeyError, TypeError, ValueError) as error:
        raise UsageError(
            f"the search space of {key} must be a list, or have low, high and perhaps log, "
            f"or have a space under each choice ({error})"
        ) from None


def _has_branches(entry: Any) -> bool:
    if not isinstance(entry, Mapping) or not entry:
        return False
    return all(branch is None or isinstance(branch, Mapping) for branch in entry.values())


def _parse(entries: Mapping[Any, Any], *, in_branch: bool = False) -> Space:
    space: Space = {}
    for key, entry in entries.items():
        if not isinstance(key, str):
            raise UsageError(f"the keys of a search space are config keys, and {key!r} is not one")

        if _has_branches(entry):
            branches = {_as_text(choice): _parse(inner or {}, in_branch=True) for choice, inner in entry.items()}
            space[key] = Branches(branches)
        elif in_branch and not isinstance(entry, list | tuple | Mapping):
            space[key] = _distribution(key, [entry])  # a value that is fixed in this branch
        else:
            space[key] = _distribution(key, entry)
    return space


def _read_file(name: str) -> Any:
    """Read the YAML file at this path, or else the built-in space of this name."""
    folder = resources.files("chordnet.configs") / "search"
    built_in = {file.name.removesuffix(".yaml"): file for file in folder.iterdir()}

    if Path(name).is_file():
        text = read_text(Path(name))
    elif name in built_in:
        text = built_in[name].read_text()
    else:
        names = ", ".join(sorted(built_in))
        raise UsageError(f"{name!r} is no file, nor one of the search spaces {names}.{suggest(name, built_in)}")

    try:
        return yaml.safe_load(text)
    except yaml.YAMLError as error:
        raise UsageError(f"{name}: not valid YAML: {' '.join(str(error).split())}") from None


def read_space(name: str | os.PathLike[str] | Mapping[str, Any]) -> Space:
    """Return an Optuna distribution, or else the branches, for each config key of a search space.

    Args:
        name: A mapping, a YAML file of one, or the name of a file in configs/search. Each config key has a list of
            choices, or a dict of ``low``, ``high`` and perhaps ``log`` or ``step``, or a dict that has a further space
            under each choice.
    """
    entries = dict(name) if isinstance(name, Mapping) else _read_file(os.fspath(name))
    if not isinstance(entries, dict) or not entries:
        raise UsageError(f"{name}: a search space maps config keys to lists or ranges")
    return _parse(entries)


# Parameters


def _walk(space: Space, parent: str | None, branch: Sequence[tuple[str, str]], outer: set[str]) -> Iterator[Parameter]:
    """``branch`` has the key and the choice of each step down to ``space``, and ``outer`` the keys around it."""
    path = ", ".join(f"{key}={choice}" for key, choice in branch)
    when = tuple(choice for _, choice in branch[-1:])

    for key, entry in space.items():
        if key in outer:
            raise UsageError(f"{key} is searched both under {path} and outside it; keep one of the two")

        name = f"{key} ({path})" if branch else key
        if not isinstance(entry, Branches):
            yield Parameter(name, key, entry, parent, when)
            continue

        yield Parameter(name, key, CategoricalDistribution(list(entry.spaces)), parent, when)
        inner_keys: set[str] = set()
        for choice, inner in entry.spaces.items():
            for parameter in _walk(inner, name, [*branch, (key, choice)], outer | set(space)):
                inner_keys.add(parameter.key)
                yield parameter
        outer = outer | inner_keys  # the branches of the next key are drawn together with these


def parameters_of(space: Space) -> list[Parameter]:
    """Return the parameters of a space and of all its branches. Each comes after the one that it depends on."""
    return list(_walk(space, None, [], set()))


def draw(trial: optuna.Trial, parameters: Sequence[Parameter]) -> None:
    """Have the study's sampler give ``trial`` each parameter that applies to it. Those that it has are kept."""
    for parameter in parameters:
        if not parameter.applies(trial.params):
            continue

        name = parameter.name
        entry = parameter.distribution
        if isinstance(entry, IntDistribution):
            trial.suggest_int(name, entry.low, entry.high, step=entry.step, log=entry.log)
        elif isinstance(entry, FloatDistribution):
            trial.suggest_float(name, entry.low, entry.high, step=entry.step, log=entry.log)
        else:
            trial.suggest_categorical(name, extremes(entry))


def extremes(entry: BaseDistribution) -> list[Any]:
    """Return both ends of a range, or every one of the choices."""
    if isinstance(entry, FloatDistribution | IntDistribution):
        return [entry.low, entry.high]
    assert isinstance(entry, CategoricalDistribution)
    return list(entry.choices)


def values_in(space: Mapping[str, BaseDistribution], config: Config) -> dict[str, Any]:
    """Return those of a config's own values that lie in a space without branches, as the parameters of a trial."""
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
