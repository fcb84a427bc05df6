"""Overrides as users type them, turned into what Hydra's grammar takes."""

from __future__ import annotations

import os
import re
from collections.abc import Sequence
from pathlib import Path

from hydra.core.override_parser.types import Quote, QuotedString

from chordnet.errors import UsageError

_PATH_KEYS = ("run_dir", "init_from", "data.root", "data.cache", "language.arpa")
_PATH_LIST_KEYS = ("data.extra",)
# These take their keys and defaults from a constructor, so the YAML files list only what differs.
OPEN_SECTIONS = ("features", "frontend", "emissions", "transitions", "decoder", "criterion", "augment")
_LIST_ITEM = re.compile(r"""\s*('(?:\\.|[^'])*'|"(?:\\.|[^"])*"|[^,]+?)\s*(?:,|$)""")


def key_of(override: str) -> str:
    return override.partition("=")[0].lstrip("+")


def _quote(path: str) -> str:
    if len(path) > 1 and path[0] == path[-1] and path[0] in "'\"" and not Path(path).exists():
        return path
    text = str(Path(path).expanduser()) if path.startswith("~/") else path
    return QuotedString(text.replace("${", "\\${"), Quote.single).with_quotes()


def _quote_list(text: str) -> str:
    inside = text[1:-1] if text.startswith("[") and text.endswith("]") else text
    paths = [inside] if inside and os.path.isdir(inside) else _LIST_ITEM.findall(inside)
    return f"[{','.join(map(_quote, paths))}]"


def quote_paths(overrides: Sequence[str], *, multirun: bool = False) -> list[str]:
    """Quote the values that are paths, so that any file name passes Hydra's grammar.

    In a grid, a value with commas is a list of paths unless a file has that very name.
    """
    quoted = []
    for override in overrides:
        if not isinstance(override, str):
            raise UsageError(f"each override must be a string like 'seed=1', not {override!r}")
        key, equals, value = override.partition("=")
        if equals and key_of(key) in _PATH_KEYS and value != "null":
            several = multirun and key != "run_dir" and not Path(value).exists()
            override = f"{key}={','.join(map(_quote, value.split(',') if several else [value]))}"
        elif equals and key_of(key) in _PATH_LIST_KEYS:
            lists = re.split(r"(?<=\]),(?=\[)", value) if multirun else [value]
            override = f"{key}={','.join(map(_quote_list, lists))}"
        quoted.append(override)
    if any(x.startswith("data.root=") for x in overrides) and not any(x.startswith("data=") for x in overrides):
        quoted.insert(0, "data=folder")
    return quoted


def for_hydra(overrides: Sequence[str]) -> list[str]:
    """Let a constructor's keywords be set though no YAML file has them. The constructor then checks them."""
    result = []
    for override in overrides:
        section, dot, _ = override.partition("=")[0].partition(".")
        if override.startswith("criterion="):
            override = f"joint.{override}"
        elif (dot and section in OPEN_SECTIONS) or override.startswith("rhythm.network."):
            override = f"++{override}"
        result.append(override)
    return result


def search_path(config_dir: str | os.PathLike[str] | None) -> list[str]:
    """The override that adds a folder of the user's own configs."""
    if config_dir is None:
        return []
    if not os.path.isdir(config_dir):
        raise UsageError(f"there is no config folder {os.fspath(config_dir)!r}")
    return [f"hydra.searchpath=[{_quote(f'file://{Path(config_dir).resolve()}')}]"]
