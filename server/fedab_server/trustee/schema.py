"""The trustee's tables. Every change here needs a migration, and a test compares the two."""

from pathlib import Path

from sqlalchemy import BigInteger, Column, Integer, LargeBinary, MetaData, Table, Text

MIGRATIONS = Path(__file__).with_name("migrations")
metadata = MetaData()

# One row. Every write takes its lock first, so replicas spend ids one after the other.
custody = Table(
    "custody",
    metadata,
    Column("id", Integer, primary_key=True, autoincrement=False),
    Column("public_key", LargeBinary, nullable=True),  # none until one is made
    Column("opened", BigInteger, nullable=False),  # sums, under any key
    Column("added", BigInteger, nullable=False),  # chunks, under any key
)

# Report ids, of all experiments together. None is ever deleted.
spent = Table(
    "spent", metadata, Column("id", LargeBinary, primary_key=True), sqlite_with_rowid=False
)

sums = Table(
    "sums",
    metadata,
    Column("id", LargeBinary, primary_key=True),
    Column("counted", BigInteger, nullable=False),
    Column("term", LargeBinary, nullable=True),  # without noise; erased when the sum is opened
    Column("share", LargeBinary, nullable=True),  # with noise: the one reply to OpenSum
)

chunks = Table(
    "chunks",
    metadata,
    Column("sum", LargeBinary, primary_key=True),
    Column("number", BigInteger, primary_key=True, autoincrement=False),
    Column("digest", LargeBinary, nullable=False),  # of its items
    Column("verdicts", LargeBinary, nullable=False),
)

# The items that each aggregator sent on the last day on which it sent any.
usage = Table(
    "usage",
    metadata,
    Column("aggregator", Text, primary_key=True),  # its name in --aggregators
    Column("day", Integer, nullable=False),  # since 1970, in UTC
    Column("items", BigInteger, nullable=False),
)
