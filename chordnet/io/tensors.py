"""Versioned, checksummed safetensors files. They hold data only: reading one runs no code."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
import torch
from torch import Tensor

from chordnet.errors import InputError
from chordnet.io.files import require_file, write_file

_HEADER_KEY = "chordnet"  # the entry of safetensors' metadata that holds the header, as JSON


def _checksum(header: Mapping[str, Any], tensors: Mapping[str, Tensor]) -> str:
    digest = hashlib.sha256(json.dumps(header, sort_keys=True).encode())
    for name, tensor in sorted(tensors.items()):
        digest.update(f"{name} {tensor.dtype} {tuple(tensor.shape)}".encode())
        if tensor.numel():
            as_bytes = tensor.reshape(-1).view(torch.uint8)
            digest.update(as_bytes.numpy().tobytes())
    return digest.hexdigest()


def write_tensors(
    path: Path, kind: str, version: int, description: Mapping[str, Any], tensors: Mapping[str, Tensor]
) -> None:
    """Write tensors and their description to a file, atomically.

    Args:
        path: The file to write.
        kind: What the file is, such as ``model``. ``read_tensors`` refuses a file of another kind.
        version: The version of that kind's format.
        description: Values that JSON can hold, which are stored in the header.
        tensors: Tensors by name, on any device.
    """
    # Copies, since safetensors refuses tensors that share memory.
    stored = {
        name: tensor.detach().to("cpu", copy=True, memory_format=torch.contiguous_format)
        for name, tensor in tensors.items()
    }

    # The checksum is of the header as a reader will see it, after a trip through JSON.
    header = {"kind": kind, "format_version": version, **description}
    header = json.loads(json.dumps(header))
    header["checksum"] = _checksum(header, stored)

    content = safetensors.torch.save(stored, {_HEADER_KEY: json.dumps(header)})
    write_file(path, content)


def _read_header(path: Path, metadata: Mapping[str, str], kind: str, version: int) -> dict[str, Any]:
    if _HEADER_KEY not in metadata:
        raise InputError(f"{path}: a safetensors file, but not a chordnet {kind}")

    header = dict(json.loads(metadata[_HEADER_KEY]))
    if header["kind"] != kind:
        raise InputError(f"{path}: this is a {header['kind']}, not a {kind}")
    if header["format_version"] > version:
        raise InputError(
            f"{path}: its format version is {header['format_version']}, and this chordnet reads up to "
            f"{version}. Upgrade chordnet"
        )
    return header


def kind_of(path: Path) -> str | None:
    """The ``kind`` that a file was written with, or None if its header cannot be read."""
    try:
        with safetensors.safe_open(path, "pt") as file:
            return json.loads(file.metadata()[_HEADER_KEY])["kind"]
    except (safetensors.SafetensorError, OSError, ValueError, KeyError, TypeError, RuntimeError):
        return None


def read_tensors(path: Path, kind: str, version: int) -> tuple[dict[str, Any], dict[str, Tensor]]:
    """Read a file that ``write_tensors`` wrote.

    Returns:
        The description, together with ``kind`` and ``format_version``, and the tensors by name, on the CPU.

    Raises:
        InputError: The file is damaged, is not of this ``kind``, or has a format newer than ``version``.
    """
    require_file(path)
    try:
        with safetensors.safe_open(path, "pt") as file:
            header = _read_header(path, file.metadata() or {}, kind, version)
            tensors = {name: file.get_tensor(name).clone() for name in file.keys()}  # noqa: SIM118

        stored_checksum = header.pop("checksum")
        if stored_checksum != _checksum(header, tensors):
            raise ValueError("its checksum is wrong")
    except InputError:
        raise
    except (safetensors.SafetensorError, OSError, ValueError, KeyError, TypeError, RuntimeError) as error:
        raise InputError(f"{path}: damaged, or not a chordnet {kind} ({error})") from None
    return header, tensors


def with_prefix(prefix: str, tensors: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """Rename each tensor to ``prefix.name``, so that several state dicts can share a file."""
    return {f"{prefix}.{name}": tensor for name, tensor in tensors.items()}


def under_prefix(prefix: str, tensors: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """Select the tensors named ``prefix.name``, and give them their bare names. This undoes ``with_prefix``."""
    dotted = f"{prefix}."
    return {name.removeprefix(dotted): tensor for name, tensor in tensors.items() if name.startswith(dotted)}
