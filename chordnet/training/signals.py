"""Signals during a run: the state is saved first, and then the signal does what it would have done."""

from __future__ import annotations

import contextlib
import multiprocessing
import signal
import sys
import threading
from collections.abc import Iterable, Iterator
from typing import Any

from chordnet.errors import Interrupted

_NAMES = ("SIGINT", "SIGTERM", "SIGHUP", "SIGUSR1", "SIGUSR2", "SIGXCPU")
STOP_SIGNALS = tuple(getattr(signal, name) for name in _NAMES if hasattr(signal, name))


class Signals:
    """Stands in front of the handlers that were there, such as submitit's, which requeues the job.

    Where the saved state is the latest one, a signal is passed on at once. In a ``deferred`` block it waits in
    ``pending`` until the state is saved. A second Ctrl-C does not wait. ``hint`` says how to resume.
    """

    def __init__(self, hint: str = "") -> None:
        self.hint = hint
        self.pending: list[int] = []
        self._previous: dict[int, Any] = {}
        self._deferring = False

    def __enter__(self) -> Signals:
        if threading.current_thread() is threading.main_thread():  # no other thread may set handlers
            for number in STOP_SIGNALS:
                if signal.getsignal(number) not in (signal.SIG_IGN, None):  # None is a handler set from C
                    self._previous[number] = signal.signal(number, self._handle)
        return self

    def __exit__(self, *_error: object) -> None:
        for number, handler in self._previous.items():
            signal.signal(number, handler)

    def _handle(self, number: int, _frame: object) -> None:
        if self._deferring and not (number == signal.SIGINT and number in self.pending):
            self.pending.append(number)
        else:
            self.pass_on([number])

    def pass_on(self, numbers: Iterable[int]) -> None:
        """Act on signals, which may have reached another rank. If their handlers return, the run goes on."""
        for number in numbers:
            self.pending = [other for other in self.pending if other != number]
            message = f"{signal.Signals(number).name}: the state is saved; {self.hint}"
            if self.hint:
                # After a hang-up there is no terminal, and a signal may have broken into another write.
                with contextlib.suppress(OSError, RuntimeError):
                    print(f"\nchordnet: {message}", file=sys.stderr)
            handler = self._previous.get(number)
            if not callable(handler):
                raise Interrupted(message, 128 + number)
            handler(number, None)

    @contextlib.contextmanager
    def deferred(self) -> Iterator[None]:
        """The block must end with the state saved."""
        before, self._deferring = self._deferring, True
        try:
            yield
        finally:
            self._deferring = before
        if not before:
            self.pass_on(dict.fromkeys(self.pending))


def ignore_ctrl_c(_worker: int) -> None:
    """For a loader's workers on Windows, which has no signal masks."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)


@contextlib.contextmanager
def shielding_children() -> Iterator[None]:
    """Processes that start in this block are deaf to stop signals, from their first instruction on.

    A terminal, Slurm and systemd signal every process, and a loader's workers must live until the state is saved.
    They end when they are told to, or when their parent is gone.
    """
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    if multiprocessing.get_start_method() != "fork":
        from multiprocessing import resource_tracker

        resource_tracker.ensure_running()  # starting it lifts the mask
    before = signal.pthread_sigmask(signal.SIG_BLOCK, STOP_SIGNALS)
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)
