"""Audio that arrives by itself, from a pipe or a microphone. Waiting for it can be given up without losing any."""

from __future__ import annotations

import contextlib
import queue
import threading
import time
from collections.abc import Iterator
from types import ModuleType
from typing import Any

import numpy as np

from chordnet.errors import ChordnetError, import_extra, warn
from chordnet.io.sound.pcm import Pipe

_POLL, _BLOCK, _GONE, _BACKLOG, _WARN_EVERY = 0.05, 0.02, 3.0, 60.0, 10.0  # seconds
_PIPE_BLOCKS = 4  # that are read ahead


def _drained(waiting: queue.Queue[Any]) -> Iterator[Any]:
    for _ in range(waiting.qsize()):
        yield waiting.get()


def from_pipe(pipe: Pipe, stop: threading.Event) -> Iterator[np.ndarray]:
    """Blocks until the pipe ends. Once ``stop`` is set, those that were already read."""
    waiting: queue.Queue[np.ndarray | OSError | None] = queue.Queue(_PIPE_BLOCKS)

    def read() -> None:
        try:
            for block in pipe.blocks():
                waiting.put(block)
            waiting.put(None)
        except OSError as error:
            waiting.put(error)

    threading.Thread(target=read, daemon=True).start()
    while not stop.is_set():
        with contextlib.suppress(queue.Empty):
            if (block := waiting.get(timeout=_POLL)) is None:
                return
            if isinstance(block, OSError):
                raise block
            yield block
    yield from (block for block in _drained(waiting) if isinstance(block, np.ndarray))


def _sounddevice() -> ModuleType:
    try:
        return import_extra("sounddevice", "listen")
    except OSError as error:
        raise ChordnetError(
            f"the microphone needs PortAudio ({error}). On Debian or Ubuntu: sudo apt install libportaudio2"
        ) from None


class Microphone:
    """``device`` is a number or part of a name; by default, the system's choice."""

    def __init__(self, device: str | None = None) -> None:
        self._library = _sounddevice()
        self._device = int(device) if device and device.isdigit() else device or None
        try:
            found = self._library.query_devices(self._device, "input")
        except (self._library.PortAudioError, ValueError):
            names = [repr(x["name"]) for x in self._library.query_devices() if x["max_input_channels"]]
            if names:
                raise ChordnetError(f"choose one microphone with --microphone NAME: {', '.join(names)}") from None
            raise ChordnetError("there is no microphone. Plug one in, or pipe WAV or raw PCM to this command") from None
        self.name, self.sample_rate = found["name"], round(found["default_samplerate"])
        self._channels = min(2, found["max_input_channels"])
        self._waiting: queue.Queue[np.ndarray] = queue.Queue(round(_BACKLOG / _BLOCK))
        self._overran, self._warned = False, -float("inf")

    def _receive(self, block: np.ndarray, _count: int, _times: object, status: Any) -> None:
        """On the sound system's thread, which must never wait."""
        self._overran |= bool(status.input_overflow) or self._waiting.full()
        if not self._waiting.full():
            self._waiting.put(block.copy())

    def _report_overrun(self) -> None:
        if self._overran and time.monotonic() - self._warned > _WARN_EVERY:
            warn("the computer did not keep up with the microphone, so some audio was lost and later times are early")
            self._overran, self._warned = False, time.monotonic()

    def _while_open(self, stop: threading.Event) -> Iterator[np.ndarray]:
        heard = time.monotonic()
        while not stop.is_set():
            try:
                yield self._waiting.get(timeout=_POLL)
                heard = time.monotonic()
            except queue.Empty:
                if time.monotonic() - heard > _GONE:
                    raise ChordnetError(
                        f"the microphone {self.name!r} has stopped sending; was it unplugged?"
                    ) from None
            self._report_overrun()
        yield from _drained(self._waiting)
        self._report_overrun()

    def blocks(self, stop: threading.Event) -> Iterator[np.ndarray]:
        """Each (samples, channels), until ``stop`` is set."""
        settings = {"samplerate": self.sample_rate, "blocksize": round(_BLOCK * self.sample_rate), "dtype": "float32"}
        try:
            with self._library.InputStream(
                device=self._device, channels=self._channels, callback=self._receive, **settings
            ):
                yield from self._while_open(stop)
        except self._library.PortAudioError as error:
            raise ChordnetError(f"the microphone {self.name!r} cannot be used: {error}") from None
