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
from typing import TYPE_CHECKING

from chordnet.cli.common import STDIN, add_model_arguments, add_overwrite, complain, positive, require_free
from chordnet.errors import UsageError, one_of
from chordnet.io.text import clock

if TYPE_CHECKING:
    import numpy as np

    from chordnet.theory.segments import Segment

_SHOWN = 6  # chords, of which the last is the current one
_SAVE_EVERY = 30.0  # seconds


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("input", nargs="?", metavar="-", help="read standard input, which is the default when it is a pipe or a file")
    add(
        "--microphone",
        nargs="?",
        const="",
        metavar="NAME",
        help="its number or part of its name (default: the system's)",
    )
    add("--delay", type=float, default=0.5, metavar="S", help="from 0.25; longer is more accurate (default: 0.5)")
    add("--json", action="store_true", help="print a line of JSON for each change")
    add("--out", type=Path, metavar="FILE", help="save the labels, as a .lab")
    add("--vocabulary", metavar="V", help="decode in a smaller vocabulary: majmin or sevenths")
    add("--sample-rate", "--rate", type=positive, metavar="HZ", help="of raw PCM (default: 44100)")
    add("--channels", type=positive, metavar="N", help="of raw PCM (default: 1)")
    add("--encoding", metavar="E", help="of raw PCM: s16le (default), s24le, s32le, f32le, f64le or u8")
    add_model_arguments(parser)
    add_overwrite(parser)


def _is_piped() -> bool:
    try:
        return not stat.S_ISCHR(os.fstat(sys.stdin.fileno()).st_mode)
    except (OSError, AttributeError):
        return False


def _source(options: argparse.Namespace, stop: threading.Event) -> tuple[int, Iterator[np.ndarray]]:
    """The sample rate, and the blocks."""
    from chordnet.io.sound import capture, pcm

    given = {name: value for name in pcm.Layout._fields if (value := getattr(options, name))}
    if options.input not in (None, STDIN):
        raise UsageError(f"listen takes no file. Use chordnet predict, or: chordnet listen < {options.input}")
    if options.microphone is not None or not (options.input or _is_piped()):
        if options.input or given:
            raise UsageError("-, --sample-rate, --channels and --encoding are for standard input, not the microphone")
        microphone = capture.Microphone(options.microphone)
        complain(f"listening to {microphone.name}; Ctrl-C stops")
        return microphone.sample_rate, microphone.blocks(stop)
    one_of("--encoding", options.encoding or "s16le", pcm.ENCODINGS)
    # Unbuffered, so that a thread which still waits on it holds no lock at exit.
    pipe = pcm.Pipe("standard input", getattr(sys.stdin.buffer, "raw", sys.stdin.buffer).read, pcm.Layout(**given))
    if not pipe.is_wav and not options.sample_rate:
        complain("taking standard input for raw PCM at {} Hz, {} channel(s), {}".format(*pipe.layout))
    return pipe.layout.sample_rate, capture.from_pipe(pipe, stop)


@contextlib.contextmanager
def _stopping_on_signals(stop: threading.Event) -> Iterator[None]:
    numbers = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)]
    heeded = [number for number in numbers if signal.getsignal(number) != signal.SIG_IGN]
    before = {number: signal.signal(number, lambda *_: stop.set()) for number in heeded}
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


class _Display:
    """On a terminal, one line that is redrawn. Otherwise, a line for each change."""

    def __init__(self, as_json: bool) -> None:
        self.as_json, self.redraws = as_json, sys.stdout.isatty() and not as_json
        self.labels: deque[str] = deque(maxlen=_SHOWN)

    def _line(self, segment: Segment) -> str:
        from chordnet.theory.symbols import to_symbol

        *earlier, current = map(to_symbol, self.labels)
        rest = f" {segment.confidence:4.0%}   {'  '.join(reversed(earlier))}"
        at = clock(segment.end)
        return f"\r\x1b[K{at}  \x1b[1m{current:<9}\x1b[0m{rest[: max(0, shutil.get_terminal_size().columns - 20)]}"

    def show(self, segments: Sequence[Segment]) -> None:
        for segment in segments:
            is_change = not self.labels or self.labels[-1] != segment.label
            if is_change:
                self.labels.append(segment.label)
            if self.redraws:
                print(self._line(segment), end="", flush=True)
            elif is_change and self.as_json:
                change = {"start": round(segment.start, 3), "label": segment.label}
                print(
                    json.dumps({"format_version": 1, **change, "confidence": round(segment.confidence, 3)}), flush=True
                )
            elif is_change:
                print(f"{segment.start:.3f}\t{segment.label}\t{segment.confidence:.2f}", flush=True)

    def end(self) -> None:
        if self.redraws and self.labels:
            print()


class _Labels:
    """What was heard, kept only if there is a ``path`` to save it to."""

    def __init__(self, path: Path | None) -> None:
        self.path, self.saved = path, -_SAVE_EVERY
        self.segments: list[Segment] = []

    def add(self, segments: Sequence[Segment], *, last: bool = False) -> None:
        from chordnet.io.files import write_file
        from chordnet.io.labels import format_lab
        from chordnet.theory.segments import merge_equal

        if self.path is None:
            return
        self.segments[-1:] = merge_equal([*self.segments[-1:], *segments])
        if self.segments and (last or time.monotonic() - self.saved > _SAVE_EVERY):
            write_file(self.path, format_lab(self.segments))
            self.saved = time.monotonic()
            if last:
                complain(f"wrote {self.path}")


def run(options: argparse.Namespace) -> int:
    from chordnet.device import choose_device
    from chordnet.inference.streaming.live import LiveStep
    from chordnet.inference.streaming.stream import Stream
    from chordnet.model.named import find_live_model

    if options.out:
        require_free(options.out, options.overwrite)
    model, stop = find_live_model(options.model).to(choose_device(options.device)), threading.Event()
    LiveStep(model, options.delay, vocabulary=options.vocabulary)  # a wrong call is refused before any audio is taken
    sample_rate, blocks = _source(options, stop)
    stream = Stream(model, sample_rate, options.delay, vocabulary=options.vocabulary)
    display, labels = _Display(options.json), _Labels(options.out)
    with _stopping_on_signals(stop):
        try:
            for block in blocks:
                labels.add(segments := stream.push(block))
                display.show(segments)
        finally:
            labels.add(segments := stream.close(), last=True)
            display.show(segments)
            display.end()
    return 0
