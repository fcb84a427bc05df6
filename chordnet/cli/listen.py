"""Show chords while the music plays, from the microphone or from standard input. Ctrl-C stops.

chordnet listen
chordnet listen --delay 0.25 --out practice.lab
ffmpeg -v error -re -i song.mp3 -f wav - | chordnet listen --json
arecord -t raw -f S16_LE -r 48000 | chordnet listen --sample-rate 48000
"""

from __future__ import annotations

import argparse
import contextlib
import json
import os
import shutil
import signal
import stat
import sys
import threading
import time
from collections import deque
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from chordnet.cli import shell
from chordnet.cli.common import STDIN, add_model_arguments, add_overwrite, complain, positive, require_free
from chordnet.errors import UsageError, one_of
from chordnet.io.text import clock

if TYPE_CHECKING:
    import numpy as np

    from chordnet.theory.segments import Segment

_SHOWN = 6  # chords, of which the last is the current one
_SAVE_EVERY = 30.0  # seconds
_CURRENT_COLUMNS = 20  # of the terminal, kept for the time and the current chord

# A terminal's control codes.
_CLEAR_LINE = "\r\x1b[K"
_BOLD = "\x1b[1m"
_PLAIN = "\x1b[0m"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the arguments of ``chordnet listen``."""
    parser.add_argument(
        "input", nargs="?", metavar="-", help="read standard input, which is the default when it is a pipe or a file"
    )
    parser.add_argument(
        "--microphone",
        nargs="?",
        const="",
        metavar="NAME",
        help="its number or part of its name (default: the system's)",
    )
    parser.add_argument(
        "--delay", type=float, default=0.5, metavar="S", help="from 0.25; longer is more accurate (default: 0.5)"
    )
    parser.add_argument("--json", action="store_true", help="print a line of JSON for each change")
    parser.add_argument("--out", type=Path, metavar="FILE", help="save the labels, as a .lab")
    parser.add_argument("--vocabulary", metavar="V", help="decode in a smaller vocabulary: majmin or sevenths")
    parser.add_argument("--sample-rate", "--rate", type=positive, metavar="HZ", help="of raw PCM (default: 44100)")
    parser.add_argument("--channels", type=positive, metavar="N", help="of raw PCM (default: 1)")
    parser.add_argument("--encoding", metavar="E", help="of raw PCM: s16le (default), s24le, s32le, f32le, f64le or u8")
    add_model_arguments(parser)
    add_overwrite(parser)


class _Source(NamedTuple):
    """Sound that arrives in blocks, each (samples, channels), at a sample rate in Hz."""

    sample_rate: int
    blocks: Iterator[np.ndarray]


def _is_piped() -> bool:
    """Whether standard input is a pipe or a file, and not a terminal."""
    try:
        return not stat.S_ISCHR(os.fstat(sys.stdin.fileno()).st_mode)
    except (OSError, AttributeError):
        return False


def _open_microphone(options: argparse.Namespace, stop: threading.Event) -> _Source:
    from chordnet.io.sound.capture import Microphone

    if options.input or options.sample_rate or options.channels or options.encoding:
        raise UsageError("-, --sample-rate, --channels and --encoding are for standard input, not the microphone")

    microphone = Microphone(options.microphone)
    complain(f"listening to {microphone.name}; Ctrl-C stops")
    return _Source(microphone.sample_rate, microphone.blocks(stop))


def _open_standard_input(options: argparse.Namespace, stop: threading.Event) -> _Source:
    from chordnet.io.sound import capture, pcm

    default = pcm.Layout()
    layout = pcm.Layout(
        sample_rate=options.sample_rate or default.sample_rate,
        channels=options.channels or default.channels,
        encoding=one_of("--encoding", options.encoding or default.encoding, pcm.ENCODINGS),
    )

    # A thread that still waits on the unbuffered stream holds no lock at exit.
    unbuffered = getattr(sys.stdin.buffer, "raw", sys.stdin.buffer)
    pipe = pcm.Pipe("standard input", unbuffered.read, layout)
    if not pipe.is_wav and not options.sample_rate:
        complain(
            f"taking standard input for raw PCM at {layout.sample_rate} Hz, "
            f"{layout.channels} channel(s), {layout.encoding}"
        )
    return _Source(pipe.layout.sample_rate, capture.from_pipe(pipe, stop))


def _open_source(options: argparse.Namespace, stop: threading.Event) -> _Source:
    """Open the microphone or standard input. The blocks end once ``stop`` is set."""
    if options.input not in (None, STDIN):
        redirected = f"{shell.command_line('listen')} < {shell.quote(options.input)}"
        raise UsageError(f"listen takes no file. Use chordnet predict, or: {redirected}")

    has_standard_input = options.input == STDIN or _is_piped()
    if options.microphone is None and has_standard_input:
        return _open_standard_input(options, stop)
    return _open_microphone(options, stop)


@contextlib.contextmanager
def _stopping_on_signals(stop: threading.Event) -> Iterator[None]:
    """Let Ctrl-C and its like set ``stop``. A signal that is ignored, as under ``nohup``, stays so."""
    old_handlers = {}
    for name in ("SIGINT", "SIGTERM", "SIGHUP"):
        number = getattr(signal, name, None)  # Windows has no SIGHUP
        if number is not None and signal.getsignal(number) != signal.SIG_IGN:
            old_handlers[number] = signal.signal(number, lambda *_: stop.set())

    try:
        yield
    finally:
        for number, handler in old_handlers.items():
            signal.signal(number, handler)


class _Display:
    """Shows the chords. A terminal gets one line that is redrawn, and anything else a line for each change."""

    def __init__(self, as_json: bool) -> None:
        self.as_json = as_json
        self.redraws = sys.stdout.isatty() and not as_json
        self.labels: deque[str] = deque(maxlen=_SHOWN)

    def _status_line(self, segment: Segment) -> str:
        """The time, the current chord, its confidence, and as many earlier chords as fit."""
        from chordnet.theory.symbols import to_symbol

        *earlier, current = map(to_symbol, self.labels)
        rest = f" {segment.confidence:4.0%}   {'  '.join(reversed(earlier))}"
        room = max(0, shutil.get_terminal_size().columns - _CURRENT_COLUMNS)
        return f"{_CLEAR_LINE}{clock(segment.end)}  {_BOLD}{current:<9}{_PLAIN}{rest[:room]}"

    def _change_line(self, segment: Segment) -> str:
        if not self.as_json:
            return f"{segment.start:.3f}\t{segment.label}\t{segment.confidence:.2f}"

        change = {
            "format_version": 1,
            "start": round(segment.start, 3),
            "label": segment.label,
            "confidence": round(segment.confidence, 3),
        }
        return json.dumps(change)

    def show(self, segments: Sequence[Segment]) -> None:
        """Show what was just heard."""
        for segment in segments:
            is_change = not self.labels or self.labels[-1] != segment.label
            if is_change:
                self.labels.append(segment.label)

            if self.redraws:
                print(self._status_line(segment), end="", flush=True)
            elif is_change:
                print(self._change_line(segment), flush=True)

    def end(self) -> None:
        """Finish the line that was being redrawn."""
        if self.redraws and self.labels:
            print()


class _LabelFile:
    """Keeps what was heard, and saves it from time to time. Without a ``path`` it keeps nothing."""

    def __init__(self, path: Path | None) -> None:
        self.path = path
        self.segments: list[Segment] = []
        self.saved_at = -_SAVE_EVERY

    def _save(self, path: Path) -> None:
        from chordnet.io.files import write_file
        from chordnet.io.labels import format_lab

        write_file(path, format_lab(self.segments))
        self.saved_at = time.monotonic()

    def add(self, segments: Sequence[Segment], *, last: bool = False) -> None:
        """Add what was just heard. The ``last`` segments are always saved."""
        from chordnet.theory.segments import merge_equal

        if self.path is None:
            return

        # The first new segment may continue the last old one.
        self.segments[-1:] = merge_equal([*self.segments[-1:], *segments])
        if not self.segments:
            return

        if last:
            self._save(self.path)
            complain(f"wrote {self.path}")
        elif time.monotonic() - self.saved_at > _SAVE_EVERY:
            self._save(self.path)


def run(options: argparse.Namespace) -> int:
    """Show chords until the sound ends or a signal comes."""
    from chordnet.device import choose_device
    from chordnet.inference.streaming.live import LiveStep
    from chordnet.inference.streaming.stream import Stream
    from chordnet.model.named import find_live_model

    if options.out:
        require_free(options.out, options.overwrite)
    model = find_live_model(options.model).to(choose_device(options.device))
    # Building a step refuses a wrong delay or vocabulary before any sound is taken.
    LiveStep(model, options.delay, vocabulary=options.vocabulary)

    stop = threading.Event()
    source = _open_source(options, stop)
    stream = Stream(model, source.sample_rate, options.delay, vocabulary=options.vocabulary)
    display = _Display(options.json)
    label_file = _LabelFile(options.out)

    with _stopping_on_signals(stop):
        try:
            for block in source.blocks:
                segments = stream.push(block)
                label_file.add(segments)
                display.show(segments)
        finally:
            segments = stream.close()
            label_file.add(segments, last=True)
            display.show(segments)
            display.end()
    return 0
