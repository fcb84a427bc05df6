"""The parts that a config or a model file may name.

A name is only ever looked up here, and never imported. The table is filled by the built-in modules, by the
modules that installed packages list under the entry point group ``chordnet.parts``, and by the running program.
"""

from __future__ import annotations

import importlib
import inspect
import json
import re
from collections.abc import Callable, Mapping
from functools import cache
from importlib import metadata, resources
from typing import Any, TypeVar

from chordnet.errors import UsageError, one_of, suggest, warn

Part = TypeVar("Part", bound=type)

# Each group's built-in modules. The first defines the class that the group's parts derive from.
_BUILT_IN = {
    "features": ("features.extractor", "features.chroma", "features.nnls", "features.semitones"),
    "frontend": ("model.frontends", "model.convolutional", "model.recurrent", "model.causal"),
    "emissions": ("model.emissions",),
    "transitions": ("model.transitions",),
    "criterion": ("training.criteria",),
}
_BASE_CLASSES = {
    "features": "Extractor",
    "frontend": "FrontEnd",
    "emissions": "Emissions",
    "transitions": "Transitions",
    "criterion": "Criterion",
}
_TYPE_NAMES = {bool: "true or false", int: "a whole number", float: "a number", tuple: "a list", list: "a list"}
_ACCEPTED: dict[type, tuple[type, ...]] = {float: (int, float), tuple: (list, tuple), list: (list, tuple)}

PARTS: dict[str, dict[str, Any]] = {group: {} for group in _BUILT_IN}
_distributions: dict[str, str] = {}  # a top-level module -> the installed distribution whose entry point it is


class MissingPart(UsageError):
    """A name that no built-in part, installed package or running program has registered."""


def _is_built_in(part: type) -> bool:
    return part.__module__.startswith("chordnet.")


def _import_built_ins(group: str) -> type:
    """Returns the group's base class."""
    modules = [importlib.import_module(f"chordnet.{name}") for name in _BUILT_IN[group]]
    return getattr(modules[0], _BASE_CLASSES[group])


def _check(group: str, name: str, part: type) -> None:
    base = _import_built_ins(group)
    if not (inspect.isclass(part) and issubclass(part, base)):
        raise UsageError(f"{group} {name!r} must be a class derived from chordnet.{base.__name__}, not {part!r}")
    taken = PARTS[group].get(name)
    # A module may define its own part again, as a notebook does when a cell is run twice.
    if taken is not None and taken.__module__ != part.__module__:
        raise UsageError(f"the {group} name {name!r} is taken by {taken.__module__}.{taken.__qualname__}")
    if resources.files("chordnet.configs").joinpath(group, f"{name}.yaml").is_file():
        raise UsageError(f"the {group} name {name!r} is taken by a built-in config")
    for key, value in defaults(part).items():
        try:
            json.dumps(value)
        except TypeError:
            raise UsageError(
                f"{group} {name!r}: settings are stored as JSON, so the default of {key} cannot be {value!r}"
            ) from None


def register(group: str, name: str) -> Callable[[Part], Part]:
    """A class decorator that lets configs and model files name a part.

    Args:
        group: ``features``, ``frontend``, ``emissions``, ``transitions`` or ``criterion``.
        name: What ``GROUP=NAME`` selects: letters, digits, ``_`` and ``-``.

    The constructor's keyword arguments become the config keys ``GROUP.KEY``. Each needs a default that JSON can
    hold.

    Examples:
        >>> import chordnet, torch
        >>> @chordnet.register("frontend", "one_layer")
        ... class OneLayer(chordnet.FrontEnd):
        ...     def __init__(self, inputs, *, bias=True):
        ...         super().__init__()
        ...         self.inputs, self.size, self.radius = inputs, 12, 0
        ...         self.layer = torch.nn.Linear(inputs, 12, bias=bias)
        ...     def forward(self, features, lengths=None):
        ...         return self.layer(features)
        >>> chordnet.Hybrid(frontend="one_layer").spec["frontend"]
        {'kind': 'one_layer', 'bias': True}
    """
    one_of("group", group, PARTS)
    if not isinstance(name, str) or not re.fullmatch(r"[A-Za-z][\w-]*", name, re.ASCII):
        raise UsageError(f"a part's name must be a letter and then letters, digits, _ or -, not {name!r}")

    def add(part: Part) -> Part:
        if not (inspect.isclass(part) and _is_built_in(part)):
            _check(group, name, part)
        PARTS[group][name] = part
        return part

    return add


@cache
def _import_installed() -> None:
    for entry in metadata.entry_points(group="chordnet.parts"):
        try:
            entry.load()
        except Exception as error:  # one broken package must not take the others' parts away
            warn(f"the parts in {entry.value} could not be loaded ({type(error).__name__}: {error})")
        if entry.dist:
            _distributions[entry.module.partition(".")[0]] = entry.dist.name


def names(group: str) -> list[str]:
    """Every part of a group, those of installed packages included."""
    _import_built_ins(group)
    _import_installed()
    return sorted(PARTS[group])


def lookup(group: str, name: object) -> Any:
    """The class of a part. Installed packages are imported only for a name that is not yet known."""
    _import_built_ins(group)
    if isinstance(name, str) and (name in PARTS[group] or name in names(group)):
        return PARTS[group][name]
    known = names(group)
    raise MissingPart(
        f"{group}.kind must be one of {', '.join(known)}, not {name!r}.{suggest(name, known)} "
        f"If the {group} {name!r} is from another package, that package is not installed"
    )


def origin(part: type) -> str | None:
    """The distribution, or else the module, that a part comes from. None for a built-in one."""
    if _is_built_in(part):
        return None
    _import_installed()
    return _distributions.get(part.__module__.partition(".")[0], part.__module__)


def defaults(factory: Callable[..., Any]) -> dict[str, Any]:
    parameters = inspect.signature(factory).parameters.values()
    return {p.name: p.default for p in parameters if p.default is not p.empty}


def construct(name: str, factory: Callable[..., Any], settings: Mapping[str, Any], *inputs: Any) -> Any:
    """Call ``factory`` with named settings, each of the type of its default."""
    known = defaults(factory)
    for key, value in settings.items():
        if key not in known:
            raise UsageError(f"{name} has no setting {key!r}.{suggest(key, known)}")
        kind = type(known[key])
        if known[key] is not None and type(value) not in _ACCEPTED.get(kind, (kind,)):
            raise UsageError(f"{name}.{key} must be {_TYPE_NAMES.get(kind, 'text')}, not {value!r}")
    settings = {key: float(value) if type(known[key]) is float else value for key, value in settings.items()}
    try:
        inspect.signature(factory).bind(*inputs, **settings)
    except TypeError as error:
        raise UsageError(f"{name}: {error}. Its constructor takes {len(inputs)} inputs, then defaults") from None
    try:
        return factory(*inputs, **settings)
    except UsageError as error:
        raise UsageError(f"{name}: {error}") from None


def build(part: str, settings: Mapping[str, Any] | str, *inputs: Any) -> tuple[Any, dict[str, Any]]:
    """The part that ``settings`` or ``settings["kind"]`` names, and its settings with every default filled in."""
    options = {"kind": settings} if isinstance(settings, str) else dict(settings)
    kind = options.pop("kind", None)
    factory = lookup(part, kind)
    return construct(part, factory, options, *inputs), {"kind": kind} | defaults(factory) | options
