"""The trustee's first format."""

import sqlalchemy as sa
from alembic import op

revision = "trustee_0001"  # unlike any of the aggregator's, so neither opens the other's database
down_revision = None


def upgrade() -> None:
    custody = op.create_table(
        "custody",
        sa.Column("id", sa.Integer, primary_key=True, autoincrement=False),
        sa.Column("public_key", sa.LargeBinary),
        sa.Column("opened", sa.BigInteger, nullable=False),
        sa.Column("added", sa.BigInteger, nullable=False),
    )
    op.bulk_insert(custody, [{"id": 1, "opened": 0, "added": 0}])
    op.create_table(
        "spent", sa.Column("id", sa.LargeBinary, primary_key=True), sqlite_with_rowid=False
    )
    op.create_table(
        "sums",
        sa.Column("id", sa.LargeBinary, primary_key=True),
        sa.Column("counted", sa.BigInteger, nullable=False),
        sa.Column("term", sa.LargeBinary),
        sa.Column("share", sa.LargeBinary),
    )
    op.create_table(
        "chunks",
        sa.Column("sum", sa.LargeBinary, primary_key=True),
        sa.Column("number", sa.BigInteger, primary_key=True, autoincrement=False),
        sa.Column("digest", sa.LargeBinary, nullable=False),
        sa.Column("verdicts", sa.LargeBinary, nullable=False),
    )
