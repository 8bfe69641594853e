"""What needs a whole arm in view: the plan and the ring, and then who goes on."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np
from sqlalchemy import Connection, select

from fedab_common.errors import Aborted, InvalidInput
from fedab_common.plan import rules
from fedab_common.secagg import server, survivors
from fedab_common.secagg.group import Group
from fedab_common.secagg.ring import Indexes
from fedab_common.wire import convert
from fedab_server.aggregator.store import experiments, queue, seating
from fedab_server.aggregator.store.experiments import Collection, Experiment
from fedab_server.aggregator.store.mail import FROM_DEVICES
from fedab_server.aggregator.store.queue import Kind
from fedab_server.aggregator.store.schema import receipts, totals
from fedab_server.aggregator.waves import life

Commit = Callable[[Connection], None]
_UPLOADS_AT_ONCE = 5_000


@contextmanager
def about_arm(experiment: Experiment, arm: int) -> Iterator[None]:
    """The protocol's reasons are about a nameless group."""
    try:
        yield
    except Aborted as error:
        raise Aborted(f"Arm {experiment.spec.arms[arm]!r} {error}.") from None


def close_roster(connection: Connection, experiment: Experiment, collection: Collection) -> Commit:
    spec = experiment.spec
    counts = experiments.totals_by_arm(connection, collection)
    for name, arm in zip(spec.arms, counts, strict=True):
        if arm.enrolled and rules.allowance(spec, arm.advertised)[1] < rules.FEWEST_HONEST:
            raise Aborted(
                f"Arm {name!r} is too small to protect: {arm.advertised:,} of its "
                f"{arm.enrolled:,} devices had an outcome, agreed, and answered in time."
            )
    try:
        plan = rules.make_plan(spec, [arm.advertised for arm in counts])
    except InvalidInput as error:
        raise Aborted(str(error)) from None
    rings = {}
    for arm_plan in plan.arms:
        index = spec.arms.index(arm_plan.name)
        ring = np.zeros(arm_plan.devices, seating.SEAT)
        ring["device"] = _shuffled(_answered(connection, collection, index))
        rings[index] = ring, arm_plan.neighbours

    def commit(connection: Connection) -> None:
        life.update(connection, collection, plan=convert.plan_to_wire(plan).SerializeToString())
        for index, (ring, degree) in rings.items():
            _seat(connection, collection, index, ring, degree)

    return commit


def close_sharing(connection: Connection, experiment: Experiment, collection: Collection) -> Commit:
    rings = {}
    for arm, planned in experiment.planned.items():
        ring = rings[arm] = seating.load(connection, collection.id, arm)
        ring["shared"] = np.isin(ring["device"], _answered(connection, collection, arm))
        with about_arm(experiment, arm):
            survivors.check_count(planned.group, ring["shared"])

    def commit(connection: Connection) -> None:
        for arm, ring in rings.items():
            _seat(connection, collection, arm, ring, experiment.planned[arm].group.ring.degree)

    return commit


def close_uploads(connection: Connection, experiment: Experiment, collection: Collection) -> Commit:
    """All arms pass before any is routed, so an abort here has requested no share."""
    rings = {}
    for arm, planned in experiment.planned.items():
        ring = seating.load(connection, collection.id, arm)
        uploaded = np.isin(ring["device"], _answered(connection, collection, arm))
        rejected = _rejections(connection, collection, planned.group, ring)
        with about_arm(experiment, arm):
            ring["survivor"] = survivors.select(planned.group, ring["shared"], uploaded, rejected)
        rings[arm] = ring, ring["device"][uploaded & ~ring["survivor"]].tolist()

    def commit(connection: Connection) -> None:
        uploads = receipts.update().where(
            receipts.c.collection == collection.id, receipts.c.step == 3
        )
        for arm, (ring, excluded) in rings.items():
            _seat(connection, collection, arm, ring, experiment.planned[arm].group.ring.degree)
            for device in excluded:
                connection.execute(uploads.where(receipts.c.device == device).values(excluded=True))
            connection.execute(
                totals.update()
                .where(totals.c.collection == collection.id, totals.c.arm == arm)
                .values(reported=int(ring["survivor"].sum()))
            )

    return commit


def _seat(
    connection: Connection, collection: Collection, arm: int, ring: seating.Seats, degree: int
) -> None:
    seating.save(connection, collection.id, arm, ring)
    life.add_arc_jobs(connection, collection, Kind.ROUTE, arm, len(ring), degree)


def _shuffled(devices: Indexes) -> Indexes:
    """Sorts by 128 secure random bits each, so a place depends on nothing that a device chose."""
    return devices[
        np.lexsort(np.frombuffer(os.urandom(16 * len(devices)), np.uint64).reshape(2, -1))
    ]


def _answered(connection: Connection, collection: Collection, arm: int) -> Indexes:
    query = select(receipts.c.device).where(
        receipts.c.collection == collection.id,
        receipts.c.step == collection.step,
        receipts.c.arm == arm,
    )
    return np.fromiter(connection.scalars(query.execution_options(yield_per=10_000)), np.int64)


def _rejections(
    connection: Connection, collection: Collection, group: Group, ring: seating.Seats
) -> dict[int, bytes]:
    rejected = {}
    for start, stop in queue.ranges(len(ring), _UPLOADS_AT_ONCE):
        devices = ring["device"][start:stop].tolist()
        uploads = FROM_DEVICES.get(connection, collection.id, 3, devices)
        for position, device in enumerate(devices, start):
            if 1 in (slots := server.rejections(group, uploads.get(device, b""))):
                rejected[position] = slots
    return rejected
