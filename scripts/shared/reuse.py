"""Deciding whether something in the work folder was made from today's inputs.

What is cheap to make is stored under a ``content_key``, so that new inputs simply give a new entry. What takes hours is
guarded by ``require_same_inputs``, which stops the script and leaves it to the user to delete the old work.
"""

from __future__ import annotations

import hashlib
import json
from collections.abc import Mapping
from pathlib import Path

from chordnet.io.files import content_hash, find_files, write_json

_KEY_DIGITS = 32  # hexadecimal


def content_key(*paths: Path) -> str:
    """Return a key that changes with the content of any of these files, or of any visible file in these folders.

    The names of the files inside a folder count. The paths themselves do not.
    """
    digest = hashlib.sha256()
    for path in paths:
        files = find_files(path, None) if path.is_dir() else [path]
        listing = [(file.relative_to(path).as_posix(), content_hash(file)) for file in files]
        digest.update(json.dumps(listing).encode())
    return digest.hexdigest()[:_KEY_DIGITS]


def require_same_inputs(folder: Path, inputs: Mapping[str, object], *, prefix: str = "") -> None:
    """Record what ``folder`` is about to be made from, or stop if it already holds work from other inputs.

    Args:
        folder: Where the work goes. It need not exist.
        inputs: Named values that JSON can hold, such as settings and content keys. A name that the record lacks is no
            change, so a setting that a later release adds does not spoil finished work.
        prefix: The start of this work's file names, where several batches share the folder.
    """
    record = folder / f".{prefix}inputs.json"
    current = json.loads(json.dumps(inputs))  # as it would be read back, with lists for tuples
    has_work = any(not path.name.startswith(".") for path in folder.glob(f"{prefix}*"))
    if not has_work:
        for marker in folder.glob(f".{prefix}*done"):
            marker.unlink()
        write_json(record, current)
        return

    advice = "Delete it, or choose another --work"
    if not record.exists():
        raise SystemExit(f"{folder} has no record of what it was made from. {advice}")

    recorded = json.loads(record.read_text(encoding="utf-8"))
    changed = [name for name, value in recorded.items() if current.get(name) != value]
    if changed:
        raise SystemExit(f"{folder} was made from other inputs; these have changed: {', '.join(changed)}. {advice}")
