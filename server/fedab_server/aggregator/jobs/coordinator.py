"""A replica's background loop: it beats the service clock, keeps deadlines, and takes on jobs."""

import asyncio
import logging
import secrets
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from fedab_common.errors import FedabError, NotFound, Unavailable
from fedab_server.aggregator.jobs.monitor import PendingWork, WaveMonitor
from fedab_server.aggregator.jobs.pool import Pool
from fedab_server.aggregator.store import clock, queue, sweeping
from fedab_server.aggregator.store.queue import Lease
from fedab_server.aggregator.waves import deadlines
from fedab_server.aggregator.waves.outages import Heartbeat
from fedab_server.database.transactions import Database
from fedab_server.serving import metrics
from fedab_server.serving.logs import log, log_bug

TICK_SECONDS = 0.5
_PAUSE_SECONDS = 0.005  # between pieces of a sweep, so that other writers get their turn


class Coordinator:
    def __init__(
        self,
        database: Database,
        heartbeat: Heartbeat,
        pool: Pool,
        lease_seconds: float,
        on_change: Callable[[str], None],
    ) -> None:
        self._database = database
        self._pool = pool
        self._lease_seconds = lease_seconds
        self._name = secrets.token_hex(8)
        self._running: dict[asyncio.Task[None], Lease] = {}
        self._woken = asyncio.Event()
        self._stopping = False
        self._done = asyncio.Event()
        self._renewed = 0.0
        self._monitor = WaveMonitor()
        self._on_change = on_change
        self._heartbeat = heartbeat

    def wake(self) -> None:
        """Makes the loop look for new jobs at once."""
        self._woken.set()

    def stop(self) -> None:
        """Stops claiming jobs. `run` returns when those in hand are done."""
        self._stopping = True
        self.wake()

    async def run(self) -> None:
        # In a task of its own, so that no experiment's trouble holds up the clock.
        beating = asyncio.create_task(self._keep_beating())
        try:
            while not self._stopping:
                self._woken.clear()
                with _logging_bugs():
                    found = await asyncio.to_thread(self._monitor.take, self._database)
                    for name in found.changed:
                        self._on_change(name)
                    running = list(self._running.values())
                    for lease in await asyncio.to_thread(self._tick, found, running):
                        self._running[asyncio.create_task(self._work(lease))] = lease
                with suppress(TimeoutError):
                    await asyncio.wait_for(self._woken.wait(), TICK_SECONDS)
            await asyncio.gather(*self._running)
        finally:
            self._done.set()
            await beating

    async def _keep_beating(self) -> None:
        while not self._done.is_set():
            with _logging_bugs():
                await asyncio.to_thread(self._heartbeat.beat)
            with suppress(TimeoutError):
                await asyncio.wait_for(self._done.wait(), clock.BEAT_SECONDS)

    def _tick(self, found: PendingWork, running: list[Lease]) -> list[Lease]:
        started = time.monotonic()
        if started - self._renewed >= TICK_SECONDS:
            self._renewed = started
            for lease in running:
                with self._database.write(brief=True, patient=False) as connection:
                    queue.renew(connection, self._name, self._lease_seconds, lease.job)
        for name in found.due + found.expired:
            # One experiment's trouble must not stop the others' waves, or any job.
            try:
                with self._database.write(patient=False) as connection:
                    deadlines.tick(connection, name)
            except FedabError as error:
                log("tick failed", logging.WARNING, experiment=name, cause=str(error))
            except Exception as error:
                log_bug("tick failed", error, experiment=name)
        self._sweep(found.sweeping, started + TICK_SECONDS / 2)
        # One job more than there are workers, so that none of them waits for a claim.
        free = self._pool.slots + 1 - len(running)
        if not (found.working or found.due) or free <= 0:
            return []
        with self._database.write(brief=True) as connection:
            return queue.claim(connection, self._name, self._lease_seconds, free)

    def _sweep(self, names: list[str], until: float) -> None:
        for name in names:
            done = False
            # Another caller may have finished deleting it, or hold its lock.
            with suppress(NotFound, Unavailable):
                while not done:
                    with self._database.write(brief=True, patient=False) as connection:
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


@contextmanager
def _logging_bugs() -> Iterator[None]:
    """Keeps a loop going after any error. The listener's probe logs an outage of the database."""
    try:
        yield
    except FedabError:
        pass
    except Exception as error:
        log_bug("tick failed", error)
