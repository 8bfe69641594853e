"""Finds many rows by their primary keys, with one index probe each."""

from collections.abc import Iterable, Sequence
from typing import Any

from sqlalchemy import ARRAY, Connection, Table, bindparam, cast, func, select, true
from sqlalchemy.dialects import sqlite


class Lookup:
    """Finds rows that share all of a primary key but its last column.

    Each result holds that column, and then `columns`.
    """

    def __init__(self, table: Table, *columns: str) -> None:
        *shared, key = table.primary_key.columns
        self._names = [column.name for column in shared]
        rows = select(key, *(table.c[name] for name in columns)).where(
            *(column == bindparam(column.name) for column in shared)
        )
        # A wave's rows are newer than PostgreSQL's statistics. Given IN, it expects about
        # one of them, and so reads them all to filter them: quadratic over a wave.
        wanted = func.unnest(cast(bindparam("keys"), ARRAY(key.type))).table_valued("wanted")
        wanted = wanted.render_derived()
        probe = rows.where(key == wanted.c.wanted).limit(1).lateral()
        self._postgres = select(probe).select_from(wanted.join(probe, true()))
        # As text, since SQLAlchemy expands IN slowly. So a Boolean comes back as 0 or 1.
        text, joint = rows.compile(dialect=sqlite.dialect()), "AND" if shared else "WHERE"
        self._sqlite = f"{text} {joint} {table.name}.{key.name} IN "

    def __call__(
        self, connection: Connection, *shared: int, keys: Iterable[int] | Iterable[bytes]
    ) -> Sequence[Any]:
        wanted = list(keys)
        if connection.dialect.name == "sqlite":
            query = f"{self._sqlite}({','.join('?' * len(wanted))})"
            return connection.exec_driver_sql(query, (*shared, *wanted)).all()
        given = dict(zip(self._names, shared, strict=True), keys=wanted)
        return connection.execute(self._postgres, given).all()
