"""The ``chordnet`` command. Each module adds its arguments here and imports heavy code only when it runs."""

from __future__ import annotations

import argparse
import os
import sys
import warnings
from collections.abc import Sequence

from chordnet import __version__
from chordnet.cli import (
    align,
    check,
    compare,
    data,
    edit,
    evaluate,
    export,
    info,
    listen,
    predict,
    sheet,
    shell,
    sweep,
    synth,
    train,
)
from chordnet.cli.common import add_command, command_name, complain
from chordnet.errors import ChordnetError, ChordnetWarning, Interrupted, UsageError

_COMMANDS = (predict, listen, sheet, align, edit, check, evaluate, train, sweep, compare, data, synth, export, info)


def _show_warning(message: Warning | str, *_details: object, **_more: object) -> None:
    complain(f"warning: {message}")


def _protect_dash(word: str) -> str:
    """Let a file named ``-a.wav`` be a file, and not an option."""
    is_file = word.startswith("-") and "." in word and os.path.exists(word)
    return f"./{word}" if is_file else word


def _parse(arguments: Sequence[str]) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        "chordnet",
        description="Recognise chords, and train recognisers.",
        epilog="example: chordnet predict song.mp3",
    )
    parser.add_argument("--version", action="version", version=f"chordnet {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    command_parsers = {command_name(module): add_command(commands, module) for module in _COMMANDS}

    words = [_protect_dash(word) for word in shell.expand_arguments(arguments)]
    if words and words[0] in command_parsers and "--" not in words:
        # Inputs may stand on both sides of options, which only a command's own parser can allow.
        return command_parsers[words[0]].parse_intermixed_args(words[1:])
    return parser.parse_args(words)


def _run(options: argparse.Namespace) -> int:
    """Run the chosen command, and turn each failure with a known cause into a message and an exit status."""
    try:
        status = options.run(options)
        sys.stdout.flush()
        return status
    except BrokenPipeError:
        # The reader has gone, as `head` does. Python flushes once more at exit, which must not fail again.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except UsageError as error:
        complain(str(error))
        return 2
    except (ChordnetError, OSError) as error:
        complain(str(error))
        return 1
    except Interrupted as stop:
        return stop.status
    except KeyboardInterrupt:
        complain("interrupted")
        return 130


def main(arguments: Sequence[str] | None = None) -> int:
    """Run one command, given as the words after ``chordnet``. By default they are this process's own.

    Returns the exit status: 0 for success, 1 if some input failed, 2 for a wrong call and 130 after Ctrl-C.
    """
    options = _parse(sys.argv[1:] if arguments is None else arguments)
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")

    with warnings.catch_warnings():
        warnings.simplefilter("always", ChordnetWarning)
        warnings.showwarning = _show_warning
        return _run(options)
