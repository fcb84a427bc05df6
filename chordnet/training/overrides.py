"""Overrides as users type them, turned into what Hydra's grammar takes."""

from __future__ import annotations

import os
import re
from collections.abc import Sequence
from pathlib import Path

from hydra.core.override_parser.types import Quote, QuotedString

from chordnet.errors import UsageError

_PATH_KEYS = (
    "run_dir",
    "init_from",
    "data.root",
    "data.labels",
    "data.split",
    "data.cache",
    "language.arpa",
    "sheets.aligner",
    "self_training.teacher",
    "rhythm.chord_model",
    "form.chord_model",
    "form.rhythm_model",
    "form.keys_from",
    "features.model",
    "frontend.model",
)
_PATH_LIST_KEYS = ("data.extra", "data.unlabelled")

# These take their keys and defaults from a constructor, so the YAML files list only what differs.
OPEN_SECTIONS = ("features", "frontend", "emissions", "transitions", "decoder", "criterion", "augment", "callback")

# For a part that does not go with the default experiment's other parts, the one that it gets in their place.
_IMPLIED = {
    "features=pretrained": "frontend=gru",
    "frontend=cqt": "features=waveform",
    "frontend=encoder": "features=waveform",
}

# One item of a list, up to the next comma: text in single quotes, text in double quotes, or bare text.
_LIST_ITEM = re.compile(r"""\s*('(?:\\.|[^'])*'|"(?:\\.|[^"])*"|[^,]+?)\s*(?:,|$)""")
_COMMA_BETWEEN_LISTS = re.compile(r"(?<=\]),(?=\[)")  # as in [a,b],[c]


def key_of(override: str) -> str:
    """Return the key that an override sets, without Hydra's ``+`` or ``++``."""
    return override.partition("=")[0].lstrip("+")


def quote_text(text: str) -> str:
    """Quote any text, so that Hydra reads it back as it is."""
    escaped = text.replace("${", "\\${")  # or OmegaConf would take it for an interpolation
    return QuotedString(escaped, Quote.single).with_quotes()


def _quote(path: str) -> str:
    """Quote a path for Hydra, unless the user has already done so."""
    is_in_quotes = len(path) > 1 and path[0] == path[-1] and path[0] in "'\""
    if is_in_quotes and not Path(path).exists():
        return path

    if path.startswith("~/"):
        path = str(Path(path).expanduser())
    return quote_text(path)


def _quote_list(text: str) -> str:
    """Quote each path of a list, whose brackets are optional. A folder's own name may have commas in it."""
    inside = text[1:-1] if text.startswith("[") and text.endswith("]") else text
    paths = [inside] if inside and os.path.isdir(inside) else _LIST_ITEM.findall(inside)
    return f"[{','.join(map(_quote, paths))}]"


def _quote_override(override: str, multirun: bool) -> str:
    key, equals, value = override.partition("=")
    if not equals:
        return override

    if key_of(key) in _PATH_KEYS and value != "null":
        is_swept = multirun and key != "run_dir" and not Path(value).exists()
        paths = value.split(",") if is_swept else [value]
        return f"{key}={','.join(map(_quote, paths))}"

    if key_of(key) in _PATH_LIST_KEYS:
        lists = _COMMA_BETWEEN_LISTS.split(value) if multirun else [value]
        return f"{key}={','.join(map(_quote_list, lists))}"

    return override


def quote_paths(overrides: Sequence[str], *, multirun: bool = False) -> list[str]:
    """Quote the values that are paths, so that any file name passes Hydra's grammar.

    In a grid (``multirun``), a value with commas is a list of paths unless a file has that very name. If
    ``data.root`` is given and ``data`` is not, ``data=folder`` is added. So is a part that another one needs.
    """
    quoted = []
    for override in overrides:
        if not isinstance(override, str):
            raise UsageError(f"each override must be a string like 'seed=1', not {override!r}")
        quoted.append(_quote_override(override, multirun))

    gives_root = any(key_of(override) == "data.root" for override in overrides)
    gives_kind = any(override.startswith("data=") for override in overrides)
    if gives_root and not gives_kind:
        quoted.insert(0, "data=folder")

    given_keys = {key_of(override) for override in overrides}
    for choice, implied in _IMPLIED.items():
        if choice in overrides and not given_keys & {key_of(implied), "experiment"}:
            quoted.insert(0, implied)
    return quoted


def for_hydra(overrides: Sequence[str]) -> list[str]:
    """Let a constructor's keywords be set though no YAML file has them, and expand ``criterion=NAME``.

    Hydra's ``++`` adds a key whether or not it exists. The constructor then checks it.
    """
    rewritten = []
    for override in overrides:
        key = override.partition("=")[0]
        section, dot, _ = key.partition(".")
        is_keyword = (dot and section in OPEN_SECTIONS) or key.startswith(("rhythm.network.", "form.network."))

        if override.startswith("criterion="):
            rewritten.append(f"joint.{override}")
        elif is_keyword:
            rewritten.append(f"++{override}")
        else:
            rewritten.append(override)
    return rewritten


def search_path(config_dir: str | os.PathLike[str] | None) -> list[str]:
    """Return a list with the override that adds a folder of the user's own configs, or an empty one for None."""
    if config_dir is None:
        return []
    if not os.path.isdir(config_dir):
        raise UsageError(f"there is no config folder {os.fspath(config_dir)!r}")

    url = f"file://{Path(config_dir).resolve()}"
    return [f"hydra.searchpath=[{_quote(url)}]"]
