"""Transactions on SQLite or PostgreSQL, for code that need not know which."""

import re
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from sqlalchemy import Connection, func, select

from fedab_common.errors import InvalidInput
from fedab_server.database.outage import named_outages
from fedab_server.database.sqlite import Sqlite

if TYPE_CHECKING:
    from fedab_server.database.postgres import Postgres

# Also what only looks like an address: as a file's name, its password would be on show.
_POSTGRES = re.compile(
    r"^postgres(ql)?(\+psycopg)?:|^[^/\\]+:[^/\\]*@"
    r"|(^|[\s;])(host|hostaddr|port|dbname|user|password|passfile|service)\s*=",
    re.IGNORECASE,
)


class Database:
    """`location` is a SQLite file's path, sqlite:///PATH, postgresql://… or libpq's host=…"""

    def __init__(self, location: str, *, create: bool = False) -> None:
        self.location = location
        self._backend = _open(location, create)

    def __str__(self) -> str:
        """Without credentials."""
        return str(self._backend)

    @contextmanager
    def read(self) -> Iterator[Connection]:
        """One consistent snapshot."""
        with named_outages(), self._backend.read() as connection:
            yield connection

    @contextmanager
    def write(self) -> Iterator[Connection]:
        """All or nothing, and durable once the block is left."""
        with named_outages(), self._backend.write() as connection:
            yield connection

    def check(self) -> None:
        """Raises `Unavailable` unless the database answers and is writable. It takes no lock."""
        with named_outages():
            self._backend.check()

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
    return float(
        connection.execute(select(func.extract("epoch", func.clock_timestamp()))).scalar_one()
    )
