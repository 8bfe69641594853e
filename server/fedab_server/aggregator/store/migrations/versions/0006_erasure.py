"""When an experiment ended, and whether its devices' rows are erased."""

import sqlalchemy as sa
from alembic import op

from fedab_server.database.transactions import now

revision = "0006"
down_revision = "0005"

_FILLING = (
    # Only the end of a last wave was recorded. Any other experiment's days count from the upgrade.
    """UPDATE experiments SET ended_at = coalesce(
        (SELECT max(waves.ended_at) FROM waves
            WHERE experiment = experiments.id AND last AND finished AND waves.ended_at > 0),
        :now) WHERE finished OR cancelled""",
    """UPDATE experiments SET erased = true WHERE sweep >= 2 OR (enrolled > 0
        AND NOT EXISTS (SELECT 1 FROM devices WHERE experiment = experiments.id))""",
)


def upgrade() -> None:
    op.add_column("experiments", sa.Column("ended_at", sa.Double))
    op.add_column(
        "experiments", sa.Column("erased", sa.Boolean, nullable=False, server_default=sa.false())
    )
    connection = op.get_bind()
    for statement in _FILLING:
        connection.execute(sa.text(statement), {"now": now(connection)})
