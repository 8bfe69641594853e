"""A replica's background loop: it runs the deadlines' clocks, and takes on jobs."""

import asyncio
import logging
import secrets
import time
from collections.abc import Awaitable, Callable
from contextlib import suppress

from sqlalchemy import select

from fedab_common.errors import FedabError
from fedab_server.aggregator.jobs.pool import Workers
from fedab_server.aggregator.store import queue
from fedab_server.aggregator.store.experiments import Stage
from fedab_server.aggregator.store.queue import Lease
from fedab_server.aggregator.store.schema import collections, experiments
from fedab_server.aggregator.waves import life
from fedab_server.database.transactions import Database
from fedab_server.serving import metrics
from fedab_server.serving.logs import log, log_bug

TICK_SECONDS = 0.5
_LONGEST_TICK = 5.0  # a longer gap means that this replica was stalled, not serving


class Coordinator:
    def __init__(self, database: Database, workers: Workers, lease_seconds: float) -> None:
        self._database = database
        self._workers = workers
        self._lease_seconds = lease_seconds
        self._name = secrets.token_hex(8)
        self._running: dict[asyncio.Task[None], Lease] = {}
        self._woken = asyncio.Event()
        self._stopping = False
        self._ticked: float | None = None
        self._seen: dict[int, tuple[object, ...]] = {}

    def wake(self) -> None:
        """There may be new jobs."""
        self._woken.set()

    def stop(self) -> None:
        """Takes on no more; `run` returns when the jobs in hand are done."""
        self._stopping = True
        self.wake()

    async def run(self, set_healthy: Callable[[bool], Awaitable[None]]) -> None:
        healthy = True
        while not self._stopping:
            self._woken.clear()
            leases, was_healthy, healthy = [], healthy, False
            try:
                leases = await asyncio.to_thread(self._tick, list(self._running.values()))
                healthy = True
            except FedabError as error:
                if was_healthy:
                    log("store unavailable", logging.ERROR, cause=str(error))
            except Exception as error:
                log_bug("tick failed", error)
            if not healthy:
                self._ticked = None
            elif not was_healthy:
                log("store available")
            if healthy != was_healthy:
                await set_healthy(healthy)
            metrics.STORE_UP.set(healthy)
            for lease in leases:
                self._running[asyncio.create_task(self._work(lease))] = lease
            with suppress(TimeoutError):
                await asyncio.wait_for(self._woken.wait(), TICK_SECONDS)
        await asyncio.gather(*self._running)

    def _tick(self, running: list[Lease]) -> list[Lease]:
        stages = self._survey()
        started = time.monotonic()
        if self._ticked is None or started - self._ticked >= TICK_SECONDS:
            witnessed = min(started - (self._ticked or started), _LONGEST_TICK)
            self._ticked = started
            for name, stage in stages.items():
                if stage == Stage.OPEN and witnessed:
                    with self._database.write() as connection:
                        life.count_time(connection, name, witnessed)
            for lease in running:
                with self._database.write() as connection:
                    queue.renew(connection, self._name, self._lease_seconds, lease.job)
        # One job more than there are workers, so that none of them waits for a claim.
        free = self._workers.slots + 1 - len(running)
        if Stage.WORKING not in stages.values() or free <= 0:
            return []
        with self._database.write() as connection:
            return queue.claim(connection, self._name, self._lease_seconds, free)

    def _survey(self) -> dict[str, str]:
        """The stage of each running collection. Logs the changes, whichever replica made them."""
        c = collections.c
        query = (
            select(c.id, experiments.c.name, c.attempt, c.step, c.stage, c.outcome, c.reason)
            .join_from(collections, experiments)
            .where(c.stage.in_([Stage.OPEN, Stage.WORKING]) | c.id.in_(list(self._seen)))
        )
        with self._database.read() as connection:
            rows = connection.execute(query).all()
        for row in rows:
            if self._seen.get(row.id) != tuple(row):
                fields = {k: v for k, v in row._asdict().items() if v and k not in ("id", "name")}
                log("collection", experiment=row.name, **fields)
        running = [row for row in rows if row.stage != Stage.ENDED]
        self._seen = {row.id: tuple(row) for row in running}
        metrics.COLLECTING.set(len(running))
        return {row.name: row.stage for row in running}

    async def _work(self, lease: Lease) -> None:
        """A job that fails is left to its lease, and so is tried again."""
        outcome = "failed"
        try:
            await self._workers.run(lease)
            outcome = "done"
        except FedabError as error:
            log("job failed", logging.WARNING, kind=lease.job.kind, cause=str(error))
        except Exception as error:
            log_bug("job failed", error, kind=lease.job.kind)
        metrics.JOBS.labels(lease.job.kind, outcome).inc()
        task = asyncio.current_task()
        assert task
        del self._running[task]
        self.wake()
