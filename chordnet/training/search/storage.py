"""Where a sweep keeps its study, and the lock under which one worker at a time changes it."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Iterator, Sequence
from pathlib import Path

import filelock
import optuna
import sqlalchemy
from optuna.storages.journal import JournalFileBackend, JournalFileOpenLock, JournalStorage

from chordnet.errors import UsageError
from chordnet.ranks import job_rank
from chordnet.training.search.objectives import Direction

SQLITE = "sqlite"
JOURNAL = "journal"
_FILES = {SQLITE: "study.db", JOURNAL: "study.journal"}
_STALE_LOCK_SECONDS = 120  # after this, the journal's study lock is taken from a worker that was killed with it


def _chosen(storage: str | None, folder: Path) -> str:
    """The storage that was asked for, or the one that the folder has, or the one that suits this job."""
    present = [kind for kind, name in _FILES.items() if (folder / name).exists()]
    if storage is None:
        may_span_machines = "SLURM_JOB_ID" in os.environ or job_rank().size > 1
        return present[0] if present else JOURNAL if may_span_machines else SQLITE

    if storage in _FILES and present and storage not in present:
        raise UsageError(f"the study in {folder} is kept in {_FILES[present[0]]}; leave out --storage {storage}")
    if storage not in _FILES and "://" not in storage:
        raise UsageError(f"the storage must be sqlite, journal or a database's URL, not {storage!r}")
    return storage


class StudyStore:
    """Opens a sweep's study.

    Args:
        folder: The sweep's.
        storage: ``sqlite`` or ``journal`` for a file in that folder, or a database's URL. None means the file that is
            there. For a new study it means a journal in a Slurm or torchrun job, and otherwise SQLite.
        name: The study's name in the storage.

    Attributes:
        kind: ``sqlite``, ``journal`` or the URL.
    """

    def __init__(self, folder: Path, storage: str | None, name: str) -> None:
        self.folder = folder.resolve()
        self.kind = _chosen(storage, folder)
        self.name = name

    @property
    def is_in_folder(self) -> bool:
        """Whether the study is a file in the sweep's folder, so that every worker sees every trial's files."""
        return self.kind in _FILES

    def create(self, directions: Sequence[Direction]) -> optuna.Study:
        """Create the study, or load it if it exists."""
        with self._explaining_errors():
            return optuna.create_study(
                storage=self._storage(), study_name=self.name, directions=directions, load_if_exists=True
            )

    def load(self) -> optuna.Study:
        """Load the study, which must exist."""
        with self._explaining_errors():
            return optuna.load_study(storage=self._storage(), study_name=self.name)

    @contextlib.contextmanager
    def locked(self) -> Iterator[None]:
        """Keep the other workers from setting up the study or claiming work during the block."""
        if self.kind != JOURNAL:
            with filelock.FileLock(self.folder / ".lock"):
                yield
            return

        # This lock is a file that only one worker can create, which holds between machines where flock does not.
        lock = JournalFileOpenLock(str(self.folder / ".study"), grace_period=_STALE_LOCK_SECONDS)
        lock.acquire()
        try:
            yield
        finally:
            lock.release()

    def _storage(self) -> str | JournalStorage:
        if not self.is_in_folder:
            return self.kind

        path = str(self.folder / _FILES[self.kind])
        if self.kind == SQLITE:
            return sqlalchemy.URL.create("sqlite", database=path).render_as_string()
        # The journal's default lock is a symbolic link, which Windows lets few users make.
        return JournalStorage(JournalFileBackend(path, JournalFileOpenLock(path)))

    @contextlib.contextmanager
    def _explaining_errors(self) -> Iterator[None]:
        optuna.logging.set_verbosity(optuna.logging.WARNING)
        try:
            yield
        except (sqlalchemy.exc.SQLAlchemyError, optuna.exceptions.StorageInternalError, ImportError) as error:
            raise UsageError(f"cannot open the study's storage: {str(error).splitlines()[0]}") from None
