"""What devices send for the trustee: a report, or with masks = "both" a sealed seed.

A report is replaced without locking its experiment. Only its own row decides: once a wave has
taken it, it never changes, so a job that runs twice sends the trustee the same bytes. Rows are
locked in order of experiment and device, so that no writer deadlocks another.
"""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

from sqlalchemy import ColumnElement, Connection, func, select

from fedab_server.aggregator.store.experiments import Experiment
from fedab_server.aggregator.store.members import Member
from fedab_server.aggregator.store.schema import reports
from fedab_server.aggregator.store.waves import Wave
from fedab_server.database import dialects
from fedab_server.database.lookup import PairLookup

# In place of a wave's id.
WAITING = 0
_WITHDRAWN = -1
WITHDRAWAL = 0, b""  # in place of a version and a body. Its row shuts out reports still on the way.
_HELD = PairLookup(reports, "version", "wave", "body")
_c = reports.c
# As text: building the statement and its parameters costs SQLAlchemy more than running it.
_PUT = f"""INSERT INTO reports (experiment, device, arm, version, body, wave)
    VALUES (?, ?, ?, ?, ?, ?) ON CONFLICT (experiment, device)
    DO UPDATE SET version = excluded.version, body = excluded.body, wave = excluded.wave
    WHERE reports.wave = {WAITING}
    AND (reports.version < excluded.version OR excluded.wave = {_WITHDRAWN})"""


class Held(NamedTuple):
    version: int
    final: bool  # taken by a wave, or withdrawn
    body: bytes


def find(connection: Connection, wanted: Iterable[tuple[int, int]]) -> dict[tuple[int, int], Held]:
    """Finds reports, each by its experiment's id and its device's number."""
    return {
        (experiment, device): Held(version, wave != WAITING, body)
        for experiment, device, version, wave, body in _HELD(connection, wanted)
    }


def put(connection: Connection, sent: Mapping[tuple[int, Member], tuple[int, bytes]]) -> bool:
    """Keeps each version and body, unless a later one is held or the held one is final.

    Each is under its experiment's id and its device. True if it kept them all.
    """
    rows = sorted(
        (experiment, m.device, m.arm, version, body, WAITING if version else _WITHDRAWN)
        for (experiment, m), (version, body) in sent.items()
    )
    return not rows or dialects.execute_many(connection, _PUT, rows) == len(rows)


def waiting(connection: Connection, experiment: Experiment) -> list[int]:
    """In each arm, how many reports of ready devices no wave has taken."""
    arms = range(len(experiment.spec.arms))
    by_arm = (_in(experiment.id, WAITING, arm, 0, experiment.ready) for arm in arms)
    return [connection.scalar(select(func.count()).where(rows)) or 0 for rows in by_arm]


def take(
    connection: Connection, experiment: Experiment, wave: Wave, arm: int, start: int, most: int
) -> tuple[int, int]:
    """Gives the wave the next waiting reports of ready devices: how many, and where they stop."""
    waiting = select(_c.device).where(_in(experiment.id, WAITING, arm, start, experiment.ready))
    locked = connection.scalars(waiting.order_by(_c.device).limit(most).with_for_update()).all()
    stop = locked[-1] + 1 if locked else start
    # Not the whole range: a first report may have arrived within it meanwhile.
    theirs = _in(experiment.id, WAITING, arm, start, stop) & _c.device.in_(locked)
    connection.execute(reports.update().where(theirs).values(wave=wave.id))
    return len(locked), stop


def bodies(connection: Connection, wave: Wave, arm: int, start: int, stop: int) -> list[bytes]:
    taken = select(_c.body).where(_in(wave.experiment, wave.id, arm, start, stop))
    return list(connection.scalars(taken.order_by(_c.device)))


def erase(connection: Connection, wave: Wave, arm: int, start: int, stop: int) -> None:
    """Writes the rows anew without their bodies: SQLite reuses no space that a row shrinks by."""
    taken = _locked(connection, _in(wave.experiment, wave.id, arm, start, stop))
    kept = (column for column in _c if column is not _c.body)
    if rows := connection.execute(reports.delete().where(taken).returning(*kept)).all():
        connection.execute(reports.insert(), [row._asdict() | {"body": b""} for row in rows])


def drop(connection: Connection, experiment: int, start: int, stop: int) -> None:
    """Deletes these devices' reports with their rows, so that they could send again."""
    theirs = (_c.experiment == experiment) & _c.device.between(start, stop - 1)
    connection.execute(reports.delete().where(theirs))


def begin_upload(connection: Connection, names: list[str]) -> None:
    """Marks an upload to these experiments as under way. The names must be in order.

    Uploads never wait for each other, or for a wave's jobs.
    """
    dialects.lock_names(connection, names, shared=True)


def await_uploads(connection: Connection, experiment: Experiment) -> None:
    """Waits for uploads under way. Later ones wait for this transaction, and see its changes."""
    dialects.lock_names(connection, [experiment.name], shared=False)


def _locked(connection: Connection, rows: ColumnElement[bool]) -> ColumnElement[bool]:
    dialects.lock_rows(connection, select(_c.device).where(rows).order_by(_c.device))
    return rows


def _in(experiment: int, wave: int, arm: int, start: int, stop: int) -> ColumnElement[bool]:
    return (
        (_c.experiment == experiment)
        & (_c.wave == wave)
        & (_c.arm == arm)
        & _c.device.between(start, stop - 1)
    )
