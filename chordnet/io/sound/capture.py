"""Audio that arrives by itself, from a pipe or a microphone. Waiting for it can be given up without losing any."""

from __future__ import annotations

import math
import queue
import threading
import time
from collections.abc import Iterator
from types import ModuleType
from typing import Any

import numpy as np

from chordnet.errors import ChordnetError, import_extra, warn
from chordnet.io.sound.pcm import Pipe

_POLL_SECONDS = 0.05  # the longest wait for a block, before looking whether to stop
_BLOCK_SECONDS = 0.02  # of a block from the microphone
_BACKLOG_SECONDS = 60.0  # of audio from the microphone that may wait to be used
_GONE = 3.0  # seconds without a block, after which the microphone is taken to be unplugged
_WARNING_INTERVAL = 10.0  # seconds between warnings of lost audio
_PIPE_BLOCKS = 4  # that are read ahead


def _drain(waiting: queue.Queue[Any]) -> Iterator[Any]:
    """Take what is in the queue now, without waiting for more."""
    for _ in range(waiting.qsize()):
        yield waiting.get()


def from_pipe(pipe: Pipe, stop: threading.Event) -> Iterator[np.ndarray]:
    """Yield a pipe's blocks (frames, channels) until it ends or ``stop`` is set, and then those already read.

    The pipe is read on a thread of its own, since a read that is waiting cannot be given up.
    """
    # None marks the end of the pipe.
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
        try:
            block = waiting.get(timeout=_POLL_SECONDS)
        except queue.Empty:
            continue

        if block is None:
            return
        if isinstance(block, OSError):
            raise block
        yield block

    yield from (block for block in _drain(waiting) if isinstance(block, np.ndarray))


def _sounddevice() -> ModuleType:
    try:
        return import_extra("sounddevice", "listen")
    except OSError as error:
        raise ChordnetError(
            f"the microphone needs PortAudio ({error}). On Debian or Ubuntu: sudo apt install libportaudio2"
        ) from None


class Microphone:
    """An input device of the sound system. It records only while ``blocks`` is being read.

    Args:
        device: The device's number or a part of its name. By default it is the system's choice. Windows lists a
            microphone once for each of its sound systems, and a name then means the one in the default system.

    Attributes:
        name: The device's full name.
        sample_rate: Its default rate in Hz, at which it records.
    """

    def __init__(self, device: str | None = None) -> None:
        self._library = _sounddevice()
        self._device = self._find_device(device)

        description = self._library.query_devices(self._device, "input")
        self.name = description["name"]
        self.sample_rate = round(description["default_samplerate"])
        self._channels = min(2, description["max_input_channels"])

        self._waiting: queue.Queue[np.ndarray] = queue.Queue(round(_BACKLOG_SECONDS / _BLOCK_SECONDS))
        self._has_lost_audio = False
        self._last_warning = -math.inf

    def _is_usable(self, device: int | str | None) -> bool:
        try:
            self._library.query_devices(device, "input")
        except (self._library.PortAudioError, ValueError):
            return False
        return True

    def _find_device(self, wanted: str | None) -> int | str | None:
        """What sounddevice calls the microphone: a number, a name that only it has, or None for the default."""
        device = int(wanted) if wanted and wanted.isdecimal() else wanted or None
        if self._is_usable(device):
            return device

        devices = enumerate(self._library.query_devices())
        inputs = {number: found for number, found in devices if found["max_input_channels"]}
        if not inputs:
            raise ChordnetError("there is no microphone. Plug one in, or pipe WAV or raw PCM to this command")

        if isinstance(device, str):
            named = [number for number, found in inputs.items() if device.casefold() in found["name"].casefold()]
            default_system = self._library.default.hostapi
            in_default_system = [number for number in named if inputs[number]["hostapi"] == default_system]
            if len(in_default_system) == 1:
                return in_default_system[0]

        lines = ["choose one microphone with --microphone NUMBER:"]
        for number, found in inputs.items():
            system = self._library.query_hostapis(found["hostapi"])["name"]
            lines.append(f"  {number}: {found['name']} ({system})")
        raise ChordnetError("\n".join(lines))

    def _receive(self, block: np.ndarray, _count: int, _times: object, status: Any) -> None:
        """Queue a block. This runs on the sound system's thread, which must never wait."""
        is_full = self._waiting.full()
        if status.input_overflow or is_full:
            self._has_lost_audio = True
        if not is_full:
            self._waiting.put(block.copy())

    def _report_lost_audio(self) -> None:
        if self._has_lost_audio and time.monotonic() - self._last_warning > _WARNING_INTERVAL:
            warn("the computer did not keep up with the microphone, so some audio was lost and later times are early")
            self._has_lost_audio = False
            self._last_warning = time.monotonic()

    def _received_blocks(self, stop: threading.Event) -> Iterator[np.ndarray]:
        last_heard = time.monotonic()
        while not stop.is_set():
            try:
                yield self._waiting.get(timeout=_POLL_SECONDS)
                last_heard = time.monotonic()
            except queue.Empty:
                if time.monotonic() - last_heard > _GONE:
                    message = f"the microphone {self.name!r} has stopped sending; was it unplugged?"
                    raise ChordnetError(message) from None
            self._report_lost_audio()

        yield from _drain(self._waiting)
        self._report_lost_audio()

    def blocks(self, stop: threading.Event) -> Iterator[np.ndarray]:
        """Record, and yield blocks (frames, channels) in float32 until ``stop`` is set, and then those that wait."""
        try:
            stream = self._library.InputStream(
                device=self._device,
                channels=self._channels,
                callback=self._receive,
                samplerate=self.sample_rate,
                blocksize=round(_BLOCK_SECONDS * self.sample_rate),
                dtype="float32",
            )
            with stream:
                yield from self._received_blocks(stop)
        except self._library.PortAudioError as error:
            raise ChordnetError(f"the microphone {self.name!r} cannot be used: {error}") from None
