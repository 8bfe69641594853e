"""What each aggregator has used of its quota."""

import sqlalchemy as sa
from alembic import op

revision = "trustee_0002"
down_revision = "trustee_0001"


def upgrade() -> None:
    op.create_table(
        "usage",
        sa.Column("aggregator", sa.Text, primary_key=True),
        sa.Column("day", sa.Integer, nullable=False),
        sa.Column("items", sa.BigInteger, nullable=False),
    )
