"""Dividing songs into training, validation and test sets."""

from __future__ import annotations

import csv
import io
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from chordnet.errors import InputError, warn
from chordnet.io.text import read_text

PARTS = ("train", "valid", "test")
_FOLDERS = {"train": "train", "valid": "valid", "val": "valid", "validation": "valid", "test": "test"}

Split = dict[str, list[str]]


def artists(root: Path, names: Sequence[str]) -> dict[str, str]:
    """Each song's artist: from the ``id`` and ``artist`` columns of index.csv, else the folder it is in."""
    listed = {}
    if (root / "index.csv").exists():
        rows = csv.DictReader(io.StringIO(read_text(root / "index.csv")))
        listed = {row.get("id"): row.get("artist") for row in rows}
    found = {}
    for name in names:
        *folders, stem = name.split("/")
        artist = listed.get(name) or listed.get(stem) or next((f for f in folders if f.lower() not in _FOLDERS), None)
        if not artist:
            raise InputError(
                f"{root}: no artist for {name}; list it in index.csv (id,artist), or use a folder for each"
            )
        found[name] = artist
    return found


def _shuffled_groups(names: Sequence[str], group: Mapping[str, str], seed: int) -> list[list[str]]:
    groups: dict[str, list[str]] = {}
    for name in sorted(names):
        groups.setdefault(group.get(name, name), []).append(name)
    members = list(groups.values())
    return [members[index] for index in np.random.default_rng(seed).permutation(len(members))]


def _flat(groups: Sequence[list[str]]) -> list[str]:
    return sorted(name for group in groups for name in group)


def given_split(names: Sequence[str]) -> Split | None:
    """The split by train/, valid/ and test/ folders, if there are such."""
    parts = {name: _FOLDERS.get(name.split("/")[0].lower()) if "/" in name else None for name in names}
    if not any(parts.values()):
        return None
    if outside := [name for name, part in parts.items() if part is None]:
        warn(f"left out, being in none of train/, valid/ and test/: {', '.join(outside[:50])}")
    return {part: [name for name in names if parts[name] == part] for part in PARTS}


def make_split(
    names: Sequence[str],
    group: Mapping[str, str],
    *,
    seed: int,
    valid: float,
    test: float,
    folds: int = 0,
    fold: int = 0,
) -> Split:
    """Keep the folders' split where there is one, and draw the rest with whole groups on one side.

    With ``folds``, the songs outside test/ are dealt into that many, and ``fold`` is the test set.
    """
    split = given_split(names) or {"train": list(names), "valid": [], "test": []}
    drawn = len(split["train"]) == len(names)
    if folds:
        groups = _shuffled_groups(split["train"] + split["valid"], group, seed)
        if len(groups) < folds + 2:
            raise InputError(f"{len(groups)} songs or artists are too few for {folds} folds")
        rest = [members for index, members in enumerate(groups) if index % folds != fold]
        split = {"train": _flat(rest), "valid": [], "test": _flat(groups[fold::folds])}
    if not split["train"]:
        raise InputError("there are no songs to train on in train/")
    groups = _shuffled_groups(split["train"], group, seed)
    if drawn and not folds:
        count = min(round(test * len(groups)), max(0, len(groups) - 2))
        split["test"], groups = _flat(groups[:count]), groups[count:]
    if not split["valid"] and len(groups) == 1:
        warn("with one song or artist, validation has to use the training data and its scores are too high")
        split["valid"] = _flat(groups)
    elif not split["valid"]:
        count = min(max(1, round(valid * len(groups))), len(groups) - 1)
        split["valid"], groups = _flat(groups[:count]), groups[count:]
    return split | {"train": _flat(groups)}
