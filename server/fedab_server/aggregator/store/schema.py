"""The tables. Every change here needs a migration, and a test compares the two."""

from pathlib import Path

from sqlalchemy import (
    JSON,
    BigInteger,
    Boolean,
    Column,
    Double,
    ForeignKey,
    Index,
    Integer,
    LargeBinary,
    MetaData,
    Table,
    Text,
    false,
)

MIGRATIONS = Path(__file__).with_name("migrations")
metadata = MetaData()


def _key(name: str, parent: str | None = None) -> Column[int]:
    references = [ForeignKey(parent)] if parent else []
    return Column(name, Integer, *references, primary_key=True, autoincrement=False)


def _count(name: str) -> Column[int]:
    return Column(name, Integer, nullable=False, server_default="0")


def _flag(name: str) -> Column[bool]:
    return Column(name, Boolean, nullable=False, server_default=false())


def _time(name: str) -> Column[float]:
    """In seconds since 1970, by the service clock: see `clock`."""
    return Column(name, Double, nullable=False, server_default="0")


# Its one row says what the service clock and the database's own showed at the last beat.
clock = Table(
    "clock",
    metadata,
    _key("id"),
    _time("service_time"),
    _time("wall_time"),
    Column("stopped_at", Double),  # when a replica last found that writes fail; null while it runs
)

# Every change to an experiment, but for a report's upload, is made under a lock on its row here.
experiments = Table(
    "experiments",
    metadata,
    Column("id", Integer, primary_key=True),
    Column("name", Text, nullable=False, unique=True),
    Column("spec_json", Text, nullable=False),  # as devices and the trustee are given it
    Column("whole_spec", Text),  # if it has keys that only the server reads
    Column("enrolled", Integer, nullable=False),  # also the next device's number
    Column("tokens_only", Boolean, nullable=False),
    Column("cancelled", Boolean, nullable=False),
    _flag("closed"),  # to enrolment
    _flag("finished"),  # no further wave can come
    _count("ready"),  # devices are numbered as they enrol, so those below this number are ready
    Column("due", Double, index=True),  # when to try to cut the next wave
    Column("delay", Text, nullable=False, server_default=""),  # why the last try cut none
    _time("created_at"),
    Column("verification_key", LargeBinary),  # with a trustee
    Column("salt", Text, nullable=False, server_default=""),
    Column("traffic", Double, nullable=False, server_default="1"),
    Column("show", Integer),  # the arm that every device shows, once it is stopped
    Column("signers", JSON),  # PEM public keys
    _count("with_token"),  # devices that a token of their own admitted
    _count("stopped_windows"),
    _time("held_until"),  # after an outage, no wave of reports is due before then
    _time("outage_seconds"),
    _count("outage_windows"),
    _count("outage_through"),  # the devices below this number are in that count, if they belong
    Column("sweep", Integer, index=True),  # what is still to be removed: see `sweeping`
    Column("ended_at", Double),  # when it was finished or cancelled, by the database's own clock
    _flag("erased"),  # the rows of single devices are gone, or going
)

arms = Table(
    "arms",
    metadata,
    _key("experiment", "experiments.id"),
    _key("arm"),
    Column("enrolled", Integer, nullable=False),
    _count("ready"),
    _count("retired"),  # no later wave invites them
)

