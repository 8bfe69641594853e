"""The tables. Every change here needs a migration, and a test compares the two."""

from pathlib import Path

from sqlalchemy import (
    Boolean,
    Column,
    Double,
    ForeignKey,
    Integer,
    LargeBinary,
    MetaData,
    Table,
    Text,
)

MIGRATIONS = Path(__file__).with_name("migrations")
metadata = MetaData()


def _key(name: str, parent: str | None = None) -> Column[int]:
    references = [ForeignKey(parent)] if parent else []
    return Column(name, Integer, *references, primary_key=True, autoincrement=False)


# Every change to an experiment is made under a lock on its row here.
experiments = Table(
    "experiments",
    metadata,
    Column("id", Integer, primary_key=True),
    Column("name", Text, nullable=False, unique=True),
    Column("spec", Text, nullable=False),
    Column("enrolled", Integer, nullable=False),  # also the next device's number
    Column("tokens_only", Boolean, nullable=False),
    Column("cancelled", Boolean, nullable=False),
)

arms = Table(
    "arms",
    metadata,
    _key("experiment", "experiments.id"),
    _key("arm"),
    Column("enrolled", Integer, nullable=False),
)

devices = Table(
    "devices",
    metadata,
    _key("experiment"),
    Column("credential_hash", LargeBinary, primary_key=True),
    Column("device", Integer, nullable=False),
    Column("arm", Integer, nullable=False),
    sqlite_with_rowid=False,
)

tokens = Table(
    "tokens",
    metadata,
    _key("experiment"),
    Column("token_hash", LargeBinary, primary_key=True),
    Column("used_by", LargeBinary),  # a credential's hash
    sqlite_with_rowid=False,
)

collections = Table(
    "collections",
    metadata,
    Column("id", Integer, primary_key=True),
    Column("experiment", Integer, ForeignKey("experiments.id"), nullable=False, index=True),
    Column("attempt", Integer, nullable=False),
    Column("nonce", LargeBinary, nullable=False),  # what devices know it by
    Column("step", Integer, nullable=False),  # shares have been requested exactly if this is 4
    Column("stage", Text, nullable=False, index=True),
    Column("seconds_left", Double, nullable=False),
    Column("counted_until", Double, nullable=False),
    Column("plan", LargeBinary),
    Column("outcome", Text),
    Column("reason", Text, nullable=False),
)

totals = Table(
    "totals",
    metadata,
    _key("collection", "collections.id"),
    _key("arm"),
    Column("enrolled", Integer, nullable=False),
    Column("advertised", Integer, nullable=False),
    Column("shared", Integer, nullable=False),
    Column("reported", Integer, nullable=False),
    Column("revealed", Integer, nullable=False),
    Column("sums", LargeBinary),  # partial, and still masked, until the outcome is "released"
)

# Outlives the message, so that a retry is recognised. The digest is keyed with the device's
# credential, which is not stored: it cannot be used to test a guess at the message.
receipts = Table(
    "receipts",
    metadata,
    _key("collection"),
    _key("step"),
    _key("device"),
    Column("arm", Integer, nullable=False),
    Column("digest", LargeBinary, nullable=False),
    Column("excluded", Boolean, nullable=False),  # an upload left out over a dispute
    sqlite_with_rowid=False,
)


def _mailbox(name: str) -> Table:
    body = Column("body", LargeBinary, nullable=False)
    return Table(name, metadata, _key("collection"), _key("step"), _key("device"), body)


# The tables from here on are emptied when a collection ends.
messages = _mailbox("messages")  # from a device
inboxes = _mailbox("inboxes")  # for a device: a serialised Task

public_keys = Table(
    "public_keys",
    metadata,
    _key("collection"),
    Column("key", LargeBinary, primary_key=True),
    sqlite_with_rowid=False,
)

seats = Table(
    "seats",
    metadata,
    _key("collection"),
    _key("arm"),
    _key("page"),
    Column("body", LargeBinary, nullable=False),
)

# A job exists until its effects are committed, in the transaction that deletes it.
jobs = Table(
    "jobs",
    metadata,
    _key("collection", "collections.id"),
    _key("step"),
    Column("kind", Text, primary_key=True),
    _key("arm"),
    _key("start"),
    Column("stop", Integer, nullable=False),
    Column("owner", Text),
    Column("leased_until", Double, nullable=False),
)
