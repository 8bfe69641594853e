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

# Every query has its index, and a plan made while a table was empty must not scan it.
_ALWAYS = (
    "SET LOCAL enable_seqscan = off; SET LOCAL jit = off; "
    f"SET LOCAL lock_timeout = '{LOCK_SECONDS}s'"
)
# A reader locks nothing, and may compute for as long as a huge arm takes.
_READ = (
    f"SET TRANSACTION ISOLATION LEVEL REPEATABLE READ READ ONLY; {_ALWAYS}; "
    "SET LOCAL idle_in_transaction_session_timeout = 0"
)
# Whatever the server's defaults: a writer sees all that was committed while it waited for a lock,
# loses its locks if it freezes, and is acknowledged only once its commit is on disk.
_WRITE = (
    f"SET TRANSACTION ISOLATION LEVEL READ COMMITTED; {_ALWAYS}; "
    "SET LOCAL idle_in_transaction_session_timeout = '60s'; "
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

    def write(self) -> AbstractContextManager[Connection]:
        return self._transaction(_WRITE)

    def check(self) -> None:
        with self.engine.begin() as connection:
            if connection.exec_driver_sql("SHOW transaction_read_only").scalar() == "on":
                connection.invalidate()
                self.engine.dispose()
                raise unavailable("it is read-only")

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
