"""Finds many rows by their primary keys, with one index probe each."""

from collections.abc import Iterable, Sequence
from typing import Any

from sqlalchemy import ARRAY, Connection, Table, bindparam, cast, func, select, true


class Lookup:
    """Rows that share all of the primary key but its last column, which comes first in each."""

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
        self._queries = {
            "sqlite": rows.where(key.in_(bindparam("keys", expanding=True))),
            "postgresql": select(probe).select_from(wanted.join(probe, true())),
        }

    def __call__(
        self, connection: Connection, *shared: int, keys: Iterable[int] | Iterable[bytes]
    ) -> Sequence[Any]:
        given = dict(zip(self._names, shared, strict=True), keys=list(keys))
        return connection.execute(self._queries[connection.dialect.name], given).all()
