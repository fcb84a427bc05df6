"""Downloads that resume, and are checked before they get their name."""

from __future__ import annotations

import hashlib
import http.client
import urllib.error
import urllib.request
from pathlib import Path

from tqdm import tqdm

from chordnet import __version__
from chordnet.data.corpora.corpus import Source
from chordnet.errors import ChordnetError

_TIMEOUT, _ATTEMPTS, _BLOCK = 60, 3, 1 << 18  # seconds; tries; bytes
_NETWORK_ERRORS = (urllib.error.URLError, http.client.HTTPException, ConnectionError, TimeoutError)


def _open(url: str, method: str = "GET", **headers: str) -> http.client.HTTPResponse:
    request = urllib.request.Request(url, headers={"User-Agent": f"chordnet/{__version__}", **headers}, method=method)
    return urllib.request.urlopen(request, timeout=_TIMEOUT)


def size_of(source: Source) -> int | None:
    """In bytes, if the server tells."""
    try:
        with _open(source.url, "HEAD") as response:
            return int(response.headers["Content-Length"])
    except (*_NETWORK_ERRORS, TypeError, ValueError):
        return None


def has_checksum(path: Path, source: Source) -> bool:
    if source.checksum is None:
        return True
    with path.open("rb") as file:
        return hashlib.file_digest(file, lambda: hashlib.md5(usedforsecurity=False)).hexdigest() == source.checksum


def _fetch_rest(source: Source, partial: Path) -> None:
    done = partial.stat().st_size if partial.exists() else 0
    try:
        response = _open(source.url, Range=f"bytes={done}-") if done else _open(source.url)
    except urllib.error.HTTPError as error:
        if error.code == http.HTTPStatus.REQUESTED_RANGE_NOT_SATISFIABLE:  # nothing is left
            return
        raise
    done = done if response.status == http.HTTPStatus.PARTIAL_CONTENT else 0  # else the server sends it all
    total = None if response.length is None else done + response.length
    bar = tqdm(desc=source.filename, total=total, initial=done, unit="B", unit_scale=True, leave=False, disable=None)
    with response, bar, partial.open("ab" if done else "wb") as file:
        while block := response.read(_BLOCK):
            bar.update(file.write(block))
        if total is not None and file.tell() < total:
            raise ConnectionError("the connection broke off")


def download(source: Source, folder: Path) -> Path:
    """Fetch ``source`` into ``folder``, going on from whatever is there."""
    path, partial = folder / source.filename, folder / f"{source.filename}.part"
    if path.exists():
        return path
    folder.mkdir(parents=True, exist_ok=True)
    for attempt in range(1, _ATTEMPTS + 1):
        try:
            _fetch_rest(source, partial)
            break
        except _NETWORK_ERRORS as error:
            if attempt == _ATTEMPTS:
                raise ChordnetError(
                    f"cannot download {source.url} ({getattr(error, 'reason', error)}). The same command goes on "
                    "from here; or fetch the archives another way, and name their folder with --from"
                ) from None
    if not has_checksum(partial, source):
        partial.unlink()
        raise ChordnetError(f"{source.url} does not have the checksum {source.checksum}, so it was deleted")
    return partial.replace(path)
