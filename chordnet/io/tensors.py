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


def _checksum(description: Mapping[str, Any], tensors: Mapping[str, Tensor]) -> str:
    digest = hashlib.sha256(json.dumps(description, sort_keys=True).encode())
    for name, tensor in sorted(tensors.items()):
        digest.update(f"{name} {tensor.dtype} {tuple(tensor.shape)}".encode())
        digest.update(tensor.reshape(-1).view(torch.uint8).numpy().tobytes() if tensor.numel() else b"")
    return digest.hexdigest()


def write_tensors(
    path: Path, kind: str, version: int, description: Mapping[str, Any], tensors: Mapping[str, Tensor]
) -> None:
    stored = {
        name: x.detach().to("cpu", copy=True, memory_format=torch.contiguous_format) for name, x in tensors.items()
    }
    header = json.loads(json.dumps({"kind": kind, "format_version": version, **description}))
    header["checksum"] = _checksum(header, stored)
    write_file(path, safetensors.torch.save(stored, {"chordnet": json.dumps(header)}))


def read_tensors(path: Path, kind: str, version: int) -> tuple[dict[str, Any], dict[str, Tensor]]:
    """The description and tensors of a file of ``kind``, in a format no newer than ``version``."""
    require_file(path)
    try:
        with safetensors.safe_open(path, "pt") as file:
            if "chordnet" not in (file.metadata() or {}):
                raise InputError(f"{path}: a safetensors file, but not a chordnet {kind}")
            header = dict(json.loads(file.metadata()["chordnet"]))
            if header["kind"] != kind:
                raise InputError(f"{path}: this is a {header['kind']}, not a {kind}")
            if header["format_version"] > version:
                raise InputError(
                    f"{path}: its format version is {header['format_version']}, and this chordnet reads up to "
                    f"{version}. Upgrade chordnet"
                )
            tensors = {name: file.get_tensor(name).clone() for name in file.keys()}  # noqa: SIM118
        if header.pop("checksum") != _checksum(header, tensors):
            raise ValueError("its checksum is wrong")
    except InputError:
        raise
    except (safetensors.SafetensorError, OSError, ValueError, KeyError, TypeError, RuntimeError) as error:
        raise InputError(f"{path}: damaged, or not a chordnet {kind} ({error})") from None
    return header, tensors


def with_prefix(prefix: str, tensors: Mapping[str, Tensor]) -> dict[str, Tensor]:
    return {f"{prefix}.{name}": tensor for name, tensor in tensors.items()}


def under_prefix(prefix: str, tensors: Mapping[str, Tensor]) -> dict[str, Tensor]:
    return {name[len(prefix) + 1 :]: x for name, x in tensors.items() if name.startswith(f"{prefix}.")}
