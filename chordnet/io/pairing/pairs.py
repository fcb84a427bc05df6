"""Pairing the songs of a folder with their chord files, and accounting for every file that is left over."""

from __future__ import annotations

import warnings
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import NamedTuple

from chordnet.errors import ChordnetWarning, InputError
from chordnet.io.files import require_file
from chordnet.io.labels import read_labels
from chordnet.io.pairing.files import (
    Song,
    is_sheet,
    label_candidates,
    preferred_by_name,
    scan_sources,
    sheets_by_name,
    song_name,
)
from chordnet.io.pairing.kinds import Kind, kind_of
from chordnet.io.pairing.matching import exact_pairs, match_names, nearest_names

_FOR_CHORDS = (Kind.CHORDS, Kind.LONG_LABELS, Kind.BROKEN_LABELS)


class Unpaired(NamedTuple):
    """A file without a partner.

    Attributes:
        name: Its path below its folder, without the suffix.
        path: The file.
        nearest: Up to three files of the other side, also without partners, whose names look most like its own.
    """

    name: str
    path: Path
    nearest: list[Path]


class Ambiguous(NamedTuple):
    """A song whose labels could not be settled.

    Attributes:
        name: The song's name.
        path: Its audio or chroma file.
        candidates: The label files that may be its own. There is only one if another song fits that file as well, or
            if their folders name different artists or albums.
    """

    name: str
    path: Path
    candidates: list[Path]


class Unreadable(NamedTuple):
    """A song and its label file, one of which cannot be used. The ``reason`` is a message that names the file."""

    song: Song
    reason: str


class Pairing(NamedTuple):
    """What became of each file. Every song is in exactly one of the first four lists, which are sorted by name.

    Attributes:
        songs: The songs that have labels.
        unpaired_audio: The songs that no label file matches.
        ambiguous: The songs that label files may match, but not beyond doubt.
        unreadable: The songs that are paired, but whose audio is empty or whose label file holds no chords.
        unpaired_labels: The chord files that match no song.
        other_files: The files that are named like labels but hold something else, such as keys, with what they hold.
        shadowed: The audio and chroma files that are not used because another has the same name.
        misnamed: The files that are not used because they look like audio but do not have its suffix.
    """

    songs: list[Song]
    unpaired_audio: list[Unpaired]
    ambiguous: list[Ambiguous]
    unreadable: list[Unreadable]
    unpaired_labels: list[Unpaired]
    other_files: dict[Path, Kind]
    shadowed: list[Path]
    misnamed: list[Path]


class LabelFiles:
    """The files below ``root`` that are named like labels, sorted by what they hold.

    Attributes:
        kinds: What each file holds.
    """

    def __init__(self, root: Path) -> None:
        self._root = root
        candidates = [path for path in label_candidates(root) if not is_sheet(path)]
        self.kinds = {path: kind_of(path, song_name(path, root)) for path in candidates}

    def holding(self, *kinds: Kind) -> dict[str, Path]:
        """The files that hold one of ``kinds``, by song name. Of several, the first in ``LABEL_SUFFIXES`` wins."""
        return preferred_by_name((path for path, kind in self.kinds.items() if kind in kinds), self._root)

    def for_chords(self) -> dict[str, Path]:
        """The files that hold chords, or may hold them, or are meant to and are broken, by song name."""
        return self.holding(*_FOR_CHORDS)


class _Assignment:
    """The label file of each song so far, which grows as the kinds of file are tried in turn."""

    def __init__(self, names: Collection[str]) -> None:
        self.names = names
        self.labels: dict[str, Path] = {}
        self.ambiguous: dict[str, list[Path]] = {}

    def is_open(self, name: str) -> bool:
        return name not in self.labels and name not in self.ambiguous

    def add_pairs(self, pairs: Mapping[str, str], files: Mapping[str, Path]) -> None:
        taken = set(self.labels.values())
        for name, label_name in pairs.items():
            if self.is_open(name) and files[label_name] not in taken:
                self.labels[name] = files[label_name]

    def add_equal_names(self, files: Mapping[str, Path]) -> None:
        self.add_pairs({name: name for name in self.names if name in files}, files)

    def add_matches(self, files: Mapping[str, Path]) -> None:
        name_of_file = {path: label_name for label_name, path in files.items()}
        settled = {name: name_of_file[path] for name, path in self.labels.items() if path in name_of_file}
        match = match_names(self.names, files, settled)

        self.add_pairs(match.pairs, files)
        for name, candidates in match.ambiguous.items():
            if self.is_open(name):
                self.ambiguous[name] = [files[label_name] for label_name in candidates]


