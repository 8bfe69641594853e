"""The service clock, by which windows, deadlines, waves and leases are timed.

It runs as the database's clock does while some replica beats it, and otherwise stands still. So
neither an outage nor a jump of the database's clock, in either direction, ends any of them.
`waves/outages.py` decides when to beat it.
"""

from typing import NamedTuple

from sqlalchemy import Connection, Update, select

from fedab_server.aggregator.store.schema import clock
from fedab_server.database import dialects, transactions

BEAT_SECONDS = 0.5
LONGEST_STEP = 2.0  # for which it runs on after a beat

_ROW = select(clock.c.service_time, clock.c.wall_time, clock.c.stopped_at)


class Reading(NamedTuple):
    """The service clock at one moment."""

    time: float
    wall_time: float  # the database's own
    gap: float  # the database's time since any replica's last beat
    stopped_at: float | None

    @property
    def is_running(self) -> bool:
        """False during an outage, and after it until a replica has allowed for it."""
        return self.stopped_at is None and self.gap <= LONGEST_STEP

    @property
    def is_kept_stopped(self) -> bool:
        """Whether some replica has just said that devices' writes fail."""
        return self.stopped_at is not None and abs(self.wall_time - self.stopped_at) <= LONGEST_STEP


def read(connection: Connection, *, lock: bool = False) -> Reading:
    service, beaten, stopped_at = connection.execute(_ROW.with_for_update() if lock else _ROW).one()
    wall = transactions.now(connection)
    gap = wall - beaten
    return Reading(service + min(max(gap, 0.0), LONGEST_STEP), wall, gap, stopped_at)


def now(connection: Connection) -> float:
    return read(connection).time


def beat(connection: Connection, reading: Reading) -> None:
    """Moves a running clock on to this reading, unless it has since been moved further or stopped.

    It ends the transaction, so a replica that freezes is never left holding the clock's row.
    """
    unchanged = (clock.c.wall_time < reading.wall_time) & clock.c.stopped_at.is_(None)
    dialects.execute_last(connection, _moved_to(reading).where(unchanged))


def stop(connection: Connection) -> None:
    """Keeps every replica from beating the clock. It ends the transaction, as `beat` does."""
    stopped = clock.update().values(stopped_at=transactions.now(connection))
    dialects.execute_last(connection, stopped)


def restart(connection: Connection, reading: Reading) -> None:
    """Sets the clock going again, from a reading that was made under its lock."""
    connection.execute(_moved_to(reading).values(stopped_at=None))


def _moved_to(reading: Reading) -> Update:
    return clock.update().values(service_time=reading.time, wall_time=reading.wall_time)
