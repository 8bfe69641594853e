"""A replica's background loop: it runs the deadlines' clocks, and takes on jobs."""

import asyncio
import logging
import secrets
import time
from collections.abc import Callable
from contextlib import suppress

from fedab_common.errors import FedabError, NotFound
from fedab_server.aggregator.jobs.monitor import PendingWork, WaveMonitor
from fedab_server.aggregator.jobs.pool import Pool
from fedab_server.aggregator.store import queue, sweeping
from fedab_server.aggregator.store.queue import Lease
from fedab_server.aggregator.waves import deadlines
from fedab_server.aggregator.waves.outages import Heartbeat
from fedab_server.database.transactions import Database
from fedab_server.serving import metrics
from fedab_server.serving.logs import log, log_bug

TICK_SECONDS = 0.5
_LONGEST_TICK = 5.0  # a longer gap means that this replica was stalled, not serving
_PAUSE_SECONDS = 0.005  # between pieces of a sweep, so that other writers get their turn


class Coordinator:
    def __init__(
        self, database: Database, pool: Pool, lease_seconds: float, on_change: Callable[[str], None]
    ) -> None:
        self._database = database
        self._pool = pool
        self._lease_seconds = lease_seconds
        self._name = secrets.token_hex(8)
        self._running: dict[asyncio.Task[None], Lease] = {}
        self._woken = asyncio.Event()
        self._stopping = False
        self._ticked: float | None = None
        self._monitor = WaveMonitor()
        self._on_change = on_change
        self._heartbeat = Heartbeat(database)

    def wake(self) -> None:
        """Makes the loop look for new jobs at once."""
        self._woken.set()

    def stop(self) -> None:
        """Stops claiming jobs. `run` returns when those in hand are done."""
        self._stopping = True
        self.wake()

    async def run(self) -> None:
        while not self._stopping:
            self._woken.clear()
            leases = []
            try:
                await asyncio.to_thread(self._heartbeat.beat)
                found = await asyncio.to_thread(self._monitor.take, self._database)
                for name in found.changed:
                    self._on_change(name)
                leases = await asyncio.to_thread(self._tick, found, list(self._running.values()))
            except Exception as error:
                self._ticked = None
                # The listener's probe logs an outage of the database.
                if not isinstance(error, FedabError):
                    log_bug("tick failed", error)
            for lease in leases:
                self._running[asyncio.create_task(self._work(lease))] = lease
            with suppress(TimeoutError):
                await asyncio.wait_for(self._woken.wait(), TICK_SECONDS)
        await asyncio.gather(*self._running)

    def _tick(self, found: PendingWork, running: list[Lease]) -> list[Lease]:
        started, witnessed = time.monotonic(), 0.0
        if self._ticked is None or started - self._ticked >= TICK_SECONDS:
            witnessed = min(started - (self._ticked or started), _LONGEST_TICK)
            self._ticked = started
            for lease in running:
                with self._database.write() as connection:
                    queue.renew(connection, self._name, self._lease_seconds, lease.job)
        for name in found.due + (found.open if witnessed else []):
            # One experiment's trouble must not stop the others' clocks, or any job.
            try:
                with self._database.write() as connection:
                    deadlines.tick(connection, name, witnessed)
            except FedabError as error:
                log("tick failed", logging.WARNING, experiment=name, cause=str(error))
            except Exception as error:
                log_bug("tick failed", error, experiment=name)
        self._sweep(found.sweeping, started + TICK_SECONDS / 2)
        # One job more than there are workers, so that none of them waits for a claim.
        free = self._pool.slots + 1 - len(running)
        if not (found.working or found.due) or free <= 0:
            return []
        with self._database.write() as connection:
            return queue.claim(connection, self._name, self._lease_seconds, free)

    def _sweep(self, names: list[str], until: float) -> None:
        for name in names:
            done = False
            with suppress(NotFound):  # another caller has finished deleting it
                while not done:
                    with self._database.write() as connection:
                        done = sweeping.step(connection, name)
                    if time.monotonic() >= until:
                        return
                    time.sleep(_PAUSE_SECONDS)

    async def _work(self, lease: Lease) -> None:
        """Runs a job. One that fails keeps its lease until that ends, and is then tried again."""
        outcome = "failed"
        try:
            await self._pool.run(lease)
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
