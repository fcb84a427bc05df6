"""What differs between the shells that start us: how arguments are expanded, and how a hint must be quoted."""

from __future__ import annotations

import glob
import os
import re
import shlex
from collections.abc import Sequence

IS_WINDOWS = os.name == "nt"


def _expanded(word: str) -> list[str]:
    """The files that a word stands for. A pattern that matches none stays, so that it is reported as missing."""
    is_pattern = "*" in word or "?" in word
    if word == "~" or word.startswith(("~/", "~\\")):
        word = os.path.expanduser(word)
    if not is_pattern:
        return [word]

    # On Windows, square brackets are ordinary letters of a name, as in "Album [1999]".
    pattern = word.replace("[", "[[]")
    return sorted(glob.glob(pattern)) or [word]


def expand_arguments(words: Sequence[str]) -> list[str]:
    """Expand ``*``, ``?`` and a leading ``~`` on Windows, whose shells leave that to the program.

    Elsewhere the shell has done it, and what is left was quoted on purpose.
    """
    if not IS_WINDOWS:
        return list(words)
    return [match for word in words for match in _expanded(word)]


def quote(word: str) -> str:
    """Quote a word, if it needs that, so that the user can paste it into this system's shell."""
    if not IS_WINDOWS:
        return shlex.quote(word)
    if re.fullmatch(r"[\w+=:./\\-]+", word):
        return word

    # Double quotes are the only ones that both cmd and PowerShell know. Backslashes count only before a quote, where
    # they must be doubled.
    escaped = re.sub(r'(\\*)"', r'\1\1\\"', word)
    escaped = re.sub(r"(\\+)\Z", r"\1\1", escaped)
    return f'"{escaped}"'


def command_line(*arguments: str) -> str:
    """A call of chordnet for a hint, under the name by which the user started it."""
    program = os.environ.get("CHORDNET_COMMAND", "chordnet")
    return " ".join(quote(word) for word in (program, *arguments))


def end_of_input_keys() -> str:
    """The keys that end what is typed or pasted into a terminal."""
    return "Ctrl-Z and Enter" if IS_WINDOWS else "Ctrl-D"