def _assign(names: Collection[str], files: LabelFiles, sheets: Mapping[str, Path], *, is_one_tree: bool) -> _Assignment:
    """Give each song the surest label file that there is for it."""
    assignment = _Assignment(names)

    chord_files = files.for_chords()
    if is_one_tree:
        assignment.add_pairs(exact_pairs(names, chord_files), chord_files)
    else:
        assignment.add_equal_names(chord_files)

    assignment.add_matches(files.holding(Kind.CHORDS, Kind.BROKEN_LABELS))
    assignment.add_matches(files.holding(Kind.LONG_LABELS))
    assignment.add_matches(sheets)
    assignment.add_matches(files.holding(Kind.UNREADABLE))

    # A file with the song's very name was meant for it, whatever it holds, so reading it must say what is wrong.
    assignment.add_equal_names(files.holding(*Kind))
    return assignment


def _why_unreadable(song: Song, kind: Kind) -> str | None:
    """What is plainly wrong with a song's files, found without decoding its audio."""
    try:
        require_file(song.source)
        if song.source.stat().st_size == 0:
            return f"{song.source}: the file is empty"
    except InputError as error:
        return str(error)

    if kind in (Kind.CHORDS, Kind.LONG_LABELS):
        return None
    try:
        with warnings.catch_warnings(action="ignore", category=ChordnetWarning):
            read_labels(song.labels)
    except InputError as error:
        holds_other_labels = kind in (Kind.KEYS, Kind.BEATS, Kind.SECTIONS)
        return f"{song.labels}: it seems to hold {kind}, not chords ({error})" if holds_other_labels else str(error)
    return None


def _with_nearest(files: Mapping[str, Path], others: Mapping[str, Path]) -> list[Unpaired]:
    nearest = nearest_names(files, others)
    return [Unpaired(name, files[name], [others[other] for other in nearest[name]]) for name in sorted(files)]


def _spare_labels(files: LabelFiles, assignment: _Assignment) -> dict[str, Path]:
    """The chord files that no song has or may have, by name."""
    used = set(assignment.labels.values())
    for candidates in assignment.ambiguous.values():
        used.update(candidates)
    return {name: path for name, path in files.for_chords().items() if path not in used}


def pair_songs(root: Path, labels: Path | None = None, *, or_midi: bool = False, or_sheets: bool = False) -> Pairing:
    """Pair the songs below ``root`` with their chord files. This neither raises nor warns: the result tells all.

    Args:
        root: The folder of audio or chroma files. One that does not exist has no songs.
        labels: The folder of labels, if they are not below ``root``. It may hold keys, beats and sections too.
        or_midi: Whether a folder that has no audio or chroma gives its MIDI files.
        or_sheets: Whether a song without timed labels may have a chord sheet for its labels, which ``is_sheet`` tells.
            Sheets are looked for in both folders.
    """
    label_root = labels or root
    sources = scan_sources(root, or_midi=or_midi)
    files = LabelFiles(label_root)
    sheets = sheets_by_name(root) | sheets_by_name(label_root) if or_sheets else {}
    assignment = _assign(sources.by_name, files, sheets, is_one_tree=label_root.resolve() == root.resolve())

    songs = []
    unreadable = []
    for name, label_file in sorted(assignment.labels.items()):
        song = Song(name, sources.by_name[name], label_file)
        if reason := _why_unreadable(song, files.kinds.get(label_file, Kind.CHORDS)):
            unreadable.append(Unreadable(song, reason))
        else:
            songs.append(song)

    spare_audio = {name: path for name, path in sources.by_name.items() if assignment.is_open(name)}
    spare_labels = _spare_labels(files, assignment)
    in_use = set(assignment.labels.values())
    other_files = {path: kind for path, kind in files.kinds.items() if kind not in _FOR_CHORDS and path not in in_use}

    return Pairing(
        songs=songs,
        unpaired_audio=_with_nearest(spare_audio, spare_labels),
        ambiguous=[
            Ambiguous(name, sources.by_name[name], paths) for name, paths in sorted(assignment.ambiguous.items())
        ],
        unreadable=unreadable,
        unpaired_labels=_with_nearest(spare_labels, spare_audio),
        other_files=other_files,
        shadowed=sources.shadowed,
        misnamed=sources.misnamed,
    )
