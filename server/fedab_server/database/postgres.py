"""PostgreSQL, directly or through a pooler. Nothing here outlasts a transaction: no start-up
option, session setting or prepared statement."""

import os
import re
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any

import psycopg
from psycopg.conninfo import conninfo_to_dict, make_conninfo
from sqlalchemy import Connection, create_engine, event, exc, make_url
from sqlalchemy.engine import ExceptionContext

from fedab_common.errors import InvalidInput
from fedab_server.database.outage import LOCK_SECONDS, unavailable

# How long a writer that has frozen keeps its locks. Some compute for seconds between statements.
FROZEN_SECONDS, BRIEF_FROZEN_SECONDS = 60, 5
_IMPATIENT_SECONDS = 2


def _settings(mode: str, wait: int, idle: int) -> str:
    # Every query has its index, and a plan made while a table was empty must not scan it.
    return (
        f"SET TRANSACTION ISOLATION LEVEL {mode}; SET LOCAL enable_seqscan = off; "
        f"SET LOCAL jit = off; SET LOCAL lock_timeout = '{wait}s'; "
        f"SET LOCAL idle_in_transaction_session_timeout = '{idle}s'"
    )


# A reader locks nothing, and may compute for as long as a huge arm takes.
_READ = _settings("REPEATABLE READ READ ONLY", LOCK_SECONDS, idle=0)
_DURABLE = (
    "SELECT set_config('synchronous_commit', 'on', true) "
    "WHERE current_setting('synchronous_commit') = 'off'"
)


class Postgres:
    def __init__(self, address: str) -> None:
        self._parameters = _with_defaults(_parse(address))
        self.engine = create_engine(
            "postgresql+psycopg://",
            connect_args=self._parameters | {"prepare_threshold": None},
            hide_parameters=True,
            pool_pre_ping=True,
        )
        event.listen(self.engine, "handle_error", _reconnect_if_read_only)

    def __str__(self) -> str:
        given = {"host": "", "port": 5432, "dbname": ""} | self._parameters
        return "{host}:{port}/{dbname}".format_map(given)

    def read(self) -> AbstractContextManager[Connection]:
        return self._transaction(_READ)

    def write(
        self, brief: bool = False, patient: bool = True
    ) -> AbstractContextManager[Connection]:
        # Whatever the server's defaults: a writer sees all that was committed while it waited for a
        # lock, loses its locks if it freezes, and is acknowledged only once its commit is on disk.
        wait = LOCK_SECONDS if patient else _IMPATIENT_SECONDS
        idle = BRIEF_FROZEN_SECONDS if brief else FROZEN_SECONDS
        return self._transaction(f"{_settings('READ COMMITTED', wait, idle)}; {_DURABLE}")

    def check(self, connection: Connection) -> None:
        read_only = (
            "SELECT pg_is_in_recovery() OR current_setting('default_transaction_read_only')::bool"
        )
        if connection.exec_driver_sql(read_only).scalar():
            connection.invalidate()
            self.engine.dispose()
            raise unavailable("it is read-only")

    def is_nearly_full(self) -> bool:
        """False: PostgreSQL does not say how much room it has."""
        return False

    def scrub(self) -> None:
        """Does nothing: PostgreSQL's vacuum removes deleted rows."""

    @contextmanager
    def _transaction(self, settings: str) -> Iterator[Connection]:
        with self.engine.begin() as connection:
            connection.exec_driver_sql(settings).close()
            yield connection


def _reconnect_if_read_only(context: ExceptionContext) -> None:
    """Drops the pool's sessions if they are on a standby, so that new ones find the primary."""
    if isinstance(context.original_exception, psycopg.errors.ReadOnlySqlTransaction):
        context.is_disconnect = True


def _parse(address: str) -> dict[str, Any]:
    url = re.fullmatch(r"[\w+]+://((?:.*@)?([^/?]*).*)", address, re.DOTALL)
    try:
        if not url:
            return conninfo_to_dict(address)
        if re.search("[,%]", url[2]):  # several hosts, or a socket's folder: only libpq reads them
            return conninfo_to_dict(f"postgresql://{url[1]}")
        parsed = make_url(f"postgresql+psycopg://{url[1]}")
        return conninfo_to_dict(
            make_conninfo(**parsed.get_dialect()().create_connect_args(parsed)[1])
        )
    except (psycopg.ProgrammingError, exc.ArgumentError, ValueError):
        raise InvalidInput(  # without the cause, which may quote the password
            "The database's address is malformed. Write postgresql://USER:PASSWORD@HOST:PORT/NAME, "
            "or libpq's host=HOST dbname=NAME user=USER."
        ) from None


def _with_defaults(given: dict[str, Any]) -> dict[str, Any]:
    """Adds default settings, where neither the address nor libpq's variables give them."""
    defaults = {"tcp_user_timeout": "30000", "keepalives_idle": "10"}
    if "PGCONNECT_TIMEOUT" not in os.environ:
        defaults["connect_timeout"] = "5"
    hosts = given.get("host") or given.get("hostaddr") or os.environ.get("PGHOST", "")
    if "," in hosts and "PGTARGETSESSIONATTRS" not in os.environ:
        defaults["target_session_attrs"] = "read-write"
    return defaults | given
