"""Builds a model's parts from plain settings. Only the classes listed here can be named."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping
from typing import Any

from chordnet.errors import UsageError, one_of, suggest
from chordnet.features.chroma import ChromaFeatures
from chordnet.features.spectral import NNLSFeatures, SemitoneFeatures
from chordnet.model import emissions, transitions
from chordnet.model.equivariant import Convolutional
from chordnet.model.frontends import Fixed, Perceptron

KINDS: dict[str, dict[str, Callable[..., Any]]] = {
    "features": {"nnls": NNLSFeatures, "semitones": SemitoneFeatures, "chroma": ChromaFeatures},
    "frontend": {"conv": Convolutional, "mlp": Perceptron, "fixed": Fixed},
    "emissions": {
        "gaussian": emissions.Gaussian,
        "template": emissions.Template,
        "linear": emissions.Linear,
        "discrete": emissions.Discrete,
    },
    "transitions": {
        "counted": transitions.Counted,
        "uniform": transitions.Uniform,
        "circle_of_fifths": transitions.CircleOfFifths,
        "left_to_right": transitions.LeftToRight,
        "key_chord": transitions.KeyChord,
    },
}
_ACCEPTED: dict[type, tuple[type, ...]] = {float: (int, float), tuple: (list, tuple)}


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
            wanted = {bool: "true or false", int: "a whole number", float: "a number", tuple: "a list"}.get(
                kind, "text"
            )
            raise UsageError(f"{name}.{key} must be {wanted}, not {value!r}")
    try:
        return factory(*inputs, **settings)
    except UsageError as error:
        raise UsageError(f"{name}: {error}") from None


def build(part: str, settings: Mapping[str, Any], *inputs: Any) -> tuple[Any, dict[str, Any]]:
    """The part that ``settings["kind"]`` names, and its settings with every default filled in."""
    kind = one_of(f"{part}.kind", settings.get("kind"), KINDS[part])
    factory, options = KINDS[part][kind], {key: value for key, value in settings.items() if key != "kind"}
    return construct(part, factory, options, *inputs), {"kind": kind} | defaults(factory) | options
