"""Atomic writes, and finding files in folders."""

from __future__ import annotations

import contextlib
import hashlib
import json
import os
import sys
import time
import uuid
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any

from chordnet.errors import ChordnetError, InputError

HASH_DIGITS = 32  # of a file's content hash, by which the cache and a run's records know it
_RETRY_WAITS = (0.01, 0.05, 0.2, 0.5, 1, 2, 4)  # seconds between attempts to replace a file on Windows


class WriteError(ChordnetError):
    """A file could not be written; what stood under its name is untouched."""


def _replace(source: Path, target: Path) -> None:
    """Rename ``source`` to ``target``.

    Windows refuses while another program, such as a virus scanner, has the target open, so there it is tried again.
    """
    waits = _RETRY_WAITS if sys.platform == "win32" else ()
    for seconds in waits:
        try:
            os.replace(source, target)
            return
        except PermissionError:
            time.sleep(seconds)
    os.replace(source, target)


@contextlib.contextmanager
def atomic(path: Path, *, durable: bool = True) -> Iterator[Path]:
    """Yield a temporary path to write, which is renamed to ``path`` if the block ends without an error.

    Args:
        path: The file's final name. Its folder is made if need be.
        durable: Whether to flush the file to the disk first, so that a power cut cannot leave it half written.

    Raises:
        WriteError: The block or the renaming raised ``OSError``.
    """
    temporary = path.with_name(f".{uuid.uuid4().hex[:12]}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield temporary

        if durable:
            with temporary.open("rb+") as file:
                os.fsync(file.fileno())
        _replace(temporary, path)
    except OSError as error:
        raise WriteError(f"cannot write {path}: {error.strerror or error}") from error
    finally:
        with contextlib.suppress(OSError):
            temporary.unlink()


def write_file(path: Path, content: str | bytes) -> None:
    """Write bytes, or text as UTF-8, so that the file is either whole or as it was before."""
    data = content.encode("utf-8", "replace") if isinstance(content, str) else content
    with atomic(path) as temporary:
        temporary.write_bytes(data)


def write_json(path: Path, value: Any) -> None:
    """Write a value as indented JSON, atomically."""
    write_file(path, json.dumps(value, indent=2) + "\n")


def require_file(path: Path) -> None:
    """Raise ``InputError`` unless the path is a regular file that may be read."""
    if not path.is_file():
        problem = "not a regular file" if path.exists() else "no such file"
        raise InputError(f"{path}: {problem}")
    if not os.access(path, os.R_OK):
        raise InputError(f"{path}: no permission to read it")


def content_hash(path: Path) -> str:
    """The SHA-256 of a file's bytes, in hexadecimal."""
    require_file(path)
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def default_folder() -> Path:
    """The cache's folder: $CHORDNET_CACHE, or else chordnet/ in $XDG_CACHE_HOME or in ~/.cache."""
    if chosen := os.environ.get("CHORDNET_CACHE"):
        return Path(chosen)

    user_cache = os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
    return Path(user_cache) / "chordnet"


def _visible(names: list[str]) -> list[str]:
    return sorted(name for name in names if not name.startswith("."))


def find_files(folder: Path, suffixes: Collection[str] | None) -> list[Path]:
    """List the files below a folder, sorted, without hidden files or folders.

    Args:
        folder: Where to look. Links to folders are followed, and each real folder is visited once.
        suffixes: The suffixes to keep, in lower case and with their dots. None keeps every file.
    """
    found: list[Path] = []
    seen = {folder.resolve()}
    for parent, subfolders, names in os.walk(folder, followlinks=True):
        unseen = []
        for name in _visible(subfolders):
            target = Path(parent, name).resolve()
            if target not in seen:
                seen.add(target)
                unseen.append(name)
        subfolders[:] = unseen  # os.walk enters only those that are left in this list

        paths = (Path(parent, name) for name in _visible(names))
        found += [path for path in paths if suffixes is None or path.suffix.lower() in suffixes]
    return sorted(found)
