"""The order in which a wave's arms enrolled, which shows a split that moved. It is public."""

from sqlalchemy import Connection, func, select

from fedab_common.release import ARRIVAL_PARTS
from fedab_common.secagg.step import Step
from fedab_server.aggregator.store.experiments import Experiment
from fedab_server.aggregator.store.schema import receipts, reports
from fedab_server.aggregator.store.waves import Wave


def by_arm(connection: Connection, experiment: Experiment, wave: Wave) -> list[list[int]]:
    """Each arm's devices in each equal part of those that the wave used, in order of enrolment."""
    if experiment.spec.mode.takes_reports:
        c = reports.c
        used = (c.experiment == experiment.id) & (c.wave == wave.id)
    else:
        c = receipts.c
        used = (c.wave == wave.id) & (c.step == Step.UPLOAD) & ~c.excluded
    part = func.ntile(ARRIVAL_PARTS).over(order_by=c.device).label("part")
    placed = select(c.arm, part).where(used).subquery()
    query = select(placed.c.arm, placed.c.part, func.count()).group_by(*placed.c)
    counts = [[0] * ARRIVAL_PARTS for _ in experiment.spec.arms]
    for arm, number, count in connection.execute(query):
        counts[arm][number - 1] = count
    return counts
