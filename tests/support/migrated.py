"""Copies of an aggregator's SQLite database, which is migrated once in each process."""

import functools
import tempfile
from contextlib import closing
from pathlib import Path

from fedab_server.aggregator.store import schema
from fedab_server.database import migrate, transactions


@functools.cache
def _template():
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "fedab.db")
        with closing(transactions.Database(str(path), create=True)) as database:
            migrate.upgrade(database, schema.MIGRATIONS)
        return path.read_bytes()


def copy_migrated(path):
    """Writes an empty database to `path`, as if it had been migrated just now."""
    path.write_bytes(_template())
    with closing(transactions.Database(str(path))) as database, database.write() as connection:
        now = transactions.now(connection)
        connection.execute(schema.clock.update().values(service_time=now, wall_time=now))
