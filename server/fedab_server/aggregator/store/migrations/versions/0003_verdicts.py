"""Format 3. A wave of reports, which was stored as being at step 4, has no step."""

import json

import sqlalchemy as sa
from alembic import op

revision = "0003"
down_revision = "0002"

_WITHOUT_STEP = (
    "UPDATE jobs SET step = 0 WHERE wave IN (SELECT id FROM waves WHERE experiment = :id)",
    "UPDATE waves SET step = 0 WHERE experiment = :id",
)


def upgrade() -> None:
    connection = op.get_bind()
    for number, text in connection.execute(sa.text("SELECT id, spec FROM experiments")).all():
        if json.loads(text).get("aggregation", {}).get("masks") == "trustee":
            for statement in _WITHOUT_STEP:
                connection.execute(sa.text(statement), {"id": number})
