"""What describes a public corpus."""

from __future__ import annotations

import json
from collections.abc import Callable, Collection, Sequence
from importlib import resources
from pathlib import Path, PurePosixPath
from typing import NamedTuple

from tqdm import tqdm

from chordnet.errors import InputError, import_extra, warn
from chordnet.io.files import find_files


class Source(NamedTuple):
    """A file to download, and its MD5 where the publisher gives one."""

    filename: str
    url: str
    checksum: str | None


class Converted(NamedTuple):
    """``missing`` names the songs that belong to the corpus, but were not found or could not be read."""

    songs: int
    missing: list[str]


class Corpus:
    """A subclass says where its archives are, which of their files it wants, and what it makes of those."""

    name: str
    credit: str
    licence: str
    archive_stems: tuple[str, ...]  # how the names of a user's own archives begin, in lower case

    def sources(self) -> list[Source]:
        raise NotImplementedError

    def wants(self, member: PurePosixPath) -> bool:
        raise NotImplementedError

    def sources_beside(self, own: Path) -> list[Source]:
        """What is still downloaded when the user has given files."""
        return []

    def folder_of(self, filename: str) -> str:
        """Where a source's content goes among the unpacked files."""
        return ""

    def convert(self, folders: Sequence[Path], out: Path) -> Converted:
        """Write the corpus to ``out``, from the unpacked files that lie anywhere below ``folders``."""
        raise NotImplementedError


def split_of(name: str) -> dict[str, str]:
    """For each song's id, whether it is for ``train``, ``valid`` or ``test``."""
    parts = json.loads(resources.files(__package__).joinpath("splits.json").read_text())[name]
    return dict(sorted((song, part) for part, songs in parts.items() for song in songs.split()))


def from_mirdata(dataset: str, *keys: str) -> list[Source]:
    remotes = import_extra(f"mirdata.datasets.{dataset}", "data").REMOTES
    return [Source(remotes[key].filename, remotes[key].url, remotes[key].checksum) for key in keys]


def convert_each(songs: Collection[str], convert: Callable[[str], None]) -> Converted:
    """``convert`` raises KeyError for a song whose files are not there. One that is unreadable gets a warning."""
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


def index_files(folders: Sequence[Path], *suffixes: str) -> dict[str, Path]:
    """Files by their last name, and by their last two, such as ``0003/full.lab``."""
    paths = [path for folder in folders for path in find_files(folder, suffixes)]
    return {name: path for path in paths for name in (path.name, f"{path.absolute().parent.name}/{path.name}")}
