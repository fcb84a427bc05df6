"""Write a model as one file, for chordnet or for another runtime.

chordnet export runs/mine --format safetensors --out mine.safetensors
chordnet export bundled --format onnx --out chords.onnx
chordnet export bundled --format onnx --stream --out live.onnx
"""

from __future__ import annotations

import argparse
from pathlib import Path

from chordnet.cli.common import add_overwrite, complain, require_free
from chordnet.errors import UsageError

_FORMATS = ("safetensors", "onnx", "pt2")
_DEFAULT_DELAY = 0.5  # seconds


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the arguments of ``chordnet export``."""
    parser.add_argument("model", nargs="?", metavar="MODEL", help="a model file, run folder or name (default: bundled)")
    parser.add_argument("--format", choices=_FORMATS, help="default: by the suffix of --out, else safetensors")
    parser.add_argument("--out", required=True, type=Path, metavar="FILE", help="the file to write")
    parser.add_argument("--stream", action="store_true", help="for onnx: one step of live recognition, with its state")
    parser.add_argument("--delay", type=float, metavar="S", help=f"for --stream (default: {_DEFAULT_DELAY})")
    add_overwrite(parser)


def _format_of(path: Path) -> str:
    suffix = path.suffix.removeprefix(".").lower()
    return suffix if suffix in _FORMATS else "safetensors"


def run(options: argparse.Namespace) -> int:
    """Export the model, and check the file against it."""
    from chordnet.export.formats import description_path, export_model, export_stream
    from chordnet.model.named import find_live_model, find_model

    file_format = options.format or _format_of(options.out)
    if options.stream and file_format != "onnx":
        raise UsageError("--stream is for --format onnx")
    if options.delay is not None and not options.stream:
        raise UsageError("--delay is for --stream")

    require_free(options.out, options.overwrite)
    if file_format == "onnx":
        require_free(description_path(options.out), options.overwrite)

    if options.stream:
        delay = _DEFAULT_DELAY if options.delay is None else options.delay
        export_stream(find_live_model(options.model), options.out, delay=delay)
    else:
        export_model(find_model(options.model), file_format, options.out)
    complain(f"wrote and checked {options.out}")
    return 0
