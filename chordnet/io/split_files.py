"""Reading published splits: which songs train, validate and test, or which fold each is in.

A split may be a table, a text file of names under headings, JSON or YAML, or a folder with a list for each set or fold.
"""

from __future__ import annotations

import json
import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import yaml

from chordnet.errors import InputError, warn
from chordnet.io.beats import BEAT_SUFFIXES
from chordnet.io.files import find_files
from chordnet.io.labels import LABEL_SUFFIXES
from chordnet.io.midi import MIDI_SUFFIXES
from chordnet.io.pairing.names import words_of
from chordnet.io.sound.audio import AUDIO_SUFFIXES
from chordnet.io.tabular.json_rows import is_json
from chordnet.io.tabular.records import Record, plain_heading, read_records
from chordnet.io.text import read_text

_PART_OF_WORD = {
    **dict.fromkeys(("train", "training"), "train"),
    **dict.fromkeys(("valid", "val", "validation", "dev", "development"), "valid"),
    **dict.fromkeys(("test", "testing"), "test"),
}
_FILLER_WORDS = {"set", "split", "list", "songs", "tracks", "files", "ids", "data", "cv"}  # as in "Test set"

# Headings, as ``read_records`` gives them. Those of names are in order of preference.
PLACE_HEADINGS = ("split", "fold", "set", "subset", "partition", "foldid", "kfold", "cvfold")
_NAME_HEADINGS = (
    *("path", "filepath", "audiopath", "file", "filename", "audiofile", "audiofilename", "audio"),
    *("name", "id", "songid", "trackid", "songname", "trackname", "song", "title", "track"),
)
_TITLE_HEADINGS = ("songname", "trackname", "song", "title")

_FILE_SUFFIXES = (*BEAT_SUFFIXES, *LABEL_SUFFIXES, *AUDIO_SUFFIXES, *MIDI_SUFFIXES, ".npz", ".chords")
_YAML_SUFFIXES = (".yaml", ".yml")
_EMPTY_CELLS = ("", "-", "nan", "none", "null", "n/a", "na")
_NOTE_STEMS = ("readme", "license", "licence")

_WHOLE_NUMBER = re.compile(r"(\d+)(?:[.,]0+)?")  # pandas writes 3.0 in a column that has gaps
_MARKED_HEADING = re.compile(r"\[[^\]]*\]|.*:|[#=*]+ .*")  # [train], train: or # train
_COUNT = re.compile(r"\(\d.*\)")  # "(120 songs)", after a heading
_COMMENT = re.compile(r"#+( |$)|//|[-=]+$")
_QUOTED = re.compile(r'"([^"]*)"')
_BULLET = re.compile(r"^[-*•] +")
_PLACE_LAST = re.compile(r"(?P<name>.*[^\s,;|])[\s,;|]+(?P<place>[^\s,;|]+)")
_PLACE_FIRST = re.compile(r"(?P<place>[^\s,;|]+)[\s,;|]+(?P<name>.+)")

_FORMS = (
    "Give a table with a column of names and one called split or fold, names under headings such as [train], "
    "or a folder of lists such as train.txt or fold0.txt"
)


class Place(NamedTuple):
    """Where a song belongs: its ``part``, which is train, valid or test, and its ``fold``. Either may be None."""

    part: str | None = None
    fold: int | None = None

    def within(self, outer: Place) -> Place:
        """Complete this place from the one that encloses it, as a fold encloses its lists."""
        return Place(self.part or outer.part, outer.fold if self.fold is None else self.fold)


_NOWHERE = Place()


class ListedSong(NamedTuple):
    """A song as a split lists it. Its ``name`` has forward slashes and no suffix."""

    name: str
    place: Place


