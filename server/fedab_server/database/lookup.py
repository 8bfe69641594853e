"""Finds many rows by their primary keys, with one index probe each."""

from collections.abc import Iterable, Sequence
from itertools import chain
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


class PairLookup:
    """Finds rows by a primary key of two columns, both of which may differ from row to row.

    Each result holds those two, and then `columns`. On SQLite, a Boolean comes back as 0 or 1.
    """

    def __init__(self, table: Table, *columns: str) -> None:
        first, second = key = table.primary_key.columns
        rows = select(*key, *(table.c[name] for name in columns))
        arrays = (cast(bindparam(column.name), ARRAY(column.type)) for column in key)
        wanted = func.unnest(*arrays).table_valued("first", "second").render_derived()
        probe = rows.where(first == wanted.c.first, second == wanted.c.second).limit(1).lateral()
        self._names = first.name, second.name
        self._postgres = select(probe).select_from(wanted.join(probe, true()))
        # CROSS JOIN fixes the order of SQLite's loops. For a pair IN a list, it scans the table.
        self._sqlite = (
            f"SELECT {', '.join(map(str, rows.selected_columns))} FROM (VALUES {{}}) "
            f"CROSS JOIN {table.name} ON {first} = column1 AND {second} = column2"
        )

    def __call__(self, connection: Connection, keys: Iterable[tuple[int, Any]]) -> Sequence[Any]:
        if not (wanted := list(keys)):
            return ()
        if connection.dialect.name == "sqlite":
            query = self._sqlite.format(",".join(["(?,?)"] * len(wanted)))
            return connection.exec_driver_sql(query, tuple(chain.from_iterable(wanted))).all()
        given = dict(zip(self._names, map(list, zip(*wanted, strict=True)), strict=True))
        return connection.execute(self._postgres, given).all()
