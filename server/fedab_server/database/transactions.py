"""Transactions on SQLite or PostgreSQL, for code that need not know which."""

import re
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from sqlalchemy import Column, Connection, MetaData, Table, Text, exc, func, select

from fedab_common.errors import InvalidInput
from fedab_server.database.outage import (
    FREE_SPACE,
    is_out_of_space,
    is_refusal,
    named_outages,
    unavailable,
)
from fedab_server.database.sqlite import Sqlite

if TYPE_CHECKING:
    from fedab_server.database.postgres import Postgres

# Also what only looks like an address: as a file's name, its password would be on show.
_POSTGRES = re.compile(
    r"^postgres(ql)?(\+psycopg)?:|^[^/\\]+:[^/\\]*@"
    r"|(^|[\s;])(host|hostaddr|port|dbname|user|password|passfile|service)\s*=",
    re.IGNORECASE,
)
_TRIAL = Table("trial_write", MetaData(), Column("filler", Text))  # never outlives a transaction


class Database:
    """A SQLite or PostgreSQL database.

    `location` is a SQLite file's path, sqlite:///PATH, postgresql://… or libpq's host=…
    """

    def __init__(self, location: str, *, create: bool = False) -> None:
        self.location = location
        self.revision: str | None = None  # once it is set, no transaction runs on another schema
        self.refusals = 0  # times that it was found full, or refused a write by its own fault
        self._backend = _open(location, create)
        self._ran_out = False  # a write has found no space since the last check
        self._needs_trial = False

    def __str__(self) -> str:
        """Names the database, without its credentials."""
        return str(self._backend)

    @contextmanager
    def read(self) -> Iterator[Connection]:
        """A read transaction, which sees one consistent snapshot."""
        with named_outages(), self._backend.read() as connection:
            self._require_revision(connection)
            yield connection

    @contextmanager
    def write(self, *, brief: bool = False, patient: bool = True) -> Iterator[Connection]:
        """A write transaction: all or nothing, and durable once the block is left.

        On PostgreSQL, a `brief` one loses its locks within seconds if this process freezes, so it
        must not compute for long. One that is not `patient` soon gives up waiting for a lock.
        """
        with named_outages():
            try:
                with self._backend.write(brief, patient) as connection:
                    self._require_revision(connection)
                    yield connection
            except exc.DBAPIError as error:
                if is_out_of_space(error):
                    self._ran_out = True
                if is_refusal(error):
                    self.refusals += 1
                raise

    def _require_revision(self, connection: Connection) -> None:
        """Refuses a changed schema. The read also makes a migration wait for the commit."""
        if self.revision:
            found = connection.exec_driver_sql("SELECT version_num FROM alembic_version").scalar()
            if found != self.revision:
                cause = f"it now has schema version {found!r}, and this server {self.revision!r}"
                raise unavailable(cause, "Its operator must upgrade or restart this server.")

    def check(self) -> None:
        """Raises `Unavailable` unless the database answers, is writable, and has this schema.

        It takes no lock, until a write has run out of space. From then on it fails until a trial
        succeeds: a small write may fit where others do not, and an unhealthy daemon may be sent
        none.
        """
        with self.read() as connection:
            self._backend.check(connection)
        if self._ran_out or self._backend.is_nearly_full():
            self._ran_out, self._needs_trial = False, True
            self.refusals += 1
            raise unavailable("its disk is full", FREE_SPACE)
        if self._needs_trial:
            self.write_trial()
            self._needs_trial = False

    def write_trial(self) -> None:
        """Raises `Unavailable` unless a megabyte can be written to new space. Nothing is kept."""
        with self.write(brief=True) as connection:
            _TRIAL.create(connection)
            connection.execute(_TRIAL.insert(), [{"filler": "x" * 1000}] * 1000)
            _TRIAL.drop(connection)

    def scrub(self) -> None:
        """Removes old copies of deleted rows, as far as the database allows."""
        with named_outages():
            self._backend.scrub()

    def close(self) -> None:
        self._backend.engine.dispose()


def _open(location: str, create: bool) -> "Sqlite | Postgres":
    if location.startswith("sqlite:///"):
        return Sqlite(location.removeprefix("sqlite:///"), create)
    if _POSTGRES.search(location):
        try:
            from fedab_server.database.postgres import Postgres
        except ImportError:
            raise InvalidInput(
                "PostgreSQL needs psycopg: install fedab's `postgres` extra."
            ) from None
        return Postgres(location)
    if "://" in location:
        raise InvalidInput("The database must be a file's path, or a postgresql:// address.")
    return Sqlite(location, create)


def now(connection: Connection) -> float:
    """The database's clock, so that replicas need not agree on the time."""
    if connection.dialect.name == "sqlite":
        return time.time()
    epoch = select(func.extract("epoch", func.clock_timestamp()))
    return float(connection.execute(epoch).scalar_one())
