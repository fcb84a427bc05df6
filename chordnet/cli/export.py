"""Write a model as one file, for chordnet or for another runtime.

chordnet export runs/mine --format safetensors --out mine.safetensors
chordnet export bundled --format onnx --out chords.onnx
"""

from __future__ import annotations

import argparse
from pathlib import Path

from chordnet.cli.common import add_overwrite, complain, require_free

_FORMATS = ("safetensors", "onnx", "pt2")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", metavar="MODEL", help="a model file, run folder or name")
    parser.add_argument("--format", choices=_FORMATS, help="default: by the suffix of --out, else safetensors")
    parser.add_argument("--out", required=True, type=Path, metavar="FILE", help="the file to write")
    add_overwrite(parser)


def run(options: argparse.Namespace) -> int:
    from chordnet.export.formats import description_path, export_model
    from chordnet.model.named import find_model

    suffix = options.out.suffix[1:].lower()
    form = options.format or (suffix if suffix in _FORMATS else "safetensors")
    require_free(options.out, options.overwrite)
    if form == "onnx":
        require_free(description_path(options.out), options.overwrite)
    export_model(find_model(options.model), form, options.out)
    complain(f"wrote and checked {options.out}")
    return 0
