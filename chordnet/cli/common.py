"""What several commands share."""

from __future__ import annotations

import argparse
import contextlib
import ctypes
import sys
import tempfile
import textwrap
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from types import ModuleType
from typing import Any

from chordnet.errors import InputError
from chordnet.io import limits

FORMATS = ("lab", "json", "csv", "jams", "midi", "chart", "chordpro", "musicxml", "html")
IN_BARS = ("chart", "chordpro", "musicxml", "midi")  # these need beats
STDIN = "-"


def add_command(commands: Any, module: ModuleType) -> argparse.ArgumentParser:
    """A command's module has its summary and examples in its docstring, ``add_arguments`` and ``run``."""
    summary, _, examples = (module.__doc__ or "").partition("\n\n")
    parser = commands.add_parser(
        module.__name__.rpartition(".")[2],
        help=summary,
        description=summary,
        epilog="examples:\n" + textwrap.indent(examples, "  "),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    module.add_arguments(parser)
    parser.set_defaults(run=module.run)
    return parser


def add_model_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--model", metavar="M", help="a model file, run folder or name (default: bundled)")
    parser.add_argument("--device", default="auto", help="auto, cpu, cuda or mps (default: auto)")


def add_overwrite(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--overwrite", action="store_true", help="replace files that exist")


def add_config_dir(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--config-dir", metavar="DIR", help="your own configs, such as DIR/experiment/NAME.yaml")


def keep_freed_memory() -> None:
    """glibc returns large blocks to the system and faults them in again: a fifth of a CPU training step."""
    with contextlib.suppress(OSError, AttributeError):
        if sys.platform == "linux":
            mallopt = ctypes.CDLL(None).mallopt
            mallopt(-3, 32 << 20)  # M_MMAP_THRESHOLD
            mallopt(-1, 256 << 20)  # M_TRIM_THRESHOLD


def positive(text: str) -> int:
    if not text.isdigit() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"must be a whole number above 0, not {text!r}")
    return int(text)


def complain(message: str) -> None:
    clear_bar = "\r\x1b[K" if sys.stderr.isatty() else ""
    print(f"{clear_bar}chordnet: {message}", file=sys.stderr)


def require_free(path: Path, overwrite: bool) -> None:
    if path.exists() and not overwrite:
        raise InputError(f"{path} exists; --overwrite replaces it")


def emit(content: str | bytes) -> None:
    sys.stdout.flush()
    sys.stdout.buffer.write(content.encode("utf-8", "replace") if isinstance(content, str) else content)


def deliver(content: str | bytes, target: Path | None) -> None:
    """Write a result to its file, or print it if it has none."""
    from chordnet.io.files import write_file

    if target:
        write_file(target, content)
    else:
        emit(content)


@contextlib.contextmanager
def as_file(source: str | Path) -> Iterator[Path]:
    """The path itself, or standard input saved to a temporary file, since decoders need to seek."""
    if source != STDIN:
        yield Path(source)
        return
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "stdin")
        with path.open("wb") as file:
            while block := sys.stdin.buffer.read(1 << 20):
                if file.write(block) and file.tell() > limits.MAX_STDIN_BYTES:
                    raise InputError(f"standard input: more than the limit of {limits.MAX_STDIN_BYTES >> 30} GB")
        try:
            yield path
        except InputError as error:
            raise InputError(str(error).replace(str(path), "standard input")) from None


def table(rows: Mapping[str, Mapping[str, float]], columns: Sequence[str], corner: str = "") -> str:
    """Scores in percent."""
    cells = [[corner, *columns]]
    cells += [[name, *(f"{100 * row[c]:.1f}" if c in row else "-" for c in columns)] for name, row in rows.items()]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join(
        "  ".join([row[0].ljust(widths[0]), *(c.rjust(w) for c, w in zip(row[1:], widths[1:], strict=True))])
        for row in cells
    )
