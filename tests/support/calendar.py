"""A clock that stands still until a test moves it, so that weeks pass in seconds.

It replaces the time of an aggregator on SQLite in this process, and nothing else of it.
"""

import asyncio
import time

from sqlalchemy import select

from fedab_server.aggregator.store import schema
from fedab_server.aggregator.waves import deadlines
from fedab_server.database import transactions

HOUR, DAY = 3_600, 86_400
_TIMES = schema.clock.c.service_time, schema.clock.c.wall_time


class Calendar:
    def __init__(self, monkeypatch, system):
        self._now = float(int(time.time()))
        self._system = system
        self._database = transactions.Database(system.database)
        monkeypatch.setattr(transactions, "time", self)

    def time(self):
        return self._now

    def __getattr__(self, name):
        return getattr(time, name)

    async def advance(self, seconds):
        """Moves the clock in one jump, and returns when the aggregator has nothing left to do.

        A jump ends one step or cuts one wave at most, so keep it shorter than a step.
        """
        for name in await asyncio.to_thread(self._tick, seconds):
            await self._system.settled(name)

    def close(self):
        self._database.close()

    def _tick(self, seconds):
        with self._database.write() as connection:
            self._now += seconds
            moved = {column: column + seconds for column in _TIMES}
            connection.execute(schema.clock.update().values(moved))
            names = connection.scalars(select(schema.experiments.c.name)).all()
            for name in names:
                deadlines.tick(connection, name)
        return names
