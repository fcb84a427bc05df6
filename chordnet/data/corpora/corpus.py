"""What describes a public corpus, and the steps that its converters share."""

from __future__ import annotations

import csv
import io
import json
from collections.abc import Callable, Collection, Iterable, Sequence
from importlib import resources
from pathlib import Path, PurePosixPath
from typing import NamedTuple

from tqdm import tqdm

from chordnet.errors import InputError, import_extra, warn
from chordnet.io.files import find_files, write_file


class Source(NamedTuple):
    """A file to download, and its MD5 checksum where that can be relied on."""

    filename: str
    url: str
    checksum: str | None


class Converted(NamedTuple):
    """The number of ``songs`` that were written, and the names of those that were not found or could not be read."""

    songs: int
    missing: list[str]


class IndexRow(NamedTuple):
    """A song's row in index.csv. Its artist serves folds by artist."""

    id: str
    split: str
    artist: str
    title: str


class Corpus:
    """A subclass says where its archives are, which of their files it wants, and what it makes of those.

    Attributes:
        name: What ``chordnet data`` calls it.
        credit: Its title and its authors.
        licence: The terms on which it is published.
        archive_stems: How the names of a user's own archives begin, in lower case.
    """

    name: str
    credit: str
    licence: str
    archive_stems: tuple[str, ...]

    @staticmethod
    def next_command(folder: Path) -> list[str]:
        """The arguments of the chordnet command that puts the corpus in ``folder`` to use."""
        return ["train", f"data.root={folder}"]

    def sources(self) -> list[Source]:
        """The files to download when the user has given none."""
        raise NotImplementedError

    def wants(self, member: PurePosixPath) -> bool:
        """Whether the file at this path within an archive is to be unpacked."""
        raise NotImplementedError

    def sources_beside(self, own: Path) -> list[Source]:
        """The files to download even though the user has given the folder or archive ``own``."""
        return []

    def sources_lacking(self, folders: Sequence[Path]) -> list[Source]:
        """The files to download once the user's own are unpacked below ``folders``, and are seen to lack something."""
        return []

    def folder_of(self, filename: str) -> str:
        """The folder, among the unpacked files, that gets the content of this source."""
        return ""

    def convert(self, folders: Sequence[Path], out: Path) -> Converted:
        """Write the corpus to ``out``, from the unpacked files that lie anywhere below ``folders``."""
        raise NotImplementedError


def split_of(name: str) -> dict[str, str]:
    """Whether each song of the corpus ``name`` is for ``train``, ``valid`` or ``test``, in the order of their ids."""
    splits = json.loads(resources.files(__package__).joinpath("splits.json").read_text())
    part_of_song = {song: part for part, songs in splits[name].items() for song in songs.split()}
    return dict(sorted(part_of_song.items()))


def from_mirdata(dataset: str, *keys: str) -> list[Source]:
    """The addresses and checksums that one of mirdata's datasets lists under these keys of its ``REMOTES``."""
    remotes = import_extra(f"mirdata.datasets.{dataset}", "data").REMOTES
    return [Source(remotes[key].filename, remotes[key].url, remotes[key].checksum) for key in keys]


def convert_each(songs: Collection[str], convert: Callable[[str], None]) -> Converted:
    """Call ``convert`` with each song's name, and count those for which it succeeds.

    It raises ``KeyError`` for a song whose files are not there, and ``InputError``, which becomes a warning, for one
    whose files cannot be used.
    """
    missing = []
    for song in tqdm(songs, "converting", leave=False, disable=None):
        try:
            convert(song)
        except KeyError:
            missing.append(song)
        except InputError as error:
            warn(str(error))
            missing.append(song)
    return Converted(len(songs) - len(missing), missing)


def files_below(folders: Sequence[Path], *suffixes: str) -> list[Path]:
    """The files below any of ``folders`` that have one of these lower-case suffixes."""
    return [path for folder in folders for path in find_files(folder, suffixes)]


def index_files(folders: Sequence[Path], *suffixes: str) -> dict[str, Path]:
    """The files below ``folders``, each under its name and under that with its folder's, such as ``0003/full.lab``.

    Stray spaces around a name are left out: POP909-CL publishes ``043.mid`` as ``043 .mid``.
    """
    files = {}
    for path in files_below(folders, *suffixes):
        name = path.stem.strip() + path.suffix
        files[name] = path
        files[f"{path.absolute().parent.name}/{name}"] = path
    return files


def write_index(out: Path, rows: Iterable[IndexRow]) -> None:
    """Write the index.csv of the corpus in ``out``."""
    text = io.StringIO()
    table = csv.writer(text, lineterminator="\n")
    table.writerow(IndexRow._fields)
    table.writerows(rows)
    write_file(out / "index.csv", text.getvalue())
