"""The one rule of time: it passes only while devices' writes can succeed.

- A replica that cannot reach the database, or write to it, does not beat the service clock.
- One that reaches it, and finds that writes are refused or stuck, stops the clock for all replicas.
- The clock starts again when none has said so for two seconds, and a trial write succeeds.
- Devices then get time to catch up, and the result says which windows the outage touched.
"""

import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager

from sqlalchemy import Connection, select

from fedab_server.aggregator.store import clock, experiments, members, schema, waves
from fedab_server.aggregator.store.waves import State
from fedab_server.database.transactions import Database
from fedab_server.serving.logs import log

_STALL_SECONDS = 10.0  # a running replica, or a write, that is held up for less was merely busy
# A browser's pause between tries doubles up to 150 s, and so is about as long as the outage was.
_SHORTEST_HOLD, _LONGEST_HOLD = 10.0, 180.0


class Heartbeat:
    """One replica's part in running the service clock."""

    def __init__(self, database: Database) -> None:
        self._database = database
        self._running_at: float | None = None  # by the monotonic clock, which does not jump
        self._failed = False
        self._refusals = database.refusals  # those for which the clock has been stopped
        # A wait is counted in beats, so that time in which this replica was frozen is left out.
        self._beats = 0
        self._writes: dict[object, int] = {}  # devices' writes under way, and when each began

    @contextmanager
    def device_write(self) -> Iterator[Connection]:
        """A transaction for devices' calls. The clock stops if it is stuck."""
        self._writes[key := object()] = self._beats
        try:
            with self._database.write(brief=True) as connection:
                yield connection
        finally:
            del self._writes[key]

    def beat(self) -> None:
        """Moves the clock on, stops it or starts it again. Call it every `BEAT_SECONDS`."""
        troubled, self._failed = self._failed or self._running_at is None, True
        refusals = self._database.refusals
        waited = self._beats - min(self._writes.copy().values(), default=self._beats)
        if refusals != self._refusals or waited * clock.BEAT_SECONDS > _STALL_SECONDS:
            with self._database.write(brief=True) as connection:
                clock.stop(connection)
            self._refusals = refusals
        elif self._move_on(troubled):
            self._running_at = time.monotonic()
        self._beats, self._failed = self._beats + 1, False

    def _move_on(self, troubled: bool) -> bool:
        """Returns whether the clock runs."""
        with self._database.write(brief=True) as connection:
            reading = clock.read(connection)
            if reading.is_running and reading.gap >= 0:
                clock.beat(connection, reading)
                return True
        if reading.is_kept_stopped:
            return False
        if reading.stopped_at is not None:
            self._database.write_trial()
        return self._restart(troubled, reading.stopped_at)

    def _restart(self, troubled: bool, stopped_at: float | None) -> bool:
        """Starts the clock again, and tells an outage from a jump of the database's clock."""
        with self._database.write(brief=True) as connection:
            reading = clock.read(connection, lock=True)
            if reading.stopped_at != stopped_at:  # another replica has been quicker
                return False
            clock.restart(connection, reading)
            unseen = max(reading.gap, 0.0)
            if self._running_at is not None:
                unseen = min(unseen, time.monotonic() - self._running_at)
            longest = clock.LONGEST_STEP if troubled else _STALL_SECONDS
            was_outage = stopped_at is not None or unseen > longest
            # The clock runs on after its last beat, and a write is stuck for a while before that.
            began = reading.time - clock.LONGEST_STEP - _STALL_SECONDS * (stopped_at is not None)
            touched = _allow_for_outage(connection, began, unseen) if was_outage else {}
        # Only after the commit: a full disk may refuse it many times over.
        for name, windows in touched.items():
            log("outage", logging.WARNING, experiment=name, seconds=round(unseen), windows=windows)
        if not was_outage and abs(reading.gap) > _STALL_SECONDS:
            log("the clock jumped", logging.WARNING, seconds=round(reading.gap))
        return True


def _allow_for_outage(connection: Connection, began: float, seconds: float) -> dict[str, int]:
    """Keeps steps open and holds back waves of reports, while devices catch up.

    It returns the experiments that were touched, each with the number of its windows that were.
    Among peers that is 0, as values stay on the devices.
    """
    c, now, touched = schema.experiments.c, clock.now(connection), {}
    hold = min(max(2 * seconds, _SHORTEST_HOLD), _LONGEST_HOLD)
    for name in connection.scalars(select(c.name).where(~c.finished, ~c.cancelled)).all():
        experiment = experiments.get(connection, name, lock=True)
        if (wave := experiment.wave) and wave.state == State.OPEN:
            left = max(wave.left(now), hold)
            waves.update(connection, wave, seconds_left=left, counted_until=now)
            touched[name] = 0
        if not experiment.spec.mode.takes_reports:
            continue
        first = members.first_in_window(connection, experiment, began)
        touched[name] = experiment.enrolled - max(first, experiment.outage_through)
        experiments.update(
            connection,
            experiment,
            held_until=max(now + hold, experiment.held_until),
            outage_windows=experiment.outage_windows + touched[name],
            outage_through=experiment.enrolled,
            outage_seconds=experiment.outage_seconds + seconds * (first < experiment.enrolled),
        )
    return touched
