"""Format 3, continued: the rollout, signed tokens, the service clock and sweeping."""

import secrets
from typing import Any

import sqlalchemy as sa
from alembic import op

from fedab_server.database.transactions import now

revision = "0004"
down_revision = "0003"

_FILLING = (
    "INSERT INTO clock (id, service_time, wall_time) VALUES (1, :now, :now)",
    # The upgrade is an outage, of a length that nobody recorded.
    "UPDATE experiments SET held_until = :now + 10",
    "UPDATE experiments SET show = 0 WHERE cancelled",
    """UPDATE experiments SET with_token =
        (SELECT count(used_by) FROM tokens WHERE experiment = experiments.id)""",
    "UPDATE waves SET ended_at = since WHERE state = 'ended'",
    # An aborted last wave used to erase the waiting reports too.
    """UPDATE waves SET took_reports = true WHERE step = 0 AND (last AND outcome IS NOT NULL
        OR id IN (SELECT wave FROM totals WHERE uploaded > 0))""",
    "UPDATE jobs SET leased_until = 0",
)


def _filled(name: str, kind: type[sa.types.TypeEngine[Any]]) -> sa.Column[Any]:
    return sa.Column(name, kind, nullable=False, server_default="0")


def upgrade() -> None:
    op.create_table(
        "clock",
        sa.Column("id", sa.Integer, primary_key=True, autoincrement=False),
        _filled("service_time", sa.Double),
        _filled("wall_time", sa.Double),
    )
    for column in (
        sa.Column("salt", sa.Text, nullable=False, server_default=""),
        sa.Column("traffic", sa.Double, nullable=False, server_default="1"),
        sa.Column("show", sa.Integer),
        sa.Column("signers", sa.JSON),
        _filled("with_token", sa.Integer),
        _filled("stopped_windows", sa.Integer),
        _filled("held_until", sa.Double),
        _filled("outage_seconds", sa.Double),
        _filled("outage_windows", sa.Integer),
        _filled("outage_through", sa.Integer),
        sa.Column("sweep", sa.Integer),
    ):
        op.add_column("experiments", column)
    op.create_index("ix_experiments_sweep", "experiments", ["sweep"])
    op.drop_index("ix_devices_number", "devices")
    op.create_index("ix_devices_number", "devices", ["experiment", "device", "arm"], unique=True)
    op.add_column(
        "waves", sa.Column("took_reports", sa.Boolean, nullable=False, server_default=sa.false())
    )
    op.add_column("waves", _filled("ended_at", sa.Double))
    op.add_column("totals", _filled("spent", sa.Integer))

    connection = op.get_bind()
    for statement in _FILLING:
        connection.execute(sa.text(statement), {"now": now(connection)})
    salting = sa.text("UPDATE experiments SET salt = :salt WHERE id = :id")
    for number in connection.scalars(sa.text("SELECT id FROM experiments")).all():
        connection.execute(salting, {"salt": secrets.token_hex(16), "id": number})