class PublishedSplit(NamedTuple):
    """The ``songs`` that the file or folder at ``path`` lists. A song may be listed more than once."""

    path: Path
    songs: list[ListedSong]

    @property
    def folds(self) -> list[int]:
        """The numbers of the folds, as the file gives them, in order."""
        return sorted({song.place.fold for song in self.songs if song.place.fold is not None})

    @property
    def has_sets_in_each_fold(self) -> bool:
        """Whether each fold has lists of its own, such as train0.txt and test0.txt."""
        folds_of = defaultdict(set)
        parts_of = defaultdict(set)
        for name, (part, fold) in self.songs:
            if part and fold is not None:
                folds_of[name].add(fold)
                parts_of[name].add(part)

        in_several = [name for name in folds_of if len(folds_of[name]) > 1 and len(parts_of[name]) > 1]
        only_tests = bool(parts_of) and all(parts == {"test"} for parts in parts_of.values())
        return only_tests or len(in_several) > len(folds_of) / 2

    @property
    def needs_fold(self) -> bool:
        """Whether it gives no sets until a fold is chosen."""
        has_parts = any(song.place.part for song in self.songs)
        return bool(self.folds) and (self.has_sets_in_each_fold or not has_parts)


def _place_of_heading(text: str) -> Place | None:
    """Read "train", "Test set", "Fold 3" or "fold 3, validation". Anything else gives None."""
    words = [word for word in words_of(_COUNT.sub("", text)) if word not in _FILLER_WORDS]
    parts = [_PART_OF_WORD[word] for word in words if word in _PART_OF_WORD]
    rest = [word for word in words if word not in _PART_OF_WORD]

    names_a_fold = len(rest) == 2 and rest[0] == "fold" and rest[1].isdecimal()
    if len(parts) > 1 or (rest and not names_a_fold) or not words:
        return None
    return Place(parts[0] if parts else None, int(rest[1]) if names_a_fold else None)


def _place_of_value(text: str) -> Place | None:
    """Read a cell of a table, in which a bare number is a fold."""
    if number := _WHOLE_NUMBER.fullmatch(text.strip("\"' ")):
        return Place(fold=int(number[1]))
    return _place_of_heading(text)


def _place_of_file(path: Path, folder: Path) -> Place | None:
    """Read a list's name, such as test.txt, fold3.txt, train03.csv, fold3/valid.txt or 8-fold_cv_3.fold."""
    words = words_of(path.relative_to(folder).with_suffix("").as_posix())
    parts = {_PART_OF_WORD[word] for word in words if word in _PART_OF_WORD}
    numbers = [int(word) for word in words if word.isdecimal()]
    if len(parts) > 1:
        return None

    says_fold = "fold" in words or path.suffix.lower() == ".fold"
    is_bare_number = all(word.isdecimal() or word in _FILLER_WORDS for word in words)
    if parts or (numbers and (says_fold or is_bare_number)):
        return Place(parts.pop() if parts else None, numbers[-1] if numbers else None)
    return None


def _song_name(text: str) -> str:
    name = text.strip().replace("\\", "/").removeprefix("./")
    suffix = next((suffix for suffix in _FILE_SUFFIXES if name.lower().endswith(suffix)), "")
    return name[: len(name) - len(suffix)]


def _name_in(cells: Mapping[str, str], heading: str) -> str:
    """A record's song. A title gets its artist and its album for folders, so that they can settle repeats."""
    name = _song_name(cells[heading])
    folders = [cells[folder] for folder in ("artist", "album") if cells.get(folder)]
    if heading not in _TITLE_HEADINGS or not folders:
        return name
    return "/".join(field.replace("/", " ") for field in (*folders, name))


def _name_heading(path: Path, records: Sequence[Record]) -> str:
    filled = [heading for heading in records[0].cells if any(record.cells[heading] for record in records)]
    others = [heading for heading in filled if heading not in PLACE_HEADINGS]
    known = [heading for heading in _NAME_HEADINGS if heading in others]
    if known or len(others) == 1:
        return (known or others)[0]
    raise InputError(f"{path}: it is not clear which column names the songs; give one the heading 'name'")


