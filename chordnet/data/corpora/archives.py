"""Unpacking zip, tar and Debian archives. Only plain files are written, and only below the folder that is named."""

from __future__ import annotations

import contextlib
import lzma
import os
import posixpath
import shutil
import tarfile
import zipfile
import zlib
from collections.abc import Callable, Generator
from functools import partial
from pathlib import Path, PurePosixPath, PureWindowsPath
from typing import IO, NamedTuple

from chordnet.errors import InputError

ZIP_SUFFIXES = (".zip", ".pk3")  # games use the second
_SUFFIXES = (*ZIP_SUFFIXES, ".tar", ".tar.gz", ".tgz", ".tar.xz", ".tar.bz2", ".deb")
_DAMAGE = (tarfile.TarError, zipfile.BadZipFile, EOFError, zlib.error, lzma.LZMAError)

# A Debian package is an ar archive: a signature, and then members that each have a header with their name and size.
_AR_SIGNATURE = b"!<arch>\n"
_AR_HEADER_BYTES = 60
_AR_SIZE_FIELD = slice(48, 58)

Opener = Callable[[], IO[bytes] | None]


class _Member(NamedTuple):
    """A path that an archive refers to, and how to read it if it is a plain file."""

    name: str
    opener: Opener | None = None


def is_archive(path: Path) -> bool:
    """Whether ``path`` is a file that is named like a zip, tar or Debian archive."""
    return path.is_file() and path.name.lower().endswith(_SUFFIXES)


def _leaves_folder(name: str) -> bool:
    as_windows = PureWindowsPath(name)  # it knows both kinds of slash, and drives
    return bool(as_windows.anchor) or ".." in as_windows.parts


def _zip_members(archive: Path) -> Generator[_Member, None, None]:
    with zipfile.ZipFile(archive) as zipped:
        for item in zipped.infolist():
            yield _Member(item.filename, None if item.is_dir() else partial(zipped.open, item))


def _tar_members(archive: Path) -> Generator[_Member, None, None]:
    """A link is followed by its target, so that the target is checked too."""
    with tarfile.open(archive) as tarred:
        for item in tarred:
            yield _Member(item.name, partial(tarred.extractfile, item) if item.isfile() else None)
            if item.issym() or item.islnk():
                target = posixpath.join(posixpath.dirname(item.name), item.linkname)
                yield _Member(posixpath.normpath(target))


def _seek_installed_files(package: IO[bytes]) -> None:
    """Move to the start of a Debian package's data.tar."""
    if package.read(len(_AR_SIGNATURE)) != _AR_SIGNATURE:
        raise EOFError("it is not a Debian package")

    while not (header := package.read(_AR_HEADER_BYTES)).startswith(b"data.tar"):
        size_field = header[_AR_SIZE_FIELD].strip()
        if not size_field.isdigit():
            raise EOFError("it has no data.tar")
        size = int(size_field)
        package.seek(size + size % 2, os.SEEK_CUR)  # members begin at even places


def _debian_members(archive: Path) -> Generator[_Member, None, None]:
    """A package's links lead to the files of other packages, and are passed over."""
    with archive.open("rb") as package:
        _seek_installed_files(package)
        with tarfile.open(fileobj=package, mode="r|*") as tarred:
            for item in tarred:
                yield _Member(item.name, partial(tarred.extractfile, item) if item.isfile() else None)


def _members(archive: Path) -> Generator[_Member, None, None]:
    suffix = archive.suffix.lower()
    if suffix in ZIP_SUFFIXES:
        return _zip_members(archive)
    return _debian_members(archive) if suffix == ".deb" else _tar_members(archive)


def _extract(member: _Member, folder: Path) -> None:
    source = member.opener() if member.opener else None
    if source is None:
        return
    target = folder / member.name
    target.parent.mkdir(parents=True, exist_ok=True)
    with source, target.open("wb") as file:
        shutil.copyfileobj(source, file)


def unpack(archive: Path, folder: Path, wants: Callable[[PurePosixPath], bool]) -> None:
    """Write those files of ``archive`` to ``folder`` for whose paths ``wants`` is true.

    An archive that is damaged, or that has an entry or a link outside ``folder``, raises ``InputError``.
    """
    members = _members(archive)
    try:
        with contextlib.closing(members):
            for member in members:
                if _leaves_folder(member.name):
                    raise InputError(f"{archive} is refused: its entry {member.name!r} would lie outside the folder")
                if wants(PurePosixPath(member.name)):
                    _extract(member, folder)
    except _DAMAGE as error:
        reason = " ".join(str(error).split())[:200]
        raise InputError(f"{archive}: a damaged archive ({reason})") from None
