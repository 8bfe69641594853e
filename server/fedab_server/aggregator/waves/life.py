"""Every change of a collection's step or stage. The caller holds the experiment's lock.

    open 1 → decide, route → open 2 → decide, route → open 3 → decide, route → open 4
           → unmask → erase → scrub → ended

An abort jumps from anywhere to erase.
"""

from sqlalchemy import Connection

from fedab_server.aggregator.store import experiments, queue
from fedab_server.aggregator.store.experiments import COUNTS, Collection, Experiment, Outcome, Stage
from fedab_server.aggregator.store.queue import Job, Kind
from fedab_server.aggregator.store.schema import collections, totals
from fedab_server.database.transactions import now

_SLOTS_PER_JOB = 64_000  # an arc's mail is then about 5 MB
_ERASED_PER_JOB = 2_000


def start(connection: Connection, experiment: Experiment, nonce: bytes) -> None:
    inserted = collections.insert().values(
        experiment=experiment.id,
        attempt=experiment.collection.attempt + 1 if experiment.collection else 1,
        nonce=nonce,
        reason="",
        **_opened(connection, experiment, 1),
    )
    collection = connection.execute(inserted.returning(collections.c.id)).scalar_one()
    rows = [
        dict.fromkeys(COUNTS, 0) | {"collection": collection, "arm": arm, "enrolled": enrolled}
        for arm, enrolled in enumerate(experiments.enrolled_by_arm(connection, experiment))
    ]
    connection.execute(totals.insert(), rows)


def close_step(connection: Connection, experiment: Experiment, collection: Collection) -> None:
    update(connection, collection, stage=Stage.WORKING)
    if collection.step < 4:
        queue.add(connection, [Job(collection.id, collection.step, Kind.DECIDE)])
    else:
        for arm, planned in experiment.planned.items():
            ring = planned.group.ring
            add_arc_jobs(connection, collection, Kind.UNMASK, arm, ring.size, ring.degree)


def count_time(connection: Connection, name: str, witnessed: float) -> None:
    """Runs the open step's clock, by no more than the time for which this replica was serving.

    Time in which no replica could take answers is thereby never counted against the devices.
    """
    experiment = experiments.get(connection, name, lock=True)
    collection = experiment.collection
    if collection and collection.stage == Stage.OPEN:
        time = now(connection)
        left = collection.seconds_left - min(max(time - collection.counted_until, 0), witnessed)
        update(connection, collection, seconds_left=max(left, 0), counted_until=time)
        if left <= 0:
            close_step(connection, experiment, collection)


def add_arc_jobs(
    connection: Connection, collection: Collection, kind: Kind, arm: int, size: int, degree: int
) -> None:
    arcs = queue.ranges(size, min(_SLOTS_PER_JOB // degree, 2_000))
    queue.add(connection, (Job(collection.id, collection.step, kind, arm, *arc) for arc in arcs))


def after_job(
    connection: Connection, experiment: Experiment, collection: Collection, kind: str
) -> None:
    """Moves on if that was the last job of its kind."""
    if queue.any_pending(connection, collection.id):
        return
    if kind == Kind.ROUTE:
        update(connection, collection, **_opened(connection, experiment, collection.step + 1))
    elif kind == Kind.UNMASK:
        _end(connection, experiment, collection, Outcome.RELEASED, "")
    elif kind == Kind.ERASE:
        queue.add(connection, [Job(collection.id, collection.step, Kind.SCRUB)])
    else:
        update(connection, collection, stage=Stage.ENDED)


def abort(
    connection: Connection, experiment: Experiment, collection: Collection, reason: str
) -> None:
    queue.drop(connection, collection.id)
    connection.execute(
        totals.update().where(totals.c.collection == collection.id).values(sums=None)
    )
    _end(connection, experiment, collection, Outcome.ABORTED, reason)


def update(connection: Connection, collection: Collection, **values: object) -> None:
    connection.execute(collections.update().where(collections.c.id == collection.id).values(values))


def _end(
    connection: Connection,
    experiment: Experiment,
    collection: Collection,
    outcome: Outcome,
    reason: str,
) -> None:
    update(connection, collection, stage=Stage.WORKING, outcome=outcome, reason=reason)
    spans = queue.ranges(experiment.enrolled, _ERASED_PER_JOB)
    queue.add(
        connection, (Job(collection.id, collection.step, Kind.ERASE, 0, *span) for span in spans)
    )


def _opened(connection: Connection, experiment: Experiment, step: int) -> dict[str, object]:
    return {
        "step": step,
        "stage": Stage.OPEN,
        "seconds_left": experiment.spec.aggregation.step_seconds[step - 1],
        "counted_until": now(connection),
    }
