"""Models at ``hf://`` and ``https://`` addresses. Each is downloaded once, checked, and then read from a cache."""

from __future__ import annotations

import contextlib
import hashlib
import http.client
import json
import os
import re
import urllib.error
import urllib.parse
import urllib.request
from collections.abc import Callable
from pathlib import Path, PurePosixPath
from typing import Any, TypeVar

from chordnet.errors import InputError, UsageError, import_extra, warn
from chordnet.io import limits
from chordnet.io.files import atomic, content_hash, default_folder, write_json

Model = TypeVar("Model")

HUB_MODEL = "model.safetensors"  # the file that an address with no file name means
_HUB_ADDRESS = re.compile(r"hf://(?P<repository>[\w.-]+/[\w.-]+)(?:@(?P<revision>[^/]+))?(?:/(?P<file>.+))?")
_PIN = re.compile(r"sha256=([0-9a-f]{64})")
_LOOPBACK = ("localhost", "127.0.0.1", "::1")
_TIMEOUT = 30  # seconds of silence from a server
_BLOCK_BYTES = 1 << 20
_GIT_HASH_DIGITS = 40
_SHA256_DIGITS = 64

# For each header that names a file's version, the one with which a request asks for any other version.
_VALIDATORS = {"ETag": "If-None-Match", "Last-Modified": "If-Modified-Since"}


def is_address(name: object) -> bool:
    """Whether a model's name is an address, and no path."""
    return isinstance(name, str) and name.startswith(("hf://", "https://", "http://"))


def suffix_of(name: str | os.PathLike[str]) -> str:
    """The suffix, in lower case, of the file at a path or an address."""
    text = os.fspath(name)
    if hub_address := _HUB_ADDRESS.fullmatch(text):
        text = hub_address["file"] or HUB_MODEL
    elif is_address(text):
        text = urllib.parse.urlsplit(text).path
    return PurePosixPath(text).suffix.lower()


def _read_download(read: Callable[[Path], Model], path: Path, address: str) -> Model:
    """Read a downloaded file. A message about it names the address, which is all that the user knows it by."""
    try:
        return read(path)
    except InputError as error:
        raise InputError(str(error).replace(str(path), address)) from None


def open_address(address: str, read: Callable[[Path], Model]) -> Model:
    """Return what ``read`` makes of the file at an address. If that raises ``InputError``, the file is not kept."""
    if suffix_of(address) == ".pt2":
        raise UsageError(f"{address}: a pt2 file is a program, and a downloaded model never runs code")
    if address.startswith("hf://"):
        return _open_from_hub(address, read)
    return _open_from_server(address, read)


# The Hugging Face Hub


def _matches_its_name(blob: Path) -> bool:
    """The Hub's cache names a file by the hash that the Hub gave for it: its SHA-256, or that of git."""
    if not re.fullmatch("[0-9a-f]+", blob.name):
        return True  # without symbolic links, the cache keeps no hash
    if len(blob.name) == _GIT_HASH_DIGITS:
        content = blob.read_bytes()
        return hashlib.sha1(b"blob %d\0%s" % (len(content), content)).hexdigest() == blob.name
    return len(blob.name) != _SHA256_DIGITS or content_hash(blob) == blob.name


def _remove_partial_downloads(hub: Any, repository: str) -> None:
    blobs = Path(hub.constants.HF_HUB_CACHE, f"models--{repository.replace('/', '--')}", "blobs")
    for partial in blobs.glob("*.incomplete"):
        partial.unlink(missing_ok=True)


def _open_from_hub(address: str, read: Callable[[Path], Model]) -> Model:
    parts = _HUB_ADDRESS.fullmatch(address)
    if not parts:
        raise UsageError(f"{address}: an address on the Hub has the form hf://OWNER/NAME[@REVISION][/FILE]")

    hub = import_extra("huggingface_hub", "hub")
    for downloader in ("http_get", "xet_get"):
        import_extra("huggingface_hub.utils", "hub").disable_progress_bars(f"huggingface_hub.{downloader}")
    try:
        path = Path(hub.hf_hub_download(parts["repository"], parts["file"] or HUB_MODEL, revision=parts["revision"]))
    except Exception as error:  # their kinds depend on the HTTP library that this release of huggingface_hub uses
        _remove_partial_downloads(hub, parts["repository"])
        raise InputError(f"{address}: it cannot be downloaded: {' '.join(str(error).split())[:300]}") from None

    blob = path.resolve()
    try:
        if not _matches_its_name(blob):
            raise InputError(f"{address}: the download does not have the checksum that the Hub gives for it")
        return _read_download(read, path, address)
    except InputError:
        path.unlink(missing_ok=True)
        blob.unlink(missing_ok=True)
        raise


