"""The statements that SQLite and PostgreSQL spell differently.

SQLite has one writer at a time, so it needs none of the locks.
"""

from typing import Any

from sqlalchemy import ARRAY, Connection, Insert, Select, Table, Text, Update, cast, func, select
from sqlalchemy.dialects import postgresql, sqlite


def insert(connection: Connection, table: Table) -> sqlite.Insert | postgresql.Insert:
    """An INSERT in the connection's dialect, which can be told what to do on a conflict."""
    return postgresql.insert(table) if _is_postgres(connection) else sqlite.insert(table)


def insert_if_new(connection: Connection, table: Table) -> Insert:
    return insert(connection, table).on_conflict_do_nothing()


def execute_many(connection: Connection, statement: str, rows: list[tuple[Any, ...]]) -> int:
    """Runs a statement, with a ? for each value, on every row. Returns how many it changed."""
    mark = "%s" if _is_postgres(connection) else "?"
    return connection.exec_driver_sql(statement.replace("?", mark), rows).rowcount


def execute_last(connection: Connection, statement: Update) -> None:
    """Runs a transaction's last statement, whose values must all be numbers.

    PostgreSQL gets the commit in the same message, and so never waits for this process while it
    holds the statement's locks.
    """
    if _is_postgres(connection):
        text = statement.compile(connection, compile_kwargs={"literal_binds": True})
        connection.exec_driver_sql(f"{text}; COMMIT").close()
    else:
        connection.execute(statement)


def lock_names(connection: Connection, names: list[str], *, shared: bool) -> None:
    """Locks names, in the order given, until the transaction ends.

    Holders of a shared lock do not block each other.
    """
    if _is_postgres(connection):
        lock = func.pg_advisory_xact_lock_shared if shared else func.pg_advisory_xact_lock
        each = func.unnest(cast(names, ARRAY(Text))).column_valued()
        connection.execute(select(lock(func.hashtext(each))))


def lock_rows(connection: Connection, rows: Select[tuple[int]]) -> None:
    """Locks rows in the query's order, so that writers who keep to one order cannot deadlock."""
    if _is_postgres(connection):
        connection.execute(select(func.count()).select_from(rows.with_for_update().subquery()))


def _is_postgres(connection: Connection) -> bool:
    return connection.dialect.name == "postgresql"
