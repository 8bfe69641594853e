"""Transactions on SQLite or PostgreSQL. All that differs is here and in `lookup`."""

import os
import sqlite3
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, closing, contextmanager
from pathlib import Path
from typing import Any

from sqlalchemy import (
    Connection,
    Engine,
    Insert,
    Table,
    create_engine,
    event,
    exc,
    func,
    make_url,
    select,
)
from sqlalchemy.dialects import postgresql, sqlite
from sqlalchemy.pool import QueuePool

from fedab_common.errors import InvalidInput, Unavailable

_LOCK_SECONDS = 30
_PRAGMAS = (
    "journal_mode = WAL",
    "synchronous = FULL",
    "foreign_keys = ON",
    "secure_delete = ON",  # deleted shares are overwritten, not merely unlinked
    "wal_autocheckpoint = 8000",
    "cache_size = -16000",
)


class Database:
    """`location` is a SQLite file's path, sqlite:///PATH, or postgresql://…"""

    def __init__(self, location: str, *, create: bool = False) -> None:
        self.location = location
        self._file: Path | None = None
        scheme, marker, rest = location.partition("://")
        if marker and scheme in ("postgresql", "postgres", "postgresql+psycopg"):
            self._engine = _postgresql(f"postgresql+psycopg://{rest}")
        elif not marker or (scheme == "sqlite" and rest.startswith("/")):
            self._file = _sqlite_file(rest[1:] if marker else location, create)
            self._inode = self._file.stat().st_ino
            self._engine = create_engine(
                "sqlite://", creator=self._connect, poolclass=QueuePool, hide_parameters=True
            )
        else:
            raise InvalidInput("The database must be a file's path, or a postgresql:// address.")

    def __str__(self) -> str:
        """Without credentials."""
        url = self._engine.url
        return str(self._file or f"{url.host or ''}:{url.port or 5432}/{url.database}")

    def read(self) -> AbstractContextManager[Connection]:
        """One consistent snapshot."""
        # A reader locks nothing, and may compute for as long as a huge arm takes.
        snapshot = (
            "SET TRANSACTION ISOLATION LEVEL REPEATABLE READ READ ONLY; "
            "SET LOCAL idle_in_transaction_session_timeout = 0"
        )
        return self._transaction("BEGIN" if self._file else snapshot)

    def write(self) -> AbstractContextManager[Connection]:
        """All or nothing, and durable once the block is left."""
        return self._transaction("BEGIN IMMEDIATE" if self._file else None)

    def check(self) -> None:
        """Raises `Unavailable` unless the database answers. It takes no lock."""
        with self.read() as connection:
            connection.exec_driver_sql("PRAGMA schema_version" if self._file else "SELECT 1").all()

    def scrub(self) -> None:
        """Empties SQLite's log, which still holds old copies of deleted rows.

        Writers wait meanwhile, so it gives up if another program keeps a read open. The log is
        then overwritten by later writes, or removed when the daemon stops.
        """
        if self._file:
            with self._transaction(None) as connection:
                connection.exec_driver_sql("PRAGMA busy_timeout = 2000")
                try:
                    connection.exec_driver_sql("PRAGMA wal_checkpoint(TRUNCATE)").all()
                finally:
                    connection.exec_driver_sql(f"PRAGMA busy_timeout = {_LOCK_SECONDS * 1000}")

    def close(self) -> None:
        self._engine.dispose()

    @contextmanager
    def _transaction(self, begin: str | None) -> Iterator[Connection]:
        try:
            with self._engine.begin() as connection:
                if begin:
                    connection.exec_driver_sql(begin)
                yield connection
                # SQLite would go on writing to a deleted file, and lose what it acknowledged.
                if self._file and self._file.stat().st_ino != self._inode:
                    raise FileNotFoundError
        except FileNotFoundError:
            raise _unavailable("its file was deleted or replaced") from None
        except (exc.IntegrityError, exc.ProgrammingError, exc.DataError):
            raise
        except exc.DBAPIError as error:
            raise _unavailable(str(error.orig).partition("\n")[0]) from None
        except exc.TimeoutError:
            raise _unavailable("all connections are busy") from None

    def _connect(self) -> sqlite3.Connection:
        assert self._file
        connection = sqlite3.connect(
            f"{self._file.as_uri()}?mode=rw",
            uri=True,
            timeout=_LOCK_SECONDS,
            isolation_level=None,
            check_same_thread=False,
        )
        for pragma in _PRAGMAS:
            with closing(connection.execute(f"PRAGMA {pragma}")):
                pass
        return connection


def now(connection: Connection) -> float:
    """The database's clock, so that replicas need not agree on the time."""
    if connection.dialect.name == "sqlite":
        return time.time()
    return float(
        connection.execute(select(func.extract("epoch", func.clock_timestamp()))).scalar_one()
    )


def insert_if_new(connection: Connection, table: Table) -> Insert:
    if connection.dialect.name == "sqlite":
        return sqlite.insert(table).on_conflict_do_nothing()
    return postgresql.insert(table).on_conflict_do_nothing()


def _unavailable(cause: str) -> Unavailable:
    return Unavailable(f"The server's database is unavailable ({cause}). Try again later.")


def _sqlite_file(name: str, create: bool) -> Path:
    if name in ("", ":memory:"):
        raise InvalidInput("The database must be a file: its contents have to survive a restart.")
    path = Path(name).resolve()
    try:
        # Closing any descriptor of a file drops this process's SQLite locks on it.
        if create and not path.exists():
            os.close(os.open(path, os.O_CREAT | os.O_RDWR, 0o600))
        path.stat()
    except OSError as error:
        raise InvalidInput(f"Cannot open the database {path}: {error.strerror}.") from None
    return path


def _make_commits_durable(connection: Any, _: object) -> None:
    connection.execute(
        "SELECT set_config('synchronous_commit', 'on', false) "
        "WHERE current_setting('synchronous_commit') = 'off'"
    )
    connection.commit()


def _postgresql(address: str) -> Engine:
    try:
        url = make_url(address)
        # A replica that freezes or loses its network must not keep an experiment locked.
        # Every query has its index, and a plan made while a table was empty must not scan it.
        options = (
            "-c enable_seqscan=off -c jit=off "
            f"-c lock_timeout={_LOCK_SECONDS}s -c idle_in_transaction_session_timeout=60s "
            f"{url.query.get('options', '')}"
        )
        defaults = {"connect_timeout": "5", "tcp_user_timeout": "30000", "keepalives_idle": "10"}
        url = url.set(query=defaults | dict(url.query) | {"options": options})
        # Whatever the server's defaults: a writer must see all that was committed while it
        # waited for the lock, and a commit must be on disk before it is acknowledged.
        engine = create_engine(
            url, isolation_level="READ COMMITTED", hide_parameters=True, pool_pre_ping=True
        )
        event.listen(engine, "connect", _make_commits_durable)
        return engine
    except (exc.ArgumentError, ValueError):
        raise InvalidInput(
            "The database's address is malformed. Write postgresql://USER:PASSWORD@HOST:PORT/NAME."
        ) from None
    except ImportError:
        raise InvalidInput("PostgreSQL needs psycopg: install fedab's `postgres` extra.") from None
