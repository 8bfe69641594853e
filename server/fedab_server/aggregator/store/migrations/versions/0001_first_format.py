"""The first format."""

from typing import Any

import sqlalchemy as sa
from alembic import op

revision = "0001"
down_revision = None


def _key(name: str, kind: Any = sa.Integer, parent: str | None = None) -> sa.Column[Any]:
    references = [sa.ForeignKey(parent)] if parent else []
    return sa.Column(name, kind, *references, primary_key=True, autoincrement=False)


def _required(kind: Any, *names: str) -> list[sa.Column[Any]]:
    return [sa.Column(name, kind, nullable=False) for name in names]


def upgrade() -> None:
    op.create_table(
        "experiments",
        sa.Column("id", sa.Integer, primary_key=True),
        sa.Column("name", sa.Text, nullable=False, unique=True),
        *_required(sa.Text, "spec"),
        *_required(sa.Integer, "enrolled"),
        *_required(sa.Boolean, "tokens_only", "cancelled"),
    )
    op.create_table(
        "arms",
        _key("experiment", parent="experiments.id"),
        _key("arm"),
        *_required(sa.Integer, "enrolled"),
    )
    op.create_table(
        "devices",
        _key("experiment"),
        _key("credential_hash", sa.LargeBinary),
        *_required(sa.Integer, "device", "arm"),
        sqlite_with_rowid=False,
    )
    op.create_table(
        "tokens",
        _key("experiment"),
        _key("token_hash", sa.LargeBinary),
        sa.Column("used_by", sa.LargeBinary),
        sqlite_with_rowid=False,
    )
    op.create_table(
        "collections",
        sa.Column("id", sa.Integer, primary_key=True),
        sa.Column(
            "experiment", sa.Integer, sa.ForeignKey("experiments.id"), nullable=False, index=True
        ),
        *_required(sa.Integer, "attempt", "step"),
        *_required(sa.LargeBinary, "nonce"),
        sa.Column("stage", sa.Text, nullable=False, index=True),
        *_required(sa.Double, "seconds_left", "counted_until"),
        sa.Column("plan", sa.LargeBinary),
        sa.Column("outcome", sa.Text),
        *_required(sa.Text, "reason"),
    )
    op.create_table(
        "totals",
        _key("collection", parent="collections.id"),
        _key("arm"),
        *_required(sa.Integer, "enrolled", "advertised", "shared", "reported", "revealed"),
        sa.Column("sums", sa.LargeBinary),
    )
    op.create_table(
        "receipts",
        *map(_key, ("collection", "step", "device")),
        *_required(sa.Integer, "arm"),
        *_required(sa.LargeBinary, "digest"),
        *_required(sa.Boolean, "excluded"),
        sqlite_with_rowid=False,
    )
    for name, keys in (
        ("messages", ("collection", "step", "device")),
        ("inboxes", ("collection", "step", "device")),
        ("seats", ("collection", "arm", "page")),
    ):
        op.create_table(name, *map(_key, keys), *_required(sa.LargeBinary, "body"))
    op.create_table(
        "public_keys", _key("collection"), _key("key", sa.LargeBinary), sqlite_with_rowid=False
    )
    op.create_table(
        "jobs",
        _key("collection", parent="collections.id"),
        _key("step"),
        _key("kind", sa.Text),
        _key("arm"),
        _key("start"),
        *_required(sa.Integer, "stop"),
        sa.Column("owner", sa.Text),
        *_required(sa.Double, "leased_until"),
    )
