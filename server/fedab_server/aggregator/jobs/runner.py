"""Runs one job: it computes from a snapshot, and then commits at most once.

Any replica may run any job at any time, even twice, with the same end.
"""

import itertools

import numpy as np
from sqlalchemy import Connection, select

from fedab_common.errors import NOTHING_RELEASED, Aborted
from fedab_common.secagg import server
from fedab_common.secagg.ring import Arc
from fedab_common.wire.v1.device_pb2 import Task
from fedab_server.aggregator.store import experiments, queue, schema, seating
from fedab_server.aggregator.store.experiments import Collection, Experiment
from fedab_server.aggregator.store.mail import FOR_DEVICES, FROM_DEVICES
from fedab_server.aggregator.store.queue import Job, Kind, Lease
from fedab_server.aggregator.waves import decisions, life
from fedab_server.aggregator.waves.decisions import Commit
from fedab_server.database.transactions import Database

_DECISIONS = {1: decisions.close_roster, 2: decisions.close_sharing, 3: decisions.close_uploads}
_REMEDIES = {
    1: "Collect again once more devices are ready.",
    2: "Collect again, or plan the next experiment with a higher max_dropout or step_seconds.",
    4: "Shares had been requested, so this experiment cannot be collected again.",
}


def run(database: Database, lease: Lease) -> None:
    job = lease.job
    if job.kind == Kind.SCRUB:
        database.scrub()
    with database.read() as connection:
        if not queue.is_pending(connection, job):
            return
        experiment = experiments.get(connection, lease.experiment)
        collection = experiment.collection
        assert collection and collection.id == job.collection
        try:
            commit = _compute(connection, experiment, collection, job)
        except Aborted as error:
            remedy = _REMEDIES.get(job.step, _REMEDIES[2])
            commit = _abort(experiment, collection, f"{error} {NOTHING_RELEASED} {remedy}")
    with database.write() as connection:
        experiments.get(connection, lease.experiment, lock=True)
        if queue.finish(connection, job):
            commit(connection)
            life.after_job(connection, experiment, collection, job.kind)


def _compute(
    connection: Connection, experiment: Experiment, collection: Collection, job: Job
) -> Commit:
    if job.kind == Kind.DECIDE:
        return _DECISIONS[job.step](connection, experiment, collection)
    if job.kind == Kind.ROUTE:
        return _ArcWork(connection, experiment, job).route()
    if job.kind == Kind.UNMASK:
        with decisions.about_arm(experiment, job.arm):
            return _ArcWork(connection, experiment, job).unmask()
    if job.kind == Kind.ERASE:
        return lambda connection: _erase(connection, job)
    return lambda _: None


def _abort(experiment: Experiment, collection: Collection, reason: str) -> Commit:
    return lambda connection: life.abort(connection, experiment, collection, reason)


def _erase(connection: Connection, job: Job) -> None:
    for table, step in itertools.product((schema.messages, schema.inboxes), (1, 2, 3, 4)):
        connection.execute(
            table.delete().where(
                table.c.collection == job.collection,
                table.c.step == step,
                table.c.device.between(job.start, job.stop - 1),
            )
        )
    if job.start == 0:
        for table in (schema.public_keys, schema.seats):
            connection.execute(table.delete().where(table.c.collection == job.collection))


class _ArcWork:
    def __init__(self, connection: Connection, experiment: Experiment, job: Job) -> None:
        self._connection = connection
        self._job = job
        self._planned = experiment.planned[job.arm]
        self._group = self._planned.group
        self._arc = Arc(self._group.ring, job.start, job.stop)
        self._seats = seating.load(connection, job.collection, job.arm, self._arc.positions)
        self._standing = self._seats["shared"], self._seats["survivor"]

    def _sent(self, step: int) -> list[bytes | None]:
        devices = self._seats["device"].tolist()
        bodies = FROM_DEVICES.get(self._connection, self._job.collection, step, devices)
        return [bodies.get(device) for device in devices]

    def route(self) -> Commit:
        job, arc, group = self._job, self._arc, self._group
        own, sent = self._seats[arc.own_rows], self._sent(job.step)
        if job.step == 1:
            goes_on = np.ones(len(own), bool)
            tasks = [
                Task(
                    share=Task.Share(
                        plan=self._planned.plan, position=position, neighbour_keys=keys
                    )
                )
                for position, keys in enumerate(server.route_keys(arc, sent), job.start)
            ]
        elif job.step == 2:
            goes_on = own["shared"]
            tasks = [
                Task(upload=Task.Upload(present=present, mail=mail))
                for present, mail in server.route_mail(group, arc, sent)
            ]
        else:
            goes_on = own["survivor"]
            asks = server.ask(group, arc, *self._standing, sent)
            tasks = [Task(reveal=Task.Reveal(asks=slots)) for slots in asks]
        inboxes = {
            device: task.SerializeToString()
            for device, task, wanted in zip(own["device"].tolist(), tasks, goes_on, strict=True)
            if wanted
        }
        return lambda connection: FOR_DEVICES.put(connection, job.collection, job.step + 1, inboxes)

    def unmask(self) -> Commit:
        group, totals = self._group, schema.totals
        term = server.unmask(
            group, self._arc, *self._standing, *map(self._sent, (1, 3, 4))
        ).tobytes()
        row = (totals.c.collection == self._job.collection) & (totals.c.arm == self._job.arm)

        def commit(connection: Connection) -> None:
            so_far = connection.scalar(select(totals.c.sums).where(row)) or b""
            sums = group.reduce(group.add([so_far, term])).tobytes()
            connection.execute(totals.update().where(row).values(sums=sums))

        return commit
