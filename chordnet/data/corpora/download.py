"""Downloads that resume, and are checked before they get their name."""

from __future__ import annotations

import email.utils
import hashlib
import http.client
import ssl
import time
import urllib.error
import urllib.request
from collections.abc import Callable
from http import HTTPStatus
from pathlib import Path

from tqdm import tqdm

from chordnet import __version__
from chordnet.data.corpora.corpus import Source
from chordnet.errors import ChordnetError

_TIMEOUT = 60  # seconds
_BLOCK = 1 << 18  # bytes
_PAUSES = (1, 2, 4, 8)  # seconds, after each failure since the download last got further
_LONGEST_PAUSE = 600  # seconds; a server that asks for more is left for the user to try later
_NETWORK_ERRORS = (urllib.error.URLError, http.client.HTTPException, ssl.SSLError, ConnectionError, TimeoutError)
_TRY_AGAIN = (HTTPStatus.REQUEST_TIMEOUT, HTTPStatus.TOO_MANY_REQUESTS)  # as well as the server's own errors


def _open(url: str, method: str = "GET", **headers: str) -> http.client.HTTPResponse:
    request = urllib.request.Request(url, headers={"User-Agent": f"chordnet/{__version__}", **headers}, method=method)
    return urllib.request.urlopen(request, timeout=_TIMEOUT)


def size_of(source: Source) -> int | None:
    """The size of ``source`` in bytes, or None if the server does not tell."""
    try:
        with _open(source.url, "HEAD") as response:
            return int(response.headers["Content-Length"])
    except (*_NETWORK_ERRORS, TypeError, ValueError):
        return None


def md5_of(path: Path) -> str:
    """A file's MD5 checksum, in hexadecimal."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, lambda: hashlib.md5(usedforsecurity=False)).hexdigest()


def has_checksum(path: Path, source: Source) -> bool:
    """Whether the file has the checksum of ``source``. If that has none, every file passes."""
    return source.checksum is None or md5_of(path) == source.checksum


def _size(partial: Path) -> int:
    return partial.stat().st_size if partial.exists() else 0


def _fetch_rest(source: Source, partial: Path) -> None:
    """Try once to complete the file ``partial``."""
    done = _size(partial)
    try:
        response = _open(source.url, Range=f"bytes={done}-") if done else _open(source.url)
    except urllib.error.HTTPError as error:
        if done and error.code == HTTPStatus.REQUESTED_RANGE_NOT_SATISFIABLE:  # nothing is left
            return
        raise

    if response.status != HTTPStatus.PARTIAL_CONTENT:  # the server sends it all
        done = 0
    total = None if response.length is None else done + response.length

    bar = tqdm(desc=source.filename, total=total, initial=done, unit="B", unit_scale=True, leave=False, disable=None)
    with response, bar, partial.open("ab" if done else "wb") as file:
        while block := response.read(_BLOCK):
            file.write(block)
            bar.update(len(block))
        if total is not None and file.tell() < total:
            raise ConnectionError("the connection broke off")


def _is_permanent(error: Exception) -> bool:
    """Whether another try would fail in the same way, as it would for a wrong address or a bad certificate."""
    if isinstance(error, urllib.error.HTTPError):
        return error.code < HTTPStatus.INTERNAL_SERVER_ERROR and error.code not in _TRY_AGAIN
    return isinstance(getattr(error, "reason", None), ssl.SSLCertVerificationError)


def _pause_asked_for(error: Exception) -> float:
    """The seconds that the server's Retry-After header gives, as a number or as a date. Without one, 0."""
    if not isinstance(error, urllib.error.HTTPError):
        return 0
    value = error.headers.get("Retry-After", "").strip()
    if value.isdecimal():
        return float(value)
    date = email.utils.parsedate_tz(value)
    return email.utils.mktime_tz(date) - time.time() if date else 0


def _reason(error: Exception) -> str:
    if isinstance(error, urllib.error.HTTPError):
        return f"{error.code} {error.reason}"
    return str(error.reason if isinstance(error, urllib.error.URLError) else error)


def _given_up(source: Source, reason: str) -> ChordnetError:
    return ChordnetError(
        f"cannot download {source.url} ({reason}). The same command goes on from here; "
        "or fetch the archives another way, and name their folder with --from"
    )


def _fetch_patiently(source: Source, partial: Path, say: Callable[[str], None]) -> None:
    """Go on trying for as long as that gets further, and a few times more."""
    furthest = _size(partial)  # a server that cannot resume starts again, which is no progress
    failures = 0
    while True:
        try:
            _fetch_rest(source, partial)
            return
        except _NETWORK_ERRORS as error:
            if _size(partial) > furthest:
                furthest = _size(partial)
                failures = 0
            if _is_permanent(error) or failures == len(_PAUSES):
                raise _given_up(source, _reason(error)) from None

            pause = max(_PAUSES[failures], _pause_asked_for(error))
            if pause > _LONGEST_PAUSE:
                raise _given_up(source, f"the server asks us to wait for {pause / 60:.0f} minutes") from None
            say(f"{source.filename}: {_reason(error)}; trying again in {pause:.0f} s")
            time.sleep(pause)
            failures += 1


def download(source: Source, folder: Path, say: Callable[[str], None] = lambda _: None) -> Path:
    """Fetch ``source`` into ``folder``, going on from whatever is there, and return its path.

    A failure that may pass is tried again after a pause, of which ``say`` is told.
    """
    path = folder / source.filename
    if path.exists():
        return path

    folder.mkdir(parents=True, exist_ok=True)
    partial = folder / f"{source.filename}.part"
    _fetch_patiently(source, partial, say)

    if not has_checksum(partial, source):
        partial.unlink()
        raise ChordnetError(f"{source.url} does not have the checksum {source.checksum}, so it was deleted")
    return partial.replace(path)
