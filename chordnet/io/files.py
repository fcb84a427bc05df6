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

_WAITS = (0.01, 0.05, 0.2, 0.5, 1, 2, 4)  # seconds


class WriteError(ChordnetError):
    """A file could not be written; what stood under its name is untouched."""


def _replace(source: Path, target: Path) -> None:
    """Windows refuses while another program, such as a virus scanner, has the target open. So there, wait for it."""
    for seconds in _WAITS if sys.platform == "win32" else ():
        try:
            os.replace(source, target)
            return
        except PermissionError:
            time.sleep(seconds)
    os.replace(source, target)


@contextlib.contextmanager
def atomic(path: Path, *, durable: bool = True) -> Iterator[Path]:
    """Yield a temporary path that takes the name ``path`` once the block has ended well."""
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
    with atomic(path) as temporary:
        temporary.write_bytes(content.encode("utf-8", "replace") if isinstance(content, str) else content)


def write_json(path: Path, value: Any) -> None:
    write_file(path, json.dumps(value, indent=2) + "\n")


def require_file(path: Path) -> None:
    if not path.is_file():
        raise InputError(f"{path}: {'not a regular file' if path.exists() else 'no such file'}")
    if not os.access(path, os.R_OK):
        raise InputError(f"{path}: no permission to read it")


def content_hash(path: Path) -> str:
    require_file(path)
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def find_files(folder: Path, suffixes: Collection[str] | None) -> list[Path]:
    """The files below ``folder`` with one of the lower-case ``suffixes`` or with any, sorted, without hidden ones.

    Linked folders are followed, each once.
    """
    found: list[Path] = []
    seen = {folder.resolve()}
    for parent, folders, names in os.walk(folder, followlinks=True):
        real = {Path(parent, name).resolve(): name for name in sorted(folders, reverse=True) if name[0] != "."}
        folders[:] = sorted(name for target, name in real.items() if target not in seen)
        seen |= set(real)
        visible = (Path(parent, name) for name in names if name[0] != ".")
        found += [path for path in visible if suffixes is None or path.suffix.lower() in suffixes]
    return sorted(found)
