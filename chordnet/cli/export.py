"""Write a model for chordnet, for another runtime, or for the Hugging Face Hub.

chordnet export runs/mine --format safetensors --out mine.safetensors
chordnet export bundled decoder.repeats=0 --detail plain --out chords.onnx
chordnet export runs/mine --format hub --licence MIT --out my-chords
chordnet export bundled --format onnx --stream --out live.onnx
"""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import Any

from chordnet.cli.common import add_overwrite, complain, require_free
from chordnet.errors import UsageError

_FILE_FORMATS = ("safetensors", "onnx", "pt2")
_DEFAULT_DELAY = 0.5  # seconds
_DECODER = "decoder."


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the arguments of ``chordnet export``."""
    parser.add_argument("model", nargs="?", metavar="MODEL", help="a file, run, address or name (default: bundled)")
    parser.add_argument("settings", nargs="*", metavar="decoder.KEY=VALUE", help="settings for the export's decoder")
    parser.add_argument(
        "--format", choices=(*_FILE_FORMATS, "hub"), help="default: by the suffix of --out, else safetensors"
    )
    parser.add_argument("--out", required=True, type=Path, metavar="PATH", help="the file to write; for hub, a folder")
    parser.add_argument(
        "--detail", choices=("plain", "normal", "rich"), default="normal", help="for onnx: as for chordnet predict"
    )
    parser.add_argument("--licence", "--license", metavar="NAME", help="to store with the model, such as MIT")
    parser.add_argument("--with-entry", action="store_true", help="for pt2: also give where chords begin")
    parser.add_argument("--stream", action="store_true", help="for onnx: one step of live recognition, with its state")
    parser.add_argument("--delay", type=float, metavar="S", help=f"for --stream (default: {_DEFAULT_DELAY})")
    add_overwrite(parser)


def _format_of(path: Path) -> str:
    suffix = path.suffix.removeprefix(".").lower()
    return suffix if suffix in _FILE_FORMATS else "safetensors"


def _model_and_settings(options: argparse.Namespace) -> tuple[str | None, dict[str, Any]]:
    """The model's name, and the decoder's settings. With no name, the parser has taken the first setting for one."""
    from omegaconf import OmegaConf

    name = options.model
    words = list(options.settings)
    if name and name.startswith(_DECODER) and "=" in name:
        words.insert(0, name)
        name = None

    for word in words:
        if not word.startswith(_DECODER) or "=" not in word:
            raise UsageError(f"an export takes settings of the form decoder.KEY=VALUE, and not {word!r}")

    settings = OmegaConf.from_dotlist([word.removeprefix(_DECODER) for word in words])
    return name, {str(key): value for key, value in settings.items_ex(resolve=False)}


def _finished_run(name: str | None) -> Path | None:
    """The run whose final model ``name`` is. The scores of a run are not those of its checkpoints."""
    from chordnet.model.checkpoints import MODEL_NAME

    if name is None:
        return None
    folder = Path(name).parent if Path(name).name == MODEL_NAME else Path(name)
    return folder if (folder / "run.json").is_file() else None


def run(options: argparse.Namespace) -> int:
    """Export the model, and check the file against it."""
    from chordnet.export.formats import export_model, export_stream, files_of, with_settings
    from chordnet.model.named import find_live_model, find_model

    name, decoder = _model_and_settings(options)
    form = options.format or _format_of(options.out)
    if options.stream and form != "onnx":
        raise UsageError("--stream is for --format onnx")
    if options.stream and options.detail != "normal":
        raise UsageError("a stream has no --detail")
    if options.stream and options.with_entry:
        raise UsageError("a stream has no --with-entry")
    if options.delay is not None and not options.stream:
        raise UsageError("--delay is for --stream")

    for path in files_of(form, options.out):
        require_free(path, options.overwrite)

    if options.stream:
        delay = _DEFAULT_DELAY if options.delay is None else options.delay
        export_stream(with_settings(find_live_model(name), decoder, options.licence), options.out, delay=delay)
    else:
        choices = {"decoder": decoder, "detail": options.detail, "licence": options.licence}
        export_model(
            find_model(name), form, options.out, **choices, with_entry=options.with_entry, run=_finished_run(name)
        )
    complain(f"wrote and checked {options.out}")
    return 0
