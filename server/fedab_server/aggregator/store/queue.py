"""Leased batches of work. A lease only avoids wasted effort: `finish` decides who counts."""

from collections.abc import Iterable, Sequence
from dataclasses import asdict, dataclass
from enum import StrEnum

from sqlalchemy import ColumnElement, Connection, and_, select

from fedab_server.aggregator.store.clock import now
from fedab_server.aggregator.store.schema import experiments, jobs, waves


class Kind(StrEnum):
    DECIDE = "decide"  # who goes on, once a step has closed
    ROUTE = "route"  # an arc's tasks for the next step
    UNMASK = "unmask"  # an arc's term of the sums
    TAKE = "take"  # an arm's next reports, which then can no longer be replaced
    SUBMIT = "submit"  # a range of reports, to the trustee
    OPEN = "open"  # the sums, with the trustee's help
    ERASE = "erase"  # the messages of a range of devices
    SCRUB = "scrub"  # what is left; it also notes the order in which the arms enrolled


@dataclass(frozen=True)
class Job:
    wave: int
    step: int
    kind: str
    arm: int = 0
    start: int = 0
    stop: int = 0

    @property
    def _row(self) -> ColumnElement[bool]:
        return and_(*(jobs.c[name] == value for name, value in asdict(self).items()))


@dataclass(frozen=True)
class Lease:
    experiment: str
    job: Job


def add(connection: Connection, new: Iterable[Job]) -> None:
    if rows := [asdict(job) | {"leased_until": 0.0} for job in new]:
        connection.execute(jobs.insert(), rows)


def claim(connection: Connection, owner: str, seconds: float, most: int) -> list[Lease]:
    time = now(connection)
    free = (
        select(experiments.c.name, jobs)
        .select_from(jobs.join(waves).join(experiments))
        .where(jobs.c.leased_until <= time)
        # A job that keeps failing goes to the back, and starves no other.
        .order_by(jobs.c.leased_until, jobs.c.start)
        .limit(most)
        .with_for_update(of=jobs, skip_locked=True)
    )
    leases = [
        Lease(row.name, Job(row.wave, row.step, row.kind, row.arm, row.start, row.stop))
        for row in connection.execute(free).all()
    ]
    for lease in leases:
        row = jobs.update().where(lease.job._row)
        connection.execute(row.values(owner=owner, leased_until=time + seconds))
    return leases


def renew(connection: Connection, owner: str, seconds: float, job: Job) -> None:
    mine = jobs.update().where(job._row, jobs.c.owner == owner)
    connection.execute(mine.values(leased_until=now(connection) + seconds))


def is_pending(connection: Connection, job: Job) -> bool:
    return connection.execute(select(jobs.c.kind).where(job._row)).first() is not None


def finish(connection: Connection, job: Job) -> bool:
    """Deletes a job. It is True for exactly one caller, who must commit the job's effects."""
    return connection.execute(jobs.delete().where(job._row)).rowcount == 1


def any_pending(connection: Connection, wave: int) -> bool:
    query = select(jobs.c.kind).where(jobs.c.wave == wave).limit(1)
    return connection.execute(query).first() is not None


def drop(connection: Connection, wave: int) -> None:
    connection.execute(jobs.delete().where(jobs.c.wave == wave))


def ranges(size: int, length: int) -> Sequence[tuple[int, int]]:
    return [(start, min(start + length, size)) for start in range(0, size, length)]
