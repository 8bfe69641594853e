"""A SQLite file, shared by the threads and processes of one daemon."""

import os
import shutil
import sqlite3
import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from pathlib import Path

import filelock
from sqlalchemy import Connection, create_engine
from sqlalchemy.pool import QueuePool

from fedab_common.errors import InvalidInput
from fedab_server.database.outage import LOCK_SECONDS, unavailable

_LEAST_FREE_BYTES = 1 << 20
_PRAGMAS = (
    "journal_mode = WAL",
    "synchronous = FULL",
    "fullfsync = ON",  # on macOS, a plain fsync stops at the drive's cache
    "foreign_keys = ON",
    "secure_delete = ON",  # deleted shares are overwritten, not merely unlinked
    "wal_autocheckpoint = 4000",  # pages; writers wait while so many are copied
    "cache_size = -4000",  # KiB for each connection; the system caches the file for them all
)


class Sqlite:
    def __init__(self, name: str, create: bool) -> None:
        if name in ("", ":memory:"):
            raise InvalidInput(
                "The database must be a file: its contents have to survive a restart."
            )
        self._file = Path(name).resolve()
        try:
            # Closing any descriptor of a file drops this process's SQLite locks on it.
            if create and not self._file.exists():
                os.close(os.open(self._file, os.O_CREAT | os.O_RDWR, 0o600))
            self._inode = self._file.stat().st_ino
        except OSError as error:
            raise InvalidInput(f"Cannot open the database {self}: {error.strerror}.") from None
        self._threads = threading.Lock()
        self._processes = filelock.FileLock(f"{self._file}-lock", mode=0o600, thread_local=False)
        self.engine = create_engine(
            "sqlite://", creator=self._connect, poolclass=QueuePool, hide_parameters=True
        )

    def __str__(self) -> str:
        return str(self._file)

    def read(self) -> AbstractContextManager[Connection]:
        return self._transaction("BEGIN")

    @contextmanager
    def write(self, brief: bool = False, patient: bool = True) -> Iterator[Connection]:
        """A write transaction. There is one lock for all, so both options change nothing."""
        with self._sole_writer(), self._transaction("BEGIN IMMEDIATE") as connection:
            yield connection

    def check(self, connection: Connection) -> None:
        connection.exec_driver_sql("SELECT 1 FROM sqlite_master LIMIT 1").all()

    def is_nearly_full(self) -> bool:
        with suppress(OSError):  # a transaction names a lost file
            disk = shutil.disk_usage(self._file.parent)
            return bool(disk.total) and disk.free < _LEAST_FREE_BYTES  # some tell no size
        return False

    def scrub(self) -> None:
        """Empties the log, which still holds old copies of deleted rows.

        Writers wait meanwhile, so it gives up if another program keeps a read open. The log is
        then overwritten by later writes, or removed when the daemon stops.
        """
        with self._sole_writer(), self._transaction("PRAGMA busy_timeout = 2000") as connection:
            try:
                connection.exec_driver_sql("PRAGMA wal_checkpoint(TRUNCATE)").all()
            finally:
                connection.exec_driver_sql(f"PRAGMA busy_timeout = {LOCK_SECONDS * 1000}")

    @contextmanager
    def _sole_writer(self) -> Iterator[None]:
        """Keeps every other thread and process from writing.

        SQLite up to 3.51.2 can lose a commit that coincides with another connection's checkpoint
        (its "WAL-reset bug"). A commit checkpoints after it has released SQLite's own lock, so this
        lock spans both.
        """
        with ExitStack() as held:
            if not self._threads.acquire(timeout=LOCK_SECONDS):
                raise unavailable("database is locked")
            held.callback(self._threads.release)
            try:
                held.enter_context(self._processes.acquire(LOCK_SECONDS, poll_interval=0.002))
            except OSError as error:  # a timeout is one too
                raise unavailable(error.strerror or "database is locked") from None
            yield

    @contextmanager
    def _transaction(self, begin: str) -> Iterator[Connection]:
        try:
            with self.engine.begin() as connection:
                connection.exec_driver_sql(begin).close()
                yield connection
                # SQLite would go on writing to a deleted file, and lose what it acknowledged.
                if self._file.stat().st_ino != self._inode:
                    raise FileNotFoundError
        except FileNotFoundError:
            raise unavailable("its file was deleted or replaced") from None

    def _connect(self) -> sqlite3.Connection:
        connection = sqlite3.connect(
            f"{self._file.as_uri()}?mode=rw",
            uri=True,
            timeout=LOCK_SECONDS,
            isolation_level=None,
            check_same_thread=False,
        )
        for pragma in _PRAGMAS:
            connection.execute(f"PRAGMA {pragma}").close()
        return connection
