"""Erases the rows of single devices, a set number of days after their experiment has ended."""

import asyncio
from contextlib import suppress

from sqlalchemy import select

from fedab_common.errors import FedabError
from fedab_server.aggregator.store import experiments, schema, sweeping
from fedab_server.aggregator.store.sweeping import Sweep
from fedab_server.database import transactions
from fedab_server.database.transactions import Database
from fedab_server.serving.logs import log_action, log_bug

PAUSE_SECONDS = 60.0
_DAY_SECONDS = 86_400


async def keep_erasing(database: Database, days: float) -> None:
    """Begins each erasure that falls due, until it is cancelled. The coordinator finishes them."""
    while True:
        try:
            with suppress(FedabError):  # the health probe logs an outage
                for name in await asyncio.to_thread(_due, database, days):
                    await asyncio.to_thread(_begin, database, name, days)
        except Exception as error:
            log_bug("erasure failed", error)
        await asyncio.sleep(PAUSE_SECONDS)


def _due(database: Database, days: float) -> list[str]:
    c = schema.experiments.c
    with database.read() as connection:
        ended_by = transactions.now(connection) - days * _DAY_SECONDS
        return list(connection.scalars(select(c.name).where(c.ended_at <= ended_by, ~c.erased)))


def _begin(database: Database, name: str, days: float) -> None:
    with database.write() as connection:
        # Another replica may have come first, or the name may belong to a new experiment by now.
        experiment = experiments.get(connection, name, lock=True)
        ended_by = transactions.now(connection) - days * _DAY_SECONDS
        due = experiment.ended_at is not None and experiment.ended_at <= ended_by
        if experiment.erased or experiment.running or not due:
            return
        sweeping.begin(connection, experiment, Sweep.DEVICES)
    log_action(
        analyst="(erase after days)", call="Delete", experiment=name, keep_result=True, outcome="OK"
    )