devices = Table(
    "devices",
    metadata,
    _key("experiment"),
    Column("credential_hash", LargeBinary, primary_key=True),
    Column("device", Integer, nullable=False),
    Column("arm", Integer, nullable=False),
    _time("enrolled_at"),
    Column("retired_by", Integer),  # the wave that requested its seed's shares, or barred it
    _flag("barred"),
    Index("ix_devices_number", "experiment", "device", "arm", unique=True),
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

waves = Table(
    "waves",
    metadata,
    Column("id", Integer, primary_key=True),
    Column("experiment", Integer, ForeignKey("experiments.id"), nullable=False),
    Column("number", Integer, nullable=False),
    Column("nonce", LargeBinary, nullable=False),  # what devices know it by
    Column("step", Integer, nullable=False),  # 1 to 4; 0 for a wave of reports
    Column("state", Text, nullable=False, index=True),
    # What an open step had left at `counted_until`. Once the step has closed, it is the time for
    # which devices may still sleep.
    Column("seconds_left", Double, nullable=False),
    Column("counted_until", Double, nullable=False),
    Column("plan", LargeBinary),
    Column("outcome", Text),
    Column("reason", Text, nullable=False),
    Column("code", Text, nullable=False, server_default=""),
    _flag("last"),  # it was cut after enrolment had ended, with every device ready
    _time("since"),  # of the present state
    _count("declined"),  # in the present step
    _count("missing_shares"),  # above 0 while step 4 is kept open beyond its deadline
    _count("revealed_by_then"),  # the answers that were in when that was counted
    _flag("took_reports"),
    _time("ended_at"),  # by the database's own clock, for showing
    Index("ix_waves_number", "experiment", "number", unique=True),
)

totals = Table(
    "totals",
    metadata,
    _key("wave", "waves.id"),
    _key("arm"),
    Column("invited", Integer, nullable=False),
    Column("advertised", Integer, nullable=False),
    Column("shared", Integer, nullable=False),
    Column("counted", Integer, nullable=False),  # all uploads, until the survivors are fixed
    Column("revealed", Integer, nullable=False),
    Column("sums", LargeBinary),  # partial, and still masked, until the wave has an outcome
    _count("uploaded"),
    _count("declined"),
    _count("disputes"),  # boxes that were rejected
    _count("barred"),
    _count("false_shares"),
    _count("invalid"),  # reports
    _count("spent"),  # reports that the trustee had helped with before
    Column("by_arrival", JSON),  # see `members.by_arrival`
)

# Outlives the message, so that a retry is recognised. The digest is keyed with the device's
# credential, which is not stored: it cannot be used to test a guess at the message.
receipts = Table(
    "receipts",
    metadata,
    _key("wave"),
    _key("step"),
    _key("device"),
    Column("arm", Integer, nullable=False),
    Column("digest", LargeBinary, nullable=False),
    Column("excluded", Boolean, nullable=False),  # an upload left out over a dispute
    sqlite_with_rowid=False,
)


# What each device last sent for the trustee. The row outlives the body, and stops a second one.
reports = Table(
    "reports",
    metadata,
    _key("experiment"),
    _key("device"),
    Column("arm", Integer, nullable=False),
    Column("version", BigInteger, nullable=False),
    Column("wave", Integer, nullable=False),  # 0 until one takes it, and -1 if withdrawn
    Column("body", LargeBinary, nullable=False),
    Index("ix_reports_wave", "experiment", "wave", "arm", "device"),
)


def _mailbox(name: str) -> Table:
    body = Column("body", LargeBinary, nullable=False)
    return Table(name, metadata, _key("wave"), _key("step"), _key("device"), body)


# The tables from here on are emptied when a wave ends.
messages = _mailbox("messages")  # from a device
inboxes = _mailbox("inboxes")  # for a device: a serialised Task

declines = Table(
    "declines", metadata, _key("wave"), _key("step"), _key("device"), sqlite_with_rowid=False
)

public_keys = Table(
    "public_keys",
    metadata,
    _key("wave"),
    Column("key", LargeBinary, primary_key=True),
    sqlite_with_rowid=False,
)

seats = Table(
    "seats",
    metadata,
    _key("wave"),
    _key("arm"),
    _key("page"),
    Column("body", LargeBinary, nullable=False),
)

# A job exists until its effects are committed, in the transaction that deletes it.
jobs = Table(
    "jobs",
    metadata,
    _key("wave", "waves.id"),
    _key("step"),
    Column("kind", Text, primary_key=True),
    _key("arm"),
    _key("start"),
    Column("stop", Integer, nullable=False),
    Column("owner", Text),
    Column("leased_until", Double, nullable=False),
)
