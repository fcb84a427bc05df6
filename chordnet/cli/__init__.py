"""The ``chordnet`` command. Each module adds its arguments here and imports heavy code only when it runs."""

from __future__ import annotations

import argparse
import os
import sys
import warnings
from collections.abc import Sequence

from chordnet import __version__
from chordnet.cli import align, data, edit, evaluate, export, info, listen, predict, sweep, synth, train
from chordnet.cli.common import add_command, complain
from chordnet.errors import ChordnetError, ChordnetWarning, Interrupted, UsageError

_COMMANDS = (predict, listen, align, edit, evaluate, train, sweep, data, synth, export, info)


def _show_warning(message: Warning | str, *_details: object, **_more: object) -> None:
    complain(f"warning: {message}")


def _protect_dashes(arguments: Sequence[str]) -> list[str]:
    """Let a file named ``-a.wav`` be a file."""
    return [f"./{x}" if x.startswith("-") and "." in x and os.path.exists(x) else x for x in arguments]


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(
        "chordnet",
        description="Recognise chords, and train recognisers.",
        epilog="example: chordnet predict song.mp3",
    )
    parser.add_argument("--version", action="version", version=f"chordnet {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    parsers = {module.__name__.rpartition(".")[2]: add_command(commands, module) for module in _COMMANDS}
    words = _protect_dashes(sys.argv[1:] if arguments is None else arguments)
    if words and words[0] in parsers and "--" not in words:  # inputs may stand on both sides of options
        options = parsers[words[0]].parse_intermixed_args(words[1:])
    else:
        options = parser.parse_args(words)
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")
    with warnings.catch_warnings():
        warnings.simplefilter("always", ChordnetWarning)
        warnings.showwarning = _show_warning
        try:
            status = options.run(options)
            sys.stdout.flush()
            return status
        except BrokenPipeError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return 1
        except (ChordnetError, OSError) as error:
            complain(str(error))
            return 2 if isinstance(error, UsageError) else 1
        except Interrupted as stop:
            return stop.status
        except KeyboardInterrupt:
            complain("interrupted")
            return 130
