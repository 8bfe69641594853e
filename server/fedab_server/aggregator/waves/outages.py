"""After a time in which no replica could take reports, devices get time to send theirs."""

import logging
import time

from sqlalchemy import Connection, select

from fedab_server.aggregator.store import clock, experiments, members, schema
from fedab_server.database.transactions import Database
from fedab_server.serving.logs import log

_STALL_SECONDS = 10.0  # a running replica that is held up for less was merely busy
# A browser's pause between tries doubles up to 150 s, and so is about as long as the outage was.
_SHORTEST_HOLD, _LONGEST_HOLD = 10.0, 180.0


class Heartbeat:
    """Keeps the service clock running, and tells an outage from a jump of the database's clock."""

    def __init__(self, database: Database) -> None:
        self._database = database
        self._beaten: float | None = None  # by the monotonic clock, which does not jump
        self._failed = False

    def beat(self) -> None:
        """Moves the service clock on if a beat is due, and allows for any outage since the last."""
        if self._beaten is not None and time.monotonic() - self._beaten < clock.BEAT_SECONDS:
            return
        troubled, self._failed = self._failed or self._beaten is None, True
        with self._database.write() as connection:
            gap = clock.beat(connection)
            unseen = gap if self._beaten is None else min(gap, time.monotonic() - self._beaten)
            if unseen > (clock.LONGEST_STEP if troubled else _STALL_SECONDS):
                _allow_for_outage(connection, unseen)
            elif abs(gap) > _STALL_SECONDS:
                log("the clock jumped", logging.WARNING, seconds=round(gap))
        self._beaten, self._failed = time.monotonic(), False


def _allow_for_outage(connection: Connection, seconds: float) -> None:
    """Holds back waves of reports after an outage, and counts the windows that it touched.

    Among peers nothing is lost: values stay on the devices, and steps time themselves.
    """
    c, now = schema.experiments.c, clock.now(connection)
    hold = min(max(2 * seconds, _SHORTEST_HOLD), _LONGEST_HOLD)
    for name in connection.scalars(select(c.name).where(~c.finished, ~c.cancelled)).all():
        experiment = experiments.get(connection, name, lock=True)
        if not experiment.spec.mode.takes_reports:
            continue
        first = members.first_in_window(connection, experiment, now - clock.LONGEST_STEP)
        touched = experiment.enrolled - max(first, experiment.outage_through)
        experiments.update(
            connection,
            experiment,
            held_until=max(now + hold, experiment.held_until),
            outage_windows=experiment.outage_windows + touched,
            outage_through=experiment.enrolled,
            outage_seconds=experiment.outage_seconds + seconds * (first < experiment.enrolled),
        )
        log("outage", logging.WARNING, experiment=name, seconds=round(seconds), windows=touched)