def _of_records(path: Path, records: Sequence[Record], outer: Place, unit: str = "line") -> Iterator[ListedSong]:
    """A song whose split and fold are both empty is not listed."""
    if not records:
        return
    name_heading = _name_heading(path, records)

    for number, cells in records:
        place = outer
        for heading in PLACE_HEADINGS:
            value = cells.get(heading, "")
            if value.lower() in _EMPTY_CELLS:
                continue
            given = _place_of_value(value)
            if given is None:
                raise InputError(f"{path}, {unit} {number}: {value!r} is not train, valid, test or a fold's number")
            place = given.within(place)

        if place != _NOWHERE and cells[name_heading]:
            yield ListedSong(_name_in(cells, name_heading), place)


def _of_columns(records: Sequence[Record]) -> Iterator[ListedSong]:
    """Read a table with a column of names for each set or fold."""
    for record in records:
        for heading, name in record.cells.items():
            place = _place_of_heading(heading)
            if name and place:
                yield ListedSong(_song_name(name), place)


def _of_document(path: Path, node: Any, outer: Place) -> Iterator[ListedSong]:
    """Read JSON or YAML: lists by their sets or folds, a place for each name, or a list of records."""
    if isinstance(node, list) and all(isinstance(item, dict) for item in node):
        headings = {key: plain_heading(str(key)) for item in node for key in item}
        records = [
            Record(number, {heading: str(item.get(key, "")) for key, heading in headings.items()})
            for number, item in enumerate(node, 1)
        ]
        yield from _of_records(path, records, outer, unit="item")
    elif isinstance(node, list) and outer != _NOWHERE:
        yield from (ListedSong(_song_name(str(name)), outer) for name in node)
    elif isinstance(node, dict):
        yield from _of_mapping(path, node, outer)


def _of_mapping(path: Path, node: dict[Any, Any], outer: Place) -> Iterator[ListedSong]:
    groups = {str(key): value for key, value in node.items() if isinstance(value, list | dict)}
    if not groups:
        records = [{"name": name, "split": value} for name, value in node.items()]
        yield from _of_document(path, records, outer)

    for key, group in groups.items():  # plain values beside these are notes, such as a seed
        place = _place_of_value(key)
        songs = list(_of_document(path, group, place.within(outer) if place else outer))
        if place is None and isinstance(group, list) and group and not songs:
            warn(f"{path}: the list {key!r} is not read, since that is not train, valid, test or a fold")
        yield from songs


def _bare_lines(text: str) -> dict[int, str]:
    """The lines that are not blank, by number, without the quotes and the empty cells that a spreadsheet adds."""
    lines = {}
    for number, line in enumerate(text.split("\n"), 1):
        line = line.strip().strip(",;").strip()
        if quoted := _QUOTED.fullmatch(line):
            line = quoted[1]
        if line:
            lines[number] = line
    return lines


def _of_list(path: Path, lines: Mapping[int, str], outer: Place) -> Iterator[ListedSong]:
    """Read names, one to a line, under any headings. What precedes the first heading is a title."""
    # A song may be called "Test", so bare words are headings only where nothing else gives the places.
    marked = {number for number, line in lines.items() if _MARKED_HEADING.fullmatch(line)}
    allows_bare_headings = outer == _NOWHERE and not any(_place_of_heading(lines[number]) for number in marked)

    place = outer
    for number, line in lines.items():
        heading = _place_of_heading(line) if number in marked or allows_bare_headings else None
        if heading:
            enclosing = outer if heading.fold is not None else Place(outer.part, place.fold)
            place = heading.within(enclosing)
        elif _COMMENT.match(line) or place == _NOWHERE:
            continue
        elif number in marked:
            raise InputError(f"{path}, line {number}: the heading {line!r} is not train, valid, test or a fold")
        else:
            first_cell = _BULLET.sub("", line).split("\t")[0]
            yield ListedSong(_song_name(first_cell), place)


def _pairs_by(pattern: re.Pattern[str], lines: Mapping[int, str]) -> dict[int, ListedSong]:
    songs = {}
    for number, line in lines.items():
        fields = pattern.fullmatch(line)
        place = _place_of_value(fields["place"]) if fields else None
        if fields and place:
            songs[number] = ListedSong(_song_name(fields["name"].strip('"')), place)
    return songs


