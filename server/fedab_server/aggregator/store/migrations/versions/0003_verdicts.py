"""Format 3: planned looks, and the order in which a wave's arms enrolled.

A wave of reports, which was stored as being at step 4, has no step.
"""

import json
from collections import defaultdict

import sqlalchemy as sa
from alembic import op

revision = "0003"
down_revision = "0002"

_WITHOUT_STEP = (
    "UPDATE jobs SET step = 0 WHERE wave IN (SELECT id FROM waves WHERE experiment = :id)",
    "UPDATE waves SET step = 0 WHERE experiment = :id",
)
_REPORTS = "SELECT wave, arm, device FROM reports WHERE experiment = :id AND wave != 0"
_UPLOADS = """SELECT wave, arm, device FROM receipts WHERE step = 3 AND NOT excluded
    AND wave IN (SELECT id FROM waves WHERE experiment = :id)"""
_PARTS = """SELECT wave, arm, part, count(*) FROM (
    SELECT wave, arm, ntile(20) OVER (PARTITION BY wave ORDER BY device) AS part FROM ({}) AS sent
    ) AS placed GROUP BY wave, arm, part"""
_TOTALS = sa.table("totals", sa.column("wave"), sa.column("arm"), sa.column("by_arrival", sa.JSON))


def upgrade() -> None:
    op.add_column("experiments", sa.Column("whole_spec", sa.Text))
    op.add_column("totals", sa.Column("by_arrival", sa.JSON))
    connection = op.get_bind()
    for number, text in connection.execute(sa.text("SELECT id, spec FROM experiments")).all():
        spec = json.loads(text)
        of_reports = spec.get("aggregation", {}).get("masks") == "trustee"
        for statement in _WITHOUT_STEP if of_reports else ():
            connection.execute(sa.text(statement), {"id": number})
        if spec.get("assignment") == "device":
            query = _PARTS.format(_REPORTS if of_reports else _UPLOADS)
            _fill_in_arrivals(connection, query, number, len(spec["arms"]))


def _fill_in_arrivals(connection: sa.Connection, query: str, experiment: int, arms: int) -> None:
    found: dict[int, list[list[int]]] = defaultdict(lambda: [[0] * 20 for _ in range(arms)])
    for wave, arm, part, count in connection.execute(sa.text(query), {"id": experiment}).all():
        found[wave][arm][part - 1] = count
    for wave, by_arm in found.items():
        for arm, counts in enumerate(by_arm):
            row = (_TOTALS.c.wave == wave) & (_TOTALS.c.arm == arm)
            connection.execute(_TOTALS.update().where(row).values(by_arrival=counts))
