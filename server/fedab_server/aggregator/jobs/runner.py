"""Runs one job: it computes from a snapshot, and then commits at most once.

Any replica may run any job at any time, even twice, with the same end.
"""

from functools import partial

from sqlalchemy import Connection

from fedab_common.errors import Aborted, FedabError
from fedab_common.secagg.step import Step
from fedab_server.aggregator.jobs.arcs import ArcJob
from fedab_server.aggregator.jobs.trustee_jobs import TrusteeJobs
from fedab_server.aggregator.store import experiments, members, queue, reports, schema, waves
from fedab_server.aggregator.store.experiments import Experiment
from fedab_server.aggregator.store.queue import Job, Kind, Lease
from fedab_server.aggregator.store.waves import Outcome, Wave
from fedab_server.aggregator.trustee_link import TrusteeLink
from fedab_server.aggregator.waves import lifecycle, step_closing
from fedab_server.aggregator.waves.step_closing import Commit
from fedab_server.database.transactions import Database

_WITH_TRUSTEE = (Kind.TAKE, Kind.SUBMIT, Kind.OPEN)


def run(database: Database, trustee: TrusteeLink, lease: Lease) -> None:
    job = lease.job
    if job.kind == Kind.SCRUB:
        database.scrub()
    try:
        with database.read() as connection:
            if not queue.is_pending(connection, job):
                return
            experiment = experiments.get(connection, lease.experiment)
            wave = experiment.wave
            assert wave and wave.id == job.wave
            commit = _compute(connection, experiment, wave, job, trustee)
    except Aborted as error:
        assert wave
        commit = partial(lifecycle.abort, experiment=experiment, wave=wave, error=error)
    except FedabError as error:
        if job.kind in _WITH_TRUSTEE:
            with database.write() as connection:
                waves.set_delay(connection, job.wave, f"The wave waits for the trustee. {error}")
        raise
    with database.write() as connection:
        experiments.get(connection, lease.experiment, lock=True)
        if queue.finish(connection, job):
            if wave.reason:
                waves.set_delay(connection, job.wave, "")
            commit(connection)
            lifecycle.after_job(connection, lease.experiment, job)


def _compute(
    connection: Connection, experiment: Experiment, wave: Wave, job: Job, trustee: TrusteeLink
) -> Commit:
    match job.kind:
        case Kind.DECIDE:
            return step_closing.decide(connection, experiment, wave)
        case Kind.ROUTE:
            return ArcJob(connection, experiment, wave, job).route()
        case Kind.UNMASK:
            return ArcJob(connection, experiment, wave, job).unmask()
        case Kind.TAKE:
            return TrusteeJobs(connection, experiment, wave, trustee).take(job)
        case Kind.SUBMIT:
            return TrusteeJobs(connection, experiment, wave, trustee).submit(job)
        case Kind.OPEN:
            return TrusteeJobs(connection, experiment, wave, trustee).open()
        case Kind.ERASE:
            return partial(_erase, experiment, wave, job.start, job.stop)
    # Where the server draws the arms, the split cannot move.
    if wave.outcome == Outcome.RELEASED and experiment.spec.assignment == "device":
        return partial(_keep_arrivals, wave, members.by_arrival(connection, experiment, wave))
    return lambda _: None


def _keep_arrivals(wave: Wave, by_arm: list[list[int]], connection: Connection) -> None:
    for arm, counts in enumerate(by_arm):
        waves.set_totals(connection, wave, arm, by_arrival=counts)


def _erase(
    experiment: Experiment, wave: Wave, start: int, stop: int, connection: Connection
) -> None:
    if experiment.spec.mode.takes_reports:  # only an aborted wave's still have their bodies
        for arm in range(len(experiment.spec.arms)):
            reports.erase(connection, wave, arm, start, stop)
        return
    if wave.spends_devices:
        members.retire_survivors(connection, wave, start, stop)
    reports.drop(connection, wave.experiment, start, stop)
    for table in (schema.messages, schema.inboxes):
        for step in Step:
            theirs = (table.c.step == step) & table.c.device.between(start, stop - 1)
            connection.execute(table.delete().where(table.c.wave == wave.id, theirs))
    if start == 0:
        for table in (schema.public_keys, schema.seats, schema.declines):
            connection.execute(table.delete().where(table.c.wave == wave.id))
