"""The processes that run jobs, away from the event loop."""

import asyncio
import multiprocessing
import os
import signal
import threading
from collections.abc import Callable
from concurrent.futures import Executor, ProcessPoolExecutor, ThreadPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from functools import cache, partial

from fedab_common.errors import Unavailable
from fedab_server.aggregator.jobs import runner
from fedab_server.aggregator.store.queue import Lease
from fedab_server.aggregator.trustee_link import TrusteeLink
from fedab_server.database.transactions import Database

_database = cache(Database)


def _run(location: str, revision: str | None, trustee: TrusteeLink, lease: Lease) -> None:
    database = _database(location)
    database.revision = revision
    runner.run(database, trustee, lease)


def _prepare_process() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the daemon decides when to stop
    if hasattr(signal, "SIGHUP"):
        signal.signal(signal.SIGHUP, signal.SIG_IGN)  # each job brings the present tokens
    if hasattr(os, "nice"):
        os.nice(5)  # calls are answered first

    def exit_with_parent() -> None:
        parent = multiprocessing.parent_process()
        assert parent
        parent.join()
        os._exit(1)

    threading.Thread(target=exit_with_parent, daemon=True).start()


class Pool:
    """Runs jobs in `processes` workers, started when first needed; or, with 0, in one thread."""

    def __init__(
        self, database: Database, trustee: Callable[[], TrusteeLink], processes: int
    ) -> None:
        self.slots = max(processes, 1)
        self._database = database
        self._trustee = trustee
        self._processes = processes
        self._executor = self._new_executor()

    def _new_executor(self) -> Executor:
        if not self._processes:
            return ThreadPoolExecutor(1)
        # Never fork: gRPC's threads and sockets do not survive it.
        spawn = multiprocessing.get_context("spawn")
        return ProcessPoolExecutor(self._processes, spawn, initializer=_prepare_process)

    async def run(self, lease: Lease) -> None:
        executor = self._executor
        # A worker process opens the database for itself.
        run = partial(_run, self._database.location, self._database.revision)
        if not self._processes:
            run = partial(runner.run, self._database)
        try:
            await asyncio.wrap_future(executor.submit(run, self._trustee(), lease))
        except BrokenProcessPool:
            if executor is self._executor:
                self._executor = self._new_executor()
            raise Unavailable("A worker process died.") from None

    def close(self) -> None:
        self._executor.shutdown(cancel_futures=True)