# Any other server


def _require_safe(url: str, address: str, pin: str | None) -> None:
    """Anyone on the way could change a file that comes by plain HTTP, unless its checksum is known."""
    parts = urllib.parse.urlsplit(url)
    if parts.scheme != "https" and parts.hostname not in _LOOPBACK and not pin:
        raise UsageError(f"{address}: use https, or add #sha256= and the file's checksum to the address")


def _pin_of(address: str) -> str | None:
    fragment = urllib.parse.urldefrag(address).fragment
    if not fragment:
        return None
    if pin := _PIN.fullmatch(fragment.lower()):
        return pin[1]
    raise UsageError(f"{address}: after # there can only be sha256= and 64 hexadecimal digits")


def _save(response: http.client.HTTPResponse, path: Path, address: str) -> None:
    with path.open("wb") as file:
        while True:
            try:
                block = response.read(_BLOCK_BYTES)
            except (OSError, http.client.HTTPException) as error:
                raise InputError(f"{address}: the download broke off ({error})") from None
            if not block:
                break

            file.write(block)
            if file.tell() > limits.MAX_DOWNLOAD_BYTES:
                raise InputError(f"{address}: it is larger than the limit of {limits.MAX_DOWNLOAD_BYTES >> 30} GB")

    if response.length:
        raise InputError(f"{address}: the download broke off, {response.length} bytes before its end")


def _request_unless_unchanged(address: str, path: Path, record: Path) -> urllib.request.Request:
    headers = {}
    if path.exists():
        with contextlib.suppress(OSError, ValueError, KeyError):  # without its record, the file is fetched again
            headers = json.loads(record.read_text(encoding="utf-8"))["headers"]
    return urllib.request.Request(urllib.parse.urldefrag(address).url, headers=headers)


def _read_cached(read: Callable[[Path], Model], path: Path, address: str) -> Model:
    try:
        return _read_download(read, path, address)
    except InputError:
        path.unlink(missing_ok=True)  # so that the next call fetches it again
        raise


def _open_from_server(address: str, read: Callable[[Path], Model]) -> Model:
    pin = _pin_of(address)
    _require_safe(address, address, pin)

    path = default_folder() / "models" / hashlib.sha256(address.encode()).hexdigest()[:32]
    record = path.with_suffix(".json")
    if pin and path.exists() and content_hash(path) == pin:
        return _read_cached(read, path, address)

    try:
        response = urllib.request.urlopen(_request_unless_unchanged(address, path, record), timeout=_TIMEOUT)
    except (OSError, ValueError, http.client.HTTPException) as error:
        is_unchanged = False
        if isinstance(error, urllib.error.HTTPError):
            is_unchanged = error.code == http.HTTPStatus.NOT_MODIFIED
            error.close()

        if pin or not path.exists():
            path.unlink(missing_ok=True)
            raise InputError(f"{address}: it cannot be downloaded: {getattr(error, 'reason', error)}") from None
        if not is_unchanged:
            warn(f"{address} cannot be fetched ({getattr(error, 'reason', error)}), so the copy in the cache is used")
        return _read_cached(read, path, address)

    with response, atomic(path) as temporary:
        _require_safe(response.url, address, pin)  # it may have been redirected
        _save(response, temporary, address)
        if pin and content_hash(temporary) != pin:
            raise InputError(f"{address}: the download does not have this checksum")
        model = _read_download(read, temporary, address)

    headers = {asking: response.headers[name] for name, asking in _VALIDATORS.items() if name in response.headers}
    write_json(record, {"format_version": 1, "headers": headers})
    return model
