"""Errors and warnings whose text is meant for the user."""

from __future__ import annotations

import difflib
import importlib
import math
import numbers
import warnings
from collections.abc import Collection, Iterable
from types import ModuleType


class ChordnetError(Exception):
    """A failure with a known cause. The command line prints it without a traceback."""


class InputError(ChordnetError, ValueError):
    """A file, label or array that cannot be used."""


class UsageError(ChordnetError, ValueError):
    """A wrong call: an unknown name, an impossible setting."""


class Interrupted(SystemExit):
    """A signal ended a run, whose state is saved. It is no ``Exception``, so that no launcher carries on after it."""

    def __init__(self, message: str, status: int = 1) -> None:
        super().__init__(status)
        self.message = message
        self.status = status

    def __str__(self) -> str:
        return self.message


class ChordnetWarning(UserWarning):
    """Something was mended or skipped, and the work went on."""


def warn(message: str) -> None:
    """Issue a ``ChordnetWarning``."""
    warnings.warn(message, ChordnetWarning, stacklevel=3)


def suggest(word: object, choices: Iterable[str]) -> str:
    """A sentence that names the closest choice, or nothing."""
    close = difflib.get_close_matches(str(word), list(choices), n=1)
    return f" Did you mean {close[0]!r}?" if close else ""


def one_of(name: str, value: object, choices: Collection[str]) -> str:
    """Return ``value`` if it is among ``choices``."""
    if not isinstance(value, str) or value not in choices:
        raise UsageError(f"{name} must be one of {', '.join(choices)}, not {value!r}.{suggest(value, choices)}")
    return value


def within(name: str, value: float, low: float, high: float = math.inf, *, whole: bool = False) -> None:
    """Require a number from ``low`` to ``high``, both included. It may be one of Python's or of numpy's."""
    is_number = isinstance(value, numbers.Integral if whole else numbers.Real) and not isinstance(value, bool)
    if is_number and low <= value <= high:
        return

    bounds = f"of at least {low}" if high == math.inf else f"from {low} to {high}"
    kind = "a whole number" if whole else "a number"
    raise UsageError(f"{name} must be {kind} {bounds}, not {value!r}")


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say which extra brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ChordnetError(
            f"this needs {module} ({error}). Install the '{extra}' extra: "
            f'in a clone of chordnet, run pip install ".[{extra}]"'
        ) from error
