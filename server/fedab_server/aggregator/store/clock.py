"""The service clock, by which windows, waves and leases are timed.

It runs as the database's clock does while some replica beats it, and otherwise stands still. So
neither an outage nor a jump of the database's clock, in either direction, ends a window or a lease.
"""

from sqlalchemy import Connection, select

from fedab_server.aggregator.store.schema import clock
from fedab_server.database import transactions

BEAT_SECONDS = 0.5
LONGEST_STEP = 2.0  # for which it runs on after a beat

_LAST_BEAT = select(clock.c.service_time, clock.c.wall_time)


def now(connection: Connection) -> float:
    service, wall = connection.execute(_LAST_BEAT).one()
    return _after(service, transactions.now(connection) - wall)


def beat(connection: Connection) -> float:
    """Moves the service clock on, and returns the database's time since any replica's last beat."""
    service, wall = connection.execute(_LAST_BEAT.with_for_update()).one()
    gap: float = transactions.now(connection) - wall
    moved = clock.update().values(service_time=_after(service, gap), wall_time=wall + gap)
    connection.execute(moved)
    return gap


def _after(service: float, gap: float) -> float:
    return service + min(max(gap, 0.0), LONGEST_STEP)
