"""Format 4: a service clock that can be stopped, and that also times the steps."""

import sqlalchemy as sa
from alembic import op

revision = "0005"
down_revision = "0004"

_NOW = "(SELECT service_time FROM clock)"
_FILLING = (
    # Earlier formats counted a step down, and by another clock.
    f"UPDATE waves SET counted_until = {_NOW} WHERE state = 'open'",
    # These were stopped, and left with no way to end when their one wave aborted.
    f"""UPDATE experiments SET closed = true, due = {_NOW}
        WHERE show IS NOT NULL AND NOT (closed OR cancelled OR finished)""",
)


def upgrade() -> None:
    # Replicas up to 0.3 look at the schema's version only as they start. They all read this column
    # with every experiment, so under another name it stops any that is still running.
    op.execute("ALTER TABLE experiments RENAME COLUMN spec TO spec_json")
    op.add_column("clock", sa.Column("stopped_at", sa.Double))
    for statement in _FILLING:
        op.execute(statement)
