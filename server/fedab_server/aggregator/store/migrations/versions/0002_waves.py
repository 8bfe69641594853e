"""Format 2. An experiment of format 1 becomes one without [waves], and each attempt a wave."""

import sqlalchemy as sa
from alembic import op

revision = "0002"
down_revision = "0001"

_RENAMED = {
    "waves": {"attempt": "number", "stage": "state"},
    "totals": {"collection": "wave", "enrolled": "invited", "reported": "counted"},
} | {
    table: {"collection": "wave"}
    for table in ("receipts", "messages", "inboxes", "public_keys", "seats", "jobs")
}
_COUNTS = {
    "experiments": ("ready",),
    "arms": ("ready", "retired"),
    "waves": ("declined", "missing_shares", "revealed_by_then"),
    "totals": ("uploaded", "declined", "disputes", "barred", "false_shares", "invalid"),
}
_FLAGS = {"experiments": ("closed", "finished"), "devices": ("barred",), "waves": ("last",)}
_TIMES = {"experiments": "created_at", "devices": "enrolled_at", "waves": "since"}
_FILLED = (
    "UPDATE arms SET ready = enrolled",
    'UPDATE waves SET "last" = TRUE',
    "UPDATE waves SET seconds_left = 0 WHERE state != 'open'",
    """UPDATE experiments SET ready = enrolled,
        closed = id IN (SELECT experiment FROM waves WHERE state != 'ended' OR step = 4),
        finished = id IN (SELECT experiment FROM waves WHERE state = 'ended' AND step = 4)""",
    """UPDATE totals SET uploaded = (
        SELECT count(*) FROM receipts r WHERE r.wave = totals.wave AND step = 3
        AND r.arm = totals.arm)""",
    """UPDATE devices SET retired_by = (
        SELECT w.id FROM waves w JOIN receipts r ON r.wave = w.id
        WHERE w.experiment = devices.experiment AND w.step = 4 AND w.outcome IS NOT NULL
        AND r.step = 3 AND r.device = devices.device AND NOT r.excluded)""",
)


def upgrade() -> None:
    op.drop_index("ix_collections_experiment", "collections")
    op.drop_index("ix_collections_stage", "collections")
    op.rename_table("collections", "waves")
    for table, names in _RENAMED.items():
        for old, new in names.items():
            op.execute(f"ALTER TABLE {table} RENAME COLUMN {old} TO {new}")
    _add_columns()
    _add_tables()
    op.create_index("ix_experiments_due", "experiments", ["due"])
    op.create_index("ix_devices_number", "devices", ["experiment", "device"], unique=True)
    op.create_index("ix_waves_number", "waves", ["experiment", "number"], unique=True)
    op.create_index("ix_waves_state", "waves", ["state"])
    op.create_index("ix_reports_wave", "reports", ["experiment", "wave", "arm", "device"])
    for statement in _FILLED:
        op.execute(statement)


def _add_columns() -> None:
    for table, names in _COUNTS.items():
        for name in names:
            op.add_column(table, sa.Column(name, sa.Integer, nullable=False, server_default="0"))
    for table, names in _FLAGS.items():
        for name in names:
            flag = sa.Column(name, sa.Boolean, nullable=False, server_default=sa.false())
            op.add_column(table, flag)
    for table, name in _TIMES.items():
        op.add_column(table, sa.Column(name, sa.Double, nullable=False, server_default="0"))
    op.add_column("experiments", sa.Column("due", sa.Double))
    op.add_column("experiments", sa.Column("delay", sa.Text, nullable=False, server_default=""))
    op.add_column("experiments", sa.Column("verification_key", sa.LargeBinary))
    op.add_column("devices", sa.Column("retired_by", sa.Integer))
    op.add_column("waves", sa.Column("code", sa.Text, nullable=False, server_default=""))


def _add_tables() -> None:
    def keys(*names: str) -> list[sa.Column[int]]:
        return [sa.Column(n, sa.Integer, primary_key=True, autoincrement=False) for n in names]

    op.create_table("declines", *keys("wave", "step", "device"), sqlite_with_rowid=False)
    op.create_table(
        "reports",
        *keys("experiment", "device"),
        sa.Column("arm", sa.Integer, nullable=False),
        sa.Column("version", sa.BigInteger, nullable=False),
        sa.Column("wave", sa.Integer, nullable=False),
        sa.Column("body", sa.LargeBinary, nullable=False),
    )