def _of_pairs(path: Path, lines: Mapping[int, str]) -> list[ListedSong]:
    """Read a table with no header, in which each line has a name and its set or fold, in either order."""
    lines = {number: line for number, line in lines.items() if not _COMMENT.match(line)}
    for pattern in (_PLACE_LAST, _PLACE_FIRST):
        songs = _pairs_by(pattern, lines)
        # Numbers that hardly repeat are part of the names, as in "take 1" and "take 2".
        places = Counter(song.place for song in songs.values())
        are_places = all(place.part for place in places) or len(places) <= len(songs) / 2
        if len(songs) <= len(lines) / 2 or not are_places:
            continue

        for number, line in lines.items():
            if number > min(songs) and number not in songs:
                raise InputError(f"{path}, line {number}: {line[:60]!r} lacks train, valid, test or a fold's number")
        return list(songs.values())
    return []


def _parse_document(path: Path, text: str) -> Any:
    try:
        if path.suffix.lower() in _YAML_SUFFIXES:
            return yaml.load(text, yaml.BaseLoader)  # this builds only strings, so 0012 stays as it is written
        return json.loads(text)
    except (ValueError, RecursionError, yaml.YAMLError) as error:
        raise InputError(f"{path}: it cannot be read ({error})") from None


def _has_place_column(header: list[str]) -> bool:
    return len(header) > 1 and any(heading in PLACE_HEADINGS for heading in header)


def _has_column_for_each_place(header: list[str]) -> bool:
    return len(header) > 1 and all(_place_of_heading(heading) for heading in header)


def _has_name_column(header: list[str]) -> bool:
    return any(heading in _NAME_HEADINGS for heading in header)


def _read_file(path: Path, outer: Place) -> list[ListedSong]:
    """Read one file of any form. ``outer`` is the place that its name gives to the songs in it."""
    text = read_text(path)
    if path.suffix.lower() in (*_YAML_SUFFIXES, ".json") or is_json(text):
        return list(_of_document(path, _parse_document(path, text), outer))

    if records := read_records(text, _has_place_column):
        return list(_of_records(path, records, outer))
    if records := read_records(text, _has_column_for_each_place):
        return list(_of_columns(records))

    records = read_records(text, _has_name_column)
    if records and outer != _NOWHERE:
        return list(_of_records(path, records, outer))

    lines = _bare_lines(text)
    pairs = _of_pairs(path, lines) if outer == _NOWHERE else []
    return pairs or list(_of_list(path, lines, outer))


def _lists_in(folder: Path) -> dict[Path, Place]:
    """The lists of a folder, each with the place that its name gives."""
    places = {}
    for path in find_files(folder, None):
        if place := _place_of_file(path, folder):
            places[path] = place
        elif path.stem.lower() not in _NOTE_STEMS:
            warn(f"{path} is not read, since its name gives neither train, valid, test nor a fold")

    # The numbers in train_393.txt and test_77.txt are not folds. Those of folds recur with one kind of list.
    lists_of_part = Counter(place.part for place in places.values() if place.fold is not None)
    if max(lists_of_part.values(), default=0) < 2:
        return {path: Place(place.part) for path, place in places.items() if place.part}
    return places


def read_split(path: Path) -> PublishedSplit:
    """Read a published split from a file or from a folder of lists.

    Raises:
        InputError: It lists no songs, or has a set or a fold that cannot be read.
    """
    if path.is_dir():
        songs = [song for file, place in _lists_in(path).items() for song in _read_file(file, place)]
    else:
        songs = _read_file(path, _NOWHERE)
        named = _place_of_file(path, path.parent)
        if not songs and named and named.part:
            songs = _read_file(path, Place(named.part))

    if not songs:
        raise InputError(f"{path}: no split was found in it. {_FORMS}")
    return PublishedSplit(path, songs)
