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
    """A context that catches the stop signals, and passes them on to the earlier handlers once the state is saved.

    One such handler is submitit's, which requeues the job. A signal that had none raises ``Interrupted``.

    Outside a ``deferred`` block the saved state is the latest one, so a signal is passed on at once. Inside one it
    waits until the state is saved. A second Ctrl-C does not wait.

    Attributes:
        hint: It tells the user how to resume. If it is empty, nothing is printed.
        pending: The numbers of the signals that are waiting.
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
        is_second_ctrl_c = number == signal.SIGINT and number in self.pending
        if self._deferring and not is_second_ctrl_c:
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
                raise Interrupted(message, 128 + number)  # the shell's exit status for a signal
            handler(number, None)

    @contextlib.contextmanager
    def deferred(self) -> Iterator[None]:
        """Hold signals back until the outermost such block ends, which it must do with the state saved."""
        was_deferring = self._deferring
        self._deferring = True
        try:
            yield
        finally:
            self._deferring = was_deferring

        if not was_deferring:
            self.pass_on(dict.fromkeys(self.pending))  # each signal once, in order of arrival


def ignore_ctrl_c(_worker: int) -> None:
    """Make a loader's worker ignore Ctrl-C. This is for Windows, where ``shielding_children`` can do nothing."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)


@contextlib.contextmanager
def shielding_children() -> Iterator[None]:
    """Block the stop signals in the processes that start in this block, from their first instruction on.

    A terminal, Slurm and systemd signal every process, and a loader's workers must live until the state is saved.
    They end when they are told to, or when their parent is gone.
    """
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return

    if multiprocessing.get_start_method() != "fork":
        from multiprocessing import resource_tracker

        resource_tracker.ensure_running()  # starting it lifts the mask

    previous_mask = signal.pthread_sigmask(signal.SIG_BLOCK, STOP_SIGNALS)
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, previous_mask)
