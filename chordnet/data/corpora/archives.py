"""Unpacking zip and tar archives. Only plain files are written, and only below the folder that is named."""

from __future__ import annotations

import lzma
import posixpath
import shutil
import tarfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path, PurePosixPath, PureWindowsPath
from typing import IO

from chordnet.errors import InputError

_SUFFIXES = (".zip", ".tar", ".tar.gz", ".tgz", ".tar.xz", ".tar.bz2")
Opener = Callable[[], IO[bytes] | None]


def is_archive(path: Path) -> bool:
    return path.is_file() and path.name.lower().endswith(_SUFFIXES)


def _leaves(name: str) -> bool:
    as_windows = PureWindowsPath(name)  # it knows both kinds of slash, and drives
    return bool(as_windows.anchor) or ".." in as_windows.parts


def _members(archive: Path) -> Iterator[tuple[str, Opener | None]]:
    """Each path that unpacking would touch, and how to read it if it is a plain file."""
    if archive.suffix.lower() == ".zip":
        with zipfile.ZipFile(archive) as zipped:
            for item in zipped.infolist():
                yield item.filename, None if item.is_dir() else partial(zipped.open, item)
        return
    with tarfile.open(archive) as tarred:
        for member in tarred:
            yield member.name, partial(tarred.extractfile, member) if member.isfile() else None
            if member.issym() or member.islnk():
                yield posixpath.normpath(posixpath.join(posixpath.dirname(member.name), member.linkname)), None


def unpack(archive: Path, folder: Path, wants: Callable[[PurePosixPath], bool]) -> None:
    try:
        for name, opener in _members(archive):
            if _leaves(name):
                raise InputError(f"{archive} is refused: its entry {name!r} would lie outside the folder")
            if opener and wants(PurePosixPath(name)) and (source := opener()):
                (folder / name).parent.mkdir(parents=True, exist_ok=True)
                with source, (folder / name).open("wb") as file:
                    shutil.copyfileobj(source, file)
    except (tarfile.TarError, zipfile.BadZipFile, EOFError, zlib.error, lzma.LZMAError) as error:
        raise InputError(f"{archive}: a damaged archive ({' '.join(str(error).split())[:200]})") from None
