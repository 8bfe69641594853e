"""Spreads a fleet over worker processes, and adds up their progress."""

import os
import pickle
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from typing import IO

from fedab_common.errors import FedabError, InvalidInput
from fedab_common.processes import child
from fedab_fleet.worker_messages import FleetProgress, FleetSettings


class Fleet:
    def __init__(self, workers: int) -> None:
        self._tallies = [FleetProgress() for _ in range(workers)]
        self._pipes: dict[int, IO[bytes]] = {}
        self._calls = 0
        self._lock = threading.Lock()

    def tally(self) -> FleetProgress:
        """Adds up the workers' progress, or raises the error that one of them has met."""
        total = FleetProgress.total(list(self._tallies))
        if total.error:
            raise total.error
        return total

    def call_next_part(self) -> None:
        with self._lock:
            self._calls += 1
            for pipe in self._pipes.values():
                _call(pipe, 1)

    def attend(
        self, index: int, settings: FleetSettings, send: IO[bytes], receive: IO[bytes]
    ) -> None:
        with suppress(EOFError, OSError, ValueError, pickle.UnpicklingError):
            pickle.dump(settings, send)
            with self._lock:
                self._pipes[index] = send
                _call(send, self._calls)
            while not (self._tallies[index].done or self._tallies[index].error):
                self._tallies[index] = pickle.load(receive)
            return
        self._tallies[index] = FleetProgress(
            error=FedabError("A process of the fleet ended unexpectedly.")
        )


def _call(pipe: IO[bytes], parts: int) -> None:
    """Asks a worker for more parts, a byte for each. Its reader notices if it has gone."""
    with suppress(OSError):
        pipe.write(bytes(parts))
        pipe.flush()


@contextmanager
def launch(settings: FleetSettings, processes: int | None) -> Iterator[Fleet]:
    """Runs a fleet for the length of a block: by default, a process for each core, up to eight."""
    if processes is None:
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
        processes = min(cores or 1, 8)
    if processes < 1:
        raise InvalidInput("A fleet needs at least one process.")
    processes = min(processes, len(settings.crowd))
    fleet = Fleet(processes)
    with ExitStack() as stack:
        for index in range(processes):
            worker = stack.enter_context(child("fedab_fleet.worker"))
            held = -(-settings.most_held // processes)
            part = replace(settings, crowd=settings.crowd.shard(index, processes), most_held=held)
            arguments = (index, part, worker.stdin, worker.stdout)
            threading.Thread(target=fleet.attend, args=arguments, daemon=True).start()
        yield fleet
