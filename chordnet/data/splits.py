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
_PART_OF_FOLDER = {"train": "train", "valid": "valid", "val": "valid", "validation": "valid", "test": "test"}
_MOST_NAMED = 50  # songs in one warning

Split = dict[str, list[str]]  # the names of the songs in each of PARTS
_Group = list[str]  # songs that must stay in one set, such as those of one artist


def _listed_artists(index: Path) -> dict[str | None, str | None]:
    if not index.exists():
        return {}
    rows = csv.DictReader(io.StringIO(read_text(index)))
    return {row.get("id"): row.get("artist") for row in rows}


def artists(root: Path, names: Sequence[str]) -> dict[str, str]:
    """Find each song's artist: in the ``id`` and ``artist`` columns of index.csv, or else as its outermost folder."""
    listed = _listed_artists(root / "index.csv")
    found = {}
    for name in names:
        *folders, stem = name.split("/")
        own_folder = next((folder for folder in folders if folder.lower() not in _PART_OF_FOLDER), None)

        artist = listed.get(name) or listed.get(stem) or own_folder
        if not artist:
            raise InputError(
                f"{root}: no artist for {name}; list it in index.csv (id,artist), or use a folder for each"
            )
        found[name] = artist
    return found


def _part_by_folder(name: str) -> str | None:
    folder, slash, _ = name.partition("/")
    return _PART_OF_FOLDER.get(folder.lower()) if slash else None


def given_split(names: Sequence[str]) -> Split | None:
    """Split songs by their folders train/, valid/ and test/. The result is None if there are no such folders."""
    parts = {name: _part_by_folder(name) for name in names}
    if not any(parts.values()):
        return None

    if outside := [name for name, part in parts.items() if part is None]:
        warn(f"left out, being in none of train/, valid/ and test/: {', '.join(outside[:_MOST_NAMED])}")
    return {part: [name for name in names if parts[name] == part] for part in PARTS}


def _shuffled_groups(names: Sequence[str], group: Mapping[str, str], seed: int) -> list[_Group]:
    by_group: dict[str, _Group] = {}
    for name in sorted(names):
        by_group.setdefault(group.get(name, name), []).append(name)

    groups = list(by_group.values())
    order = np.random.default_rng(seed).permutation(len(groups))
    return [groups[index] for index in order]


def _songs_of(groups: Sequence[_Group]) -> list[str]:
    return sorted(name for group in groups for name in group)


def _deal_folds(groups: list[_Group], folds: int, fold: int) -> Split:
    """Deal the groups into folds, as cards are dealt. One fold is the test set, and the others train."""
    if len(groups) < folds + 2:
        raise InputError(f"{len(groups)} songs or artists are too few for {folds} folds")

    others = [group for index, group in enumerate(groups) if index % folds != fold]
    return {"train": _songs_of(others), "valid": [], "test": _songs_of(groups[fold::folds])}


def _hold_out_validation(groups: list[_Group], share: float) -> tuple[list[str], list[str]]:
    """The songs that train and those that validate. Each side gets at least one group."""
    if len(groups) == 1:
        warn("with one song or artist, validation has to use the training data and its scores are too high")
        return _songs_of(groups), _songs_of(groups)

    count = min(max(1, round(share * len(groups))), len(groups) - 1)
    return _songs_of(groups[count:]), _songs_of(groups[:count])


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
    """Divide songs into the three sets. The split by folders is kept where there is one, and the rest is drawn.

    Args:
        names: The songs' paths below their folder.
        group: The group of each song that has one, such as its artist. A group is drawn as a whole.
        seed: The seed of the draws.
        valid: The share of the training groups that validate, if no songs are given for that.
        test: The share of the groups that test, if no songs are given for that or for validation.
        folds: If this is not 0, the songs outside test/ are dealt into this many folds.
        fold: The fold that is then the test set, counted from 0.
    """
    split = given_split(names) or {"train": list(names), "valid": [], "test": []}
    draws_test = not folds and len(split["train"]) == len(names)

    if folds:
        groups = _shuffled_groups(split["train"] + split["valid"], group, seed)
        split = _deal_folds(groups, folds, fold)
    if not split["train"]:
        raise InputError("there are no songs to train on in train/")

    groups = _shuffled_groups(split["train"], group, seed)
    if draws_test:
        spare = max(0, len(groups) - 2)  # one group must be left to train, and one to validate
        count = min(round(test * len(groups)), spare)
        split["test"] = _songs_of(groups[:count])
        groups = groups[count:]

    if split["valid"]:
        split["train"] = _songs_of(groups)
    else:
        split["train"], split["valid"] = _hold_out_validation(groups, valid)
    return split
