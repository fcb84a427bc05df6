"""Dividing songs into training, validation and test sets."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from chordnet.data.published_splits import PARTS, Placement, Split, place_songs
from chordnet.errors import InputError, UsageError, warn
from chordnet.io.songs import warn_left_out
from chordnet.io.split_files import PublishedSplit, read_split
from chordnet.io.tabular.records import Record, read_records
from chordnet.io.text import read_text

__all__ = ["PARTS", "Split", "artists", "given_split", "make_split", "sets_of_songs", "split_songs"]

_INDEX = "index.csv"
_PART_OF_FOLDER = {"train": "train", "valid": "valid", "val": "valid", "validation": "valid", "test": "test"}
_MOST_UNKNOWN_NAMED = 10  # of the names in a published split that match no song

_Group = list[str]  # songs that must stay in one set, such as those of one artist


def _index_records(root: Path, *headings: str) -> list[Record]:
    """The rows of a folder's index.csv, if it has one with all these headings."""
    if not (root / _INDEX).is_file():
        return []
    return read_records(read_text(root / _INDEX), lambda header: set(headings) <= set(header))


def artists(root: Path, names: Sequence[str]) -> dict[str, str]:
    """Find each song's artist: in the ``id`` and ``artist`` columns of index.csv, or else as its outermost folder."""
    listed = {record.cells["id"]: record.cells["artist"] for record in _index_records(root, "id", "artist")}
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

    outside = [name for name, part in parts.items() if part is None]
    warn_left_out(outside, "being in none of train/, valid/ and test/")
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


def _warn_of_unused_index(root: Path, names: Sequence[str]) -> None:
    """A split column beside folders for the sets is taken to repeat them, as Billboard's does."""
    has_set_folders = any(_part_by_folder(name) for name in names)
    for heading in ("fold",) if has_set_folders else ("fold", "split"):
        if _index_records(root, heading):
            index = root / _INDEX
            warn(f"the column {heading!r} of {index} is not used. To split the songs by it, give data.split={index}")


def _unknown_names(placement: Placement) -> str:
    """List the first few names that match no song, beginning with those that are near one."""
    unknown = placement.unknown
    shown = sorted(unknown, key=lambda name: not unknown[name])[:_MOST_UNKNOWN_NAMED]
    described = [f"{name} (nearest: {unknown[name][0]})" if unknown[name] else name for name in shown]
    more = f" and {len(unknown) - len(shown)} more" if len(unknown) > len(shown) else ""
    return ", ".join(described) + more


def _require_matches(placement: Placement, path: Path, names: Sequence[str]) -> None:
    """Stop if most songs and most listed names are both left over. Either alone may be meant, to use a subset."""
    placed = sum(len(songs) for songs in placement.split.values())
    left_over = min(len(placement.omitted), len(placement.unknown)) + len(placement.ambiguous) + len(placement.in_two)
    if placed and left_over <= placed:
        return

    message = f"{path}: it places only {placed} of the {len(names)} songs, whose names are like {names[0]!r}."
    if placement.unknown:
        message += f" These names in it match no song: {_unknown_names(placement)}"
    _warn_of_doubts(placement, path)
    raise InputError(message)


def _warn_of_doubts(placement: Placement, path: Path) -> None:
    in_doubt = [f"{song} (perhaps {' or '.join(listed)})" for song, listed in placement.ambiguous.items()]
    warn_left_out(in_doubt, f"as it is not sure which name in {path} is its own")

    in_two = [f"{song} ({' and '.join(parts)})" for song, parts in placement.in_two.items()]
    warn_left_out(in_two, f"being in more than one set of {path}")


def _published_split(published: PublishedSplit, names: Sequence[str], fold: int | None) -> Split:
    """The sets that the file gives, with a warning for all that does not fit."""
    path = published.path
    placement = place_songs(published, names, fold)
    _require_matches(placement, path, names)

    _warn_of_doubts(placement, path)
    if placement.unknown:
        warn(f"{path}: no song matches {len(placement.unknown)} of its names: {_unknown_names(placement)}")
    if fold is None and published.folds:
        warn(f"the folds of {path} are not used, since it gives the sets too. To use them, choose one with data.fold")

    lists_only_held_out = not published.folds and not any(song.place.part == "train" for song in published.songs)
    if lists_only_held_out:
        warn(f"{path} lists no songs to train on, so the {len(placement.omitted)} songs that it omits are used")
        return placement.split | {"train": placement.omitted}

    warn_left_out(placement.omitted, f"being in no set of {path}")
    return placement.split


def split_songs(
    root: Path,
    names: Sequence[str],
    group: Mapping[str, str],
    *,
    published: Path | None = None,
    seed: int,
    valid: float,
    test: float,
    folds: int = 0,
    fold: int | None = None,
) -> Split:
    """Divide a folder's songs into the three sets, by a published split or else as ``make_split`` does.

    A published split overrides folders such as train/. If it has no songs for validation, they are drawn from its
    training songs. Test songs are never drawn for it. Each song that is left out is named in a warning.

    Args:
        root: The folder.
        names: The songs' paths below it. There is at least one.
        group: The group of each song that has one, such as its artist. A group is drawn as a whole.
        published: The file or the folder of lists that holds the split, if there is one.
        seed: The seed of the draws.
        valid: The share of the training groups that validate, if no songs are given for that.
        test: The share of the groups that test, if no split is given at all.
        folds: The number of folds to deal, or 0 for none. With a published split it must be 0 or its number of folds.
        fold: The fold that tests: counted from 0, or as a published split numbers it. There the next one validates.
    """
    if published is None:
        _warn_of_unused_index(root, names)
        return make_split(names, group, seed=seed, valid=valid, test=test, folds=folds, fold=fold or 0)

    listed = read_split(published)
    if folds and folds != len(listed.folds):
        raise UsageError(f"data.folds is {folds}, but {published} has {len(listed.folds) or 'no'} folds")

    split = _published_split(listed, names, fold)
    if not split["train"]:
        raise InputError(f"{published}: none of the songs of {root} is left to train on")
    if not split["valid"]:
        split["train"], split["valid"] = _hold_out_validation(_shuffled_groups(split["train"], group, seed), valid)
    return split


def sets_of_songs(names: Sequence[str], published: Path | None = None) -> dict[str, str]:
    """Say which set, or which fold, a published split or the folders train/, valid/ and test/ give to each song.

    Nothing is drawn at random, so a song that has no given place is left out.
    """
    if published is None:
        return {name: part for name in names if (part := _part_by_folder(name))}

    listed = read_split(published)
    if not listed.needs_fold:
        split = _published_split(listed, names, fold=None)
        return {name: part for part, songs in split.items() for name in songs}

    placements = {fold: place_songs(listed, names, fold) for fold in listed.folds}
    first = placements[listed.folds[0]]
    _require_matches(first, published, names)
    _warn_of_doubts(first, published)
    return {name: f"fold {fold}" for fold, placement in placements.items() for name in placement.split["test"]}
