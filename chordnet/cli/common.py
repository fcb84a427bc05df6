"""What several commands share."""

from __future__ import annotations

import argparse
import contextlib
import ctypes
import re
import sys
import tempfile
import textwrap
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from types import ModuleType
from typing import Any

from chordnet.errors import InputError, UsageError
from chordnet.io import limits

FORMATS = ("lab", "json", "csv", "jams", "midi", "chart", "chordpro", "musicxml", "html")
IN_BARS = ("chart", "chordpro", "musicxml", "midi")  # these need beats
STDIN = "-"

# The numbers of two of glibc's settings, from malloc.h.
_M_TRIM_THRESHOLD = -1
_M_MMAP_THRESHOLD = -3
_MEGABYTE = 1 << 20
_GIGABYTE = 1 << 30


def command_name(module: ModuleType) -> str:
    """The name of a command, which is that of its module."""
    return module.__name__.rpartition(".")[2]


def add_command(commands: Any, module: ModuleType) -> argparse.ArgumentParser:
    """Add a command to argparse's subparsers, and return its parser.

    A command's module has the functions ``add_arguments`` and ``run``. Its docstring holds a summary, a blank line
    and some examples.
    """
    summary, _, examples = (module.__doc__ or "").partition("\n\n")
    parser = commands.add_parser(
        command_name(module),
        help=summary,
        description=summary,
        epilog="examples:\n" + textwrap.indent(examples, "  "),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    module.add_arguments(parser)
    parser.set_defaults(run=module.run)
    return parser


def add_device(parser: argparse.ArgumentParser) -> None:
    """Add ``--device``."""
    parser.add_argument("--device", default="auto", help="auto, cpu, cuda or mps (default: auto)")


def add_model_arguments(parser: argparse.ArgumentParser) -> None:
    """Add ``--model`` and ``--device``."""
    parser.add_argument("--model", metavar="M", help="a model file, run folder, address or name (default: bundled)")
    add_device(parser)


def add_hints(parser: argparse.ArgumentParser) -> None:
    """Add ``--tempo``, ``--metre`` and ``--downbeat``."""
    hints = parser.add_argument_group("hints that put the bars right")
    hints.add_argument("--tempo", type=float, metavar="BPM", help="in beats a minute; within 15%% is near enough")
    hints.add_argument("--metre", "--meter", metavar="3/4", help="such as 3/4, 5/4 or 6/8")
    hints.add_argument("--downbeat", type=seconds, metavar="TIME", help="where any one bar begins, as 72.5 or 1:12.5")


def hints_of(options: argparse.Namespace) -> dict[str, Any]:
    """The hints that were given, as arguments for ``Recognizer.analyse``."""
    hints = {"tempo": options.tempo, "metre": options.metre, "downbeat": options.downbeat}
    return {name: value for name, value in hints.items() if value is not None}


def add_overwrite(parser: argparse.ArgumentParser) -> None:
    """Add ``--overwrite``."""
    parser.add_argument("--overwrite", action="store_true", help="replace files that exist")


def add_config_dir(parser: argparse.ArgumentParser) -> None:
    """Add ``--config-dir``."""
    parser.add_argument("--config-dir", metavar="DIR", help="your own configs, such as DIR/experiment/NAME.yaml")


def keep_freed_memory() -> None:
    """Tell glibc to keep the memory that is freed. With another C library, this does nothing.

    By default it returns large blocks to the system and faults them in again, which takes a fifth of a training step
    on the CPU.
    """
    if sys.platform != "linux":
        return

    with contextlib.suppress(OSError, AttributeError):
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_M_MMAP_THRESHOLD, 32 * _MEGABYTE)
        mallopt(_M_TRIM_THRESHOLD, 256 * _MEGABYTE)


def positive(text: str) -> int:
    """Read a whole number above 0. This is a ``type`` for argparse."""
    if not text.isdigit() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"must be a whole number above 0, not {text!r}")
    return int(text)


def seconds(text: str) -> float:
    """Read a time as seconds, or as minutes and seconds. This is a ``type`` for argparse."""
    match = re.fullmatch(r"(?:(?P<minutes>\d+):)?(?P<seconds>\d+\.?\d*|\.\d+)", text)
    if match is None:
        raise argparse.ArgumentTypeError(f"must be a time such as 72.5 or 1:12.5, not {text!r}")
    return 60 * int(match["minutes"] or 0) + float(match["seconds"])


def complain(message: str) -> None:
    """Print an error, a warning or a remark to standard error, in place of any progress bar."""
    clear_bar = "\r\x1b[K" if sys.stderr.isatty() else ""
    print(f"{clear_bar}chordnet: {message}", file=sys.stderr)


def require_free(path: Path, overwrite: bool) -> None:
    """Refuse a path that exists, unless it may be overwritten."""
    if path.exists() and not overwrite:
        raise InputError(f"{path} exists; --overwrite replaces it")


def emit(content: str | bytes) -> None:
    """Write a result to standard output. Text is written as UTF-8, whatever the locale is."""
    if not hasattr(sys.stdout, "buffer"):  # as in a notebook, or under contextlib.redirect_stdout
        if isinstance(content, bytes):
            raise UsageError("standard output takes only text here; name a file with --out")
        sys.stdout.write(content)
        return

    if isinstance(content, str):
        content = content.encode("utf-8", "replace")
    sys.stdout.flush()
    sys.stdout.buffer.write(content)


def deliver(content: str | bytes, target: Path | None) -> None:
    """Write a result to its file, or print it if it has none."""
    from chordnet.io.files import write_file

    if target:
        write_file(target, content)
    else:
        emit(content)


def _save_standard_input(path: Path) -> None:
    with path.open("wb") as file:
        while block := sys.stdin.buffer.read(_MEGABYTE):
            file.write(block)
            if file.tell() > limits.MAX_STDIN_BYTES:
                raise InputError(f"standard input: more than the limit of {limits.MAX_STDIN_BYTES // _GIGABYTE} GB")


@contextlib.contextmanager
def as_file(source: str | Path) -> Iterator[Path]:
    """Give the path itself. For ``-``, give standard input saved to a temporary file, since decoders need to seek."""
    if source != STDIN:
        yield Path(source)
        return

    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "stdin")
        _save_standard_input(path)
        try:
            yield path
        except InputError as error:
            raise InputError(str(error).replace(str(path), "standard input")) from None


def table(rows: Mapping[str, Mapping[str, float]], columns: Sequence[str], corner: str = "") -> str:
    """Lay out scores from 0 to 1 as a table in percent, with a dash for each that is missing.

    ``rows`` maps each row's name to its scores by column, and ``corner`` is the heading over the names.
    """
    cells = [[corner, *columns]]
    for name, scores in rows.items():
        percents = [f"{100 * scores[column]:.1f}" if column in scores else "-" for column in columns]
        cells.append([name, *percents])

    name_width, *score_widths = (max(map(len, column)) for column in zip(*cells, strict=True))
    lines = []
    for name, *texts in cells:
        aligned = [text.rjust(width) for text, width in zip(texts, score_widths, strict=True)]
        lines.append("  ".join([name.ljust(name_width), *aligned]))
    return "\n".join(lines)
