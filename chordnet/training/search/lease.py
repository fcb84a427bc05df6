"""A worker's hold on one piece of work, which ends when the worker dies.

On one machine a file lock is enough. Some shared file systems keep such locks to each machine, so the holder also
writes its machine's name to a file, and touches that file while it lives. That is its heartbeat.
"""

from __future__ import annotations

import contextlib
import os
import socket
import tempfile
import threading
import time
from pathlib import Path

import filelock

from chordnet.io.files import write_file

_BEAT_SECONDS = 10.0
_SILENT_SECONDS = 120.0  # a holder that is silent for this long is dead. NFS may show a file's time a minute late
_POLL_SECONDS = 0.5


class Lease:
    """The right to work in ``folder``. Its own files are hidden beside that folder.

    Call ``acquire`` under the study's lock, so that no two workers find a lease free at once.
    """

    def __init__(self, folder: Path) -> None:
        self._lock = filelock.FileLock(folder.with_name(f".{folder.name}.lock"))
        self._heartbeat = folder.with_name(f".{folder.name}.worker")
        self._released = threading.Event()

    def acquire(self) -> bool:
        """Take the lease unless a living worker has it, and tell whether that worked. This does not wait."""
        if not self._try_lock():
            return False
        if self._last_beat_elsewhere() is not None:
            self._lock.release()
            return False

        write_file(self._heartbeat, socket.gethostname())
        self._released = threading.Event()
        threading.Thread(target=self._beat, args=(self._released,), name="chordnet heartbeat", daemon=True).start()
        return True

    def release(self) -> None:
        """Give up the lease, which any worker can then take at once."""
        self._released.set()
        self._heartbeat.unlink(missing_ok=True)
        self._lock.release()

    def holder_is_gone(self) -> bool:
        """Tell whether no living worker has the lease.

        A worker on another machine may have been killed a moment ago, so this waits for its next heartbeat, or until
        it has been silent for too long.
        """
        if not self._try_lock():
            return False
        self._lock.release()

        first_seen = self._last_beat_elsewhere()
        while (latest := self._last_beat_elsewhere()) is not None:
            if latest != first_seen:
                return False
            time.sleep(_POLL_SECONDS)
        return True

    def _try_lock(self) -> bool:
        self._heartbeat.parent.mkdir(parents=True, exist_ok=True)
        try:
            self._lock.acquire(blocking=False)
        except filelock.Timeout:
            return False
        return True

    def _last_beat_elsewhere(self) -> float | None:
        """The time of the heartbeat, if it is recent and comes from another machine."""
        try:
            with self._heartbeat.open(encoding="utf-8") as file:  # opening a file makes NFS fetch its time anew
                machine = file.read()
                beat = os.fstat(file.fileno()).st_mtime
        except FileNotFoundError:
            return None
        if machine == socket.gethostname():
            return None

        # A new file tells the time by the file server's clock, which may differ from this machine's.
        with tempfile.TemporaryFile(dir=self._heartbeat.parent) as new_file:
            now = os.fstat(new_file.fileno()).st_mtime
        return beat if now - beat < _SILENT_SECONDS else None

    def _beat(self, released: threading.Event) -> None:
        while not released.wait(_BEAT_SECONDS):
            with contextlib.suppress(OSError):  # a file server may be away for a moment
                os.utime(self._heartbeat)
