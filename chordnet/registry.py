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
from typing import Any, NamedTuple, TypeVar

from chordnet.errors import UsageError, one_of, suggest, warn

Part = TypeVar("Part", bound=type)


class _Group(NamedTuple):
    """The class that a group's parts derive from, and the group's built-in modules, of which the first defines it."""

    base_class: str
    modules: tuple[str, ...]


_GROUPS = {
    "features": _Group(
        "Extractor",
        (
            "features.extractor",
            "features.chroma",
            "features.nnls",
            "features.onsets",
            "features.semitones",
            "features.samples",
            "features.pretrained",
        ),
    ),
    "frontend": _Group(
        "FrontEnd",
        (
            "model.frontends",
            "model.convolutional",
            "model.recurrent",
            "model.causal",
            "model.conformer",
            "model.waveform",
        ),
    ),
    "emissions": _Group("Emissions", ("model.emissions",)),
    "transitions": _Group("Transitions", ("model.transitions",)),
    "criterion": _Group("Criterion", ("training.criteria",)),
    "callback": _Group(
        "Callback",
        (
            "training.callbacks.base",
            "training.callbacks.tensorboard",
            "training.callbacks.mlflow",
            "training.callbacks.wandb",
        ),
    ),
}

# These were added after a release, so a user's part may already have one of the names. It then takes their place.
_LATER_NAMES = {"features": ("nnls_onsets", "pretrained", "waveform"), "frontend": ("conformer", "cqt", "encoder")}

# By the type of a setting's default: what a message calls it, and which types a value may have.
_TYPE_NAMES = {bool: "true or false", int: "a whole number", float: "a number", tuple: "a list", list: "a list"}
_ACCEPTED: dict[type, tuple[type, ...]] = {float: (int, float), tuple: (list, tuple), list: (list, tuple)}

PARTS: dict[str, dict[str, Any]] = {group: {} for group in _GROUPS}  # group -> name -> class
_distributions: dict[str, str] = {}  # a top-level module -> the installed distribution whose entry point it is


class MissingPart(UsageError):
    """A name that no built-in part, installed package or running program has registered."""


def _top_level(module: str) -> str:
    return module.partition(".")[0]


def _is_built_in(part: type) -> bool:
    return part.__module__.startswith("chordnet.")


def _import_built_ins(group: str) -> type:
    """Import a group's built-in modules, which register their parts. Returns the group's base class."""
    modules = [importlib.import_module(f"chordnet.{name}") for name in _GROUPS[group].modules]
    return getattr(modules[0], _GROUPS[group].base_class)


def _check(group: str, name: str, part: type) -> None:
    """Require a part from outside chordnet to have the right base class, a free name and storable settings."""
    base = _import_built_ins(group)
    if not (inspect.isclass(part) and issubclass(part, base)):
        raise UsageError(f"{group} {name!r} must be a class derived from chordnet.{base.__name__}, not {part!r}")

    # A module may define its own part again, as a notebook does when a cell is run twice.
    taken = PARTS[group].get(name)
    gives_way = taken is not None and _is_built_in(taken) and name in _LATER_NAMES.get(group, ())
    if taken is not None and taken.__module__ != part.__module__ and not gives_way:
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
        group: ``features``, ``frontend``, ``emissions``, ``transitions``, ``criterion`` or ``callback``.
        name: What ``GROUP=NAME`` selects: letters, digits, ``_`` and ``-``.

    The constructor's keyword arguments become the config keys ``GROUP.KEY``. Each needs a default that JSON can
    hold. A callback is selected by ``trainer.callbacks=[NAME]``, and its keys are ``callback.NAME.KEY``.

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
    """Import the modules that installed packages list as holding parts."""
    for entry in metadata.entry_points(group="chordnet.parts"):
        try:
            entry.load()
        except Exception as error:  # one broken package must not take the others' parts away
            warn(f"the parts in {entry.value} could not be loaded ({type(error).__name__}: {error})")
        if entry.dist:
            _distributions[_top_level(entry.module)] = entry.dist.name


def names(group: str) -> list[str]:
    """The names of all the parts of a group, those of installed packages included."""
    _import_built_ins(group)
    _import_installed()
    return sorted(PARTS[group])


def lookup(group: str, name: object) -> Any:
    """The class of a part. Installed packages are imported only for a name that is not yet known."""
    _import_built_ins(group)
    if name in _LATER_NAMES.get(group, ()):
        _import_installed()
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
    return _distributions.get(_top_level(part.__module__), part.__module__)


def defaults(factory: Callable[..., Any]) -> dict[str, Any]:
    """The settings of ``factory``: each of its parameters that has a default, with that default."""
    parameters = inspect.signature(factory).parameters.values()
    return {parameter.name: parameter.default for parameter in parameters if parameter.default is not parameter.empty}


def _typed_settings(name: str, settings: Mapping[str, Any], known: Mapping[str, Any]) -> dict[str, Any]:
    """Check ``settings`` against the defaults in ``known``. A whole number becomes a float where the default is one."""
    typed = {}
    for key, value in settings.items():
        if key not in known:
            raise UsageError(f"{name} has no setting {key!r}.{suggest(key, known)}")

        kind = type(known[key])
        takes_anything = known[key] is None
        if not takes_anything and type(value) not in _ACCEPTED.get(kind, (kind,)):
            raise UsageError(f"{name}.{key} must be {_TYPE_NAMES.get(kind, 'text')}, not {value!r}")
        typed[key] = float(value) if kind is float else value
    return typed


def construct(name: str, factory: Callable[..., Any], settings: Mapping[str, Any], *inputs: Any) -> Any:
    """Call ``factory`` with ``inputs`` and then ``settings``, each of which must have the type of its default.

    Errors are given as those of ``name``.
    """
    keywords = _typed_settings(name, settings, defaults(factory))
    try:
        inspect.signature(factory).bind(*inputs, **keywords)
    except TypeError as error:
        raise UsageError(f"{name}: {error}. Its constructor takes {len(inputs)} inputs, then defaults") from None

    try:
        return factory(*inputs, **keywords)
    except UsageError as error:
        raise UsageError(f"{name}: {error}") from None


def build(part: str, settings: Mapping[str, Any] | str, *inputs: Any) -> tuple[Any, dict[str, Any]]:
    """Make a part of the group ``part``, which ``settings`` or ``settings["kind"]`` names.

    Returns:
        The part, and its settings with every default filled in. A part may have ``resolved_settings``, which replace
        those that it was given, as a commit replaces the name of a branch.
    """
    options = {"kind": settings} if isinstance(settings, str) else dict(settings)
    kind = options.pop("kind", None)
    factory = lookup(part, kind)

    instance = construct(part, factory, options, *inputs)
    return instance, {"kind": kind} | defaults(factory) | options | getattr(instance, "resolved_settings", {})
