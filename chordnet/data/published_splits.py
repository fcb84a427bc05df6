"""Placing the user's songs in the sets of a published split."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

from chordnet.errors import UsageError
from chordnet.io.pairing.matching import NameMatch, match_names, nearest_names
from chordnet.io.pairing.names import path_key
from chordnet.io.split_files import ListedSong, PublishedSplit

PARTS = ("train", "valid", "test")
_FEWEST_FOLDS_TO_VALIDATE = 3  # with two, no fold would be left to train on

Split = dict[str, list[str]]  # the names of the songs in each of PARTS


class Placement(NamedTuple):
    """Where a published split puts each song. A song is in exactly one of the first four fields.

    Attributes:
        split: The songs of each set, sorted. A set that the file does not give is empty.
        omitted: The songs that the file puts in no set.
        ambiguous: The songs whose names in the file are in doubt, each with those that it may have there.
        in_two: The songs that the file puts in more than one set, each with those sets.
        unknown: The names in the file that match no song, each with the omitted songs whose names are nearest.
    """

    split: Split
    omitted: list[str]
    ambiguous: dict[str, list[str]]
    in_two: dict[str, list[str]]
    unknown: dict[str, list[str]]


def _check_fold(published: PublishedSplit, fold: int | None) -> None:
    numbers = ", ".join(map(str, published.folds))
    if fold is None and published.needs_fold:
        raise UsageError(f"{published.path} has the folds {numbers}; choose the one that tests with data.fold")
    if fold is not None and not published.folds:
        raise UsageError(f"data.fold is {fold}, but {published.path} has no folds")
    if fold is not None and fold not in published.folds:
        raise UsageError(f"data.fold is {fold}, but the folds of {published.path} are {numbers}")


def _validation_fold(folds: list[int], test_fold: int) -> int | None:
    """The fold after the test fold. The first comes after the last."""
    if len(folds) < _FEWEST_FOLDS_TO_VALIDATE:
        return None
    return folds[(folds.index(test_fold) + 1) % len(folds)]


def _parts_by_fold(songs: Sequence[ListedSong], test: int, valid: int | None) -> list[tuple[str, str]]:
    part_of_fold = {test: "test", valid: "valid"}
    return [(name, part_of_fold.get(fold, "train")) for name, (_, fold) in songs if fold is not None]


def _parts_within_fold(songs: Sequence[ListedSong], fold: int, next_fold: int | None) -> list[tuple[str, str]]:
    """The fold's own lists. If none of them is for validation, the next fold's test songs leave its training list."""
    own = [(name, place.part) for name, place in songs if place.part and place.fold in (fold, None)]
    if next_fold is None or any(part == "valid" for _, part in own):
        return own

    validating = {name for name, place in songs if place == ("test", next_fold)}
    return [(name, "valid" if part == "train" and name in validating else part) for name, part in own]


def _listed_parts(published: PublishedSplit, fold: int | None) -> list[tuple[str, str]]:
    """Pairs of a listed name and a set that it is in."""
    if fold is None:
        return [(name, place.part) for name, place in published.songs if place.part]

    next_fold = _validation_fold(published.folds, fold)
    has_training_lists = any(song.place.part == "train" for song in published.songs)
    if published.has_sets_in_each_fold and has_training_lists:
        return _parts_within_fold(published.songs, fold, next_fold)
    return _parts_by_fold(published.songs, fold, next_fold)


def _song_of_listed(match: NameMatch, listed: Collection[str]) -> dict[str, str]:
    """The song of each listed name. One song may be spelt in two ways, which must not hide that it is in two sets."""
    songs = {listed_name: song for song, listed_name in match.pairs.items()}
    by_key = {path_key(listed_name): song for listed_name, song in songs.items()}
    respelt = {name: by_key[path_key(name)] for name in listed if path_key(name) in by_key}
    return respelt | songs


def _songs_in(part: str, parts_of_song: Mapping[str, set[str]]) -> list[str]:
    return sorted(song for song, parts in parts_of_song.items() if parts == {part})


def place_songs(published: PublishedSplit, names: Sequence[str], fold: int | None = None) -> Placement:
    """Put songs in the sets that a published split gives them, matching their names as those of labels are matched.

    Args:
        published: The split, from ``read_split``.
        names: The songs' paths below their folder, without suffixes.
        fold: The file's own number for the fold that tests. The next one validates, and the others train.

    Raises:
        UsageError: A fold is needed and is not given, or is given and is not in the file.
    """
    _check_fold(published, fold)
    listed = list(dict.fromkeys(song.name for song in published.songs))
    match = match_names(names, listed)
    song_of_listed = _song_of_listed(match, listed)

    parts_of_song = defaultdict(set)
    for listed_name, part in _listed_parts(published, fold):
        if listed_name in song_of_listed:
            parts_of_song[song_of_listed[listed_name]].add(part)

    omitted = sorted(name for name in names if name not in parts_of_song and name not in match.ambiguous)
    in_doubt = {name for candidates in match.ambiguous.values() for name in candidates}
    unknown = [name for name in listed if name not in song_of_listed and name not in in_doubt]

    return Placement(
        split={part: _songs_in(part, parts_of_song) for part in PARTS},
        omitted=omitted,
        ambiguous=match.ambiguous,
        in_two={song: sorted(parts, key=PARTS.index) for song, parts in parts_of_song.items() if len(parts) > 1},
        unknown=nearest_names(unknown, omitted),
    )
